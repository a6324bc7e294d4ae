import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import typer.main

from dmac_gym.cli import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHORTENED = {
    r"\.learn\(\d+_000": ".learn(1",  # one rollout
    r"update in range\(\d+\)": "update in range(1)",
    r"horizon=400": "horizon=6, iterations=2",  # of an attack
    r"effort=0\.(05|1)\b": "effort=0.005",
    r"rollout in range\(\d+\)": "rollout in range(2)",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def write_town(folder):
    """A reservoir that feeds a row of four junctions, and a year of hourly demands at three of them."""
    junctions = "\n".join(f"J{k} 10" for k in range(1, 5))
    pipes = "\n".join(f"P{k} {f'J{k - 1}' if k > 1 else 'R'} J{k} 100 12 100" for k in range(1, 5))
    (folder / "town.inp").write_text(f"[JUNCTIONS]\n{junctions}\n[RESERVOIRS]\nR 50\n[PIPES]\n{pipes}\n[END]")
    hours = np.arange("2025-01", "2026-01", dtype="datetime64[h]").astype("datetime64[m]")
    daily = 40 + 20 * np.sin(np.arange(len(hours))[:, None] * np.pi / 12)
    demands = np.random.default_rng(0).normal(daily, 5, (len(hours), 3)).round(1)
    rows = (",".join(map(str, [hour, *row])) for hour, row in zip(hours, demands, strict=True))
    (folder / "demands.csv").write_text("\n".join(["time,J1,J2,J4", *rows]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "town.inp" in page.read_text("utf-8"):
        write_town(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(blocks(page, "python"), 1):
        for long, short in SHORTENED.items():
            code = re.sub(long, short, code)
        exec(compile(code, f"{page.name}, block {number}", "exec"), namespace)


def test_the_tutorials_notebook_has_the_pages_code():
    cells = json.loads((ROOT / "docs" / "tutorial.ipynb").read_bytes())["cells"]
    code = ["".join(cell["source"]) + "\n" for cell in cells if cell["cell_type"] == "code"]
    assert code == blocks(ROOT / "docs" / "tutorial.md", "python"), "run baselines/tutorial_page.py --publish"


def test_commands_use_flags_that_exist():
    commands = typer.main.get_command(app).commands
    lines = [line for page in PAGES for code in blocks(page, "sh") for line in code.splitlines()]
    calls = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("dmac-gym ")]
    assert calls
    for name, *arguments in calls:
        commands[name].make_context(name, arguments)


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https://)([^)]+)\)", page.read_text("utf-8")):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {link}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {link}"
