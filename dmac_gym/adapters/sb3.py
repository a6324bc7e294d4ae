"""Puts a Stable-Baselines3 model behind its training's wrappers, so that it is scored as it was trained."""

import copy
import re
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers

from dmac_gym._arrays import Floats
from dmac_gym._checks import describe, notify
from dmac_gym.adapters.sb3_spaces import by_spaces
from dmac_gym.networks import Network
from dmac_gym.policies.protocol import Policy, Side, offered
from dmac_gym.policies.wrappers import Stacked, Transformed

# These step for themselves, and change neither observations nor actions.
HARMLESS = {
    *(
        "Monitor",
        "VecMonitor",
        "VecCheckNan",
        "VecVideoRecorder",
        "SB3VecEnvWrapper",
        "TimeLimit",
        "Autoreset",
    ),
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection"),
    *("HumanRendering", "NormalizeReward", "TransformReward", "ClipReward", "FlattenObservation"),
    "ShieldAction",  # it acts on the plant's side; a model is shielded only where that is asked for
}
OWN_POLICY = "apply it in a policy of your own, whose predict calls the model's"


def is_sb3_model(policy: object) -> bool:
    return offered(policy, "get_vec_normalize_env") is not None


def as_trained(model: Any, network: Network, side: Side, action_bound: float | None) -> Policy:
    """A policy for a bare environment, whose `observation_space` is that environment's, flattened or not."""
    policy, layers = model, list(env_layers(model.get_env()))
    if not layers and (normaliser := model.get_vec_normalize_env()) is not None and normaliser.norm_obs:
        policy = Transformed(model, _spaces(model), observe=normaliser.normalize_obs)
    for layer in layers[:-1]:
        policy = _behind(policy, layer)
    if not (layers and hasattr(type(layers[-1]), "network")):  # its wrappers are out of sight
        if layers and getattr(layers[-1], "closed", True) is False and hasattr(layers[-1], "remotes"):
            # RescaleAction shows in the model's action space.
            for name in (
                set(re.findall(r"<(\w+)(?=<\w+<)", layers[-1].env_method("__str__", indices=0)[0]))
                - HARMLESS
                - {"RescaleAction"}
            ):
                _not_applied(f"{name}, in another process")
        policy = by_spaces(policy, model, network, side, action_bound)
    adapted: Policy = policy
    return adapted


def changes_the_game(env: Any) -> bool:
    """Whether wrappers on `env` may change what a policy sees or does."""
    return not all(map(is_harmless, list(env_layers(env))[:-1]))


def env_layers(env: Any) -> Iterator[Any]:
    """Each wrapper, from the outermost, and last what they wrap. Of separate environments, the first's."""
    while env is not None:
        inner = vars(env)
        if "envs" in inner:
            env = inner["envs"][0]
        else:
            yield env
            env = inner.get("venv", inner.get("env"))


def is_harmless(wrapper: Any) -> bool:
    kind = type(wrapper)
    passes_on = getattr(kind, "reset", None) is gym.Wrapper.reset and kind.step in (
        gym.Wrapper.step,
        gym.RewardWrapper.step,
    )
    return passes_on or kind.__name__ in HARMLESS or vars(wrapper).get("norm_obs") is False


def _behind(policy: Any, wrapper: Any) -> Any:
    """`policy` with one wrapper's work done for it."""
    from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

    if is_harmless(wrapper):
        return policy
    name, spaces = type(wrapper).__name__, _spaces(vars(wrapper).get("venv") or wrapper.env)
    shape = policy.observation_space.shape
    if isinstance(wrapper, VecNormalize):
        return Transformed(policy, spaces, observe=partial(_shaped, wrapper.normalize_obs, shape))
    if isinstance(wrapper, VecFrameStack):
        stack = wrapper.stacked_obs
        join = partial(_shaped, partial(np.concatenate, axis=stack.stack_dimension), shape)
        return Stacked(policy, spaces, stack.n_stack, join, 0)
    if isinstance(wrapper, wrappers.FrameStackObservation):
        padding = None if wrapper.padding_type == "reset" else wrapper.padding_value
        return Stacked(
            policy, spaces, wrapper.stack_size, partial(_shaped, partial(np.stack, axis=1), shape), padding
        )
    if isinstance(wrapper, gym.ObservationWrapper):
        observe = _memoryless(wrapper, "observation", spaces[0])
        return Transformed(policy, spaces, observe=partial(_shaped, observe, shape))
    if isinstance(wrapper, gym.ActionWrapper):
        seen = policy.observation_space
        return Transformed(
            policy, (seen, spaces[1]), act=_memoryless(wrapper, "action", wrapper.action_space)
        )
    if spaces != _spaces(wrapper):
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
    observations, actions = _spaces(wrapper.env)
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


def _spaces(holder: Any) -> tuple[Any, Any]:
    return holder.observation_space, holder.action_space


def _each(function: Callable[[Floats], Floats], batch: Floats) -> Floats:
    return np.array([function(each) for each in batch])


def _shaped(function: Callable[[Any], Any], shape: tuple[int, ...], batch: Any) -> Floats:
    """The result in the shape that the next policy takes, since a flattening between them is passed over."""
    return np.reshape(function(batch), (-1, *shape))
