"""Runs docs/tutorial.md. To publish is to write its printed outputs, its pictures and its notebook."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import nbformat
import typer
from common import ROOT, Publish

from dmac_gym._support.storage import make_folder, write_text

PAGE = ROOT / "docs" / "tutorial.md"
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n.*?```\n)?", re.DOTALL)  # code, and what it printed


def with_outputs(page: str) -> str:
    names: dict[str, Any] = {}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[1], names)
        return f"```python\n{block[1]}```\n" + f"\n```text\n{printed.getvalue()}```\n" * bool(printed.tell())

    return BLOCK.sub(run, page)


def notebook(page: str) -> str:
    """The page's pictures are left out, since running the notebook draws them."""
    kinds: list[Any] = [nbformat.v4.new_markdown_cell, nbformat.v4.new_code_cell]
    cells = []
    for k, text in enumerate(BLOCK.split(re.sub(r"(?m)^!\[.*\n\n", "", page))):
        cells += [kinds[k % 2](text.strip(), id=f"cell-{k}")] if text.strip() else []
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return f"{nbformat.writes(nbformat.v4.new_notebook(cells=cells, metadata={'kernelspec': kernel}))}\n"


def main(out: Path = ROOT / "runs" / "tutorial", publish: Publish = False) -> None:
    with contextlib.chdir(make_folder(PAGE.with_suffix("") if publish else out)):
        page = with_outputs(PAGE.read_text("utf-8"))
    write_text(PAGE if publish else out / PAGE.name, page)
    write_text((PAGE if publish else out / PAGE.name).with_suffix(".ipynb"), notebook(page))


if __name__ == "__main__":
    typer.run(main)
