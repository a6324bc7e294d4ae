"""What the scripts share: real networks, and the way their tables reach the docs."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import distribution, version
from pathlib import Path
from typing import Annotated

from typer import Option

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "baselines" / "results"
CLASSIC_RESULTS, CURVES = RESULTS / "classic", RESULTS / "curves"

Publish = Annotated[bool, Option("--publish", help="Replace the committed results and the docs' tables.")]


def water_network(name: str) -> Path:
    """One of the EPANET models that come with the wntr package."""
    return Path(str(distribution("wntr").locate_file(f"wntr/library/networks/{name}.inp")))


def markdown_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headers, ["---"] * len(headers), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def report(text: str, page: str, name: str, publish: bool) -> None:
    """Print `text`. To publish is to put it between `<!-- name -->` and `<!-- end -->` in `page`."""
    print(text, end="\n\n", flush=True)
    if publish:
        # It is imported here, since speed.py also runs on checkouts that keep it elsewhere.
        from dmac_gym._support.storage import write_text

        place = re.compile(f"(<!-- {name} -->).*?(<!-- end -->)", re.DOTALL)
        updated, found = place.subn(
            lambda at: f"{at[1]}\n{text}\n\n{at[2]}", (ROOT / page).read_text("utf-8")
        )
        if found != 1:
            raise ValueError(f"{page} has {found} places marked <!-- {name} -->; it needs one")
        write_text(ROOT / page, updated)


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    name = next(
        (line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine()
    )
    libraries = ", ".join(f"{library} {version(library)}" for library in ("numpy", "numba", "gymnasium"))
    system = f"{platform.system()}, Python {platform.python_version()}"
    return f"{name}, {os.cpu_count()} cores, {system}, {libraries}."
