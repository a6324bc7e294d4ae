"""The shapes in which a policy may see the game, and the stamp that marks a saved model's spaces."""

from math import prod
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats
from dmac_gym._support.storage import check_format
from dmac_gym.game.dynamics.kernels import FEATURES, LEVEL, TRUE_A
from dmac_gym.game.protocol import Side
from dmac_gym.networks import Network

STAMP_FORMAT = 1


def observation_shape(network: Network, side: Side, kind: str) -> tuple[int, ...]:
    columns = (len(FEATURES) if kind == "local" else 1) + (side == "adversary")
    return (network.n_nodes, columns) if columns > 1 else (network.n_nodes,)


def kind_of(shape: tuple[int, ...], network: Network, side: Side) -> str | None:
    """The kind of observation that has this shape, flattened or not."""
    shapes = {kind: observation_shape(network, side, kind) for kind in ("local", "levels")}
    return next((kind for kind, whole in shapes.items() if shape in (whole, (prod(whole),))), None)


def level_columns(side: Side) -> int | list[int]:
    return LEVEL if side == "controller" else [LEVEL, TRUE_A]


def levels_only(local: Floats, side: Side) -> Floats:
    return local[..., level_columns(side)].copy()


def as_batch(observation: ArrayLike, shape: tuple[int, ...], name: str) -> tuple[Floats, bool]:
    """One observation or a batch, flattened or not, as `(K, *shape)`; and whether it was one."""
    given = np.asarray(observation)
    if given.shape == shape:
        return given[None], True
    if given.shape[1:] == shape:
        return given, False
    if given.shape[-1:] != (prod(shape),) or given.ndim > 2:
        raise ValueError(
            f"{name} got an observation of shape {given.shape}, but its network gives {shape}; "
            "make the policy for the environment that it runs in"
        )
    return given.reshape(-1, *shape), given.ndim == 1


def stamped(space: Box, **facts: Any) -> Box:
    """Attach plain values to a space. A model saves them with it, and a wrapper's new space lacks them."""
    vars(space)["dmac_gym"] = {"format": STAMP_FORMAT, **facts}
    return space


def read_stamp(space: Any) -> dict[str, Any]:
    """What `stamped` noted, or nothing."""
    stamp: dict[str, Any] = getattr(space, "dmac_gym", {})
    if stamp:
        check_format("the model", stamp.get("format"), STAMP_FORMAT)
    return stamp


def task_stamp(policy: object) -> dict[str, Any]:
    """The stamp of the task that a policy was trained on, or nothing."""
    seen, acts = (getattr(policy, name, None) for name in ("observation_space", "action_space"))
    stamp = read_stamp(seen) or read_stamp(acts)  # a wrapper may have replaced one of the two
    return stamp if "task" in stamp else {}
