"""The attack: a search for the disturbance, and the leaks, that a controller handles worst."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import finite_number, notify, one_of, whole_number
from dmac_gym._support.memory import require_memory
from dmac_gym._support.progress import part
from dmac_gym._support.threads import one_blas_thread
from dmac_gym.attack.campaign import Campaign
from dmac_gym.attack.horizons import automatic_horizons, needed_horizon, take_auto
from dmac_gym.attack.score_search import Pushed, search_ratio, worst_alone
from dmac_gym.attack.target import Target
from dmac_gym.game.dynamics import StateOverflow
from dmac_gym.game.rules import NOT_IN_SCORES, Rules, lists_rules, read_rules
from dmac_gym.networks import Network, NetworkSource
from dmac_gym.networks.network import check_leaks
from dmac_gym.policies.sources import PolicySource, label, policy_source
from dmac_gym.tasks.table import read_network, task_row

MAX_STEPS = 20_000_000  # (nodes + edges) × horizon: the search holds whole episodes
STEP_BYTES = 300  # memory for each of those, in the smallest search, with observations and gradients
NOT_IN_ATTACKS = (*NOT_IN_SCORES, "gamma")
RANDOM_FLAWS = ("sensor_noise", "drift")
# A float32 observation must carry the levels, and their squares as the estimator's evidence, with room for
# a small signal beside a large one and for the gain.
LEAST_ENERGY, MOST_ENERGY = 1e-30, 1e30
GROWING = 1.01  # of the gain, at twice the horizon


@dataclass(frozen=True, eq=False)
class Attack:
    """The worst case found. Replaying `w` from rest with the leaks `a` gives `gain`."""

    gain: float  # √(Σ(|x|² + |u|²) / Σ|w|²): a lower bound on the controller's ℓ2 gain
    a: Floats  # (N,)
    w: Floats = field(repr=False)  # (horizon, N)
    energy: float  # Σ|w|²
    method: str  # "gradient" or "black box"
    # What a short search finds over twice the steps: inf if the state overflows, None if the policy fails.
    longer_gain: float | None = None
    # With objective="score": the episode's optimum ÷ its cost, each counted as at least the floor.
    score: float | None = None

    @property
    def horizon(self) -> int:
        """The steps that were attacked."""
        return len(self.w)

    @property
    def growing(self) -> bool:
        """Whether twice the horizon was found to give a gain that is more than 1% higher."""
        return self.longer_gain is not None and self.longer_gain > GROWING * self.gain


@lists_rules(NOT_IN_ATTACKS + RANDOM_FLAWS)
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
    **rules: Any,
) -> Attack:
    """Search disturbance sequences, and the leaks unless `a` is given, for the largest gain from rest.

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
        seed: of the search.
        iterations: the length of the main search; the other stages keep in proportion. By default 80, or
            200 for a controller that gives no gradients, and fewer over long horizons and large networks.
            For the score it is 360 or 600.

    >>> found = attack("tree:7", "lqr", horizon=150, iterations=20)
    >>> round(found.gain, 1), found.w.shape, found.growing
    (9.3, (150, 7), False)
    """
    network = read_network(network, rules, task)
    automatic = take_auto(rules)
    checked = read_rules("attack", rules, NOT_IN_ATTACKS, gamma=0, **task_row(task).flaws)
    leaks = None if a is None else check_leaks(network, a)
    find = settled_attack if automatic else find_attack
    seed = whole_number("seed", seed, 0)
    if one_of("objective", objective, ("gain", "score")) == "score":
        if automatic or energy is not None:
            raise ValueError(
                "the score's pushes are kept in a box, over a given horizon; leave out energy and 'auto'"
            )
        return find_score_attack(network, controller, checked, seed, leaks, iterations)
    found = find(network, controller, checked, seed, leaks, energy=energy, iterations=iterations)
    if found.growing:
        steps, overflows = found.horizon, found.longer_gain == math.inf
        longer = "the state overflows" if overflows else f"at least {found.longer_gain:.4g}"
        notify(
            f"the gain of {label(controller)} is still growing with the horizon: {found.gain:.4g} over "
            f"{steps} steps, and over {2 * steps} {longer}; "
            + horizon_advice(steps, needed_horizon(network, leaks), automatic=automatic)
        )
    return found


def horizon_advice(steps: int, needed: int, *, automatic: bool) -> str:
    """What to do about a gain that is still growing after so many steps."""
    need = f"the slowest leak needs a horizon of {needed}"
    if automatic:
        return f"{need}, but an automatic one ends here" if steps < needed else "the gain may never settle"
    advice = f"{need}: attack with that" if steps < needed else "attack with a longer horizon"
    return f"{advice}, or with the horizon 'auto'"


def settled_attack(
    network: Network, controller: PolicySource, rules: Rules, seed: int, a: Floats | None = None, **more: Any
) -> Attack:
    """`find_attack` over longer and longer horizons, until the gain settles or the limit is met."""
    needed, found, done = needed_horizon(network, a), None, 0
    for steps in automatic_horizons(needed, max(2, MAX_STEPS // (network.n_nodes + network.n_edges))):
        with part(done / (done + needed), (done + steps) / (done + steps + needed)):  # the end is not known
            try:
                longer = replace(rules, horizon=steps)
                found = find_attack(network, controller, longer, seed, a, **more)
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
    seed: int,
    a: Floats | None = None,
    energy: float | None = None,
    iterations: int | None = None,
) -> Attack:
    """The search behind `attack`, without the notice about a growing gain."""
    with one_blas_thread():
        target = make_target(network, controller, rules, a, energy)
        worst, longer = Campaign(target, _check_iterations(iterations), seed).run()
    w = math.sqrt(target.energy) * worst.signal
    return Attack(worst.gain, worst.a.copy(), w, target.energy, target.method, longer)


def find_score_attack(
    network: Network,
    controller: PolicySource,
    rules: Rules,
    seed: int,
    a: Floats | None = None,
    iterations: int | None = None,
    starts: int | None = None,
    known: Pushed | None = None,
) -> Attack:
    with one_blas_thread():
        target = make_target(network, controller, rules, a)
        found = search_ratio(target, seed, _check_iterations(iterations), starts, known)
        ratio, cost, a, w = worst_alone(target, found.best(4))
    energy = float(np.vdot(w, w))
    return Attack(math.sqrt(cost / energy), a, w, energy, target.method, score=1 / ratio)


def make_target(
    network: Network, controller: PolicySource, rules: Rules, a: Floats | None, energy: float | None = None
) -> Target:
    require_attackable(network, rules, whole_number("horizon", rules.horizon, 2))
    energy = _check_energy(energy, rules.power * network.n_nodes * rules.horizon)
    return Target(network, policy_source(controller), rules, energy, a).with_method()


def _check_iterations(given: int | None) -> int | None:
    return None if given is None else whole_number("iterations", given, 1)


def _check_energy(given: float | None, default: float) -> float:
    energy = default if given is None else finite_number("energy", given)
    if not LEAST_ENERGY <= energy <= MOST_ENERGY:
        name = "the energy, power × nodes × horizon," if given is None else "energy"
        raise ValueError(
            f"{name} is {energy:g}, which float32 observations cannot carry; "
            f"keep it between {LEAST_ENERGY:g} and {MOST_ENERGY:g}"
        )
    return energy


def require_attackable(network: Network, rules: Rules, horizon: int) -> None:
    if random := [name for name in RANDOM_FLAWS if name in rules.flaws()]:
        raise ValueError(
            f"the attack cannot take {' or '.join(random)}: a worst case must replay exactly, "
            f"and that flaw is random; give {' '.join(f'{name}=0' for name in random)} to attack the plant "
            "without it, or score the controller on average with compare"
        )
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
