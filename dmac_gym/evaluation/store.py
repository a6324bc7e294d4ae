"""Finished work on disk. A *cell* is one trial's figures, in a file that is named for all they depend on."""

import hashlib
import json
import uuid
from pathlib import Path
from typing import Any

from dmac_gym._support.storage import json_line, write_text
from dmac_gym.evaluation.episodes import Figures

FORMAT = 1


def read_cell(folder: Path, key: dict[str, Any]) -> Figures | None:
    """None if the cell is missing or damaged: it is then simply run again."""
    stored = read_record(_cell_path(folder, key))
    return stored["figures"] if stored and key.items() <= stored.items() else None


def write_cell(folder: Path, key: dict[str, Any], figures: Figures) -> None:
    write_record(_cell_path(folder, key), key, figures)


def read_record(path: Path) -> dict[str, Any] | None:
    try:
        stored: dict[str, Any] = json.loads(path.read_bytes())
        is_sound = stored["format"] == FORMAT and stored["checksum"] == _digest(stored["figures"])
        return stored if is_sound else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def write_record(path: Path, about: dict[str, Any], figures: Figures) -> None:
    write_text(path, json_line({"format": FORMAT, **about, "figures": figures, "checksum": _digest(figures)}))


def set_aside(path: Path) -> None:
    if path.exists():
        path.rename(path.with_stem(f"{path.stem}-replaced-{uuid.uuid4().hex[:8]}"))


def _cell_path(folder: Path, key: dict[str, Any]) -> Path:
    return folder / "cells" / f"{_digest({'format': FORMAT} | key)[:32]}.json"


def _digest(record: dict[str, Any]) -> str:
    return hashlib.sha256(json_line(record).encode()).hexdigest()
