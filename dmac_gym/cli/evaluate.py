"""The commands that run episodes: compare, reproduce and render."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dmac_gym._storage import json_line
from dmac_gym.cli import flags


def compare(
    networks: Annotated[
        list[str] | None, Argument(metavar="[NETWORK]...", help=f"{flags.NETWORK_HELP} By default tree:31.")
    ] = None,
    controller: Annotated[
        list[str] | None, Option(metavar="NAME|PATH", help=f"{flags.CONTROLLER_HELP} Repeat it for several.")
    ] = None,
    disturbance: Annotated[
        list[str] | None, Option(metavar="NAME|PATH", help=f"{flags.DISTURBANCE_HELP} Repeat it for several.")
    ] = None,
    episodes: Annotated[int, Option(help="Episodes per controller and disturbance.")] = 32,
    horizon: flags.Horizon = 100,
    seed: flags.Seed = 0,
    power: flags.Power = 0.1,
    gamma: Annotated[
        float | None, Option(help="The game cost's level. By default 1.2 × the lower bound.")
    ] = None,
    observation: flags.Observation = "local",
    attack: Annotated[bool, Option("--attack", help="Also search for each controller's worst case.")] = False,
    candidates: flags.Candidates = None,
    b: flags.B = None,
    models: flags.Models = 2,
    network_seed: flags.NetworkSeed = 0,
    jobs: flags.Jobs = 1,
    scheduler: flags.Scheduler = None,
    json: flags.Json = False,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Write CSV, JSON and a plot here, and resume from what is here."),
    ] = None,
) -> None:
    """Run controllers under disturbances, on the same draws.

    By default: every baseline and shipped controller, under noise, step, sine and worst.
    """
    from dmac_gym import evaluation
    from dmac_gym.evaluation.sweep import open_executor

    loaded = {
        source: flags.network_from(source, candidates, b, models, network_seed)
        for source in networks or [flags.DEFAULT_NETWORK]
    }
    hint = None if out is None else f"finished cells are in {out}; run the same command to go on"
    with flags.working(hint), open_executor(jobs, scheduler) as executor:
        results = evaluation.compare(
            loaded,
            controller or None,
            disturbance or None,
            episodes=episodes,
            horizon=horizon,
            observation=observation,
            seed=seed,
            power=power,
            gamma=gamma,
            attack=attack,
            executor=executor,
            out=out,
        )
    print("\n".join(result.to_json() for result in results) if json else "\n\n\n".join(map(str, results)))


def reproduce(
    nodes: Annotated[int, Option(help="Nodes in the binary tree.")] = 10_000,
    horizon: flags.Horizon = 30,
    seed: Annotated[int, Option(help="The seed of the candidates and the episode.")] = 0,
    json: flags.Json = False,
    out: Annotated[Path, Option(metavar="DIR", help="Where paper.png and paper.json go.")] = Path("results"),
) -> None:
    """Run the paper's experiment, and draw its figure."""
    from dmac_gym.evaluation import paper

    record, text = paper.reproduce(out, nodes=nodes, horizon=horizon, seed=seed)
    print(json_line(record) if json else text)


def render(
    network: flags.Source = flags.DEFAULT_NETWORK,
    controller: flags.Controller = "minimax",
    disturbance: Annotated[str, Option(metavar="NAME|PATH", help=flags.DISTURBANCE_HELP)] = "noise",
    horizon: flags.Horizon = 60,
    seed: flags.Seed = 0,
    power: flags.Power = 0.1,
    initial_std: Annotated[float, Option(help="The spread of the first levels; 0 starts from rest.")] = 1.0,
    observation: flags.Observation = "local",
    candidates: flags.Candidates = None,
    b: flags.B = None,
    models: flags.Models = 2,
    network_seed: flags.NetworkSeed = 0,
    out: Annotated[Path, Option(metavar="FILE", help="The GIF to write.")] = Path("episode.gif"),
) -> None:
    """Write a GIF of one episode."""
    from dmac_gym.envs.game import Game
    from dmac_gym.evaluation.film import film

    if out.suffix.lower() != ".gif":
        raise ValueError(f"--out is {out}, but the picture is a GIF; give a name that ends in .gif")
    loaded = flags.network_from(network, candidates, b, models, network_seed)
    game = Game(
        loaded, None, horizon=horizon, power=power, gamma=0, initial_std=initial_std, observation=observation
    )
    film(game, controller, disturbance, seed, out)
    print(f"wrote {out}")
