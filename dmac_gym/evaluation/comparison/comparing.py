"""`compare`: every controller under every disturbance, on the same draws."""

from __future__ import annotations  # so that help() shows the types by their names

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from itertools import product
from typing import Any, TypeAlias, overload

from dmac_gym import analysis
from dmac_gym._support.checks import Usual, notify, whole_number
from dmac_gym._support.storage import PathLike, make_folder
from dmac_gym.attack import worst_case
from dmac_gym.attack.horizons import take_auto
from dmac_gym.controllers import BASELINES
from dmac_gym.evaluation.comparison.results import Comparison
from dmac_gym.evaluation.comparison.rows import WorstCase, summarise
from dmac_gym.evaluation.episodes import BATCH_EPISODES, BATCH_NODES, Episodes
from dmac_gym.evaluation.jobs import Job, finish
from dmac_gym.evaluation.trials import Against, Attacked
from dmac_gym.game.dynamics.threads import allowed_threads
from dmac_gym.game.game import Game, choose_gamma
from dmac_gym.game.rules import NOT_IN_SCORES, lists_rules, read_rules
from dmac_gym.networks import NetworkSource
from dmac_gym.policies.doubts import DOUBTS, MARKS
from dmac_gym.policies.names import HINDSIGHT, SHIELDED, SHIPPED_CONTROLLERS
from dmac_gym.policies.players import Player, make_opponent
from dmac_gym.policies.sources import DisturbanceSource, PolicySource, Source, label, listed_sources, named
from dmac_gym.tasks.table import TASK_NETWORK, read_network, task_name, task_row

DEFAULT_CONTROLLERS = [*BASELINES, *SHIPPED_CONTROLLERS, *SHIELDED, HINDSIGHT]
USUAL_NETWORK = Usual("tree:31")
MAX_EPISODES = 10_000_000
QUICK_HINDSIGHT = 4_000_000  # (nodes + edges) × steps × episodes: about half a second for each disturbance
QUICK_LQR = 15_000_000  # likewise, a second and a half
# A default comparison includes these only up to the size given here, and never if it has attacks.
EXTRAS = {"damped": QUICK_HINDSIGHT, "mpc": 50_000, "learned-graph": 50_000}
EXTRAS |= dict.fromkeys(("mpc-oracle", "robust-lqr", "learned-robust", "cautious"), 0)
TOO_SLOW = "it is slow at this size; name it among the controllers to run it"
CALL_NODES = 2000  # a step's fixed cost is about that of this many nodes
ATTACK_EPISODES = 1000  # an attack takes about as long as this many episodes
MAX_THREADS = 4  # more would wait for Python's lock
SMALL_NODES = 512  # up to here, lqr is run however long that takes

Controllers: TypeAlias = PolicySource | Sequence[PolicySource] | Mapping[str, PolicySource]
Disturbances: TypeAlias = DisturbanceSource | Sequence[DisturbanceSource] | Mapping[str, DisturbanceSource]
Networks: TypeAlias = list[Any] | tuple[Any, ...] | Mapping[str, NetworkSource]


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
    resume: bool | None = None,
    progress: bool = True,
    **rules: Any,
) -> Comparison | list[Comparison]:
    """Run controllers from rest, all on the same leaks and random draws.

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
        out: a folder for CSV, JSON and plots. Finished figures are kept there. Those of your own policy
            are reused only if it replays two of their episodes at the same cost.
        resume: False reuses nothing from `out`.
        progress: show a bar, if standard error is a terminal.

    >>> result = compare("tree:7", ["zero", "minimax", "hindsight"], "step")
    >>> round(result.row("minimax", "step").cost_over_optimum, 2)
    1.05
    """
    setup = task_row(task := task and task_name(task))
    if setup.side == "adversary":
        raise ValueError(
            f"a model trained on {task} is a disturbance, and compare ranks controllers; "
            "leave out the task, and give the model as a disturbance"
        )
    if network is USUAL_NETWORK and setup.candidates:
        network = TASK_NETWORK
    if (automatic := take_auto(rules)) and not attack:
        raise ValueError(
            "only an attack can find its own horizon; ask for the attack, or give a number of steps"
        )
    given = read_rules("compare", rules, NOT_IN_SCORES, **setup.flaws)
    whole_number("horizon", given.horizon, 2 if attack else 1)
    count, seed = whole_number("episodes", episodes, 1, MAX_EPISODES), whole_number("seed", seed, 0)
    usual = [name for name in DEFAULT_CONTROLLERS if not (name in SHIELDED and given.flaws())]
    rows = listed_sources(usual if controllers is None else controllers, "controller")
    opponents = setup.opponents if disturbances is None else disturbances
    from_rest, plans = replace(given, gamma=0, initial_std=0), []
    for name, source in named(network, "network").items():
        played = Episodes(read_network(source, rules, task), from_rest, count, seed)
        pushes = listed_sources(opponents, "adversary", played.network)
        search = Attacked("", played, automatic) if attack else None
        plans.append(_Plan(name, played, rows, pushes, search, given.gamma, by_default=controllers is None))
    folder = None if out is None else make_folder(out).resolve()
    jobs = [job for plan in plans for job in (*plan.jobs, *plan.attacks)]
    pool: AbstractContextManager[Executor | None] = nullcontext(executor)
    if executor is None and all(plan.suits_threads() for plan in plans):
        pool = ThreadPoolExecutor(min(MAX_THREADS, allowed_threads()))
        jobs.sort(key=lambda job: -job.weight)  # the longest start first, so that none runs alone at the end
    with pool as workers:
        finish(jobs, folder, resume, workers, "comparing" if progress else None)
    results = [plan.result(task) for plan in plans]
    if folder is not None:
        from dmac_gym.evaluation.comparison.report import write_report

        write_report(results, folder)
    return results if isinstance(network, list | tuple | Mapping) else results[0]


