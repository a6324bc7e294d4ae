"""What a training run keeps on disk. The checkpoint is written last, so it never names a missing file."""

import io
import json
import shutil
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from itertools import cycle
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from dmac_gym._support.storage import PathLike, atomic_file, check_format, json_line, make_folder, write_text
from dmac_gym.drawing.plots import colour, panels, plain, save_figure
from dmac_gym.game.protocol import Side
from dmac_gym.game.rules import flaws_text
from dmac_gym.learning.options import TrainingOptions
from dmac_gym.networks import load_network

KIND, FORMAT = "dmac-gym run", 1
HISTORY, LOCK = "history.json", ".lock"
FILES = ("checkpoint.pt", "controller.npz", "adversary.npz", "network.json", "curve.png")
FOLDERS = ("pool", "tensorboard")


class RunFolder:
    """A run's folder. `launch` names one call of `train_seeds`, whose retried jobs resume their runs."""

    def __init__(self, path: PathLike, launch: str | None = None) -> None:
        self.path, self.launch = Path(path).expanduser(), launch
        self.checkpoint, self.network = self.path / "checkpoint.pt", self.path / "network.json"

    def policy(self, side: Side) -> Path:
        return self.path / f"{side}.npz"

    def past_policy(self, side: Side, round_: int) -> Path:
        return self.path / "pool" / f"{side}-{round_:03}.npz"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other trainers out. The system lifts the lock when its holder ends, however it ends."""
        make_folder(self.path)
        try:
            held = FileLock(self.path / LOCK).acquire(timeout=0)
        except Timeout:
            raise BlockingIOError(
                f"another run is training in {self.path}; wait for it to end, or choose another folder"
            ) from None
        with held:
            yield

    def require_idle(self) -> None:
        """Refuse a folder in use, and leave no trace in any other."""
        if (self.path / LOCK).exists():
            with self.locked():
                pass

    def require_free(self, overwrite: bool) -> None:
        """Even `overwrite` replaces only a run, never other files that happen to have its names."""
        found = [name for name in (HISTORY, *FILES, *FOLDERS) if (self.path / name).exists()]
        rounds = self._rounds()
        if found and rounds is None:
            raise FileExistsError(
                f"{self.path} holds {found[0]}, which training would replace, and is not a run's folder; "
                "choose another folder"
            )
        # A run that was killed before its first checkpoint has nothing to lose.
        if rounds is not None and (rounds > 1 or self.checkpoint.exists()) and not overwrite:
            raise FileExistsError(
                f"{self.path} already holds a run; pass --resume to continue it, "
                "--overwrite to replace it, or choose another folder"
            )

    def claim(self, options: TrainingOptions) -> None:
        """Mark the folder as a run's, and clear away any earlier run."""
        self._write_history(options, [])
        for name in FILES:
            (self.path / name).unlink(missing_ok=True)
        for name in FOLDERS:
            shutil.rmtree(self.path / name, ignore_errors=True)

    def _rounds(self) -> int | None:
        """How many rounds the history holds, or None if this is not a run's folder."""
        try:
            record = json.loads((self.path / HISTORY).read_bytes())
            return len(record["history"]) if record["kind"] == KIND else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def _write_history(self, options: TrainingOptions, history: list[dict[str, Any]]) -> dict[str, Any]:
        record = {"kind": KIND, "format": FORMAT, "options": options.record(), "history": history}
        write_text(self.path / HISTORY, json_line(record) + "\n")
        return record

    def write_checkpoint(
        self, options: TrainingOptions, history: list[dict[str, Any]], learners: dict[str, Any]
    ) -> None:
        record = self._write_history(options, history)
        content = io.BytesIO()  # writing to a file itself, torch hides a full disk behind an error of its own
        torch.save(record | {"learners": learners, "launch": self.launch}, content)
        with atomic_file(self.checkpoint) as file:
            file.write(content.getbuffer())

    def holds_own_launch(self) -> bool:
        try:
            return self.launch is not None and self.read_checkpoint().get("launch") == self.launch
        except (FileNotFoundError, ValueError):
            return False

    def require_checkpoint(self) -> None:
        if not self.checkpoint.is_file():
            raise FileNotFoundError(
                f"there is no {self.checkpoint} to resume from; start the run without --resume"
            )

    def read_checkpoint(self) -> dict[str, Any]:
        self.require_checkpoint()
        try:
            with zipfile.ZipFile(self.checkpoint) as archive:
                if archive.testzip():  # torch does not look at the checksums
                    raise zipfile.BadZipFile
            stored: dict[str, Any] = torch.load(self.checkpoint, weights_only=True)
            version = stored["format"]
        except Exception:  # torch has many errors for bad bytes
            raise ValueError(
                f"{self.checkpoint} is truncated or damaged; restore it, or use --overwrite"
            ) from None
        check_format(self.checkpoint, version, FORMAT)
        # An option that a run does not name had its default.
        defaults = TrainingOptions(network="", view=stored["options"]["view"]).filled()
        stored["options"] = defaults.record() | stored["options"]
        return stored

    def resumed_options(self, given: TrainingOptions, saved: dict[str, Any]) -> TrainingOptions:
        """Options left at their defaults come from the run. Others must agree with it, but for `steps`."""
        asked, taken = given.record(), {}
        usual = TrainingOptions(task=given.task, view=given.view)
        defaults = usual.record() | {"task": None, "view": "shared"}
        if given.network is not None and given.loaded_network() != load_network(self.network):
            raise ValueError(
                f"the run in {self.path} was on another network; leave it out to resume that run"
            )
        for name in (field.name for field in fields(given)):
            if name == "network" or (asked[name] == defaults[name] and (name != "role" or given.task)):
                taken[name] = saved[name]
        self.require_same(given, saved, asked.keys() - taken)
        for name in ("disturbances", "controllers"):
            if any(source.startswith("<") for source in taken.get(name, ())):
                raise ValueError(
                    f"the run's {name}, {saved[name]}, include objects; pass them again to resume"
                )
        return replace(given, **taken)

    def require_same(self, given: TrainingOptions, saved: dict[str, Any], names: Collection[str]) -> None:
        for name, asked in sorted(given.record().items(), key=lambda item: item[0] != "task"):
            if name in names and name not in ("network", "steps") and asked != saved[name]:
                raise ValueError(
                    f"the run in {self.path} has {name} = {saved[name]}, not {asked}; "
                    "resume it with its own options, or choose another folder"
                )

    def plot(
        self, history: list[dict[str, Any]], options: TrainingOptions, units: Mapping[Side, Any]
    ) -> None:
        """`units` has each side's axis label, and the preposition that goes before an opponent's name."""
        sides, flaws = options.sides, flaws_text(options.rules.flaws())
        figure, axes = panels(1, len(sides), 5.6, 3.8)
        steps = [entry["steps"] for entry in history]
        for panel, side in zip(axes, sides, strict=True):
            unit, preposition = units[side]
            for opponent, marker in zip(history[0][side], cycle("osD^v<>P*X")):
                scores = [entry[side][opponent] for entry in history]
                name = plain(f"{preposition} {opponent}")
                panel.plot(steps, scores, color=colour(opponent), marker=marker, markersize=4, label=name)
            panel.axhline(1, color="black", linestyle=":", linewidth=1)
            title = plain(f"{side}, {flaws}" if flaws else side)
            panel.set(title=title, xlabel="training samples", ylabel=unit)
            panel.legend(frameon=False)
        save_figure(figure, self.path / "curve.png")
