"""What each node infers of its leak and its push, from its own measurements, and what it expects next.

A node keeps one Kalman filter for each pair of a candidate and a kind of push, and weighs the filters by how
well they have predicted. A filter's state is (x, w, v), with x⁺ = a·x + inflow + w, and (w, v) turning by the
kind's frequency at each step. Noise has no (w, v), and a constant push has the frequency 0.
"""

import math
from functools import partial

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.compiled import compiled
from dmac_gym.game.rules import Rules
from dmac_gym.networks import Network

MAX_VALUES = 500_000_000
KINDS = 16  # noise, a constant, and the sines
BAND = 0.5  # the sines' frequencies are the middles of equal parts of [0, BAND]
REVIVAL = 1e-7  # each step mixes in this share of the prior, so that a change is noticed
EXCEPTIONS = 0.01  # where one kind of push acts on the network, the share of nodes assumed to differ
NEGLIGIBLE = 1e-5  # a filter of less weight adds no push to a forecast
ROUNDING = 2.0**-24  # of a float32 observation
MARGIN = 1e-12  # keeps a covariance positive where rounding would not

# A belief is (K, N, candidates, 10, KINDS): each filter's weight, its mean, and its covariance.
WEIGHT, X, W, V, XX, XW, XV, WW, WV, VV = range(10)
# By kind: its prior weight, its rotation, the variance a step adds to x and to (w, v), and w's first one.
PRIOR, COS, SIN, X_NOISE, W_NOISE, W_START = range(6)


class FilterBank:
    """The filters of every node of a network, under these rules. The caller holds their belief."""

    def __init__(self, network: Network, rules: Rules) -> None:
        self.network, self.rules = network, rules
        self.shape = (*network.candidates.shape, VV + 1, KINDS)
        sines, power = KINDS - 2, max(rules.power, 1e-100)  # below that, a squared surprise could overflow
        self.frequencies = np.r_[0, 0, (np.arange(sines) + 0.5) * BAND / sines]
        self.kinds = kinds = np.zeros((W_START + 1, KINDS))
        kinds[PRIOR] = np.r_[1, 1, np.full(sines, 1 / sines)] / 3
        kinds[COS], kinds[SIN] = np.cos(self.frequencies), np.sin(self.frequencies)
        # A sine's w may wander enough to reach the frequencies between the filters'.
        kinds[X_NOISE] = power * np.r_[1, np.full(sines + 1, 1e-4)]
        kinds[W_NOISE] = power * np.r_[0, 1e-5, np.full(sines, (BAND / sines) ** 2)]
        kinds[W_START, 1:] = power
        self._nodes = network.candidates, network.n_candidates
        self._turns = np.zeros((2, KINDS, 0))

    def update(self, belief: Floats | None, y: Floats, inflow: Floats) -> Floats:
        """A new belief, from the levels `y` and the inflows that led to them, `(K, N)`. None is the prior."""
        if (held := len(y) * math.prod(self.shape)) > MAX_VALUES:
            raise ValueError(
                f"mpc's filters would hold {held:,} values, above the limit of {MAX_VALUES:,}; "
                "use fewer candidates per node, a smaller network or fewer copies"
            )
        fresh, y, inflow = belief is None, np.array(y, float, order="C"), np.array(inflow, float, order="C")
        belief = np.zeros((len(y), *self.shape)) if belief is None else belief.copy()
        variances = self.rules.initial_std**2, self.rules.sensor_noise**2
        _update(*self._nodes, self.rules.drift, self.kinds, *variances, y, inflow, fresh, belief)
        return belief

    def forecast(self, belief: Floats, steps: int) -> tuple[Floats, Floats]:
        """The mean `a`; and `w`, `(K, steps, N)`, which leads from rest to the mean levels with no flow."""
        if self._turns.shape[2] != steps:
            angles = np.outer(self.frequencies, np.arange(steps))
            self._turns = np.array([np.cos(angles), np.sin(angles)])
        a, w = np.empty(belief.shape[:2]), np.empty((len(belief), steps, self.network.n_nodes))
        _forecast(*self._nodes, self._turns, belief, a, w)
        return a, w


