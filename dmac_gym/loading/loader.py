"""From a resolved source to a policy that fits the environment or the seat that it is to play in."""

import inspect
from contextlib import suppress
from functools import partial
from typing import Any

from dmac_gym._checks import describe, notify
from dmac_gym.adapters.sb3 import as_trained, changes_the_game, is_sb3_model
from dmac_gym.controllers.shield import Shield
from dmac_gym.controllers.shielded import ShieldedPolicy
from dmac_gym.game.seat import Seat
from dmac_gym.loading.sources import PolicySource, Shielded, resolve
from dmac_gym.loading.task_policies import FromTask, IntoTask, in_same_units, task_of
from dmac_gym.policies.protocol import Policy, describe_env, is_policy, offered, read_each, side_of
from dmac_gym.policies.spaces import kind_of, observation_shape, task_stamp
from dmac_gym.policies.wrappers import FunctionPolicy, Reshaped
from dmac_gym.rules import Rules, flaws_text


def load_policy(source: PolicySource, env: Any) -> Policy:
    """A policy for `env`, with Stable-Baselines3's `predict`.

    Args:
        source: a built-in name; a policy file or a training run's folder; a Stable-Baselines3 model or
            `.zip`; a policy; a function `env -> policy` or `observation -> action`; or `module:attribute`
            naming one of those. A `.zip` and a module run their own code, so use only those that you trust.
        env: a dmac-gym environment, single or vector, or a `Network`. A model gets the wrappers that it was
            trained behind, unless `env` has wrappers of its own that change observations or actions.
            For a task's environment, the policy takes that task's observations and acts in its units.

    >>> import gymnasium as gym
    >>> env = gym.make("dmac_gym/BufferNetwork-v0", network="tree:7")
    >>> flows, _ = load_policy("minimax", env).predict(env.reset(seed=0)[0])
    >>> flows.shape
    (6,)
    """
    resolved = resolve(source, side_of(env))
    if not (own := task_of(env)):
        return _for_game(resolved, env)
    if in_same_units(task_stamp(resolved), own):
        return resolved if not is_sb3_model(resolved) or changes_the_game(env) else _as_trained(resolved, env)
    return IntoTask(_for_game(resolved, env), env)


def _for_game(resolved: Any, env: Any) -> Policy:
    if isinstance(resolved, Shielded):
        if changes_the_game(env):
            raise ValueError(
                "the shield needs the plant's own levels and flows, and a wrapper on this environment may "
                "change them; wrap the environment in dmac_gym.envs.ShieldAction, and load the bare policy"
            )
        return _shield(_for_game(resolved.bare, env), resolved, env)
    policy = _build(resolved, env)
    trained = _as_trained(policy, env) if is_sb3_model(policy) and not changes_the_game(env) else policy
    if task_stamp(trained):
        return FromTask(trained, env)
    if trained is policy:
        return policy
    _, network, side, kind = describe_env(env, "a model")
    return Reshaped(trained, network, side, kind, _declared_shape(trained, env) or ())


def seat_policy(source: PolicySource, seat: Seat) -> Policy:
    """A policy that takes the local observation, whatever it wants itself, and acts in the game's units."""
    resolved = resolve(source, seat.side)
    if isinstance(resolved, Shielded):
        return _shield(seat_policy(resolved.bare, seat), resolved, seat.showing("local"))
    shown = seat.showing("local" if offered(resolved, "reads_estimator") else seat.rules.observation)
    policy = _build(resolved, shown)
    if is_sb3_model(policy):
        policy = _as_trained(policy, shown)
    if task_stamp(policy):
        return FromTask(policy, seat.showing("local"))
    shape = _declared_shape(policy, shown) or observation_shape(
        seat.network, seat.side, shown.observation_kind
    )
    if rebound := offered(policy, "rebound"):
        policy = rebound(seat.showing(kind_of(shape, seat.network, seat.side) or "local"))
    if shape == observation_shape(seat.network, seat.side, "local"):
        return policy
    return Reshaped(policy, seat.network, seat.side, "local", shape)


def _shield(policy: Policy, source: Shielded, env: Any) -> Policy:
    bare, network, _, kind = describe_env(env, "the shield")
    shield = Shield(network, source.gamma)
    if bare is not network:
        warn_of_flaws(read_each(bare, "rules")[0])
    return ShieldedPolicy(policy, shield, kind, bare=source.bare, rebound=partial(seat_policy, source))


def warn_of_flaws(rules: Rules) -> None:
    if flaws := rules.flaws():
        notify(f"the shield promises nothing with {flaws_text(flaws)}: its proof is for the flawless plant")


def _as_trained(model: Policy, env: Any) -> Policy:
    bare, network, side, _ = describe_env(env, "a model")
    # Only a controller's bound is a rule: an adversary's grows with the power that it was trained at.
    bound = read_each(bare, "rules")[0].action_bound if side == "controller" and bare is not network else None
    return as_trained(model, network, side, bound)


def _declared_shape(policy: Policy, env: Any) -> tuple[int, ...] | None:
    """The shape of the policy's own `observation_space`, if it has one. The game must be able to give it."""
    declared = tuple(getattr(getattr(policy, "observation_space", None), "shape", None) or ())
    _, network, side, kind = describe_env(env, "a policy")
    if declared and kind_of(declared, network, side) is None:
        raise ValueError(
            f"it observes shape {declared}, but this network gives {observation_shape(network, side, kind)}; "
            "use the network and the side that it was trained on; if it had a frame stack or another "
            "wrapper, give the live model; for a shared view, use save_policy"
        )
    return declared or None


def _build(resolved: Any, env: Any) -> Policy:
    policy: Policy = _call(resolved, env) if callable(resolved) and not is_policy(resolved) else resolved
    if not is_policy(policy):
        raise ValueError(
            f"{policy!r:.80} is not a policy; give a name, a path, a function of the observation, "
            "or an object with a predict method"
        )
    return policy


def _call(function: Any, env: Any) -> Any:
    """A factory's policy, or a function of the observation as one. Its argument's name or a trial tells."""
    argument, doubt = first_argument(function), ""
    if isinstance(function, type) or argument == "env":
        return function(env)
    if argument not in ("obs", "observation"):
        try:
            if is_policy(made := function(env)):
                return made
        except Exception as error:  # an observation is what it wanted, most likely
            doubt = describe(error)
    _, network, side, kind = describe_env(env, "a function")
    return FunctionPolicy(function, observation_shape(network, side, kind), doubt)


def first_argument(function: Any) -> str | None:
    with suppress(ValueError):  # it has no signature
        return next(iter(inspect.signature(function).parameters), None)
    return None
