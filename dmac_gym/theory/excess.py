"""The most by which a linear law's cost can exceed r times the optimum. docs/proofs.md derives all of it.

The state z holds e, the law's levels less those under the best flows; then the flows in transit, the next one
first; then the law's memory. The most excess that can still come is zᵀPz, with one P for each account.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.memory import require_memory

SLACK = 1e-10  # each diagonal is raised by this share, so that float64's rounding errs on the safe side
FOREVER = 2**40  # steps, after which P has settled if it ever will


class Law(NamedTuple):
    """flows = C·memory + D·levels + F·(the flows in transit), and the next memory is A·memory + B·levels."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    F: Floats | None = None


def static_law(D: Floats, F: Floats | None = None) -> Law:
    """A law without memory."""
    return Law(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D, F)


class Accounts(NamedTuple):
    """The diagonals of A, s and Γ, `(accounts, N)` each. One account is sure to bound the true excess."""

    a: Floats
    s: Floats
    gamma: Floats


class Unbounded(Exception):
    """The excess has no bound in this account, so r is not proved."""

    def __init__(self, account: int = 0) -> None:
        self.account = account


class _Span(NamedTuple):
    """Some steps in a row. With P after them, the P before them is H + AᵀP(I − GP)⁻¹A."""

    A: Floats
    G: Floats
    H: Floats


