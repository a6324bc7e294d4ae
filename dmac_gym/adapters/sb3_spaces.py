"""What a saved model's spaces and its last observation tell of the wrappers that it no longer has."""

from functools import partial
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from dmac_gym._arrays import Floats
from dmac_gym._checks import notify
from dmac_gym.dynamics.kernels import DEGREE, ESTIMATE, FEATURES, HIGHEST, LOWEST, B
from dmac_gym.networks import Network
from dmac_gym.policies.protocol import Side
from dmac_gym.policies.spaces import kind_of, read_stamp, stamped, task_stamp
from dmac_gym.policies.wrappers import Transformed
from dmac_gym.tasks.policies import units_of

GIVE_LIVE = "give the live model, or one loaded with env= and the same wrappers"
NAME_STATISTICS = "name its statistics as model.zip+vecnormalize.pkl"


def saw_raw_observations(model: Any) -> bool:
    """Whether the model itself shows that it had no `VecNormalize` on its observations."""
    if model._last_obs is None:
        return False
    if stamp := task_stamp(model):
        return units_of(stamp).recognises(model._last_obs, stamp)
    return model._last_original_obs is None or any(
        _is_local(model._last_obs, columns) for columns in (len(FEATURES), len(FEATURES) + 1)
    )


def by_spaces(policy: Any, model: Any, network: Network, side: Side, action_bound: float | None) -> Any:
    """`policy`, which is `model` behind the wrappers that are known, with its actions in the game's units.

    Whatever else differs from a bare environment is refused where that is sure, and gets a notice where not.
    """
    seen, acts = policy.observation_space, policy.action_space
    kind, stamp = kind_of(seen.shape, network, side), read_stamp(seen)
    if kind is None and not stamp and not task_stamp(policy):
        return policy  # it fits no game, and is refused for its shape
    if not isinstance(acts, Box):
        raise ValueError(f"it acts in {acts}, so it was trained behind an action wrapper; {GIVE_LIVE}")
    if policy is model and model.get_vec_normalize_env() is None:
        _check_observations(model, kind, side)
    if read_stamp(acts):
        return policy
    if stamp:
        bound = stamp["action_bound"]
        if _spans(acts, bound):
            return policy
        if not (_spans(acts, 1) or ((acts.low == 0) & (acts.high == 1)).all()):
            notify(f"the model acts in {acts}, and its game in ±{bound:g}; taking that for RescaleAction")
        inner = stamped(Box(-bound, bound, acts.shape), action_bound=bound)
        return Transformed(policy, (seen, inner), act=partial(_rescale, acts, bound))
    if action_bound is not None and not _spans(acts, action_bound):
        notify(
            f"the model acts in {acts}, but this game's actions span ±{action_bound:g}, and they are "
            "applied as they are; if it was trained behind RescaleAction its score is wrong: "
            f"{GIVE_LIVE}"
        )
    return policy


def _check_observations(model: Any, kind: str | None, side: Side) -> None:
    seen, last, stamp = model.observation_space, model._last_obs, read_stamp(model.observation_space)
    if task := task_stamp(model):
        is_raw = last is None or units_of(task).recognises(last, task)
    else:
        is_raw = (
            kind == "local" and last is not None and _is_local(last, len(FEATURES) + (side == "adversary"))
        )
    known = task or (kind == "local" and stamp.keys() <= {"format", "action_bound"})
    if known and last is not None and not is_raw:
        raise ValueError(
            "the observations that it was trained on were not the game's own; if it was behind VecNormalize, "
            f"{NAME_STATISTICS}; if behind a frame stack or another wrapper, {GIVE_LIVE}"
        )
    # An off-policy model keeps an original observation with or without VecNormalize.
    if not is_raw and model._last_original_obs is not None and not hasattr(model, "replay_buffer"):
        notify(f"the model had VecNormalize; unless that left its observations alone, {NAME_STATISTICS}")
    elif (
        not stamp
        and not task
        and (np.isfinite(seen.high).any() or (read_stamp(model.action_space) and not is_raw))
    ):
        notify(
            f"a wrapper changed the model's observations, and is not applied, so its score may be wrong; "
            f"{GIVE_LIVE}"
        )


def _is_local(observations: Any, columns: int) -> bool:
    """Whether the columns that never move are as an environment gives them. Few wrappers spare them."""
    if not isinstance(observations, np.ndarray) or observations[0].size % columns:
        return False
    rows = observations.reshape(-1, columns).T
    ordered = (rows[LOWEST] > 0) & (rows[LOWEST] <= rows[ESTIMATE]) & (rows[ESTIMATE] <= rows[HIGHEST])
    whole = rows[DEGREE] == rows[DEGREE].round()
    return bool(
        (ordered & whole & (rows[HIGHEST] <= 1) & (rows[B] == rows[B, 0])).all() and rows[DEGREE].max() >= 1
    )


def _spans(space: Box, bound: float) -> bool:
    return bool(np.allclose(space.high, bound) and np.allclose(space.low, -bound))


def _rescale(space: Box, bound: float, actions: Floats) -> Floats:
    scaled: Floats = (2 * actions - space.low - space.high) * (bound / (space.high - space.low))
    return scaled
