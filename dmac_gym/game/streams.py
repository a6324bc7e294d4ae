"""Where a game's randomness comes from."""

from typing import Any

import numpy as np


class Streams:
    """A generator per copy for its episodes, and one for each random flaw, so that no flaw shifts a draw.

    None exists before a seed or the first reset, so copies of an unused environment play different episodes.
    """

    def __init__(self, copies: int, *, for_flaws: bool) -> None:
        unset: list[Any] = [None] * copies
        self.episode: list[np.random.Generator] = unset.copy()
        self.sensor: list[np.random.Generator] = unset.copy()
        self.drift: list[np.random.Generator] = unset.copy()
        self._for_flaws = for_flaws

    def use(self, copy: int, rng: np.random.Generator) -> None:
        if rng is not self.episode[copy]:
            self.episode[copy] = rng
            if self._for_flaws:
                self.sensor[copy], self.drift[copy] = rng.spawn(2)

    def fill(self) -> None:
        """Give fresh entropy to the copies that have no seed."""
        for copy, rng in enumerate(self.episode):
            self.use(copy, rng or np.random.default_rng())
