"""From a classified source to a policy that fits the game that it is to play in."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import describe, notify
from dmac_gym.controllers.base import BoundPolicy
from dmac_gym.controllers.linear import Linear
from dmac_gym.game.context import Context, context_of
from dmac_gym.game.protocol import Policy, is_policy, offered
from dmac_gym.game.rules import FLAWS
from dmac_gym.game.spaces import kind_of, observation_shape, read_stamp, task_stamp
from dmac_gym.policies.env_wrappers import changes_the_game, env_layers
from dmac_gym.policies.sb3 import as_trained, is_sb3_model
from dmac_gym.policies.sources import PolicySource, Source, policy_source
from dmac_gym.policies.task_units import FromTask, IntoTask, in_same_units
from dmac_gym.policies.wrappers import Reshaped, WithSpaces, batched, function_policy
from dmac_gym.shields.policy import ShieldedPolicy
from dmac_gym.shields.table import KINDS
from dmac_gym.tasks.table import TASKS

WRAPPED = "a wrapper on this environment may change observations or actions"
VOIDED = "the {outer} changes the flows of the {inner} inside it, which voids the inner promise"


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
    context, task = context_of(env), _task_of(env)
    policy = fit(policy_source(source, context.side), context, env, task)
    if not task or task_stamp(policy):
        return policy
    if changes_the_game(env):
        raise ValueError(
            f"this policy acts in the task's own units, and {WRAPPED}; load it for the bare task"
        )
    return IntoTask(policy, context, task)


def fit(source: Source, context: Context, env: Any = None, task: Mapping[str, Any] | None = None) -> Policy:
    """Load a source as a policy. It acts in the game's units, unless it was trained in those of `task`.

    The policy takes the observations of the user's `env`. With no `env` it takes the local ones, and is
    wrapped if it wants another kind.
    """
    given = context.showing("local") if env is None else context
    wrapped = env is not None and changes_the_game(env)
    if source.kind == "shielded":
        return _behind_shield(source, context, given, env, wrapped=wrapped)
    shown = given if offered(source.value, "reads_estimator") else context
    policy: Policy = _build(source, shown, shown if env is None else env)
    if is_sb3_model(policy) and not wrapped:
        policy = as_trained(policy, context)
    if stamp := task_stamp(policy):
        return policy if in_same_units(stamp, task or {}) else FromTask(policy, given)
    if wrapped and not task and isinstance(policy, BoundPolicy):
        notify(
            f"{type(policy).__name__} acts in the plant's own units, and {WRAPPED}; load it for env.unwrapped"
        )
    declared = tuple(getattr(getattr(policy, "observation_space", None), "shape", None) or ())
    if env is not None and (wrapped or declared == getattr(_spaces(env)[0], "shape", None)):
        return policy
    return _shaped(policy, declared, shown, given, strict=env is None)


def _behind_shield(source: Source, context: Context, given: Context, env: Any, *, wrapped: bool) -> Policy:
    bare, kind = source.value.bare, KINDS[source.value.kind]
    if wrapped:
        raise ValueError(
            f"the {kind.name} needs the plant's own levels and flows, and {WRAPPED}; wrap the environment in "
            f"dmac_gym.envs.{kind.name.title()}Action, and load the bare policy"
        )
    shield = kind(context.network, source.value.level, context.rules)
    context._note_shield(kind.name, shield.needs_candidates)
    if isinstance(inner := batched(fit(bare, context, env)), ShieldedPolicy):
        notify(VOIDED.format(outer=kind.name, inner=inner.kind))
    for layer in env_layers(env) if hasattr(env, "__dict__") else ():
        if outer := vars(layer).get("_filtering"):
            notify(VOIDED.format(outer=outer.shield.name, inner=kind.name))
    return ShieldedPolicy(inner, shield, given, source, partial(_refit, source))


def _shaped(
    policy: Policy, declared: tuple[int, ...], shown: Context, given: Context, *, strict: bool
) -> Policy:
    """`policy`, wrapped to take `given`'s observations. It wants the `declared` shape, or else `shown`'s."""
    network, side = given.network, given.side
    shape = declared or observation_shape(network, side, shown.observation_kind)
    if not (kind := kind_of(shape, network, side)):
        raise ValueError(
            f"it observes shape {shape}, but this network gives "
            f"{observation_shape(network, side, shown.observation_kind)}; use the network and the side "
            "that it was trained on; if it had a frame stack or another wrapper, give the live model; for a "
            "shared view, use save_policy"
        )
    # A `Network` or a two-sided environment has no one side, so a user may load a policy of either for it.
    plays_here = strict or (given.has_game and getattr(policy, "side", side) == side)
    if plays_here and (rebound := offered(policy, "rebound")):
        policy = rebound(given.showing(kind))
    fits = shape == observation_shape(network, side, given.observation_kind)
    return policy if fits else Reshaped(policy, given, shape)


def _refit(source: Source, env: Any) -> Policy:
    context = context_of(env)
    if context.observation_kind != "local":
        return fit(source, context, env)
    return fit(source, context.showing(context.rules.observation))


def _build(source: Source, context: Context, env: Any) -> Any:
    policy, as_factory = source.value(env) if source.kind == "factory" else source.value, ""
    if isinstance(policy, Linear):  # a user's factory may make its law for this network
        policy = policy(env)
    if source.kind == "factory or function":
        try:
            policy = made if is_policy(made := source.value(env)) else policy
        except Exception as error:  # it is most likely a function of the observation
            as_factory = describe(error)
    if is_policy(policy):
        return policy.original if isinstance(policy, Reshaped) else policy
    if source.kind not in ("function", "factory or function"):
        raise ValueError(
            f"{policy!r:.80} is not a policy; give a name, a path, a function of the observation, "
            "or an object with a predict method"
        )
    shape = observation_shape(context.network, context.side, context.observation_kind)
    return function_policy(policy, shape, context, as_factory)


def task_policy(policy: Policy | Callable[[Floats], ArrayLike], env: Any) -> Policy:
    """Mark a policy of your own as trained on a task, so that it can play wherever a controller can.

    A Stable-Baselines3 model needs no mark: it saves the task's spaces, which carry one.

    Args:
        policy: a function from one of the task's observations to its action, or an object with `predict`.
        env: the task's environment, single, vector or with an agent per edge, without wrappers of yours.

    >>> import dmac_gym, gymnasium
    >>> idle = task_policy(lambda observation: [0] * 6, gymnasium.make("dmac_gym/Noise-v0"))
    >>> mine, zero = dmac_gym.compare("tree:7", [idle, "zero"], task="Noise").rows
    >>> mine.mean_cost == zero.mean_cost
    True
    """
    if not (task := _task_of(env)):
        raise ValueError(
            f"task_policy needs a task's environment, such as dmac_gym/Noise-v0, not {env!r:.80}"
        )
    if is_sb3_model(policy):  # marking it would hide the wrappers that it was trained behind
        return cast(Policy, policy)
    if changes_the_game(env):
        raise ValueError(
            f"{WRAPPED}, and would not be applied; apply it inside your policy, and give env.unwrapped"
        )
    if not is_policy(policy) and not callable(policy):
        raise ValueError(f"{policy!r:.80} is not a policy; give a function of the observation, or a model")
    spaces, context = _spaces(_bare(env)), context_of(env).without_game()
    wrap = partial(function_policy, shape=spaces[0].shape, context=context, per_edge=task["per_edge"])
    marked = WithSpaces(policy if is_policy(policy) else wrap(policy), spaces, context)
    vars(marked)["__name__"] = getattr(policy, "__name__", type(policy).__name__)
    return marked


def note_forgotten_flaws(source: Source, task: str | None, rules: Mapping[str, Any]) -> None:
    """Ask a caller who says nothing of the flaws, about a model that was trained with some."""
    trained = task_stamp(source.bare.value).get("task")
    if trained in TASKS and TASKS[trained].flaws and task is None and not rules.keys() & {*FLAWS}:
        notify(
            f"{source.name} was trained on {trained}, and now expects a plant without flaws; give "
            f"task={trained!r}, or the flaws of your plant, such as delay=0"
        )


def _bare(env: Any) -> Any:
    return list(env_layers(env))[-1] if hasattr(env, "__dict__") else env


def _spaces(env: Any) -> tuple[Any, Any]:
    """The observation space and the action space of one copy or one agent."""
    if agents := getattr(env, "possible_agents", None):
        return env.observation_space(agents[0]), env.action_space(agents[0])
    prefix = "single_" if hasattr(env, "single_action_space") else ""
    return getattr(env, f"{prefix}observation_space", None), getattr(env, f"{prefix}action_space", None)


def _task_of(env: Any) -> dict[str, Any]:
    """The stamp of the task that `env` is, or nothing."""
    seen, acts = map(read_stamp, _spaces(_bare(env)))
    stamp = seen or acts  # a wrapper in another process may have replaced one of the two
    return stamp if "task" in stamp else {}
