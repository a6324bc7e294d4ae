"""The paper's experiment, as `dmac-gym reproduce` runs it. It takes a few seconds."""

from pathlib import Path

import typer
from common import RESULTS, Publish, markdown_table, report

from dmac_gym.evaluation.paper import SPREAD_SEEDS, reproduce


def main(out: Path = Path("runs/paper"), publish: Publish = False) -> None:
    record, _ = reproduce(RESULTS if publish else out)
    rows = [
        [f"`{name}`", *(f"{figures[key]:.4f}" for key in ("paper", "ours", "lowest", "median", "highest"))]
        for name, figures in record["bounds"].items()
    ]
    table = markdown_table(["", "paper", "seed 0", f"lowest of {SPREAD_SEEDS}", "median", "highest"], rows)
    identified = record["identified"]
    share = f"After {len(identified) - 1} steps, {identified[-1]:.1%} of nodes are on their true model."
    report(f"{table}\n\n{share}", "docs/results.md", "paper", publish)


if __name__ == "__main__":
    typer.run(main)
