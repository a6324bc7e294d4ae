"""The fallback, and the proof of its worst score or of another linear law's. See docs/proofs.md."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym.controllers.lqr import RobustLQR
from dmac_gym.game.rules import Rules
from dmac_gym.networks import Network
from dmac_gym.theory.excess import Law, Loop, static_law
from dmac_gym.theory.running_optimum import MAX_NODES
from dmac_gym.theory.score_proof import MOST_ENTRIES, NoProof, Proof, prove

EXACT_ENTRIES = 6e7  # choices of the leaks × steps × the state's size², up to which `exact` tries them all


@lru_cache(maxsize=16)
def fallback_law(network: Network, delay: int) -> Law:
    """`robust-lqr`, on the levels that the highest candidates predict for when its flows will act."""
    K, a, B = RobustLQR(network).gain(), network.highest, network.input_matrix.toarray()
    by_transit = [K * a**later @ B for later in reversed(range(delay))]
    return static_law(K * a**delay, np.hstack(by_transit) if delay else None)


def fallback_flows(
    network: Network, rules: Rules, levels: Floats, in_transit: Floats, t: Ints | None
) -> Floats:
    """The fallback's flows `(K, E)`, before any limit clips them, for `(K, N)` levels.

    `in_transit` is `(K, delay, E)`, the next flow first. Given the times `t`, it sends no flow that would act
    too late to matter. Give None with a proof that is `endless`.
    """
    law = fallback_law(network, rules.delay)
    wanted: Floats = levels @ law.D.T
    if law.F is not None:
        wanted += in_transit.reshape(len(levels), -1) @ law.F.T
    if t is not None:
        wanted[t >= rules.horizon - rules.delay - 1] = 0
    return wanted


def fallback_proof(network: Network, rules: Rules, *, endless: bool = False, exact: bool = False) -> Proof:
    """Made once in a process. It raises `NoProof`, at once, where there is none.

    An `endless` proof holds for any horizon, and has one P for all steps.
    """
    require_provable(network, rules)
    # The proof is the same for every limit and every rate of drift, and reads no other rules than these.
    limit, drift = None if rules.flow_limit is None else 1.0, float(rules.drift > 0)
    rules = Rules(horizon=rules.horizon, delay=rules.delay, flow_limit=limit, drift=drift)
    accounts = _most_accounts(network, rules, 0, exact)
    return _fallback_proof(network, replace(rules, horizon=1) if endless else rules, endless, accounts)


@lru_cache(maxsize=16)
def _fallback_proof(network: Network, rules: Rules, endless: bool, accounts: int) -> Proof:
    # This counts the flow that acts in the last step, though it is not sent, and so proves `robust-lqr` too.
    loop = _loop(network, rules, fallback_law(network, rules.delay))
    return prove(network, replace(loop, horizon=None) if endless else loop, accounts)


def law_proof(network: Network, rules: Rules, law: Law) -> Proof:
    """Of any linear law. It raises `NoProof` where there is none."""
    require_provable(network, rules, len(law.A))
    return prove(network, _loop(network, rules, law), _most_accounts(network, rules, len(law.A), exact=True))


def require_provable(network: Network, rules: Rules, memory: int = 0) -> None:
    if rules.sensor_noise:
        raise NoProof("the sensors' errors have no bound")
    if rules.delay and rules.flow_limit is not None:
        raise NoProof("the proof covers a delay or a flow limit, but not both together")
    if (size := state_size(network, rules, memory)) > MAX_NODES:
        raise NoProof(
            f"the proof takes a state of up to {MAX_NODES} numbers, and this one has {size:,}: the nodes, "
            "delay × edges for the flows in transit, and any memory of the law"
        )


def _loop(network: Network, rules: Rules, law: Law) -> Loop:
    return Loop(network.input_matrix.toarray(), law, rules.horizon, rules.delay, rules.flow_limit is not None)


def state_size(network: Network, rules: Rules, memory: int) -> int:
    return network.n_nodes + rules.delay * network.n_edges + memory


def _most_accounts(network: Network, rules: Rules, memory: int, exact: bool) -> int:
    """Under drift no node may be split. On the flawless plant, `exact` spends longer to split them all."""
    entries, choices = state_size(network, rules, memory) ** 2, math.prod(network.n_candidates.tolist())
    usual = 1 if rules.drift else max(MOST_ENTRIES // entries, 1)
    all_fit = exact and not rules.flaws() and choices * rules.horizon * entries <= EXACT_ENTRIES
    return max(usual, choices) if all_fit else usual
