"""The attack: a search for the disturbance, and the model, that a controller handles worst."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._arrays import Floats
from dmac_gym._blas import one_blas_thread
from dmac_gym._checks import finite_number, whole_number
from dmac_gym.analysis.impulse import worst_linear_signal
from dmac_gym.analysis.population import Population
from dmac_gym.analysis.rollouts import Tape, cost_gradient, roll_out
from dmac_gym.analysis.surrogate import Surrogate
from dmac_gym.game.game import Game
from dmac_gym.game.players import Player
from dmac_gym.game.rules import NOT_IN_SCORES, Rules, lists_rules, read_rules
from dmac_gym.game.sources import PolicySource
from dmac_gym.networks import Network, NetworkSource, load_network
from dmac_gym.networks.network import check_model

MAX_STEPS = 20_000_000  # (nodes + edges) × horizon: the search holds whole episodes
NOT_IN_ATTACKS = (*NOT_IN_SCORES, "gamma")
RANDOM_FLAWS = ("sensor_noise", "drift")
ROUND = 15  # iterations between selections
PROBED_MODELS = 4


@dataclass(frozen=True, eq=False)
class Attack:
    """The worst case found. Replaying `w` from rest on the model `a` gives `gain`."""

    gain: float  # √(Σ(|x|² + |u|²) / Σ|w|²): a lower bound on the controller's ℓ2 gain
    a: Floats  # (N,)
    w: Floats  # (horizon, N)
    energy: float  # Σ|w|²
    method: str  # "gradient" or "black box"


@lists_rules(NOT_IN_ATTACKS + RANDOM_FLAWS)
def attack(
    network: NetworkSource,
    controller: PolicySource,
    *,
    a: ArrayLike | None = None,
    energy: float | None = None,
    seed: int = 0,
    iterations: int | None = None,
    **rules: Any,
) -> Attack:
    """Search disturbance sequences, and true models unless `a` is given, for the largest gain from rest.

    Args:
        network: a `Network`, a networkx graph, a path or a spec.
        controller: a name, a path, or an object whose `predict` takes batches.
        a: the true model, one candidate per node.
        energy: Σ|w|², by default `power` per node and step. Only a nonlinear controller minds it.
        seed: of the search.
        iterations: the search's length. The default shrinks on large networks.
    """
    network = load_network(network)
    checked = read_rules("attack", rules, NOT_IN_ATTACKS, gamma=0)
    horizon = whole_number("horizon", checked.horizon, 2)
    if reason := flaw_refusal(checked) or size_refusal(network, horizon):
        raise ValueError(reason)
    model = None if a is None else check_model(network, a)
    node_steps = network.n_nodes * horizon
    energy = checked.power * node_steps if energy is None else finite_number("energy", energy)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    size = (
        int(np.clip(6000 / node_steps**0.7, 4, 128))
        if node_steps > 3100
        else int(min(128, 80_000 / node_steps))
    )
    if iterations is None:
        iterations = int(np.clip(2e8 / (size * node_steps), 2 * ROUND, 240))
    iterations = whole_number("iterations", iterations, 1)

    def seated(copies: int | None) -> Player:
        return Player(Game(network, copies, checked), "controller", controller)

    with one_blas_thread():
        player, population = seated(size), Population(network, model, size, horizon, rng)
        _search(player, population, math.sqrt(energy), iterations)
        finalists = list(_finalists(player, population, math.sqrt(energy / horizon)))
        alone, replays = seated(None), []
        for model, signal in finalists:
            w = signal * math.sqrt(energy)
            replays.append((_replay(alone, model, w), model, w))
    gain, model, w = max(replays, key=lambda replay: replay[0])
    return Attack(gain, model, w, energy, "gradient" if player.gives_gradients else "black box")


def flaw_refusal(rules: Rules) -> str | None:
    if random := [name for name in RANDOM_FLAWS if name in rules.flaws()]:
        return (
            f"the attack cannot take {' or '.join(random)}: a worst case must replay exactly, "
            "and that flaw is random; it takes delay and flow_limit"
        )
    return None


def size_refusal(network: Network, horizon: int) -> str | None:
    steps = (network.n_nodes + network.n_edges) * horizon
    if steps <= MAX_STEPS:
        return None
    return (
        f"the attack takes at most {MAX_STEPS:,} (nodes + edges) × steps, and this is {steps:,}; "
        "use a shorter horizon or a smaller network"
    )


def _search(player: Player, population: Population, amplitude: float, iterations: int) -> None:
    direction = _direction(player, population)
    for iteration in range(iterations):
        tape = roll_out(player, population.a, amplitude * population.w)
        population.record(tape.cost)
        left = iterations - 1 - iteration
        if not left:
            break
        pace = 0.02 + math.sin(math.pi / 2 * left / iterations) ** 2
        with np.errstate(all="ignore"):  # an unstable controller's gradient may overflow
            population.climb(direction(tape, iteration), pace)
        if left % ROUND == 0 and iteration >= 2 * ROUND - 1:
            population.select(pace)


def _finalists(player: Player, population: Population, amplitude: float) -> Iterator[tuple[Floats, Floats]]:
    """The best model and signal. For a black box, also the leaders' worst signals if it is linear."""
    ranking = np.argsort(-population.best_cost, kind="stable")
    yield population.a[ranking[0]].copy(), population.best_w[:, ranking[0]]
    if player.gives_gradients:
        return
    _, firsts = np.unique(population.a[ranking], axis=0, return_index=True)
    for member in ranking[np.sort(firsts)[:PROBED_MODELS]]:
        a = population.a[member].copy()
        yield a, worst_linear_signal(player, a, population.best_w[:, member], amplitude)


def _direction(player: Player, population: Population) -> Callable[[Tape, int], Floats]:
    """The cost's gradient by w where the controller has one, and otherwise a guess at it."""
    if player.gives_gradients:
        return lambda tape, _: cost_gradient(tape, player.pullback, population.width)
    surrogate = Surrogate(player.game.network, population.size)

    def by_surrogate(tape: Tape, iteration: int) -> Floats:
        if iteration % 3 == 0:
            surrogate.fit(tape)
        return cost_gradient(tape, surrogate.pullback)

    return by_surrogate


def _replay(player: Player, a: Floats, w: Floats) -> float:
    """The gain in one ordinary episode, where a policy's rounding may differ from that in a batch."""
    return math.sqrt(roll_out(player, a[None], w[:, None].copy()).cost[0] / (w * w).sum())
