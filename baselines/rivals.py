"""Makes the figures of the optimum and of the built-in controllers that `benchmark` reads from a file.

It adds those that the file lacks. After a change to a controller or to the attack, name what to remake.
The attacks on all six tasks take about an hour on one core, and a run that is stopped loses only one.
"""

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from dmac_gym import Scenario
from dmac_gym._support.storage import write_text
from dmac_gym._support.threads import one_blas_thread
from dmac_gym.evaluation.benchmark import suite
from dmac_gym.evaluation.benchmark.rivals import FOLDER, FORMAT, RIVALS, shipped_figures
from dmac_gym.evaluation.trials import Trial
from dmac_gym.policies.sources import OPTIMUM, listed_sources
from dmac_gym.tasks.table import BENCHMARK_TASKS

# A policy that was trained against attacks like the default one meets a stronger one.
HARDENED, STRONG_EFFORT = ("learned-robust",), 10


def write_figures(figures: dict[str | None, Any], out: Path) -> None:
    """To 8 digits, and with a line for each source, so that a diff shows whose figures changed."""

    def short(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: short(each) for name, each in value.items()}
        if isinstance(value, list):
            return [*map(short, value)]
        return float(f"{value:.8g}") if isinstance(value, float) else value

    lines = ",\n".join(
        f'"{name}":{json.dumps(short(own), separators=(",", ":"))}' for name, own in figures.items()
    )
    write_text(out, f'{{"format":{FORMAT},"benchmark_version":{suite.VERSION},"figures":{{\n{lines}\n}}}}\n')


def strengthened(trial: Trial, controller: str, start: list[Path]) -> Trial:
    if not isinstance(trial, suite.WorstScore):
        return trial
    effort = STRONG_EFFORT if controller in HARDENED and trial.name == suite.WORST_SCORE else 1
    return replace(trial, effort=effort, start=tuple(map(Scenario.load, start)))


def main(
    remake: Annotated[
        list[str] | None,
        typer.Option(help="A controller, a task, a shift, 'reach', 'attack' or 'worst score'."),
    ] = None,
    controller: Annotated[list[str] | None, typer.Option(help="Only these controllers.")] = None,
    start: Annotated[
        list[Path] | None,
        typer.Option(help="A scenario from which a worst score that is remade also starts."),
    ] = None,
    attack: bool = True,
    out: Path = FOLDER / "rivals.json",
) -> None:
    network, sources, shipped = (
        suite.standard_network(),
        [OPTIMUM, *listed_sources(RIVALS, "controller")],
        shipped_figures(),
    )
    figures = {source.identity: shipped.get(source.identity, {}) for source in sources}
    for source in (each for each in sources if not controller or each.name in controller):
        trials: list[Trial] = [suite.task_trial(task, network) for task in BENCHMARK_TASKS]
        trials += [suite.shift_trial(shift, network) for shift in suite.SHIFTS]
        for task in BENCHMARK_TASKS if attack and source is not OPTIMUM else ():
            trials += suite.attack_trials(network, task)
        measures = {trial.name: strengthened(trial, source.name, start or []).run for trial in trials}
        measures |= {} if source is OPTIMUM else {"reach": suite.task_trial(suite.FLAWLESS, network).reach}
        for name, measure in measures.items():
            if name not in figures[source.identity] or {source.name, name} & {*(remake or ())}:
                with one_blas_thread():
                    found = measure(source)
                # An earlier attack's worse episode still holds, unless the controller itself has changed.
                earlier = {} if source.name in (remake or ()) else figures[source.identity].get(name, {})
                is_worse = earlier.get("score", 1) < found.get("score", 1)
                figures[source.identity][name] = earlier if is_worse else found
                write_figures(figures, out)
                print(f"{source.name}: {name}", flush=True)


if __name__ == "__main__":
    typer.run(main)
