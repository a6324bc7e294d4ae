"""A user's recorded pushes: how they are named, read and played."""

import numbers
import os
import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.checks import LARGEST, float_array, notify, one_of, require_finite
from dmac_gym._support.storage import PathLike
from dmac_gym.game.disturbances.base import Disturbance, Setting
from dmac_gym.networks.network import Network, per_node
from dmac_gym.networks.readers.tables import ALL_ROWS, has_dates, read_recorded
from dmac_gym.networks.text import TABLE_SUFFIXES, naming, refuse_packed, suffix_of

POWER_RATIO = 10  # a mean square that is this many times above or below `power` gets a notice


@dataclass(frozen=True, eq=False)
class Recording:
    """What `recording` returns. It is read once the network is known, since its columns name the nodes."""

    table: Any
    name: str
    rows: slice
    windows: bool = False
    missing: float | None = None
    scale: float = 1.0
    ignore: tuple[str, ...] = ()

    def read(self, network: Network) -> Floats:
        """A row per step, and a column per node in the network's order."""
        table, is_file = self.table, isinstance(self.table, str | os.PathLike)
        options = network.labels, self.missing, self.rows, self.ignore
        if hasattr(table, "iloc"):
            return self.scale * read_recorded(table, "the disturbance", *options)
        if is_file and suffix_of(table) in TABLE_SUFFIXES:
            with naming(path := os.fspath(table)):
                return self.scale * read_recorded(path, path, *options)
        if has_dates(self.rows):
            raise ValueError(f"{self.name} has no times, so rows cannot be dates; give it numbers")
        if self.ignore:
            raise ValueError(f"{self.name} has no headings, so ignore does not apply; slice its columns")
        w = _read_array(table) if is_file else per_node(network, f"the disturbance {self.name}", table)
        return self.scale * (w[self.rows] if w.ndim else w)


def recording(
    table: PathLike | ArrayLike,
    *,
    rows: slice | None = None,
    windows: bool = True,
    missing: float | None = None,
    scale: float = 1.0,
    ignore: str | Sequence[str] = (),
) -> Recording:
    """A disturbance that plays stretches of a long recording. Its episodes have an optimum.

    Args:
        table: a table's file, a pandas frame, or an array or its `.npy` file, with a row for each step.
        rows: the steps to use, oldest first: `slice(0, 6000)`, or `slice("2025-01-01", "2025-09-01")` if
            the table has dates. Either way, the end is left out. A time with an offset from UTC is that
            instant, and any other is compared with the table's times as they are written.
        windows: each episode starts at a row that its seed draws. If False, each starts at the first.
        missing: the value for the nodes that have no column in a table. By default they are refused.
        scale: a factor on every value. Make it negative for demands, which draw from a level.
        ignore: the heading of a column to leave out, such as one of totals, or a list of them.

    >>> import dmac_gym
    >>> later = recording(np.sin(np.arange(7000).reshape(-1, 7)), rows=slice(600, None), scale=-0.5)
    >>> dmac_gym.compare("tree:7", ["mpc", "hindsight"], later, episodes=2).rows[0].cost_over_optimum > 1
    True
    """
    if isinstance(table, str | os.PathLike) and not _names_recording(table):
        raise ValueError(f"recording takes a table's file, such as a .csv, or a .npy; not {table}")
    for name, value in {"missing": 0 if missing is None else missing, "scale": scale}.items():
        if not (isinstance(value, numbers.Real) and abs(value) < LARGEST):
            raise ValueError(f"{name} is {value!r:.80}; give a finite number")
    if windows not in (True, False):
        raise ValueError(f"windows is {windows!r:.80}; give true or false")
    span = ALL_ROWS if rows is None else _checked_rows(rows)
    ignored = tuple(map(str, ignore if np.iterable(ignore) and not isinstance(ignore, str) else [ignore]))
    # The name holds the arguments, so that tables and a training's record tell two parts of a file apart.
    ends = "..".join("" if end is None else str(end) for end in (span.start, span.stop))
    file = os.fspath(table) if isinstance(table, str | os.PathLike) else "recording"
    given = f",missing={missing}" * (missing is not None) + f",scale={scale}" * (scale != 1)
    given += ",windows=false" * (not windows) + f",rows={ends}" * (span != ALL_ROWS)
    given += "".join(f",ignore={heading}" for heading in ignored)
    return Recording(table, file + (given or ",windows"), span, bool(windows), missing, scale, ignored)


def _checked_rows(rows: Any) -> slice:
    """With ends that are whole numbers, or else times."""
    if isinstance(rows, slice) and rows.step is None:
        ends = rows.start, rows.stop
        if all(isinstance(end, numbers.Integral | None) for end in ends):
            return rows
        with suppress(ValueError):
            if all(isinstance(end, str | date | np.datetime64 | None) for end in ends):
                return slice(*(None if end is None else _as_time(end) for end in ends))
    raise ValueError(
        f"rows is {rows!r:.80}; give two numbers or two dates that exist, as in slice(0, 6000) or "
        "slice('2025-09-01', None), or behind a file's name rows=0..6000 or rows=2025-09-01.."
    )


