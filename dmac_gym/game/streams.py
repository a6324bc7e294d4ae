"""Where a game's randomness comes from."""

from typing import Any

import numpy as np


class FlawedGenerator(np.random.Generator):
    """An episode's generator. It holds the generators of the flaws, so that duplicating it replays them."""

    def __init__(
        self, bits: np.random.BitGenerator, for_flaws: list[np.random.Generator] | None = None
    ) -> None:
        super().__init__(bits)
        self.for_flaws = for_flaws or np.random.Generator(bits).spawn(2)

    def __reduce__(self) -> tuple[Any, ...]:
        return FlawedGenerator, (self.bit_generator, self.for_flaws)


class Streams:
    """Each copy's generators. A random flaw has its own, so that adding it changes no other draw.

    They are made only at a seed or a reset, so that duplicates of an unused environment play differently.
    """

    def __init__(self, copies: int, *, for_flaws: bool) -> None:
        unset: list[Any] = [None] * copies
        self.episode: list[np.random.Generator] = unset.copy()
        self.sensor: list[np.random.Generator] = unset.copy()
        self.drift: list[np.random.Generator] = unset.copy()
        self._for_flaws = for_flaws

    def use(self, copy: int, rng: np.random.Generator) -> None:
        if self._for_flaws:
            rng = rng if isinstance(rng, FlawedGenerator) else FlawedGenerator(rng.bit_generator)
            self.sensor[copy], self.drift[copy] = rng.for_flaws
        self.episode[copy] = rng

    def fill(self) -> None:
        """Give fresh entropy to the copies that have no seed."""
        for copy, rng in enumerate(self.episode):
            self.use(copy, rng or np.random.default_rng())
