"""What the guard costs a policy in score: at the default promise, at others, and on a real network."""

import warnings

import typer
from common import Publish, markdown_table, report, water_network

from dmac_gym import analysis, benchmark, guarded
from dmac_gym.evaluation.benchmark import suite
from dmac_gym.evaluation.benchmark.text import proved_text
from dmac_gym.tasks.table import BENCHMARK_TASKS, TASKS

POLICIES = ("mpc", "learned-graph", "damped", "zero", "minimax")
SHARES = (0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95, 0.985)  # of the fallback's own worst score
HEADERS = ["score", *(f"`{task.removesuffix('-v1')}`" for task in BENCHMARK_TASKS)]


def fallbacks_score(task: str) -> float:
    """On the plant that the guard assumes, which has no sensor noise, and no limit beside a delay."""
    flaws = {**TASKS[task].flaws, "sensor_noise": 0}
    flaws |= {"flow_limit": None} if flaws.get("delay") else {}
    return analysis.score_bounds(suite.standard_network(), **flaws)[0] or 0


def promise_curve() -> dict[float, tuple[float, list[float]]]:
    """For each share of what can be proved: the promise on the flawless plant, and `mpc`'s score by task."""
    lows = {task: fallbacks_score(task) for task in BENCHMARK_TASKS}
    with warnings.catch_warnings(action="ignore"):  # that there is no promise on two of the tasks
        return {
            share: (
                share * lows[suite.FLAWLESS],
                [
                    benchmark(guarded("mpc", promise=share * low), tasks=task).score
                    for task, low in lows.items()
                ],
            )
            for share in SHARES
        }


def fields(scores: list[float]) -> list[str]:
    return [f"**{sum(scores) / len(scores):.3f}**", *(f"{each:.3f}" for each in scores)]


def main(publish: Publish = False) -> None:
    result = benchmark([f"{name}-guarded" for name in POLICIES])
    names = [each for name in POLICIES for each in (name, f"{name}-guarded")]
    lines = [[f"`{name}`", *fields([*result[name].scores.values()])] for name in names]
    promises = (result[names[1]].proved_scores or {}).values()
    lines += [["the promise", "", *(proved_text(each) if each else "none" for each in promises)]]
    town = benchmark("learned-graph-guarded", tasks=suite.FLAWLESS, network=water_network("Net3"))
    text = (
        f"{markdown_table(['controller', *HEADERS], lines)}\n\nOn `Mixed` with the "
        f"water network Net3, `learned-graph` scores {town['learned-graph'].score:.3f} bare, and "
        f"{town.score:.3f} with a promise of {proved_text((town.proved_scores or {})[suite.FLAWLESS])}."
    )
    report(text, "docs/guard.md", "guard-costs", publish)
    lines = [
        [f"{share:g} × `low`", proved_text(promise), *fields(scores)]
        for share, (promise, scores) in promise_curve().items()
    ]
    table = markdown_table(["`mpc`, promising", "that is, on `Mixed`", *HEADERS], lines)
    report(table, "docs/guard.md", "promises", publish)


if __name__ == "__main__":
    typer.run(main)
