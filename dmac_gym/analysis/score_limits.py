"""What is proved of the best worst score that a controller can have. docs/proofs.md has both proofs."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import minimize

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import notify, one_of
from dmac_gym._support.threads import one_blas_thread
from dmac_gym.controllers import Cautious, RobustHInfinity, RobustLQR, Zero
from dmac_gym.controllers.baselines import Baseline
from dmac_gym.controllers.fallback import fallback_proof, law_proof, require_provable, state_size
from dmac_gym.controllers.linear import Linear
from dmac_gym.game.rules import NOT_IN_SCORES, Rules, lists_rules, read_rules
from dmac_gym.game.tally import floor_of, push_limit
from dmac_gym.networks import Network, NetworkSource
from dmac_gym.policies.sources import Shielded, Source
from dmac_gym.shields.guard import proof_for
from dmac_gym.shields.policy import ShieldedPolicy
from dmac_gym.tasks.table import read_network, task_row
from dmac_gym.theory.excess import static_law
from dmac_gym.theory.hindsight import TOLERANCE
from dmac_gym.theory.running_optimum import optimum_and_gradient
from dmac_gym.theory.score_proof import NoProof, Proof

NOT_IN_BOUNDS = (*NOT_IN_SCORES, "gamma", "observation")
PROBED_NODES = 3
QUICK_STATE = 100  # up to this size, a linear law's proof takes a second or two
LINEAR_LAWS: dict[str, type[Baseline]] = {
    "zero": Zero,
    "robust": RobustHInfinity,
    "robust-lqr": RobustLQR,
    "cautious": Cautious,
}


@lists_rules(NOT_IN_BOUNDS)
def score_bounds(
    network: NetworkSource, *, task: str | None = None, controller: str | Linear | None = None, **rules: Any
) -> tuple[float | None, float]:
    """`(low, high)`: a linear law is proved to keep a worst score of `low`, and no controller passes `high`.

    Where there is no proof, `low` is None and a notice says why: sensor noise, a delay together with a flow
    limit, a state of over 300 numbers, or an unstable law. Unlike `high`, `low` is sure to cover a true `a`
    between a node's candidates only under `drift`.

    Args:
        network: a `Network`, or anything that `load_network` takes.
        task: such as "Delay-v1", for its flaws, and its candidates on a network that has none of its own.
        controller: the law that `low` is for: what `dmac_gym.linear` returns, or "zero", "robust",
            "robust-lqr" or "cautious". By default it is the fallback, which is `robust-lqr` with a prediction
            that makes up for any delay.

    >>> low, high = score_bounds("path:3", task="Mixed-v1", horizon=30)
    >>> 0.5 < low < high < 1
    True
    """
    loaded = read_network(network, rules, task)
    given = read_rules("score_bounds", rules, NOT_IN_BOUNDS, **task_row(task).flaws)
    with one_blas_thread():
        try:
            low = 1 / _proof(loaded, given, controller).ratio
        except NoProof as reason:
            notify(f"no worst score is proved: {reason}")
            low = None
        return low, score_ceiling(loaded, given)


def proved_score(source: Source, network: Network, rules: Rules) -> float | None:
    """The guard's promise, or a linear law's `low` if that is quick to find. None for any other source."""
    value = (source.value.source if isinstance(source.value, ShieldedPolicy) else source).value
    name = next((name for name, each in LINEAR_LAWS.items() if each is value), None)
    law, memory = (value, len(value.law.A)) if isinstance(value, Linear) else (name, 0)
    with suppress(ValueError), one_blas_thread():
        if isinstance(value, Shielded) and value.kind == "guarded":
            return proof_for(network, rules, value.level)[1]
        if law and state_size(network, rules, memory) <= QUICK_STATE:
            return 1 / _proof(network, rules, law).ratio
    return None


def _proof(network: Network, rules: Rules, controller: str | Linear | None) -> Proof:
    if controller is None:
        return fallback_proof(network, rules, exact=True)
    if isinstance(controller, Linear):
        return law_proof(network, rules, controller.on(network))
    if isinstance(controller, Shielded):
        raise ValueError("this is no linear law; a guard's proof is load_policy(it, env).promise")
    name = one_of("linear controller", controller, LINEAR_LAWS, "or give dmac_gym.linear(your law)")
    require_provable(network, rules)  # the gain is dense, so a large network must be refused first
    return law_proof(network, rules, static_law(LINEAR_LAWS[name](network).gain()))


def score_ceiling(network: Network, rules: Rules) -> float:
    """An upper bound on any worst score, from the pushes for which reacting a step late costs the most."""
    start, limit, floor = rules.horizon // 2, push_limit(rules), floor_of(network.n_nodes, rules)
    a, w = network.highest[None], np.zeros((rules.horizon, network.n_nodes))

    def loss(shares: Floats) -> tuple[float, Floats]:
        w[start:] = limit * shares.reshape(-1, network.n_nodes)
        (late, d_late), (best, d_best) = (
            optimum_and_gradient(network, a, w, wait + rules.delay, rules.limit) for wait in (start + 1, 0)
        )
        if late <= floor:
            return -late / floor + 1, -limit * d_late[start:].ravel() / floor
        slope = d_late / late - d_best * (best > floor) / best
        return -math.log(late / max(best * (1 + 2 * TOLERANCE), floor)), -limit * slope[start:].ravel()

    least = 0.0
    for node in np.argsort((1 - network.highest) / (network.degree + 1e-9), kind="stable")[:PROBED_NODES]:
        first = np.zeros_like(w[start:])
        first[:2, node] = 1
        options = {
            "method": "L-BFGS-B",
            "jac": True,
            "bounds": [(-1, 1)] * first.size,
            "options": {"maxiter": 200},
        }
        least = min(least, minimize(loss, first.ravel(), **options).fun)
    return math.exp(least)
