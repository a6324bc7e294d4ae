"""`compare`: every controller under every disturbance, on the same draws."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, overload

from dmac_gym import analysis
from dmac_gym._support.checks import Usual, notify, whole_number
from dmac_gym._support.storage import PathLike, make_folder
from dmac_gym._support.threads import one_blas_thread
from dmac_gym.attack import worst_case
from dmac_gym.attack.horizons import take_auto
from dmac_gym.classic.policy import Saved
from dmac_gym.controllers import BASELINES
from dmac_gym.evaluation.comparison.results import Comparison
from dmac_gym.evaluation.comparison.rows import WorstCase, summarise
from dmac_gym.evaluation.entrants import entrants, named, packed
from dmac_gym.evaluation.parallel import run_tasks
from dmac_gym.evaluation.store import StoredCell
from dmac_gym.evaluation.trials import (
    BATCH_EPISODES,
    BATCH_NODES,
    HINDSIGHT,
    Entrant,
    Settings,
    run_attack,
    run_episodes,
)
from dmac_gym.game.dynamics.threads import allowed_threads
from dmac_gym.game.game import Game, choose_gamma
from dmac_gym.game.protocol import SIDES
from dmac_gym.game.rules import NOT_IN_SCORES, lists_rules, read_rules
from dmac_gym.networks import Network, NetworkSource
from dmac_gym.policies.players import Player, make_opponent
from dmac_gym.policies.sources import SHIELDED, SHIPPED, DisturbanceSource, PolicySource, label, unshielded
from dmac_gym.tasks.table import TASK_NETWORK, TASKS, Task, read_network, task_name

DEFAULT_CONTROLLERS = [
    *BASELINES,
    *(name for name, side in SHIPPED.items() if side == "controller"),
    *SHIELDED,
    HINDSIGHT,
]
USUAL_NETWORK = Usual("tree:31")
NO_TASK = Task("", ("noise", "step", "sine", "worst"))
MAX_EPISODES = 10_000_000
QUICK_HINDSIGHT = 4_000_000  # (nodes + edges) × steps × episodes: about half a second for each disturbance
QUICK_LQR = 15_000_000  # likewise, a second and a half
# These join a default comparison only up to this size, and never one with attacks.
EXTRAS = {"damped": QUICK_HINDSIGHT, "mpc": 50_000, "learned-graph": 50_000, "mpc-oracle": 0}
TOO_SLOW = "it is slow at this size; name it among the controllers to run it"
CALL_NODES = 2000  # a step's fixed cost is about that of this many nodes
ATTACK_EPISODES = 1000  # an attack takes about as long as these
MAX_THREADS = 4  # more would wait for Python's lock
SMALL_NODES = 512  # up to here, lqr is run however long that takes

Controllers: TypeAlias = PolicySource | Sequence[PolicySource] | Mapping[str, PolicySource]
Disturbances: TypeAlias = DisturbanceSource | Sequence[DisturbanceSource] | Mapping[str, DisturbanceSource]
Networks: TypeAlias = list[Any] | tuple[Any, ...] | Mapping[str, NetworkSource]
# The names of the network, the controller and, unless it is attacked, the disturbance.
CellKey: TypeAlias = tuple[str, ...]


@overload
def compare(
    network: Networks,
    controllers: Controllers | None = None,
    disturbances: Disturbances | None = None,
    **options: Any,
) -> list[Comparison]: ...
@overload
def compare(
    network: NetworkSource = "tree:31",
    controllers: Controllers | None = None,
    disturbances: Disturbances | None = None,
    **options: Any,
) -> Comparison: ...
@lists_rules(NOT_IN_SCORES)
def compare(
    network: NetworkSource | Networks = USUAL_NETWORK,
    controllers: Controllers | None = None,
    disturbances: Disturbances | None = None,
    *,
    task: str | None = None,
    episodes: int = 32,
    seed: int = 0,
    attack: bool = False,
    executor: Executor | None = None,
    out: PathLike | None = None,
    progress: bool = True,
    **rules: Any,
) -> Comparison | list[Comparison]:
    """Run controllers from rest, all on the same models and random draws.

    Returns a `Comparison`; or a list of them, if `network` is a list or a mapping from names to networks.

    Args:
        network: a `Network`, a networkx graph, a path or a spec; or several.
        controllers: whatever `load_policy` takes, or "hindsight"; a mapping also names them.
            By default the baselines, the shipped controllers and, where it is quick, "hindsight".
        disturbances: whatever the environment takes, likewise. By default the four non-reactive ones.
        task: a task's name, which sets the flaws and the disturbances that you do not give. A -v1 task also
            sets the network, and the candidates of one that has none of its own.
        episodes: per controller and disturbance.
        seed: of the episodes. Episode k is the environment's with seed `seed·2³² + k`.
        attack: also search for each controller's worst case. With `horizon="auto"` each search finds
            the horizon that it needs, and the episodes keep their usual one.
        executor: any `concurrent.futures` executor. The figures do not depend on it. Without one, built-in
            controllers on networks of some hundreds to 16,000 nodes share the cores in threads.
        out: a folder for CSV, JSON and plots. Finished cells are kept there, and are not run again.
        progress: show a bar, if standard error is a terminal.

    >>> result = compare("tree:7", ["zero", "minimax", "hindsight"], "step")
    >>> round(result.row("minimax", "step").cost_over_optimum, 2)
    1.05
    """
    posed = NO_TASK if task is None else TASKS[task := task_name(task)]
    if posed.side == "adversary":
        raise ValueError(
            f"a model trained on {task} is a disturbance, and compare ranks controllers; "
            "leave out the task, and give the model as a disturbance"
        )
    if network is USUAL_NETWORK and posed.candidates:
        network = TASK_NETWORK
    if (automatic := take_auto(rules)) and not attack:
        raise ValueError(
            "only an attack can find its own horizon; ask for the attack, or give a number of steps"
        )
    given = read_rules("compare", rules, NOT_IN_SCORES, **posed.flaws)
    whole_number("horizon", given.horizon, 2 if attack else 1)
    settings = Settings(
        whole_number("episodes", episodes, 1, MAX_EPISODES),
        whole_number("seed", seed, 0),
        replace(given, gamma=0, initial_std=0),
        automatic,
    )
    usual = [name for name in DEFAULT_CONTROLLERS if not (name in SHIELDED and given.flaws())]
    field = entrants(usual if controllers is None else controllers, "controller")
    pushes = posed.opponents if disturbances is None else disturbances
    plans = [
        _Plan(
            name,
            loaded := read_network(source, rules, task),
            field,
            entrants(pushes, "adversary", loaded),
            settings,
            given.gamma,
            attack,
            lenient=controllers is None,
        )
        for name, source in named(network, "network").items()
    ]
    folder = None if out is None else make_folder(out)
    figures = _run(plans, folder, executor, progress)
    results = [plan.result(figures, task) for plan in plans]
    if folder is not None:
        from dmac_gym.evaluation.comparison.report import write_report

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
        self.notes: list[str] = []
        controllers = self._affordable(controllers, attack) if lenient else controllers
        rules = settings.rules
        if attack:
            worst_case.require_attackable(network, rules, 2 if settings.automatic else rules.horizon)
        policies = [controller for controller in controllers if controller.identity != HINDSIGHT]
        self.controllers, self.attacked = controllers, policies if attack else []
        game = Game(network, 1, rules)
        for controller in filter(_runs_no_user_code, policies):
            Player(game, "controller", controller.source, controller.name)
        for disturbance in filter(_runs_no_user_code, disturbances):
            make_opponent(game, "controller", disturbance.source, disturbance.name)
        self.gamma = choose_gamma(network, gamma)

    def _affordable(self, defaults: list[Entrant], attack: bool) -> list[Entrant]:
        """The default controllers that are quick at this size. Only an extra is left out without a note."""
        network, settings = self.network, self.settings
        size = (network.n_nodes + network.n_edges) * settings.rules.horizon * settings.episodes
        slow = {"lqr": size > QUICK_LQR and network.n_nodes > SMALL_NODES, HINDSIGHT: size > QUICK_HINDSIGHT}
        for name in filter(slow.get, slow):
            self.notes.append(f"{self.name}: leaving out {name}: {TOO_SLOW}")
            notify(self.notes[-1])
        slow |= {name: attack or size > most for name, most in EXTRAS.items()}
        return [each for each in defaults if not slow.get(each.name)]

    def cells(self) -> list[tuple[Entrant, ...]]:
        pairs = [(controller, push) for push in self.disturbances for controller in self.controllers]
        return [*pairs, *((controller,) for controller in self.attacked)]

    def packed(self, players: tuple[Entrant, ...]) -> list[Entrant]:
        seated = zip(players, SIDES, strict=False)
        return [packed(player, side, self.network, self.settings.rules) for player, side in seated]

    def effort(self, players: tuple[Entrant, ...]) -> float:
        """Roughly what a cell takes, so that the bar moves steadily."""
        simple = players[0].identity in BASELINES.keys() - {"lqr", "mpc", "mpc-oracle"}
        episodes = self.settings.episodes if len(players) == 2 else ATTACK_EPISODES
        return (self.network.n_nodes * episodes + CALL_NODES) * (1 if simple else 5)

    def suits_threads(self) -> bool:
        """Whether the cells are mostly in kernels, which run side by side, and are small enough to share."""
        nodes, everyone = self.network.n_nodes, self.controllers + self.disturbances
        sized = nodes * min(self.settings.episodes, BATCH_EPISODES) >= 4 * CALL_NODES and nodes <= BATCH_NODES
        return sized and not self.attacked and all(map(_runs_no_user_code, everyone))

    def result(self, figures: Mapping[CellKey, dict[str, Any]], task: str | None) -> Comparison:
        bounds, rows, attacks = analysis.bounds(self.network), [], []
        node_steps = self.network.n_nodes * self.settings.rules.horizon
        # A baseline may go by another name. If several look alike, the one that was given as text counts.
        ranked = sorted(self.controllers, key=lambda entrant: isinstance(entrant.source, str))
        references = {entrant.name: entrant.name for entrant in ranked if entrant.name != HINDSIGHT}
        references |= {label(entrant.source): entrant.name for entrant in ranked}
        for push in self.disturbances:
            cells = {each.name: figures[self.name, each.name, push.name] for each in self.controllers}
            rows += summarise(push.name, cells, references, node_steps, self.gamma)
        for controller in self.attacked:
            found = figures[self.name, controller.name]
            ratio = found["gain"] and found["gain"] / bounds.lower_bound
            attacks.append(WorstCase(controller.name, ratio=ratio, **found))
        run = self.settings
        settings: dict[str, Any] = {"episodes": run.episodes, "seed": run.seed, "task": task}
        settings |= run.rules.record(NOT_IN_SCORES) | {"gamma": self.gamma}
        settings |= {"attack_horizon": "auto"} if run.automatic else {}
        return Comparison(self.name, self.network, settings, bounds, rows, attacks, self.notes)


def _runs_no_user_code(entrant: Entrant) -> bool:
    source = unshielded(entrant.source)
    return isinstance(source, Saved) or (
        isinstance(source, str) and ":" not in source and ".zip" not in source.lower()
    )


def _run(
    plans: list[_Plan], folder: Path | None, executor: Executor | None, progress: bool
) -> dict[CellKey, dict[str, Any]]:
    figures: dict[CellKey, dict[str, Any]] = {}
    stored: dict[CellKey, StoredCell] = {}
    tasks: dict[CellKey, Callable[[], dict[str, Any]]] = {}
    weights: dict[CellKey, float] = {}
    in_this_process = executor is None or isinstance(executor, ThreadPoolExecutor)
    for plan in plans:
        for players in plan.cells():
            key = (plan.name, *(player.name for player in players))
            stored[key] = StoredCell(folder, plan.network, players, plan.settings)
            if found := stored[key].read():
                figures[key] = found
            else:
                run: Callable[..., dict[str, Any]] = run_episodes if len(players) == 2 else run_attack
                sent = players if in_this_process else plan.packed(players)
                tasks[key] = partial(run, plan.network, *sent, plan.settings)
                weights[key] = plan.effort(players)
    if figures:
        notify(f"reusing {len(figures)} of {len(stored)} cells from {folder}")

    def arrived(key: CellKey, found: dict[str, Any]) -> None:
        stored[key].write(found)
        figures[key] = found

    threaded = executor is None and all(plan.suits_threads() for plan in plans)
    crew = ThreadPoolExecutor(min(MAX_THREADS, allowed_threads())) if threaded else nullcontext(executor)
    # The limit is held throughout, or one thread's finished cell would lift another's.
    with one_blas_thread(), crew as workers:
        run_tasks(tasks, arrived, workers, "comparing" if progress else None, weights)
    return figures
