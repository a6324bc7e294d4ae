"""Infers which wrappers a saved model was trained behind, from its spaces and its last observation."""

from functools import partial
from typing import Any

import numpy as np
from gymnasium import ActionWrapper
from gymnasium.spaces import Box

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import notify
from dmac_gym.game.context import Context
from dmac_gym.game.dynamics.kernels import DEGREE, ESTIMATE, FEATURES, HIGHEST, LOWEST, B
from dmac_gym.game.spaces import read_stamp, stamped, task_stamp
from dmac_gym.policies.env_wrappers import changing_wrappers, env_layers
from dmac_gym.policies.task_units import in_same_units, units_of
from dmac_gym.policies.wrappers import Transformed

GIVE_LIVE = "give the live model, or one loaded with env= and the same wrappers"
NAME_STATISTICS = "load it with env=VecNormalize.load(...), or name model.zip+vecnormalize.pkl"


def last_observations(model: Any) -> tuple[Any, Any]:
    """The last that the model saw, and one from inside any `VecNormalize`. Each may be None.

    PRIVATE NAMES: every .zip has these two, and nothing public tells what a model was shown.
    """
    try:
        return model._last_obs, model._last_original_obs
    except Exception:
        notify(
            f"this {type(model).__name__} does not show what it was trained behind, and is played as it is; "
            "if it had a VecNormalize or another wrapper, its score is wrong: a whole model shows them"
        )
        return None, None


def is_raw(seen: Any, original: Any, stamp: dict[str, Any], kind: str | None) -> bool | None:
    """Whether `seen` is as the stamp's task, or else the game, gave it. None if that is unknown."""
    if seen is None:
        return None
    if stamp:
        return units_of(stamp).recognises(seen, stamp)
    # Most observations have constant entries, so equal entries in both show that nothing normalised them.
    unchanged = kind != "local" and original is not None and ((seen == original) & (seen != 0)).any()
    if unchanged or any(_is_local(seen, columns) for columns in (len(FEATURES), len(FEATURES) + 1)):
        return True
    return False if kind == "local" or (kind == "shared" and original is not None) else None


def check_observations(model: Any, env: Any, kind: str | None) -> bool:
    """Refuse a model that surely had a wrapper which `env` lacks, and notify where it may have had one.

    The answer is whether its observations are known to be raw inside the wrappers of `env`.
    """
    seen, original = last_observations(model)
    wrappers = [each for each in changing_wrappers(env) if not isinstance(each, ActionWrapper)]
    stamp, raw = task_stamp(env or model), None
    if not wrappers:
        raw = is_raw(seen, original, stamp, kind)
    elif seen is not None and len(wrappers) == 1 and "norm_obs" in vars(wrappers[0]):
        raw = is_raw(original, None, stamp, kind)
    if raw is False:
        raise ValueError(
            "the observations that the model was trained on were not the game's own; if it had a "
            f"VecNormalize, which a .zip lacks, {NAME_STATISTICS}; if it had a frame stack or another "
            f"wrapper, or went on to another task through set_env, {GIVE_LIVE}"
        )
    # Setting an environment clears the last observation, so a model that has both was trained in `env`.
    if raw or original is None or (env and seen is not None):
        return bool(raw)
    normaliser = next((each for each in env_layers(env) if "norm_obs" in vars(each)), None)
    if not normaliser:
        # An off-policy model keeps an original observation with or without VecNormalize.
        had = "may have had" if hasattr(model, "replay_buffer") else "once had"
        notify(
            f"the model {had} a VecNormalize, and has none now; if it normalised observations, the model "
            f"does not act as it was trained: {NAME_STATISTICS}"
        )
    elif normaliser.norm_obs and normaliser.obs_rms.count < model.num_timesteps:
        notify(f"the model has had more steps than its VecNormalize; if that is a new one, {NAME_STATISTICS}")
    return False


def check_units(first: dict[str, Any], present: dict[str, Any], context: Context) -> None:
    """A model saves the stamp of its first task, so only its present environment can tell of a later one."""
    if first and present and not in_same_units(first, present):
        notify(
            f"the model began in other units, on {first['task']}, and is played in those of its present "
            "environment; a .zip keeps the first, unless you give the model that environment's two spaces"
        )
    elif first and not present and context.has_game and context.side == "controller":
        rules = {name: getattr(context.rules, name) for name in units_of(first).rests_on if name != "delay"}
        if others := [name for name, value in rules.items() if value and value != first[name]]:
            notify(
                f"the model is played in the units of {first['task']}, where it began with another "
                f"{others[0]}; if it went on to another task through set_env, {GIVE_LIVE}"
            )


def by_spaces(policy: Any, context: Context, raw: bool) -> Any:
    """`policy`, acting in the game's units. Its inner wrappers are gone, so they are inferred from spaces."""
    seen, acts, stamp = policy.observation_space, policy.action_space, read_stamp(policy.observation_space)
    if not isinstance(acts, Box):
        raise ValueError(f"it acts in {acts}, so it was trained behind an action wrapper; {GIVE_LIVE}")
    if not (raw or stamp) and (read_stamp(acts) or np.isfinite(seen.high).any()):
        notify(f"a wrapper changed the model's observations, so its score may be wrong; {GIVE_LIVE}")
    if read_stamp(acts):
        return policy
    if stamp:
        bound = stamp["action_bound"]
        if _spans(acts, bound):
            return policy
        if not (_spans(acts, 1) or ((acts.low == 0) & (acts.high == 1)).all()):
            notify(f"the model acts in {acts}, and its game in ±{bound:g}; taking that for RescaleAction")
        inner = stamped(Box(-bound, bound, acts.shape), action_bound=bound)
        return Transformed(policy, (seen, inner), context, act=partial(_rescale, acts, bound))
    # Only a controller's bound is a rule: an adversary's grows with the power that it was trained at.
    if context.side == "controller" and context.has_game and not _spans(acts, context.rules.action_bound):
        notify(
            f"the model acts in {acts}, but this game's actions span ±{context.rules.action_bound:g}, and "
            f"they are applied as they are; if it was trained behind RescaleAction, {GIVE_LIVE}"
        )
    return policy


def _is_local(observations: Any, columns: int) -> bool:
    """Whether the columns that never move are as an environment gives them. Most wrappers change them."""
    if not isinstance(observations, np.ndarray) or observations[0].size % columns:
        return False
    rows = observations.reshape(-1, columns).T
    between = np.isclose(rows[ESTIMATE].clip(rows[LOWEST], rows[HIGHEST]), rows[ESTIMATE])
    ordered = (rows[LOWEST] > 0) & between
    fixed = np.isclose(rows[DEGREE], rows[DEGREE].round()) & np.isclose(rows[B], rows[B, 0])
    return bool((ordered & fixed & (rows[HIGHEST] <= 1)).all() and rows[DEGREE].max() > 0.99)


def _spans(space: Box, bound: float) -> bool:
    return bool(np.allclose(space.high, bound) and np.allclose(space.low, -bound))


def _rescale(space: Box, bound: float, actions: Floats) -> Floats:
    scaled: Floats = (2 * actions - space.low - space.high) * (bound / (space.high - space.low))
    return scaled