def _as_time(end: Any) -> np.datetime64 | datetime:
    """A `datetime` if it has an offset from UTC, which NumPy's dates cannot hold."""
    # NumPy would take 20240703 for a year.
    if isinstance(end, str) and re.search(r"^\d{5}|[T ]\d.*[-+Z]", end := end.strip()):
        if re.match(r"\d{9}", end):  # Python would take the ninth digit for the T
            end = f"{end[:8]}T{end[8:]}"
        end = datetime.fromisoformat(end)
    return end if isinstance(end, datetime) and end.tzinfo else np.datetime64(end)


def named_recording(text: PathLike) -> Recording | None:
    """What `text` names, if it is a recording's file. Commas may add `recording`'s arguments to it."""
    if _names_recording(text):
        return Recording(text, os.fspath(text), ALL_ROWS)
    parts = os.fspath(text).split(",")
    count = next((k for k in range(1, len(parts)) if _names_recording(",".join(parts[:k]))), 0)
    if not count or os.path.exists(text):  # noqa: PTH110 - Path fails on a long text
        return None
    given: dict[str, Any] = {}
    for name, _, value in (part.strip().partition("=") for part in parts[count:]):
        if one_of("option of a recording", name, ("rows", "windows", "missing", "scale", "ignore")) == "rows":
            ends = value.split(".." if ".." in value else ":")
            given[name] = slice(*map(_value, ends)) if len(ends) == 2 else value
        elif name == "ignore":
            given.setdefault(name, []).append(value)
        else:
            given[name] = _value(value) if value else name == "windows" or value
    return recording(",".join(parts[:count]), **given)


def _value(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"": None, "true": True, "false": False}.get(text.lower(), text)


def _names_recording(path: PathLike) -> bool:
    """Whether this names a `.npy` file or a table. A policy's file is a zip archive, and may be a `.dat`."""
    file = Path(os.path.expanduser(path))  # noqa: PTH111 - Path.expanduser raises on a name like ~$w.csv
    refuse_packed(path)
    if file.suffix.lower() in (".npy", ".csv"):
        return True
    return suffix_of(file) in TABLE_SUFFIXES and not (file.is_file() and zipfile.is_zipfile(file))


def _read_array(path: PathLike) -> Floats:
    try:  # it is mapped first, so that a damaged header cannot claim much memory
        return float_array("its content", np.lib.format.open_memmap(Path(path).expanduser(), "r"))
    except FileNotFoundError:
        raise FileNotFoundError(f"there is no file {path}; give a (horizon, nodes) array's .npy") from None
    except Exception as error:  # NumPy's header parser has many errors for bad bytes
        raise ValueError(f"{path} is damaged or not an array of numbers ({error}); save it again") from None


class Recorded(Disturbance):
    """Plays the first rows of `w`; or with `windows`, those from a row that is drawn for each episode."""

    def __init__(self, setting: Setting, w: ArrayLike, source: str, *, windows: bool) -> None:
        super().__init__(setting)
        name, network = f"the disturbance {source}", self.plant.network
        rows, shape = per_node(network, name, w), (setting.horizon, network.n_nodes)
        if rows.shape[1:] != shape[1:]:
            raise ValueError(f"{name} has shape {rows.shape}; it must be (horizon, nodes) = {shape}")
        if len(rows) < setting.horizon:
            raise ValueError(
                f"{name} has too few rows: its shape is {rows.shape}, and the horizon needs {shape}; "
                f"give a row for each step, or outside the benchmark a horizon of at most {len(rows)}"
            )
        self.w = rows if windows else rows[: setting.horizon].copy()
        require_finite(name, self.w)
        self.first = np.zeros(self.plant.copies, np.int64)  # each episode's first row
        ratio = np.vdot(self.w, self.w) / self.w.size / setting.power
        if windows and ratio and not 1 / POWER_RATIO < ratio < POWER_RATIO:
            notify(
                f"{name} has {ratio:.3g} times the power, {setting.power:g}, that the tasks' units, mpc and "
                f"the learned controllers expect; multiply its scale by {ratio**-0.5:.3g}"
            )

    def start(self, which: list[int]) -> None:
        for k in which if (last := len(self.w) - self.setting.horizon) else ():
            self.first[k] = self.setting.rngs[k].integers(last + 1)

    def move(self, active: Mask) -> Floats:
        return self.w.take(self.first + self.plant.t, axis=0, mode="clip")

    def forecast(self, copy: int) -> Floats:
        return self.w[self.first[copy] :][: self.setting.horizon]
