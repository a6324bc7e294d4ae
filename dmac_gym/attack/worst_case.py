"""The attack: a search for the disturbance, and the leaks, that a controller handles worst."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import finite_number, notify, one_of, whole_number
from dmac_gym._support.memory import require_memory
from dmac_gym._support.progress import part
from dmac_gym._support.storage import PathLike
from dmac_gym._support.threads import one_blas_thread, one_thread
from dmac_gym.attack.campaign import Campaign
from dmac_gym.attack.examination import examined
from dmac_gym.attack.horizons import automatic_horizons, needed_horizon, take_auto
from dmac_gym.attack.replay import NOT_IN_REPLAYS, Episode, play_alone
from dmac_gym.attack.result import Attack
from dmac_gym.attack.score_search import QUICK_STARTS, is_quick, worst_score
from dmac_gym.attack.target import Target
from dmac_gym.game.dynamics import StateOverflow
from dmac_gym.game.rules import Rules, lists_rules, read_rules
from dmac_gym.game.scenario import Scenario, checked, is_from_rest, loaded, require_fit, snapped, taken
from dmac_gym.game.tally import push_limit
from dmac_gym.networks import Network, NetworkSource
from dmac_gym.networks.network import check_leaks
from dmac_gym.policies.doubts import DOUBTS
from dmac_gym.policies.sources import PolicySource, label, policy_source
from dmac_gym.tasks.table import read_network, task_row

MAX_STEPS = 20_000_000  # (nodes + edges) × horizon: the search holds whole episodes
STEP_BYTES = 300  # memory for each of those, in the smallest search, with observations and gradients
MOST_EFFORT = 1000
# A float32 observation must carry the levels, and their squares as the estimator's evidence, with room for
# a small signal beside a large one and for the gain.
LEAST_ENERGY, MOST_ENERGY = 1e-30, 1e30


class Search(NamedTuple):
    """The arguments of `attack` that say how to search."""

    seed: int = 0
    iterations: int | None = None
    effort: float = 1
    start: Sequence[Scenario] = ()


@lists_rules(NOT_IN_REPLAYS)
def attack(
    network: NetworkSource,
    controller: PolicySource,
    *,
    task: str | None = None,
    objective: str = "gain",
    a: ArrayLike | None = None,
    energy: float | None = None,
    seed: int = 0,
    iterations: int | None = None,
    effort: float = 1,
    start: Scenario | PathLike | Iterable[Scenario | PathLike] | None = None,
    **rules: Any,
) -> Attack:
    """Search for the pushes, and the leaks unless `a` is given, that a controller handles worst from rest.

    A notice says so if the gain is still growing with the horizon. `horizon="auto"` starts from five time
    constants of the slowest leak, and doubles until the gain settles, up to 20,000 steps. See docs/attack.md.

    Args:
        network: a `Network`, a networkx graph, a path or a spec.
        controller: whatever `load_policy` takes.
        task: a task's name, which sets the flaws and the candidates that you do not give.
        objective: "gain"; or "score", for the highest ratio of the cost to the optimum, with each push within
            ±3√power. The result's `score` is then 1 ÷ that ratio.
        a: the true leaks: for each node, a value from its lowest candidate to its highest.
        energy: Σ|w|², by default `power` per node and step. It matters only where the controller or the
            plant is not linear.
        seed: of the search, and of the sensors' errors, which the search does not choose.
        iterations: the length of the main search; the other stages keep in proportion. By default 80, or
            200 for a controller that gives no gradients, and fewer over long horizons and large networks.
            For the score it is 360 or 600.
        effort: a factor on the search's work. Below 1, or with fewer `iterations`, the result is `quick`.
        start: scenarios to search on from, or their files. Of many, the worst are taken.

    >>> found = attack("tree:7", "lqr", horizon=150, iterations=20)
    >>> round(found.gain, 1), found.w.shape, found.growing
    (9.3, (150, 7), False)
    """
    network = read_network(network, rules, task)
    automatic = take_auto(rules)
    given = read_rules("attack", rules, NOT_IN_REPLAYS, gamma=0, initial_std=0, **task_row(task).flaws)
    leaks = None if a is None else check_leaks(network, a)
    search = Search(
        whole_number("seed", seed, 0),
        None if iterations is None else whole_number("iterations", iterations, 1),
        finite_number("effort", effort, most=MOST_EFFORT),
        _read_start(start, network, given),
    )
    if automatic and search.start:
        raise ValueError("the scenarios in start have a horizon of their own; give it in place of 'auto'")
    if one_of("objective", objective, ("gain", "score")) == "score":
        if automatic or energy is not None:
            raise ValueError(
                "the score's pushes are kept in a box, over a given horizon; leave out energy and 'auto'"
            )
        if any(np.abs(each.w).max() > (1 + 1e-6) * push_limit(given) for each in search.start):
            notify(f"a scenario in start leaves the box, so it is clipped to ±{push_limit(given):.4g}")
        return find_score_attack(network, controller, given, search, leaks)
    found = (settled_attack if automatic else find_attack)(network, controller, given, search, leaks, energy)
    if found.growing:
        steps, overflows = found.horizon, found.longer_gain == math.inf
        longer = "the state overflows" if overflows else f"at least {found.longer_gain:.4g}"
        notify(
            f"the gain of {label(controller)} is still growing with the horizon: {found.gain:.4g} over "
            f"{steps} steps, and over {2 * steps} {longer}; "
            + horizon_advice(steps, needed_horizon(network, leaks), automatic=automatic)
        )
    return found


def _read_start(given: Any, network: Network, rules: Rules) -> list[Scenario]:
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    listed = [] if given is None else [loaded(given)] if is_one else [*map(loaded, given)]
    for each in listed:
        require_fit(each, network, rules, "a scenario in start")
        if not is_from_rest(each):
            raise ValueError("a scenario in start has an x0, and an attack starts from rest; leave that out")
    return [snapped(each, network) for each in dict.fromkeys(listed)]


def horizon_advice(steps: int, needed: int, *, automatic: bool) -> str:
    """What to do about a gain that is still growing after so many steps."""
    need = f"the slowest leak needs a horizon of {needed}"
    if automatic:
        return f"{need}, but an automatic one ends here" if steps < needed else "the gain may never settle"
    advice = f"{need}: attack with that" if steps < needed else "attack with a longer horizon"
    return f"{advice}, or with the horizon 'auto'"


def settled_attack(
    network: Network,
    controller: PolicySource,
    rules: Rules,
    search: Search,
    a: Floats | None = None,
    energy: float | None = None,
) -> Attack:
    """`find_attack` over longer and longer horizons, until the gain settles or the limit is met."""
    needed, found, done = needed_horizon(network, a), None, 0
    for steps in automatic_horizons(needed, max(2, MAX_STEPS // (network.n_nodes + network.n_edges))):
        with part(done / (done + needed), (done + steps) / (done + steps + needed)):  # the end is not known
            try:
                longer = replace(rules, horizon=steps)
                found = find_attack(network, controller, longer, search, a, energy)
            except StateOverflow:
                if found is None:
                    raise
                return replace(found, longer_gain=math.inf)
        if not found.growing or found.longer_gain == math.inf:
            break
        done += steps
    assert found is not None
    return found


def find_attack(
    network: Network,
    controller: PolicySource,
    rules: Rules,
    search: Search,
    a: Floats | None = None,
    energy: float | None = None,
) -> Attack:
    """The search behind `attack`, without the notice about a growing gain."""
    with one_blas_thread():
        target = make_target(network, controller, rules, a, energy, search.seed)
        campaign = Campaign(target, search.iterations, search.effort, search.start)
        _, longer = campaign.run()
        found = [taken(target.at_energy(taken(each, None)), 0) for _, each in campaign.cases[:QUICK_STARTS]]
        episode = play_alone(network, rules, target.controller, found[0])
    return result_of(target, episode, found, quick=campaign.quick, energy=target.energy, longer_gain=longer)


def find_score_attack(
    network: Network, controller: PolicySource, rules: Rules, search: Search, a: Floats | None = None
) -> Attack:
    with one_thread():
        target = make_target(network, controller, rules, a, seed=search.seed)
        episode, found = worst_score(target, search.iterations, search.effort, search.start)
    quick = is_quick(target, search.iterations, search.effort)
    return result_of(target, episode, found, quick=quick, score=episode.score)


def result_of(target: Target, episode: Episode, others: Sequence[Scenario], **figures: Any) -> Attack:
    worst = episode.scenario
    energy = figures.pop("energy", None) or float(np.vdot(worst.w, worst.w))
    return Attack(
        math.sqrt(episode.cost / energy) if energy else math.nan,
        worst.a.copy(),
        worst.w.copy(),
        energy,
        target.method,
        **{doubt: target.doubt == doubt for doubt in DOUBTS},
        scenarios=tuple(dict.fromkeys([worst, *map(checked, others)])),
        episode=episode,
        **figures,
    )


def make_target(
    network: Network,
    controller: PolicySource,
    rules: Rules,
    a: Floats | None = None,
    energy: float | None = None,
    seed: int = 0,
) -> Target:
    require_attackable(network, whole_number("horizon", rules.horizon, 2))
    energy = _check_energy(energy, rules.power * network.n_nodes * rules.horizon)
    return examined(Target(network, policy_source(controller), rules, energy, a, seed))


def _check_energy(given: float | None, default: float) -> float:
    energy = default if given is None else finite_number("energy", given)
    if not LEAST_ENERGY <= energy <= MOST_ENERGY:
        name = "the energy, power × nodes × horizon," if given is None else "energy"
        raise ValueError(
            f"{name} is {energy:g}, which float32 observations cannot carry; "
            f"keep it between {LEAST_ENERGY:g} and {MOST_ENERGY:g}"
        )
    return energy


def require_attackable(network: Network, horizon: int) -> None:
    if reason := size_refusal(network, horizon):
        raise ValueError(reason)
    held = STEP_BYTES * (network.n_nodes + network.n_edges) * horizon
    require_memory(held, f"an attack over {horizon:,} steps", "use a shorter horizon or a smaller network")


def size_refusal(network: Network, horizon: int) -> str | None:
    steps = (network.n_nodes + network.n_edges) * horizon
    if steps <= MAX_STEPS:
        return None
    return (
        f"the attack takes at most {MAX_STEPS:,} (nodes + edges) × steps, and this is {steps:,}; "
        "use a shorter horizon or a smaller network"
    )
