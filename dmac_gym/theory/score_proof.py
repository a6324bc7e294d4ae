"""Searches for the least ratio of cost to optimum that `excess.py` can prove of a law. See docs/proofs.md."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.threads import one_blas_thread
from dmac_gym.networks import Network
from dmac_gym.theory.excess import Accounts, Loop, Unbounded

MOST_ENTRIES = 50_000  # accounts × the state's size², which the work of each step is in proportion to
MOST_RATIO = 1e6
MOST_ROUNDS = 60  # of the search for c and σ


class NoProof(ValueError):
    """Its message says why no worst score is proved."""


@dataclass(frozen=True, eq=False)
class Proof:
    """From rest, the loop's cost is at most r times the optimum, for every r from `ratio` up."""

    loop: Loop
    choices: Floats  # (accounts, N): the diagonal of each account's A
    widths: Floats  # (N,): δ, the highest candidate less the lowest, at an open node; 0 at a split one
    leaks: Floats  # (N,): 1 − ā
    c: Floats  # (N,)
    sigma_share: float  # σ ÷ r
    ratio: float

    @property
    def accounts(self) -> Accounts:
        s, gamma = self.leaks * self.widths / self.c, self.c * self.widths / (4 * self.leaks)
        return Accounts(*np.broadcast_arrays(self.choices, s, gamma))

    def sigma(self, r: float) -> float:
        """The flow limit's multiplier that goes with r. It is 0 where there is no limit."""
        return self.sigma_share * r * self.loop.limited

    def failing_account(self, r: float, *, at_rest: bool = True) -> int | None:
        """None if r is proved. From any start, the least such r is slightly above `ratio`."""
        accounts, batch = self.accounts, 1 + MOST_ENTRIES // self.loop.size**2
        for first in range(0, len(self.choices), batch):
            try:
                with _arithmetic():
                    part = Accounts(*(each[first : first + batch] for each in accounts))
                    self.loop.check(part, r, self.sigma(r), at_rest)
            except Unbounded as failure:
                return first + failure.account
        return None


@lru_cache(maxsize=16)
def from_any_start(proof: Proof) -> float:
    """A ratio slightly above the proof's own, which also holds if the episode does not start at rest."""
    share = 1e-4
    while (
        proof.failing_account(ratio := _require_finite_ratio(proof.ratio * (1 + share)), at_rest=False)
        is not None
    ):
        share *= 2
    return ratio


def rounding_factor(ratio: float) -> float:
    """The most by which rounding the levels and the flows to float32 can raise this ratio."""
    return 1 + max(1e-6, 2**-22 * (1 + math.sqrt(ratio)))


def futures(proof: Proof, r: float) -> Floats:
    """`Loop.futures`, for an r that is at least `proof.ratio`."""
    if not r >= proof.ratio:
        raise NoProof(f"the least ratio that is proved is {proof.ratio:.6g}, so {r:.6g} is too low")
    with _arithmetic():
        return proof.loop.futures(proof.accounts, r, proof.sigma(r))


def prove(network: Network, loop: Loop, most_accounts: int) -> Proof:
    """The best proof that is found with so many accounts. With one, it holds for leaks that change."""
    widths, leaks = network.highest - network.lowest, 1 - network.highest
    rows = [[middle] for middle in network.highest - widths / 2]
    for node in _nodes_to_split(network, most_accounts):
        rows[node], widths[node] = np.unique(network.candidates[node])[::-1].tolist(), 0
    choices = np.array([*product(*rows)])
    # A few accounts decide the ratio. So search on those that have failed so far, and then try the others.
    hard, failing = [], 0
    while failing not in hard:
        hard.append(failing)
        proof = Proof(loop, choices[hard], widths, leaks, np.ones(len(leaks)), 0.96, 2.0)
        proof = replace(_bisected(_tuned(proof) if widths.any() or loop.limited else proof), choices=choices)
        if len(hard) == len(choices) or (account := proof.failing_account(proof.ratio)) is None:
            return replace(proof, ratio=proof.ratio * rounding_factor(proof.ratio))
        failing = account
    raise NoProof("rounding leaves the proof in doubt")


def _nodes_to_split(network: Network, most_accounts: int) -> list[int]:
    """Those whose leaks are the most in doubt. None if a node that is nearly as doubtful would stay open."""
    doubt = (network.highest - network.lowest) / (1 - network.highest)
    order = np.argsort(-doubt, kind="stable")
    counts = np.cumsum(np.log2([len(set(network.candidates[node])) for node in order]))
    fit = np.count_nonzero(counts <= math.log2(most_accounts) + 1e-9)
    return order[:fit].tolist() if doubt[order[fit:]].max(initial=0) <= doubt.max() / 2 else []


def _tuned(proof: Proof) -> Proof:
    """With a better c for each node, and a better σ. It lowers the ratio and moves them by turns.

    The worst episodes gain the least from an open node if their d² there equals their Γe², which c can bring
    about. Each change is kept only if the ratio still passes.
    """

    def tried(trial: Proof) -> tuple[Proof, Floats] | None:
        with suppress(Unbounded), _arithmetic():
            moved, allowed = trial.loop.spending(trial.accounts, trial.ratio, trial.sigma(trial.ratio))
            return trial, np.log((moved + 1e-300) / (allowed + 1e-300)).clip(-2, 2)
        return None

    while not (best := tried(proof)):  # too large a c or σ fails at every ratio, so start from below
        proof = replace(proof, c=proof.c / 2, sigma_share=proof.sigma_share**1.7, ratio=3 * proof.ratio)
        _require_finite_ratio(proof.ratio)
    stride, fall = 1.0, 0.3
    for _ in range(MOST_ROUNDS):
        proof, slope = best
        if proof.widths.any():
            moved = tried(replace(proof, c=proof.c * np.exp(stride * slope)))
            best, stride = moved or best, min(1.2 * stride, 1) if moved else stride / 3
        lower = replace(best[0], ratio=1 + (proof.ratio - 1) / (1 + fall))
        factors = (1, 1 + fall, 1 / (1 + fall)) if proof.loop.limited else (1,)
        trials = (tried(replace(lower, sigma_share=lower.sigma_share * factor)) for factor in factors)
        fallen = next(filter(None, trials), None)
        best, fall = fallen or best, fall * (1.3 if fallen else 0.5)
        if fall < 1e-3:
            break
    return best[0]


def _bisected(proof: Proof) -> Proof:
    """With the least ratio that passes. It keeps c and σ ÷ r, and so every higher ratio passes too."""
    low, high = 1.0, proof.ratio
    while proof.failing_account(high) is not None:
        low, high = high, _require_finite_ratio(2 * high)
    while high > low * (1 + (1e-3 if proof.widths.any() else 1e-5)):
        middle = (low + high) / 2
        low, high = (low, middle) if proof.failing_account(middle) is None else (middle, high)
    return replace(proof, ratio=high)


def _require_finite_ratio(ratio: float) -> float:
    if ratio > MOST_RATIO:
        raise NoProof(f"no ratio up to {MOST_RATIO:,.0f} passes, as happens if the law is unstable")
    return ratio


@contextmanager
def _arithmetic() -> Iterator[None]:
    """An unstable law overflows, which `excess.py` takes for a failure. It needs no warning."""
    with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
        yield