@compiled
def _update(
    candidates: Floats,
    counts: Ints,
    drift: float,
    kinds: Floats,
    spread: float,
    noise: float,
    y: Floats,
    inflow: Floats,
    fresh: bool,
    belief: Floats,
) -> None:
    surprise, pool = np.empty((candidates.shape[1], KINDS)), np.empty((VV + 1, KINDS))
    for k in range(len(y)):
        for i in range(y.shape[1]):
            node, level = belief[k, i, : counts[i]], y[k, i]
            error = noise + (ROUNDING * level) ** 2
            if not fresh:
                for c in range(len(node)):
                    _filter(node[c], kinds, candidates[i, c], inflow[k, i], level, error, surprise[c])
            if fresh or not _reweigh(node, kinds, surprise):
                _start(node, kinds, level, spread, error)
            elif drift > 0:
                _mix(node, drift, pool)


@compiled
def _start(node: Floats, kinds: Floats, y: float, spread: float, error: float) -> None:
    spread = max(spread, y * y - 25 * error)  # the first level may have been set by hand
    gain = spread / (spread + error) if spread > 0 else 0.0
    for f in node:
        for j in range(KINDS):
            f[W, j] = f[V, j] = f[XW, j] = f[XV, j] = f[WV, j] = 0.0
            f[WEIGHT, j], f[X, j], f[XX, j] = kinds[PRIOR, j] / len(node), gain * y, gain * error
            f[WW, j] = f[VV, j] = kinds[W_START, j]


@compiled
def _filter(
    f: Floats, kinds: Floats, a: float, inflow: float, y: float, error: float, surprise: Floats
) -> None:
    """Predict and correct. A likelihood's scale goes into the weight, and its exponent into `surprise`."""
    for j in range(KINDS):
        c, s = kinds[COS, j], kinds[SIN, j]
        ww, wv, vv = f[WW, j], f[WV, j], f[VV, j]
        with_w, with_v = a * f[XW, j] + ww, a * f[XV, j] + wv
        xx = max(a * (a * f[XX, j] + f[XW, j]) + with_w, 0.0) + kinds[X_NOISE, j]
        xw, xv = c * with_w + s * with_v, c * with_v - s * with_w
        turned = c * c * ww + 2 * c * s * wv + s * s * vv
        ww, wv, vv = turned, c * s * (vv - ww) + (c * c - s * s) * wv, ww + vv - turned
        miss, precision = y - (a * f[X, j] + inflow + f[W, j]), 1 / (xx + error)
        pull, kept, added = miss * precision, error * precision, kinds[W_NOISE, j] + MARGIN * (ww + vv)
        w, v = f[W, j], f[V, j]
        f[X, j], f[W, j], f[V, j] = y - kept * miss, c * w + s * v + xw * pull, c * v - s * w + xv * pull
        f[XX, j], f[XW, j], f[XV, j] = xx * kept, xw * kept, xv * kept
        f[WW, j] = ww - xw * xw * precision + added
        f[WV, j] = wv - xw * xv * precision
        f[VV, j] = vv - xv * xv * precision + added
        f[WEIGHT, j] *= math.sqrt(precision)
        surprise[j] = miss * pull / 2


@compiled
def _reweigh(node: Floats, kinds: Floats, surprise: Floats) -> bool:
    """Bayes' rule. False if the numbers have left their range."""
    least, total = np.inf, 0.0
    for c in range(len(node)):
        for j in range(KINDS):
            least = min(least, surprise[c, j])
    for c in range(len(node)):
        for j in range(KINDS):
            excess = surprise[c, j] - least
            node[c, WEIGHT, j] *= 0.0 if excess > 100 else math.exp(-excess)
            total += node[c, WEIGHT, j]
    own, given = (1 - REVIVAL) / total, REVIVAL / len(node)
    for c in range(len(node)):
        for j in range(KINDS):
            node[c, WEIGHT, j] = own * node[c, WEIGHT, j] + given * kinds[PRIOR, j]
    return 0 < total < np.inf