@dataclass(frozen=True, eq=False)
class Loop:
    """A law on a plant. Its methods take the ratio r, and the flow limit's multiplier σ."""

    B: Floats  # the plant's, dense
    law: Law
    horizon: int | None  # None if the episode has no end
    delay: int
    limited: bool  # whether the flows are clipped, which is proved only where there is no delay

    @property
    def size(self) -> int:
        return len(self.B) + self.delay * len(self.B.T) + len(self.law.A)

    def check(self, accounts: Accounts, r: float, sigma: float, at_rest: bool = True) -> None:
        """Raise `Unbounded` unless r is proved. The work grows only as the logarithm of the horizon."""
        if self.horizon is None:
            self.futures(accounts, r, sigma)
            return
        P: Floats = np.zeros((self.size, self.size))
        for step, times in self._phases(self.horizon, accounts, r, sigma, at_rest):
            P = _repeated(step, len(times), P)

    def futures(self, accounts: Accounts, r: float, sigma: float) -> Floats:
        """`(horizon, accounts, size, size)`: the P after each step. With no horizon, one P for all steps."""
        if self.horizon is None:
            return _settled(self._step(accounts, r, sigma))[None]
        shape = (self.horizon, len(accounts.a), self.size, self.size)
        require_memory(8 * int(np.prod(shape)), "a proof's matrices for every step", "use a shorter horizon")
        futures, P = np.empty(shape), np.zeros(shape[1:])
        for step, times in self._phases(self.horizon, accounts, r, sigma, at_rest=True):
            for t in reversed(times):
                futures[t], P = P, _before(step, P)[0]
        return futures

    def spending(self, accounts: Accounts, r: float, sigma: float) -> tuple[Floats, Floats]:
        """Roughly, each node's sums of d² and of Γe² in the worst episodes. It only guides the search for c.

        It takes all steps to be alike, and raises `Unbounded` if r is not proved for those.
        """
        step, doublings = self._step(accounts, r, sigma), ((self.horizon or 2**16) - 1).bit_length()
        P = _repeated(step, 2**doublings, np.zeros_like(step.H))
        _, closed, root, solved = _before(step, P)
        spread = root @ solved  # it grows into the covariance of z, whose largest part is the worst episodes'
        for _ in range(doublings):
            spread, closed = spread + closed @ spread @ _transposed(closed), closed @ closed
        moved, state = (_diagonals(each)[:, : len(self.B)] for each in (P @ spread @ P + P, spread))
        return (accounts.s * moved).sum(axis=0) / r**2, (accounts.gamma * state).sum(axis=0)

    def _phases(
        self, horizon: int, accounts: Accounts, r: float, sigma: float, at_rest: bool
    ) -> Iterator[tuple[_Span, range]]:
        """Each kind of step and the times at which it is taken, from the last to the first."""
        too_late = horizon - self.delay  # a flow that is chosen from then on never acts, and costs nothing
        cuts = np.unique(np.clip([0, at_rest, self.delay, too_late, horizon], 0, horizon)).tolist()
        for end, t in pairwise(reversed(cuts)):
            kind = {"pushed": t > 0 or not at_rest, "flows_act": t >= self.delay, "sends": t < too_late}
            yield self._step(accounts, r, sigma, **kind), range(t, end)

    @cached_property
    def _forms(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """In (z, x): the forms |x|², |x − e|² and |u|², and the next z without and with the law's flows u."""
        (nodes, edges), law = self.B.shape, self.law
        e, transit, memory, x = np.split(
            np.eye(self.size + nodes), [nodes, self.size - len(law.A), self.size]
        )
        u = law.C @ memory + law.D @ x + (0 if law.F is None else law.F @ transit)
        idle, sending = (
            np.vstack([self.B @ queue[:edges], queue[edges:], law.A @ memory + law.B @ x])
            for queue in (np.vstack([transit, 0 * u]), np.vstack([transit, u]))
        )
        return x.T @ x, (x - e).T @ (x - e), u.T @ u, idle, sending

    @cached_property
    def _coupling(self) -> Floats:
        return self.B @ self.B.T

    def _step(
        self,
        accounts: Accounts,
        r: float,
        sigma: float,
        pushed: bool = True,
        flows_act: bool = True,
        sends: bool = True,
    ) -> _Span:
        levels, best_levels, flows, idle, sending = self._forms
        nodes, n, weight, kappa = len(self.B), self.size, float(sends), r
        moves = (sending if sends else idle).copy()
        if self.limited:  # the adversary's best clipped flows have a closed form, which changes three factors
            if (kappa := r - (r - sigma) ** 2 / (r - 1)) <= 0:
                raise Unbounded
            weight, moves[:nodes] = weight * sigma**2 / kappa, moves[:nodes] * sigma / kappa
        form = levels + weight * flows - r * best_levels
        A, G, H = moves[:, :n], np.zeros((n, n)), form[:n, :n]
        if pushed:  # the adversary chooses the levels x
            _factor(room := -_raised(form[n:, n:]))
            by_z, by_next = np.hsplit(np.linalg.solve(room, np.hstack([form[n:, :n], moves[:, n:].T])), 2)
            A, G, H = A + moves[:, n:] @ by_z, moves[:, n:] @ by_next, H + form[:n, n:] @ by_z
        G[:nodes, :nodes] += flows_act * self._coupling / kappa
        span = _Span(*(np.tile(matrix, (len(accounts.a), 1, 1)) for matrix in (A, G, H)))
        for matrices, own in zip(span, (accounts.a, accounts.s / r, r * accounts.gamma), strict=True):
            _diagonals(matrices)[:, :nodes] += own
        return span


def _before(span: _Span, P: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The P before a span. Also (I − GP)⁻¹A and two factors of (I − GP)⁻¹G, which describe the worst play."""
    reached = np.flatnonzero(_diagonals(span.G).any(axis=0))  # under a delay, one step reaches few entries
    root = np.zeros((*span.G.shape[:2], len(reached)))
    root[:, reached] = _factor(_raised(span.G[:, reached[:, None], reached]))
    _factor(room := np.eye(len(reached)) - _transposed(root) @ P @ root)
    solved, priced = np.linalg.solve(room, _transposed(root)), P @ span.A
    closed = span.A + root @ (solved @ priced)
    return _raised(span.H + _transposed(priced) @ closed), closed, root, solved


def _repeated(span: _Span, times: int, P: Floats) -> Floats:
    """The P before `times` such spans. It doubles the span, as one takes a power by repeated squaring."""
    while times:
        if times % 2:
            P = _before(span, P)[0]
        if times := times // 2:
            H, closed, root, solved = _before(span, span.H)
            span = _Span(span.A @ closed, span.G + (span.A @ root) @ (solved @ _transposed(span.A)), H)
        if np.abs(span.A).max() < SLACK**2:  # the span's end no longer matters to its start
            times = min(times, 2)
    return P


def _settled(step: _Span) -> Floats:
    """A P that a step back does not raise, and which therefore holds at every step of any episode."""
    # The recursion nears its limit from below, so each step gets a little more excess to take it past.
    dearer, zero = step._replace(H=step.H.copy()), np.zeros_like(step.H)
    _diagonals(dearer.H)[:] += 100 * SLACK * (_diagonals(_repeated(step, FOREVER, zero)) + SLACK)
    P = _repeated(dearer, FOREVER, zero)
    _factor(P - _before(step, P)[0])
    return P


def _factor(matrices: Floats) -> Floats:
    """The Cholesky factors. They exist only if the matrices are positive definite, which is the proof."""
    if not (finite := np.isfinite(matrices).all(axis=(-2, -1))).all():
        raise Unbounded(int(finite.argmin()))
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise Unbounded(int(np.linalg.eigvalsh(matrices)[..., 0].argmin())) from None


def _raised(matrices: Floats) -> Floats:
    """Made symmetric, and with the slack."""
    raised = (matrices + _transposed(matrices)) / 2
    _diagonals(raised)[:] += SLACK * (np.abs(_diagonals(raised)) + SLACK)
    return raised


def _diagonals(matrices: Floats) -> Floats:
    """A view that can be written to."""
    view: Floats = np.einsum("...ii->...i", matrices)
    return view


def _transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)
