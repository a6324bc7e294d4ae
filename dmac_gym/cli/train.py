"""The train command."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from dmac_gym._support.checks import located, printable
from dmac_gym.cli import flags
from dmac_gym.game.rules import NOT_IN_SCORES


@flags.shared_flags((*NOT_IN_SCORES, "gamma"))
def train(
    context: Context,
    role: Annotated[
        str | None,
        Argument(
            metavar="ROLE",
            help="controller, adversary, or game, which alternates the two. A task needs none.",
        ),
    ] = None,
    network: Annotated[
        str | None,
        Argument(
            metavar="NETWORK",
            help=f"{flags.NETWORK_HELP} By default a mixed graph for a shared controller, else tree:31.",
        ),
    ] = None,
    disturbance: Annotated[
        list[str] | None,
        Option(metavar="NAME|PATH", help="What the controller meets; repeatable. By default noise."),
    ] = None,
    controller: Annotated[
        list[str] | None,
        Option(metavar="NAME|PATH", help="What the adversary meets; repeatable. By default minimax."),
    ] = None,
    task: flags.Task = None,
    view: Annotated[
        str, Option(help="shared (every node, any network), whole (this network) or graph (the -v1 tasks).")
    ] = "shared",
    algorithm: Annotated[str, Option(help="ppo or sac. The graph view uses gradients instead.")] = "ppo",
    objective: Annotated[
        str, Option(metavar="gain|score", help="What the adversary attacks, in a game in the graph view.")
    ] = "gain",
    steps: Annotated[int | None, Option(help="Samples per side. The default takes a few minutes.")] = None,
    learning_rate: Annotated[
        float | None, Option(help="At the start. By default 0.0015 shared, 0.0005 whole, or 0.005 graph.")
    ] = None,
    layers: Annotated[
        str | None,
        Option(metavar="N,N", help="Hidden widths. By default 32,32 shared, 64,64 whole, 32 graph."),
    ] = None,
    seed: Annotated[
        list[int] | None, Option(help="By default 0. Repeat it for one run each, in DIR/seed-N.")
    ] = None,
    *,
    rules: flags.GivenRules,
    network_flags: flags.NetworkFlags,
    jobs: flags.Jobs = 1,
    scheduler: flags.Scheduler = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The run's folder. By default runs/ROLE or runs/TASK.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Continue from the last checkpoint.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the run in the folder.")] = False,
) -> None:
    """Train a controller, an adversary, or both."""
    from dataclasses import replace

    from dmac_gym import learning
    from dmac_gym.evaluation.parallel import open_executor
    from dmac_gym.learning.options import ROLES
    from dmac_gym.learning.run_folder import RunFolder
    from dmac_gym.learning.views import VIEWS

    if task and network is None and role not in ROLES:  # train --task Delay tree:7
        role, network = None, role
    if not (role or task):
        raise ValueError(f"say what to train: one of {', '.join(ROLES)}, or a --task")
    seeds = seed or [0]
    # A task fills in only what is left out.
    posed: dict[str, Any] = {"role": role, "disturbances": disturbance, "controllers": controller}
    given = {name: value for name, value in posed.items() if value}
    given |= {"algorithm": algorithm} if "algorithm" in flags.typed(context) else {}
    options = learning.TrainingOptions(
        network=network,
        task=task,
        view=view,
        objective=objective,
        steps=steps,
        learning_rate=learning_rate,
        layers=None if layers is None else _widths(layers),
        seed=seeds[0],
        **given,
        **rules,
    )
    for flag, idle in (("disturbance", "adversary"), ("controller", "controller")):
        if f"{flag}s" in given and options.role == idle:
            raise ValueError(f"--{flag} names an opponent that the {idle} never meets; leave it out")
    if network_flags != flags.NetworkFlags(models=None):
        source = options.filled().network
        if source is None:
            raise ValueError("the graph view draws its own networks; name a network for these flags")
        options = replace(options, network=network_flags.load(source, options.task or VIEWS[view].task))
    folder = out or Path("runs", options.task or options.role)
    hint = f"finished rounds are in {folder}; add --resume to go on"
    if (
        resume
        and (run := RunFolder(folder / f"seed-{seeds[0]}" if seeds[1:] else folder)).checkpoint.exists()
    ):
        # The options cannot tell a default that was typed from one that was left out.
        typed = {*given, *flags.typed(context) - {"role"}}
        run.require_same(options, run.read_checkpoint()["options"], typed)
    if len(seeds) > 1:
        with flags.working(hint), open_executor(jobs, scheduler) as executor:
            results = learning.train_seeds(
                options, folder, seeds, executor=executor, resume=resume, overwrite=overwrite
            )
    elif jobs != 1 or scheduler:
        raise ValueError("--jobs and --scheduler spread seeds over workers; repeat --seed, or leave them out")
    else:
        with flags.working(hint):
            results = [learning.train(options, folder, resume=resume, overwrite=overwrite)]
    for result in results:
        view = RunFolder(result.folder).read_checkpoint()["options"]["view"]  # a resumed run has its own
        text = located(VIEWS[view].scorer).text(result.scores)
        print(f"the policy after {result.scores['steps']:,} samples: {text}")
        saved = ", ".join(map(str, result.policies.values()))
        print(printable(f"saved {saved} and {result.folder / 'curve.png'}"))


def _widths(text: str) -> list[int]:
    try:
        return [int(width) for width in text.replace(",", " ").split()]
    except ValueError:
        raise ValueError(f"--layers takes whole numbers, as in 64,64, not {text!r}") from None
