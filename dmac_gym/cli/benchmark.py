"""The commands that give one score: benchmark and benchmark-adversary."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from dmac_gym.cli import flags
from dmac_gym.tasks.table import BENCHMARK_TASKS, TASK_NETWORK

Train = Annotated[
    list[str] | None,
    Option(
        metavar="MODULE:FUNCTION",
        help="Your function of (env, seed), which returns a trained model. Repeatable.",
    ),
]
Seeds = Annotated[int, Option(help="How many times to train on each task, or against each controller.")]
OtherNetwork = Annotated[
    str, Option(metavar="SPEC|FILE", help="Score on another network, which is not the standard benchmark.")
]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="Write JSON, CSV and pictures here, and resume from what is here."),
]


@flags.shared_flags(flags.all_rules_but())
def benchmark(
    controller: Annotated[
        list[str] | None, Option(metavar="NAME|PATH", help=f"{flags.CONTROLLER_HELP} Repeat it for several.")
    ] = None,
    train: Train = None,
    seeds: Seeds = 1,
    task: Annotated[
        list[str] | None,
        Option(metavar="NAME", help=f"Only this task: {', '.join(BENCHMARK_TASKS)}. Repeat it for several."),
    ] = None,
    attack: Annotated[bool, Option("--attack", help="Also search for the worst score and the gain.")] = False,
    attack_all: Annotated[
        bool, Option("--attack-all", help="As --attack, with a worst score for each task.")
    ] = False,
    transfer: Annotated[bool, Option("--transfer", help="Also score on two larger networks.")] = False,
    shift: Annotated[
        bool, Option("--shift", help="Also score under four changes of which no policy is told.")
    ] = False,
    shield: flags.Shield = False,
    pooled: flags.Pooled = False,
    guard: flags.Guard = False,
    network: OtherNetwork = TASK_NETWORK,
    disturbance: Annotated[
        list[str] | None,
        Option(
            metavar="NAME|PATH",
            help=f"In place of the tasks' own, if it does not react. Repeatable. {flags.DISTURBANCE_HELP}",
        ),
    ] = None,
    train_on: Annotated[
        list[str] | None,
        Option(
            metavar="NAME|PATH", help="Train on this --disturbance, and not on the scored one. Repeatable."
        ),
    ] = None,
    power: Annotated[
        float | None, Option(help="The mean w² that policies are told for your own pushes.")
    ] = None,
    *,
    rules: flags.GivenRules,
    network_flags: flags.NetworkFlags,
    jobs: flags.Jobs = 1,
    scheduler: flags.Scheduler = None,
    json: flags.Json = False,
    out: Out = None,
    resume: flags.Resume = None,
) -> None:
    """Score controllers on the six -v1 tasks, best first.

    By default: the built-in controllers. The status is 1 if one of yours failed on a task.
    """
    from dmac_gym.evaluation.benchmark import controllers

    sources = flags.named_controllers(controller, shield, pooled, guard)
    options: dict[str, Any] = {
        "train": train or None,
        "tasks": task or None,
        "seeds": seeds,
        "attack": "all" if attack_all else attack,
        "transfer": transfer,
        "shift": shift,
        "disturbance": disturbance or None,
        "train_on": train_on or None,
        "power": power,
    }
    loaded = {network: network_flags.load(network, BENCHMARK_TASKS[0])}
    run = partial(controllers.benchmark, sources or None, network=loaded, resume=resume, **options)
    _print_result(run, jobs, scheduler, out, json)


@flags.shared_flags(flags.all_rules_but())
def benchmark_adversary(
    adversary: Annotated[
        list[str] | None, Option(metavar="NAME|PATH", help=f"{flags.DISTURBANCE_HELP} Repeat it for several.")
    ] = None,
    train: Train = None,
    seeds: Seeds = 1,
    controller: Annotated[
        list[str] | None,
        Option(metavar="NAME|PATH", help=f"In place of the six. Repeatable. {flags.CONTROLLER_HELP}"),
    ] = None,
    network: OtherNetwork = TASK_NETWORK,
    *,
    rules: flags.GivenRules,
    network_flags: flags.NetworkFlags,
    jobs: flags.Jobs = 1,
    scheduler: flags.Scheduler = None,
    json: flags.Json = False,
    out: Out = None,
    resume: flags.Resume = None,
) -> None:
    """Score adversaries by the harm that they do to six controllers, best first.

    By default: the built-in adversaries. The status is 1 if one of yours failed.
    """
    from dmac_gym.evaluation.benchmark import adversaries

    options: dict[str, Any] = {"train": train or None, "controllers": controller or None, "seeds": seeds}
    options["network"] = {network: network_flags.load(network, BENCHMARK_TASKS[0])}
    run = partial(adversaries.benchmark_adversary, adversary or None, resume=resume, **options)
    _print_result(run, jobs, scheduler, out, json)


def _print_result(
    run: Callable[..., Any], jobs: int, scheduler: str | None, out: Path | None, json: bool
) -> None:
    from dmac_gym.evaluation.parallel import open_executor

    hint = None if out is None else f"finished work is in {out}; run the same command to go on"
    with flags.working(hint), open_executor(jobs, scheduler) as executor:
        result = run(out=out, executor=executor)
    print(result.to_json() if json else result)
    if any(row.yours and math.isnan(row.scored.score) for row in result.rows):
        raise Exit(1)
