"""The commands that run episodes: compare, reproduce and render."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from dmac_gym._support.checks import printable
from dmac_gym._support.storage import json_line
from dmac_gym.cli import flags
from dmac_gym.game.rules import NOT_IN_SCORES, Rules
from dmac_gym.tasks.table import TASK_NETWORK, TASKS, task_name


@flags.shared_flags(NOT_IN_SCORES, attacks=True)
def compare(
    networks: Annotated[
        list[str] | None,
        Argument(metavar="NETWORK", help=f"{flags.NETWORK_HELP} By default tree:31, or a task's tree:7."),
    ] = None,
    controller: Annotated[
        list[str] | None,
        Option(
            metavar="NAME|PATH",
            help=f"{flags.CONTROLLER_HELP} Or hindsight, the optimum. Repeat it for several.",
        ),
    ] = None,
    disturbance: Annotated[
        list[str] | None, Option(metavar="NAME|PATH", help=f"{flags.DISTURBANCE_HELP} Repeat it for several.")
    ] = None,
    shield: flags.Shield = False,
    pooled: flags.Pooled = False,
    guard: flags.Guard = False,
    task: flags.Task = None,
    episodes: Annotated[int, Option(help="Episodes per controller and disturbance.")] = 32,
    seed: flags.Seed = 0,
    full: Annotated[bool, Option("--full", help="Print every figure, with its interval.")] = False,
    attack: Annotated[bool, Option("--attack", help="Also search for each controller's worst case.")] = False,
    cross_play: Annotated[
        bool, Option("--cross-play", help="Print gains ÷ the lower bound in place of costs.")
    ] = False,
    *,
    rules: flags.GivenRules,
    network_flags: flags.NetworkFlags,
    jobs: flags.Jobs = 1,
    scheduler: flags.Scheduler = None,
    json: flags.Json = False,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Write CSV, JSON and plots here, and resume from what is here."),
    ] = None,
    resume: flags.Resume = None,
) -> None:
    """Run controllers under disturbances, on the same draws.

    By default: every baseline and shipped controller, under noise, step, sine and worst.
    """
    from dmac_gym import evaluation
    from dmac_gym.evaluation.parallel import open_executor

    sources = flags.named_controllers(controller, shield, pooled, guard)
    usual = flags.DEFAULT_NETWORK if task is None else TASK_NETWORK
    loaded = {source: network_flags.load(source, task) for source in networks or [usual]}
    hint = None if out is None else f"finished cells are in {out}; run the same command to go on"
    with flags.working(hint), open_executor(jobs, scheduler) as executor:
        results = evaluation.compare(
            loaded,
            sources or None,
            disturbance or None,
            task=task,
            episodes=episodes,
            seed=seed,
            attack=attack,
            executor=executor,
            out=out,
            resume=resume,
            **rules,
        )
    texts = (
        result.to_json() if json else result.to_text(full=full, cross_play=cross_play) for result in results
    )
    print(("\n" if json else "\n\n\n").join(texts))


def reproduce(
    nodes: Annotated[int, Option(help="Nodes in the binary tree.")] = 10_000,
    horizon: Annotated[int, Option(help="Steps in the episode.")] = 30,
    seed: Annotated[int, Option(help="The seed of the candidates and the episode.")] = 0,
    json: flags.Json = False,
    out: Annotated[Path, Option(metavar="DIR", help="Where paper.png and paper.json go.")] = Path("results"),
) -> None:
    """Run the paper's experiment, and draw its figure."""
    from dmac_gym.evaluation import paper

    record, text = paper.reproduce(out, nodes=nodes, horizon=horizon, seed=seed)
    print(json_line(record) if json else text)


@flags.shared_flags(("gamma", "action_bound"), horizon=60)
def render(
    context: Context,
    network: flags.Source = flags.DEFAULT_NETWORK,
    controller: flags.Controller = "minimax",
    disturbance: Annotated[str, Option(metavar="NAME|PATH", help=flags.DISTURBANCE_HELP)] = "noise",
    shield: flags.Shield = False,
    pooled: flags.Pooled = False,
    guard: flags.Guard = False,
    task: flags.Task = None,
    seed: flags.Seed = 0,
    *,
    rules: flags.GivenRules,
    network_flags: flags.NetworkFlags,
    out: Annotated[Path, Option(metavar="FILE", help="The GIF to write.")] = Path("episode.gif"),
) -> None:
    """Write a GIF of one episode."""
    from dmac_gym.evaluation.film import film
    from dmac_gym.game.game import Game
    from dmac_gym.game.scenario import Scenario, note_other_plant
    from dmac_gym.policies.sources import is_scenario_file

    if out.suffix.lower() != ".gif":
        raise ValueError(f"--out is {out}, but the picture is a GIF; give a name that ends in .gif")
    pushes: str | tuple[str, ...] = disturbance
    if task is not None:  # the episode is then the task's own
        row, typed = TASKS[task_name(task)], flags.typed(context)
        rules = {"initial_std": 0, **row.flaws} | {name: rules[name] for name in typed & rules.keys()}
        if row.side == "controller" and "disturbance" not in typed:
            pushes = row.opponents
    if is_scenario_file(disturbance) and "horizon" not in flags.typed(context):
        rules["horizon"] = len(Scenario.load(disturbance).w)
    loaded = network_flags.load(flags.network_for(context, network, task), task)
    (source,) = flags.named_controllers([controller], shield, pooled, guard)
    if is_scenario_file(disturbance):
        note_other_plant(disturbance, Rules(**rules))
    with flags.working():
        film(Game(loaded, None, Rules(gamma=0, **rules)), source, pushes, seed, out)
    print(f"wrote {printable(out)}")
