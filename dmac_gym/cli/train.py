"""The train command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from dmac_gym.cli import flags
from dmac_gym.game.rules import NOT_IN_SCORES


@flags.shared_flags((*NOT_IN_SCORES, "gamma"))
def train(
    context: Context,
    role: Annotated[str, Argument(metavar="controller|adversary|game", help="A game alternates the two.")],
    network: Annotated[
        str | None,
        Argument(
            metavar="[NETWORK]",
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
    view: Annotated[str, Option(help="shared (every node, any network) or whole (this network).")] = "shared",
    algorithm: Annotated[str, Option(help="ppo or sac.")] = "ppo",
    steps: Annotated[int | None, Option(help="Samples per side. The default takes a few minutes.")] = None,
    seed: Annotated[
        list[int] | None, Option(help="By default 0. Repeat it for one run each, in DIR/seed-N.")
    ] = None,
    *,
    rules: flags.GivenRules,
    network_flags: flags.NetworkFlags,
    jobs: flags.Jobs = 1,
    scheduler: flags.Scheduler = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="The run's folder. By default runs/ROLE.")] = None,
    resume: Annotated[bool, Option("--resume", help="Continue from the last checkpoint.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the run in the folder.")] = False,
) -> None:
    """Train a controller, an adversary, or both."""
    from dataclasses import replace

    from dmac_gym import learning
    from dmac_gym.evaluation.sweep import open_executor
    from dmac_gym.learning.run_folder import RunFolder
    from dmac_gym.learning.runs import scores_text

    for flag, given, idle in (
        ("disturbance", disturbance, "adversary"),
        ("controller", controller, "controller"),
    ):
        if given and role == idle:
            raise ValueError(f"--{flag} names an opponent that the {role} never meets; leave it out")
    seeds = seed or [0]
    options = learning.TrainingOptions(
        role=role,
        network=network,
        disturbances=disturbance or ["noise"],
        controllers=controller or ["minimax"],
        view=view,
        algorithm=algorithm,
        steps=steps,
        seed=seeds[0],
        **rules,
    )
    if network_flags != flags.NetworkFlags():
        source = options.filled().network
        assert source is not None
        options = replace(options, network=network_flags.load(source))
    folder = out or Path("runs", role)
    hint = f"finished rounds are in {folder}; add --resume to go on"
    if (
        resume
        and (run := RunFolder(folder / f"seed-{seeds[0]}" if seeds[1:] else folder)).checkpoint.exists()
    ):
        # The options cannot tell a default that was typed from one that was left out.
        typed = flags.typed(context)
        run.require_same(options, run.read_checkpoint()["options"], typed | {f"{name}s" for name in typed})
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
        print(f"the policy after {result.scores['steps']:,} samples: {scores_text(result.scores)}")
        print(f"saved {', '.join(map(str, result.policies.values()))} and {result.folder / 'curve.png'}")
