"""`compare`: every controller under every disturbance, on the same draws."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypedDict, Unpack, overload

from dmac_gym import analysis
from dmac_gym._blas import one_blas_thread
from dmac_gym._checks import MAX_HORIZON, finite_number, notify, one_of, whole_number
from dmac_gym._storage import PathLike, make_folder
from dmac_gym.analysis import worst_case
from dmac_gym.controllers import LQR
from dmac_gym.controllers.learned import Weights
from dmac_gym.controllers.load import BASELINES, SHIPPED, PolicySource, label
from dmac_gym.envs.game import OBSERVATIONS, Game, choose_gamma
from dmac_gym.envs.players import DisturbanceSource, Player, make_disturbance
from dmac_gym.evaluation.cell_store import StoredCell
from dmac_gym.evaluation.cells import Entrant, Settings, run_attack, run_episodes
from dmac_gym.evaluation.entrants import entrants, named
from dmac_gym.evaluation.results import Comparison, WorstCase, summarise
from dmac_gym.evaluation.sweep import run_tasks
from dmac_gym.networks import Network, NetworkSource, load_network

DEFAULT_CONTROLLERS = [*BASELINES, *(name for name, side in SHIPPED.items() if side == "controller")]
DEFAULT_DISTURBANCES = ["noise", "step", "sine", "worst"]
MAX_EPISODES = 10_000_000

Controllers: TypeAlias = PolicySource | Sequence[PolicySource] | Mapping[str, PolicySource]
Disturbances: TypeAlias = DisturbanceSource | Sequence[DisturbanceSource] | Mapping[str, DisturbanceSource]
Networks: TypeAlias = list[Any] | tuple[Any, ...] | Mapping[str, NetworkSource]
# The names of the network, the controller and, unless it is attacked, the disturbance.
CellKey: TypeAlias = tuple[str, ...]


class _Options(TypedDict, total=False):
    episodes: int
    horizon: int
    observation: str
    seed: int
    power: float
    gamma: float | None
    attack: bool
    executor: Executor | None
    out: PathLike | None
    progress: bool


@overload
def compare(
    network: Networks,
    controllers: Controllers | None = None,
    disturbances: Disturbances | None = None,
    **options: Unpack[_Options],
) -> list[Comparison]: ...
@overload
def compare(
    network: NetworkSource = "tree:31",
    controllers: Controllers | None = None,
    disturbances: Disturbances | None = None,
    **options: Unpack[_Options],
) -> Comparison: ...
def compare(
    network: NetworkSource | Networks = "tree:31",
    controllers: Controllers | None = None,
    disturbances: Disturbances | None = None,
    *,
    episodes: int = 32,
    horizon: int = 100,
    observation: str = "local",
    seed: int = 0,
    power: float = 0.1,
    gamma: float | None = None,
    attack: bool = False,
    executor: Executor | None = None,
    out: PathLike | None = None,
    progress: bool = True,
) -> Comparison | list[Comparison]:
    """Run controllers from rest, all on the same models and random draws.

    Returns a `Comparison`; or a list of them, if `network` is a list or a mapping from names to networks.

    Args:
        network: a `Network`, a networkx graph, a path or a spec; or several.
        controllers: names, paths, policies or functions `env -> policy`; a mapping also names them.
            By default the baselines and the shipped controllers.
        disturbances: whatever the environment takes, likewise. By default the four non-reactive ones.
        episodes: per controller and disturbance.
        horizon: steps in an episode.
        observation: what policies of your own are shown, "local" or "levels".
        seed: of the episodes. Episode k is the environment's with seed `seed·2³² + k`.
        power: the disturbances' mean w² per node and step.
        gamma: the ℓ2 level in the game cost. None is 1.2 times the lower bound.
        attack: also search for each controller's worst case.
        executor: any `concurrent.futures` executor. The figures do not depend on it.
        out: a folder for CSV, JSON and a plot. Finished cells are kept there, and are not run again.
        progress: show a bar, if standard error is a terminal.
    """
    settings = Settings(
        episodes=whole_number("episodes", episodes, 1, MAX_EPISODES),
        horizon=whole_number("horizon", horizon, 2 if attack else 1, MAX_HORIZON),
        power=finite_number("power", power),
        observation=one_of("observation", observation, OBSERVATIONS),
        seed=whole_number("seed", seed, 0),
    )
    field = entrants(DEFAULT_CONTROLLERS if controllers is None else controllers, "controller")
    pushes = entrants(DEFAULT_DISTURBANCES if disturbances is None else disturbances, "adversary")
    plans = [
        _Plan(name, load_network(source), field, pushes, settings, gamma, attack, lenient=controllers is None)
        for name, source in named(network, "network").items()
    ]
    folder = None if out is None else make_folder(out)
    figures = _run(plans, folder, executor, progress)
    results = [plan.result(figures) for plan in plans]
    if folder is not None:
        from dmac_gym.evaluation.report import write_report

        write_report(results, folder)
    return results if isinstance(network, list | tuple | Mapping) else results[0]


class _Plan:
    """One network's part of a comparison. Making it finds what can be known to fail, before anything runs."""

    def __init__(
        self,
        name: str,
        network: Network,
        controllers: list[Entrant],
        disturbances: list[Entrant],
        settings: Settings,
        gamma: float | None,
        attack: bool,
        *,
        lenient: bool,
    ) -> None:
        self.name, self.network, self.settings, self.disturbances = name, network, settings, disturbances
        self.notes = []
        if lenient and (reason := LQR.size_refusal(network)):
            self.notes.append(f"{name}: leaving out lqr: {reason}")
            notify(self.notes[-1])
            controllers = [controller for controller in controllers if controller.source != "lqr"]
        if attack and (reason := worst_case.size_refusal(network, settings.horizon)):
            raise ValueError(reason)
        self.controllers, self.attacked = controllers, controllers if attack else []
        game = Game(network, 1, horizon=settings.horizon, gamma=0)
        for controller in filter(_runs_no_user_code, controllers):
            Player(game, "controller", controller.source, controller.name)
        for disturbance in filter(_runs_no_user_code, disturbances):
            make_disturbance(game, disturbance.source, disturbance.name)
        self.gamma = choose_gamma(network, gamma)

    def cells(self) -> list[tuple[Entrant, ...]]:
        pairs = [(controller, push) for push in self.disturbances for controller in self.controllers]
        return [*pairs, *((controller,) for controller in self.attacked)]

    def result(self, figures: Mapping[CellKey, dict[str, Any]]) -> Comparison:
        bounds, rows, attacks = analysis.bounds(self.network), [], []
        node_steps = self.network.n_nodes * self.settings.horizon
        # A baseline may go by another name. If several look alike, the one that was given as text counts.
        ranked = sorted(self.controllers, key=lambda entrant: isinstance(entrant.source, str))
        references = {label(entrant.source): entrant.name for entrant in ranked}
        for push in self.disturbances:
            cells = {
                entrant.name: figures[self.name, entrant.name, push.name] for entrant in self.controllers
            }
            rows += summarise(push.name, cells, references, node_steps, self.gamma)
        for controller in self.attacked:
            found = figures[self.name, controller.name]
            ratio = found["gain"] and found["gain"] / bounds.lower_bound
            attacks.append(WorstCase(controller.name, found["gain"], ratio, found["energy"]))
        settings = asdict(self.settings) | {"gamma": self.gamma}
        return Comparison(self.name, self.network, settings, bounds, rows, attacks, self.notes)


