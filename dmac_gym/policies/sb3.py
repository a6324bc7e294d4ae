"""Puts a Stable-Baselines3 model behind its training's wrappers, so that it is scored as it was trained."""

import copy
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium import wrappers

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import describe, notify
from dmac_gym.game.context import Context
from dmac_gym.game.protocol import Policy, offered
from dmac_gym.game.spaces import kind_of, task_stamp
from dmac_gym.policies.env_wrappers import changing_wrappers, env_layers, has_unseen, inside, spaces_of
from dmac_gym.policies.sb3_spaces import by_spaces, check_observations, check_units
from dmac_gym.policies.wrappers import Stacked, Transformed, WithSpaces

OWN_POLICY = "apply it in a policy of your own, whose predict calls the model's"
# These change each value on its own, so the attack can take gradients through them.
ELEMENTWISE = (wrappers.RescaleAction, wrappers.ClipAction, wrappers.NormalizeObservation)


def is_sb3_model(policy: object) -> bool:
    """True for a model, and for its `policy`."""
    return any(offered(policy, name) for name in ("get_vec_normalize_env", "obs_to_tensor"))


def as_trained(model: Any, context: Context, *, alone: bool = False) -> Policy:
    """A policy for a bare environment, whose `observation_space` is that environment's, flattened or not.

    With `alone` it holds no environment and no buffer of the training, so it can go to another process.
    """
    from stable_baselines3.common.base_class import BaseAlgorithm

    env = model.get_env() if isinstance(model, BaseAlgorithm) else None
    policy = model.policy if alone and type(model).predict is BaseAlgorithm.predict else model
    # A model keeps the spaces of its first environment, whichever it is given later.
    if alone or (env and task_stamp(env) != task_stamp(model)):
        policy = WithSpaces(policy, spaces_of(env or model), context)
    check_units(task_stamp(model), task_stamp(env), context)
    for wrapper in changing_wrappers(env):
        policy = _behind(policy, wrapper, context)
    kind = kind_of(policy.observation_space.shape, context.network, context.side)
    if kind or task_stamp(policy):  # otherwise it fits no game, and is refused for its shape
        raw, innermost = check_observations(model, env, kind), [None, *env_layers(env)][-1]
        if has_unseen(innermost):
            _not_applied("a wrapper in another process")
        if not hasattr(type(innermost), "network"):
            policy = by_spaces(policy, context, raw)
    return cast(Policy, policy)


def _behind(policy: Any, wrapper: Any, context: Context) -> Any:
    """`policy`, wrapped so that it sees and acts as it did behind this training wrapper."""
    from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

    name, spaces = type(wrapper).__name__, spaces_of(inside(wrapper) or wrapper)
    shape, elementwise = policy.observation_space.shape, type(wrapper) in ELEMENTWISE
    if isinstance(wrapper, VecNormalize):
        return Transformed(policy, spaces, context, observe=partial(_shaped, wrapper.normalize_obs, shape))
    if isinstance(wrapper, VecFrameStack):
        stack = wrapper.stacked_obs
        join = partial(_shaped, partial(np.concatenate, axis=stack.stack_dimension), shape)
        return Stacked(policy, spaces, context, stack.n_stack, join, 0)
    if isinstance(wrapper, wrappers.FrameStackObservation):
        padding = None if wrapper.padding_type == "reset" else wrapper.padding_value
        join = partial(_shaped, partial(np.stack, axis=1), shape)
        return Stacked(policy, spaces, context, wrapper.stack_size, join, padding)
    if isinstance(wrapper, gym.ObservationWrapper):
        observe = _memoryless(wrapper, "observation", spaces[0])
        return Transformed(policy, spaces, context, partial(_shaped, observe, shape), elementwise=elementwise)
    if isinstance(wrapper, gym.ActionWrapper):
        act = _memoryless(wrapper, "action", wrapper.action_space)
        outer = policy.observation_space, spaces[1]
        return Transformed(policy, outer, context, act=act, elementwise=elementwise)
    if spaces != spaces_of(wrapper):
        raise ValueError(
            f"it was trained behind {name}, which changes its spaces in a way of its own; {OWN_POLICY}"
        )
    _not_applied(name)
    return policy


def _memoryless(wrapper: Any, method: str, space: gym.Space[Any]) -> Callable[[Floats], Floats]:
    """A wrapper's `observation` or `action` for batches, if it depends on its argument alone."""
    name, bare, frozen = type(wrapper).__name__, wrapper.unwrapped, copy.copy(wrapper)
    # The state of the environment that it trained in is not that of the game that it will play.
    lasting = {key: getattr(bare, key, None) for key in ("network", "rules", "power", "horizon", "gamma")}
    observations, actions = spaces_of(wrapper.env)
    frozen.env = SimpleNamespace(
        unwrapped=SimpleNamespace(**lasting), observation_space=observations, action_space=actions
    )
    if isinstance(frozen, wrappers.NormalizeObservation):
        frozen.update_running_mean = False
    function, probe = getattr(frozen, method), copy.deepcopy(space)
    probe.seed(0)
    first, *others = (probe.sample() for _ in range(9))
    try:
        results = [np.array(function(np.copy(each))) for each in (first, first, *others, first)]
    except Exception as error:
        raise ValueError(
            f"it was trained behind {name}, which does not work apart from its environment "
            f"({describe(error)}); {OWN_POLICY}"
        ) from error
    base = gym.ObservationWrapper if method == "observation" else gym.ActionWrapper
    steady = all(np.array_equal(results[0], again, equal_nan=True) for again in (results[1], results[-1]))
    if not steady or (type(wrapper).step, type(wrapper).reset) != (base.step, base.reset):
        raise ValueError(f"it was trained behind {name}, which keeps memory or draws at random; {OWN_POLICY}")
    return partial(_each, function)


def _not_applied(name: str) -> None:
    notify(
        f"the model was trained behind {name}, which is not applied; if that changes observations or "
        f"actions, the score is wrong: {OWN_POLICY}"
    )


def _each(function: Callable[[Floats], Floats], batch: Floats) -> Floats:
    return np.array([function(each) for each in batch])


def _shaped(function: Callable[[Any], Any], shape: tuple[int, ...], batch: Any) -> Floats:
    """Wrappers that only flatten are not replayed, so reshape the result for the next policy."""
    return np.reshape(function(batch), (-1, *shape))
