"""Finished cells on disk, each under a digest of everything that its figures depend on."""

import hashlib
import json
from pathlib import Path
from typing import Any

from dmac_gym._support.storage import json_line, write_text
from dmac_gym._version import __version__
from dmac_gym.evaluation.trials import Entrant, Settings
from dmac_gym.game.rules import FLAWS, NOT_IN_SCORES
from dmac_gym.networks.network import Network, fingerprint

FORMAT = 1
EPISODES_SINCE = "0.1.0"  # seeded episodes never change, so their cells outlive a release; an attack's do not


class StoredCell:
    """`players` are a controller and a disturbance, or a controller alone for its attack."""

    def __init__(
        self, out: Path | None, network: Network, players: tuple[Entrant, ...], settings: Settings
    ) -> None:
        identities = [player.identity for player in players]
        self.path = None
        if out is not None and all(identities):
            horizon = "auto" if settings.automatic and len(players) == 1 else settings.rules.horizon
            self.key = {
                "format": FORMAT,
                "version": EPISODES_SINCE if len(players) == 2 else __version__,
                "network": fingerprint(network),
                "players": identities,
                "episodes": settings.episodes,
                "horizon": horizon,  # first, as in the names of stored cells
                **settings.rules.record((*NOT_IN_SCORES, "gamma", "horizon", *FLAWS)),
                "seed": settings.seed,
                **settings.rules.flaws(),
            }
            self.path = out / "cells" / f"{_digest(self.key)[:32]}.json"

    def read(self) -> dict[str, Any] | None:
        """None if the cell is missing or damaged: it is then simply run again."""
        if self.path is None:
            return None
        try:
            stored = json.loads(self.path.read_bytes())
            figures: dict[str, Any] = stored["figures"]
            return figures if stored == self._record(figures) else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def write(self, figures: dict[str, Any]) -> None:
        if self.path is not None:
            write_text(self.path, json_line(self._record(figures)))

    def _record(self, figures: dict[str, Any]) -> dict[str, Any]:
        return self.key | {"figures": figures, "checksum": _digest(figures)}


def _digest(record: dict[str, Any]) -> str:
    return hashlib.sha256(json_line(record).encode()).hexdigest()