def _runs_no_user_code(entrant: Entrant) -> bool:
    return isinstance(entrant.source, Weights) or (
        isinstance(entrant.source, str) and ":" not in entrant.source
    )


def _run(
    plans: list[_Plan], folder: Path | None, executor: Executor | None, progress: bool
) -> dict[CellKey, dict[str, Any]]:
    figures: dict[CellKey, dict[str, Any]] = {}
    stored: dict[CellKey, StoredCell] = {}
    tasks: dict[CellKey, Callable[[], dict[str, Any]]] = {}
    for plan in plans:
        for players in plan.cells():
            key = (plan.name, *(player.name for player in players))
            stored[key] = StoredCell(folder, plan.network, players, plan.settings)
            if found := stored[key].read():
                figures[key] = found
            else:
                run: Callable[..., dict[str, Any]] = run_episodes if len(players) == 2 else run_attack
                tasks[key] = partial(run, plan.network, *players, plan.settings)
    if figures:
        notify(f"reusing {len(figures)} of {len(stored)} cells from {folder}")

    def arrived(key: CellKey, found: dict[str, Any]) -> None:
        stored[key].write(found)
        figures[key] = found

    with one_blas_thread():  # held throughout, or one thread's finished cell would lift another's limit
        run_tasks(tasks, arrived, executor, "comparing" if progress else None)
    return figures
