"""The command that gives one score."""

import math
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from dmac_gym.cli import flags
from dmac_gym.tasks.table import BENCHMARK_TASKS, TASK_NETWORK


@flags.shared_flags(flags.all_rules_but())
def benchmark(
    controller: Annotated[
        list[str] | None, Option(metavar="NAME|PATH", help=f"{flags.CONTROLLER_HELP} Repeat it for several.")
    ] = None,
    train: Annotated[
        str | None,
        Option(
            metavar="MODULE:FUNCTION", help="Your function of (env, seed), which returns a trained model."
        ),
    ] = None,
    seeds: Annotated[int, Option(help="How many times to train on each task.")] = 1,
    task: Annotated[
        list[str] | None,
        Option(metavar="NAME", help=f"Only this task: {', '.join(BENCHMARK_TASKS)}. Repeat it for several."),
    ] = None,
    attack: Annotated[bool, Option("--attack", help="Also search for the worst case.")] = False,
    transfer: Annotated[bool, Option("--transfer", help="Also score on two larger networks.")] = False,
    shield: flags.Shield = False,
    pooled: flags.Pooled = False,
    network: Annotated[
        str,
        Option(metavar="SPEC|FILE", help="Score on another network, which is not the standard benchmark."),
    ] = TASK_NETWORK,
    *,
    rules: flags.GivenRules,
    network_flags: flags.NetworkFlags,
    jobs: flags.Jobs = 1,
    scheduler: flags.Scheduler = None,
    json: flags.Json = False,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Write JSON, CSV and a picture here, and resume from what is here."),
    ] = None,
    resume: flags.Resume = None,
) -> None:
    """Score controllers on the six -v1 tasks, best first.

    By default: the built-in controllers. The status is 1 if one of yours failed on a task.
    """
    from dmac_gym.evaluation.benchmark import controllers
    from dmac_gym.evaluation.parallel import open_executor

    field = flags.named_controllers(controller, shield, pooled)
    loaded = network_flags.load(network, BENCHMARK_TASKS[0])
    hint = None if out is None else f"finished work is in {out}; run the same command to go on"
    with flags.working(hint), open_executor(jobs, scheduler) as executor:
        result = controllers.benchmark(
            field or None,
            train=train,
            tasks=task or None,
            seeds=seeds,
            attack=attack,
            transfer=transfer,
            network={network: loaded},
            out=out,
            resume=resume,
            executor=executor,
        )
    print(result.to_json() if json else result)
    if any(row.yours and math.isnan(row.score) for row in result.rows):
        raise Exit(1)
