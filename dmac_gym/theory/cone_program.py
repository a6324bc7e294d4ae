"""Has the solver Clarabel find the best `Witness` of dissipation.py, and says when that is too much work."""

import heapq
import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array, vstack

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import import_extra
from dmac_gym._support.progress import report
from dmac_gym.networks import Network
from dmac_gym.theory.cases import count_blocks
from dmac_gym.theory.dissipation import Blocks, Inequality, Witness, scale

MAX_BLOCKS = 200_000
MAX_WORK = 400_000_000
_DIGITS = 12  # a solve shrinks the solver's barrier parameter by at most about this many powers of ten


class Answer(NamedTuple):
    status: str
    witness: Witness[Floats]
    ceiling: float  # by the dual program, no κ is higher
    done: float = 0.0  # the progress that was last reported


class Tuning(NamedTuple):
    """Choices that change the conditioning, not the optimum."""

    power: float  # P lies between 1 and g², and is measured in units of this power of g
    regularization: float


# Tried in this order. Large hubs need little regularization, and nearly infeasible programs need more.
TUNINGS = (Tuning(1.25, 1e-12), Tuning(1.0, 1e-8), Tuning(1.5, 1e-10), Tuning(0.5, 1e-8))


def solve(inequality: Inequality, tuning: Tuning = TUNINGS[0], done: float = 0.0) -> Answer:
    """Maximise κ. Progress is reported from `done` on, so that a second attempt keeps the bar moving."""
    clarabel = import_extra("clarabel", "certify")
    unit = inequality.g**tuning.power
    z, signs, blocks = _constraints(inequality, unit)

    # [[p, q], [q, r]] ⪰ 0 is the second-order cone p + r ≥ |(p − r, 2q)|, which the solver is faster on.
    p, q, r = (vstack(entries) for entries in zip(*blocks, strict=True))
    n_blocks = p.shape[0]
    by_block = np.arange(3 * n_blocks).reshape(3, -1).T.ravel()
    rows = vstack([signs, vstack([p + r, p - r, 2 * q], format="csr")[by_block]], format="csc") / unit
    cones = [clarabel.NonnegativeConeT(signs.shape[0]), *[clarabel.SecondOrderConeT(3)] * n_blocks]

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1  # so that every run gives the same result
    settings.equilibrate_enable = False  # it undoes the scaling in _constraints, and loses accuracy
    settings.static_regularization_constant = tuning.regularization
    linear, constant = rows[:, 1:], rows[:, [0]].toarray().ravel()
    no_quadratic = csc_array((linear.shape[1],) * 2)
    objective = -z.kappa.toarray()[0, 1:]
    solver = clarabel.DefaultSolver(no_quadratic, objective, -linear, constant, cones, settings)
    solution, done = _run(solver, done)
    point = np.array([1, *solution.x])
    witness = Witness(*(forms @ point for forms in z))
    return Answer(str(solution.status), witness, -solution.obj_val_dual, done)


def _run(solver: Any, start: float) -> tuple[Any, float]:
    """Solve, and report progress by how far the barrier parameter has shrunk towards 0."""
    raised: list[BaseException] = []
    done = start

    def must_stop(info: Any) -> bool:
        nonlocal done
        digits = -math.log10(info.mu) if 0 < info.mu < 1 else 0.0
        done = max(done, start + (1 - start) * min(digits / _DIGITS, 0.95))
        try:
            report(done)
        except BaseException as error:  # the solver would print it and carry on
            raised.append(error)
        return bool(raised)

    solver.set_termination_callback(must_stop)
    solution = solver.solve()
    if raised:
        raise raised[0]
    return solution, done


def _constraints(inequality: Inequality, unit: float) -> tuple[Witness[csr_array], csr_array, list[Blocks]]:
    """The witness, the rows that must be ≥ 0 and the blocks that must be ⪰ 0.

    Each quantity is a sparse row, which gives its value when it multiplies the vector (1, *unknowns).
    """
    g, omega, tail = inequality.g, inequality.omega, inequality.tail
    starts = np.cumsum([0, 1, 1, *[inequality.n_storages] * 2, *[inequality.n_nodes] * 3, *[len(omega)] * 3])
    identity = eye_array(starts[-1], format="csr")
    one, kappa, *rest = (identity[start:stop] for start, stop in pairwise(starts))
    P, rise, q11, q12, q22, m, sigma, t = (unit * forms for forms in rest)  # rise is R − P
    ones = one[np.zeros(inequality.n_storages, dtype=int)]

    # ω spans orders of magnitude around a hub, so an arc's unknowns and blocks are scaled by its own ω.
    mean_omega = np.sqrt(omega.reshape(2, -1).prod(axis=0))
    total_omega = inequality.total(tail, omega)[tail]
    z = Witness(kappa, P, q11, q12, q22, scale(np.tile(mean_omega, 2), m), scale(omega * total_omega, sigma))
    first, off, last = (scale(1 / mean_omega, entries) for entries in inequality.pair_blocks(z))
    blocks = [
        (rise, P * (np.sqrt(unit) / g), unit * (ones - P / g**2)),  # R ≥ P / (1 − P/g²)
        inequality.case_blocks(z, P + rise, one),
        (first, off, last),
        (sigma, q22[tail], t),  # with mean_t ≤ q22, this is q22 Σ ω²/σ ≤ 1
    ]
    mean_t = inequality.total(tail, scale(omega / total_omega, t))
    signs = vstack([P, -inequality.balance(z), q22 - mean_t])
    return z, signs, blocks


def size_refusal(network: Network, *, mixtures: bool = False) -> str | None:
    """Why the program for `network` is too large to solve, or None if it is not."""
    blocks = count_blocks(network, mixtures=mixtures) + 3 * network.n_edges
    if blocks > MAX_BLOCKS:
        return (
            f"the network is too large to certify: its nodes, candidates and edges make {blocks:,} blocks, "
            f"above the limit of {MAX_BLOCKS:,}"
        )
    if _elimination_work(network, MAX_WORK) > MAX_WORK:
        return (
            f"the network is too densely linked to certify: eliminating its {network.n_nodes:,} nodes "
            f"takes more than the limit of {MAX_WORK:,} operations"
        )
    return None


def _elimination_work(network: Network, enough: float) -> float:
    """An estimate of the operations in one of the solver's factorisations.

    It eliminates the nodes, least degree first, and sums degree². It stops once sure to exceed `enough`.
    """
    neighbours: dict[int, set[int]] = {node: set() for node in range(network.n_nodes)}
    for s, t in network.edges.tolist():
        neighbours[s].add(t)
        neighbours[t].add(s)
    queue = sorted((len(others), node) for node, others in neighbours.items())
    work = 0
    while queue:
        degree, node = heapq.heappop(queue)
        if node not in neighbours or degree != len(neighbours[node]):
            continue
        if work + degree**3 / 3 > enough or 8 * degree > len(neighbours):
            break
        work += degree**2
        others = neighbours.pop(node)
        for other in others:
            neighbours[other] |= others
            neighbours[other] -= {node, other}
            heapq.heappush(queue, (len(neighbours[other]), other))
    # The nodes that are left would soon all be neighbours, so they count as a dense matrix.
    return work + len(neighbours) ** 3 / 3