@compiled
def _mix(node: Floats, drift: float, pool: Floats) -> None:
    """`a` may be drawn anew, so each filter is mixed with those of its kind for all the candidates."""
    pool.fill(0.0)
    for c in range(len(node)):
        _merge(pool, 1.0, node[c], drift / len(node))
    for c in range(len(node)):
        _merge(node[c], 1 - drift, pool, 1.0)


@compiled
def _merge(f: Floats, kept: float, other: Floats, taken: float) -> None:
    """Give `f` the weight, the mean and the covariance of a mixture of it and `other`."""
    for j in range(KINDS):
        mine, its = kept * f[WEIGHT, j], taken * other[WEIGHT, j]
        f[WEIGHT, j] = total = mine + its
        p, q = (mine / total, its / total) if total > 0 else (1.0, 0.0)
        x, w, v = other[X, j] - f[X, j], other[W, j] - f[W, j], other[V, j] - f[V, j]
        apart = 0.0, 0.0, 0.0, 0.0, x * x, x * w, x * v, w * w, w * v, v * v
        for row in range(X, VV + 1):
            f[row, j] = p * f[row, j] + q * (other[row, j] + p * apart[row])


@compiled
def _agreement(counts: Ints, belief: Floats, factors: Floats) -> None:
    """Fill `factors`, `(N, 3)`: how the other nodes change each one's odds of noise, a constant or a sine.

    Four hypotheses are equally likely at first: one of the three pushes nearly all nodes, or none does.
    """
    odds = np.zeros(3)  # of those three against the fourth, at first as logarithms
    for i in range(len(belief)):
        noise = constant = sine = 0.0
        for c in range(counts[i]):
            noise, constant = noise + belief[i, c, WEIGHT, 0], constant + belief[i, c, WEIGHT, 1]
            for j in range(2, KINDS):
                sine += belief[i, c, WEIGHT, j]
        for group, share in enumerate((noise, constant, sine)):
            factors[i, group] = 3 * (1 - EXCEPTIONS) * share + EXCEPTIONS  # for now, this node's odds
            odds[group] += math.log(factors[i, group])
    best = max(0.0, odds[0], odds[1], odds[2])
    total = apart = math.exp(-best)
    for group in range(3):
        odds[group] = math.exp(odds[group] - best)
        total += odds[group]
    for i in range(len(belief)):
        own = apart
        for group in range(3):
            factors[i, group] = odds[group] / factors[i, group]
            own += EXCEPTIONS * factors[i, group]
        for group in range(3):
            factors[i, group] = (own + 3 * (1 - EXCEPTIONS) * factors[i, group]) / total


@partial(compiled, fused=True)
def _forecast(candidates: Floats, counts: Ints, turns: Floats, belief: Floats, a: Floats, w: Floats) -> None:
    """Each candidate's levels and pushes are multiplied by its weight, so that they add up to the mean."""
    steps, most = w.shape[1], candidates.shape[1]
    pushes, levels, factors = np.empty((most, steps)), np.empty(most), np.empty((len(counts), 3))
    for k in range(len(belief)):
        _agreement(counts, belief[k], factors)
        for i in range(len(counts)):
            kept = 0.0
            for c in range(counts[i]):
                levels[c] = 0.0
                for t in range(steps):
                    pushes[c, t] = 0.0
                for j in range(KINDS):
                    weight = belief[k, i, c, WEIGHT, j] * factors[i, min(j, 2)]
                    kept += weight * candidates[i, c]
                    levels[c] += weight * belief[k, i, c, X, j]
                    if weight > NEGLIGIBLE:
                        along, across = weight * belief[k, i, c, W, j], weight * belief[k, i, c, V, j]
                        for t in range(steps):
                            pushes[c, t] += along * turns[0, j, t] + across * turns[1, j, t]
            a[k, i], x = kept, 0.0
            for t in range(steps):
                before, x = x, 0.0
                for c in range(counts[i]):
                    levels[c] = candidates[i, c] * levels[c] + pushes[c, t]
                    x += levels[c]
                w[k, t, i] = x - kept * before
