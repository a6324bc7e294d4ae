"""What an attack measures of a user's controller first: whether it plays steadily, and its gradients."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dmac_gym._support.checks import notify
from dmac_gym.attack.rollouts import roll_out
from dmac_gym.attack.starts import waves
from dmac_gym.attack.target import BATCH_STEPS, Target
from dmac_gym.game.dynamics import StateOverflow
from dmac_gym.game.dynamics.kernels import ESTIMATE
from dmac_gym.game.policy import NoGradient
from dmac_gym.game.scenario import taken, unchecked
from dmac_gym.policies.doubts import DOUBTS, checked_figures

PROBES = 8  # episodes


def examined(target: Target) -> Target:
    """With any doubt about the controller, and with its gradients unless they are missing or wrong."""
    if target.controller.is_users and (doubt := _doubt(target)):
        notify(f"{target.controller.name} {DOUBTS[doubt]}")
        target = replace(target, doubt=doubt)
    return replace(target, gradients=_has_gradients(target))


def _doubt(target: Target) -> str | None:
    count = int(np.clip(BATCH_STEPS // target.node_steps, 2, PROBES))
    probes = waves(target, count, np.random.default_rng(0))
    probes.w[...] *= target.energy**0.5 / np.linalg.norm(probes.w, axis=(0, 2))[:, None]

    def played(numbers: Sequence[int], size: int) -> dict[str, Any]:
        batches = (taken(probes, list(numbers[k : k + size])) for k in range(0, len(numbers), size))
        try:
            return {"diverged": False, "cost": np.concatenate([*map(target.costs, batches)]).tolist()}
        except StateOverflow:
            return {"diverged": True}

    found = checked_figures(played, count, count)
    return next((doubt for doubt in DOUBTS if found.get(doubt)), None)


def _has_gradients(target: Target) -> bool:
    # The shield's own gradients are right, but its kinks would fail the check.
    if target.controller.kind == "shielded":
        return _has_gradients(replace(target, controller=target.controller.value.bare))
    try:
        if not (useful := target.player(1).policy.differentiable) or not target.controller.is_users:
            return useful
        # A small step finds a part that has no gradient, and a large one finds rounded outputs.
        return _gradients_fit(target, 0.01, within=0.2) and _gradients_fit(target, 0.3, within=0.6)
    except NoGradient as error:
        notify(f"{target.controller.name} is attacked as a black box, since its gradients failed: {error}")
        return False


def _gradients_fit(target: Target, step: float, within: float) -> bool:
    """Whether the gradients predict the flows' response to a changed push, within this relative error."""
    rng, (nodes, edges) = np.random.default_rng(0), (target.network.n_nodes, target.network.n_edges)
    copies, steps = int(np.clip(10_000 // nodes, 1, 64)), min(target.rules.horizon, 6)
    size, a = (target.energy / target.node_steps) ** 0.5, np.tile(target.extreme_leaks()[0], (copies, 1))
    w, change = rng.normal(0, size, (steps, copies, nodes)), np.zeros((steps, copies, nodes))
    change[-2] = rng.normal(0, step * size, (copies, nodes))
    weights = rng.standard_normal((copies, edges))
    higher, lower, middle = (
        roll_out(target.player(copies), unchecked(a, w + sign * change), traced=not sign)
        for sign in (1, -1, 0)
    )
    slopes = middle.pullback(-1, weights, None)[0]
    moved = higher.observations[-1] - lower.observations[-1]
    smooth = ~moved[..., ESTIMATE].any(axis=1)  # no gradient can predict the jump of an estimate
    real = np.sum((higher.chosen[-1] - lower.chosen[-1]) * weights, axis=1)
    miss = np.sum(slopes * moved, axis=(1, 2)) - real
    # Up to the changed push, the policy must act the same with gradients as without.
    same = np.allclose(middle.chosen[:-1], higher.chosen[:-1], 1e-3, 1e-3 * np.abs(higher.chosen).max())
    fits = np.linalg.norm(miss[smooth]) <= within * np.linalg.norm(real[smooth])
    return bool(same and np.isfinite(slopes).all() and fits)
