"""The check that a user's policy plays an episode the same way each time, alone and in a batch."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from dmac_gym._support.progress import listening

DOUBTS = {
    "unsteady": "does not repeat an episode that it plays alone. It is random; or it keeps a memory outside "
    "its state, which mixes up the episodes and makes its figures wrong: give it a predict method, which is "
    "handed a state.",
    "mixes": "lets the episodes of a batch affect each other, so they were played one at a time. To make "
    "that quick, keep them apart: a graph policy can take batch=, for its pooling and norm layers.",
}
MARKS = ("told_truth", *DOUBTS)
ROUNDING = 1e-4  # how far float32 may move an episode's cost between a batch and a run on its own

# It plays the episodes with these numbers, so many at a time. It returns "diverged", and else each "cost".
Play: TypeAlias = Callable[[Sequence[int], int], dict[str, Any]]


def checked_figures(play: Play, count: int, size: int) -> dict[str, Any]:
    """The figures of `count` episodes as each plays alone, with any doubt and the "replays" tried."""
    found = play(range(count), size)
    try:
        with listening(None):
            return _checked(play, count, size, found)
    except ValueError:  # it works only on whole batches, so it cannot be checked
        return found | {"unsteady": True}


def repeats(play: Play, replays: Sequence[Any]) -> bool:
    """Whether each `(episode, cost)` in `replays` still has that cost when it is played alone."""
    with suppress(ValueError), listening(None):
        again = (play([episode], 1).get("cost", [math.inf])[0] for episode, _ in replays)
        return bool(replays) and all(map(math.isclose, again, (cost for _, cost in replays)))
    return False


def _checked(play: Play, count: int, size: int, found: dict[str, Any]) -> dict[str, Any]:
    """A user's code may mix up the episodes of a batch, or be random. Playing some again shows both."""
    if not found["diverged"]:
        extremes = sorted({int(np.argmin(found["cost"])), int(np.argmax(found["cost"]))})
        alone = play(extremes, 1).get("cost", [math.inf] * len(extremes))
        if np.allclose(alone, np.take(found["cost"], extremes), ROUNDING, 0):
            return found | {"replays": [*map(list, zip(extremes, alone, strict=True))]}
    if min(size, count) > 1:
        found = play(range(count), 1)
    if found["diverged"]:
        return found
    replays = [[int(k), found["cost"][k]] for k in (np.argmin(found["cost"]), np.argmax(found["cost"]))]
    return found | {"replays": replays, "mixes" if repeats(play, replays) else "unsteady": True}