class _Plan:
    """One network's part of a comparison. The constructor checks what it can, so that errors come early."""

    def __init__(
        self,
        name: str,
        episodes: Episodes,
        controllers: list[Source],
        disturbances: list[Source],
        attack: Attacked | None,
        gamma: float | None,
        *,
        by_default: bool,
    ) -> None:
        self.name, self.episodes, self.disturbances, self.attack = name, episodes, disturbances, attack
        self.notes: list[str] = []
        self.controllers = self._affordable(controllers) if by_default else controllers
        network, rules = episodes.network, episodes.rules
        if attack:
            worst_case.require_attackable(network, 2 if attack.automatic else rules.horizon)
        policies = [each for each in self.controllers if each.kind != "optimum"]
        game = Game(network, 1, rules)
        for controller in (each for each in policies if not each.is_users):
            Player(game, "controller", controller)
        for disturbance in (each for each in disturbances if not each.is_users):
            make_opponent(game, "controller", disturbance)
        self.gamma = choose_gamma(network, gamma)
        self.jobs = [
            Job(each, [Against(push.name, episodes, push)], self._effort(each, episodes.count))
            for push in disturbances
            for each in self.controllers
        ]
        self.attacks = [
            Job(each, [attack], self._effort(each, ATTACK_EPISODES)) for each in policies if attack
        ]

    def _affordable(self, defaults: list[Source]) -> list[Source]:
        """The default controllers that are quick at this size. Leaving out one not in `EXTRAS` is noted."""
        network = self.episodes.network
        size = (network.n_nodes + network.n_edges) * self.episodes.rules.horizon * self.episodes.count
        slow = {"lqr": size > QUICK_LQR and network.n_nodes > SMALL_NODES, HINDSIGHT: size > QUICK_HINDSIGHT}
        for name in filter(slow.get, slow):
            self.notes.append(f"{self.name}: leaving out {name}: {TOO_SLOW}")
            notify(self.notes[-1])
        slow |= {name: bool(self.attack) or size > most for name, most in EXTRAS.items()}
        return [each for each in defaults if not slow.get(each.name)]

    def _effort(self, controller: Source, episodes: int) -> float:
        simple = controller.identity in BASELINES.keys() - {"lqr", "mpc", "mpc-oracle"}
        return (self.episodes.network.n_nodes * episodes + CALL_NODES) * (1 if simple else 5)

    def suits_threads(self) -> bool:
        """Whether threads help: the jobs run mostly in compiled code, and are neither tiny nor huge."""
        nodes = self.episodes.network.n_nodes
        sized = nodes * min(self.episodes.count, BATCH_EPISODES) >= 4 * CALL_NODES and nodes <= BATCH_NODES
        return sized and not self.attacks and not any(job.runs_users_code for job in self.jobs)

    def result(self, task: str | None) -> Comparison:
        run, rows, attacks = self.episodes, [], []
        bounds, node_steps = analysis.bounds(run.network), run.network.n_nodes * run.rules.horizon
        # A baseline may be listed under another name. If it is listed twice, the built-in one is used.
        ranked = sorted(self.controllers, key=lambda source: not source.is_users)
        references = {source.name: source.name for source in ranked if source.name != HINDSIGHT}
        references |= {source.identity or label(source.value): source.name for source in ranked}
        for push in self.disturbances:
            figures = {job.source.name: job.found[push.name] for job in self.jobs if push.name in job.found}
            rows += summarise(push.name, figures, references, node_steps, self.gamma)
            for name, mark in product(figures, DOUBTS):
                who = f"{name}, or the disturbance {push.name}," if push.is_users else name
                if figures[name].get(mark) and (note := f"{who} {DOUBTS[mark]}") not in self.notes:
                    self.notes.append(note)
                    notify(note)
        for job in self.attacks:
            found = {name: value for name, value in job.found[""].items() if name not in ("replay", *MARKS)}
            ratio = found["gain"] and found["gain"] / bounds.lower_bound
            attacks.append(WorstCase(job.source.name, ratio=ratio, **found))
        settings: dict[str, Any] = {"episodes": run.count, "seed": run.seed, "task": task}
        settings |= run.rules.record(NOT_IN_SCORES) | {"gamma": self.gamma}
        settings |= {"attack_horizon": "auto"} if self.attack and self.attack.automatic else {}
        reused = list(dict.fromkeys(job.source.name for job in self.jobs + self.attacks if job.reused))
        built_in = [each.name for each in self.controllers + self.disturbances if each.name == each.identity]
        return Comparison(
            self.name, run.network, settings, bounds, rows, attacks, self.notes, reused, built_in
        )
