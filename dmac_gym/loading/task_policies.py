"""Policies between a task's units and the game's: one trained on a task plays anywhere, and any plays one."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._arrays import Floats
from dmac_gym._checks import float_array
from dmac_gym.adapters.sb3 import changes_the_game, env_layers, is_sb3_model
from dmac_gym.networks.network import fingerprint
from dmac_gym.policies.protocol import Policy, asking, describe_env, is_policy, read_each
from dmac_gym.policies.spaces import as_batch, observation_shape, read_stamp, task_stamp
from dmac_gym.policies.wrappers import FunctionPolicy, Transformed
from dmac_gym.tasks.v0_units import TaskUnits


def task_policy(policy: Policy | Callable[[Floats], ArrayLike], env: Any) -> Policy:
    """Mark a policy of your own as trained on a task, so that it can play wherever a controller can.

    A Stable-Baselines3 model needs no mark: it saves the task's spaces, which carry one.

    Args:
        policy: a function from one of the task's observations to its action, or an object with `predict`.
        env: the task's environment, single, vector or with an agent per edge, without wrappers of yours.

    >>> import dmac_gym, gymnasium
    >>> idle = task_policy(lambda observation: np.zeros(6), gymnasium.make("dmac_gym/Noise-v0"))
    >>> mine, zero = dmac_gym.compare("tree:7", [idle, "zero"], task="Noise").rows
    >>> mine.mean_cost == zero.mean_cost
    True
    """
    spaces = _spaces(env)
    if not task_of(env):
        raise ValueError(
            f"task_policy needs a task's environment, such as dmac_gym/Noise-v0, not {env!r:.80}"
        )
    if is_sb3_model(policy):  # marking it would hide the wrappers that it was trained behind
        return cast(Policy, policy)
    if changes_the_game(env):
        raise ValueError(
            "a wrapper on this environment may change observations or actions, and would not be applied; "
            "apply it inside your policy, and give env.unwrapped"
        )
    if not is_policy(policy) and not callable(policy):
        raise ValueError(f"{policy!r:.80} is not a policy; give a function of the observation, or a model")
    given: Any = policy
    marked = Transformed(given if is_policy(given) else FunctionPolicy(given, spaces[0].shape), spaces)
    vars(marked)["__name__"] = getattr(policy, "__name__", type(policy).__name__)
    return marked


def _spaces(env: Any) -> tuple[Any, Any]:
    """Those of one copy or one agent, inside any wrappers."""
    bare: Any = list(env_layers(env))[-1] if hasattr(env, "__dict__") else env
    if agents := getattr(bare, "possible_agents", None):
        return bare.observation_space(agents[0]), bare.action_space(agents[0])
    prefix = "single_" if hasattr(bare, "single_action_space") else ""
    return getattr(bare, f"{prefix}observation_space", None), getattr(bare, f"{prefix}action_space", None)


def task_of(env: Any) -> dict[str, Any]:
    """The stamp of the task that `env` is, or nothing."""
    stamp = read_stamp(_spaces(env)[0])
    return stamp if "task" in stamp else {}


def in_same_units(stamp: dict[str, Any], other: dict[str, Any]) -> bool:
    """Whether a policy of one task can play the other as it is."""
    keys = ("side", "per_edge", "power", "delay", "flow_limit", *(() if other["per_edge"] else ("network",)))
    return all(key in stamp and stamp[key] == other[key] for key in keys)


class FromTask:
    """A policy that was trained on a task, as one of the game: it takes local observations, and gives flows.

    The flows in transit are the game's own, since a shield or a limit may have changed those that it chose.
    """

    def __init__(self, policy: Any, env: Any) -> None:
        self.policy, stamp = policy, task_stamp(policy)
        self.env, network, side, kind = describe_env(env, "a task's model")
        if kind != "local":
            raise ValueError(
                "a task's model reads the estimator; make the environment with observation='local'"
            )
        rules = None if self.env is network else read_each(self.env, "rules")[0]
        trained = f"it was trained on the task {stamp['task']}"
        if stamp["side"] != side:
            raise ValueError(f"{trained}, as the {stamp['side']}; give a policy for the {side}'s side")
        if side == "controller" and stamp["delay"] != (delay := rules.delay if rules else 0):
            raise ValueError(
                f"{trained} with delay={stamp['delay']}, and observes the flows in transit, but this game "
                f"has delay={delay}; give delay={stamp['delay']}"
            )
        self.per_edge = stamp["per_edge"]
        if not self.per_edge and stamp["network"] != fingerprint(network):
            raise ValueError(
                f"{trained} on another network, of {stamp['nodes']} nodes and {stamp['edges']} edges, whose "
                f"edges, candidates or b are not those of {network}; use that network, or train an agent "
                "per edge, which plays on any"
            )
        # An adversary's push is a share of what this game allows.
        power = rules.power if rules and side == "adversary" else stamp["power"]
        self.units = TaskUnits(network, side, power, stamp["delay"], stamp["flow_limit"])
        self._shape = observation_shape(network, side, "local")
        wanted = self.units.spaces(stamp["task"], per_edge=self.per_edge)[0].shape
        if (shape := policy.observation_space.shape) != wanted:
            raise ValueError(
                f"{trained}, which gives shape {wanted}, but it observes shape {shape}; it had a frame stack "
                "or another wrapper: give the live model, or one loaded with env= and the same wrappers"
            )

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, Any]:
        batch, single = as_batch(observation, self._shape, "a task's model")
        in_transit = _in_transit(asking.get() or self.env, len(batch)) if self.units.delay else None
        shown, (unit, _) = self.units.observe(np.ascontiguousarray(batch, np.float32), in_transit)
        if self.per_edge:
            shown = np.concatenate(self.units.per_edge(shown))
            if episode_start is not None:
                episode_start = np.repeat(episode_start, self.units.network.n_edges)
        actions, state = self.policy.predict(
            shown, state=state, episode_start=episode_start, deterministic=deterministic
        )
        moves = float_array("the action", actions).reshape(len(batch), -1) * unit
        return (moves[0] if single else moves), state


class IntoTask:
    """A policy of the game, as one of the task `env`. It reads there what the task leaves out."""

    def __init__(self, policy: Policy, env: Any) -> None:
        if changes_the_game(env):
            raise ValueError(
                "this policy acts in the task's own units, and a wrapper on this environment may change "
                "observations or actions; load it for the task without that wrapper"
            )
        self.policy = policy
        self.env, network, side, _ = describe_env(env, "a policy")
        rules = read_each(self.env, "rules")[0]
        self.units = TaskUnits(network, side, rules.power, rules.delay, rules.flow_limit)
        self._shape = observation_shape(network, side, "local")

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, Any]:
        local = np.reshape(read_each(self.env, "local_observation"), (-1, *self._shape))
        present, (unit, _) = self.units.observe(local, _in_transit(self.env, len(local)))
        single = np.ndim(observation) == 1
        if not np.array_equal(present[0] if single else present, observation):
            raise ValueError(
                "this policy reads the task's environment that it was loaded for, and was given an "
                "observation that is not that one's latest; load it for the environment that it plays in, "
                "and with an agent per edge, give it env.state()"
            )
        moves, state = self.policy.predict(
            local[0] if single else local,
            state=state,
            episode_start=episode_start,
            deterministic=deterministic,
        )
        actions = np.divide(moves, unit[0] if single else unit)
        return actions.astype(np.float32), state


def _in_transit(env: Any, copies: int) -> Floats:
    """`(K, delay, E)`, from a single environment, a vector one or a seat."""
    flows = np.concatenate([each[None] if each.ndim == 2 else each for each in read_each(env, "in_transit")])
    if len(flows) != copies:
        raise ValueError(
            f"a task's model got {copies} observations, but its environment has {len(flows)} copies; "
            "load the policy for the environment that it runs in"
        )
    return flows
