"""The guard: a filter that gives any flows a proved worst score. See docs/guard.md."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.checks import MAX_HORIZON, finite_number, notify
from dmac_gym.controllers.fallback import fallback_flows, fallback_law, fallback_proof
from dmac_gym.game.context import Known
from dmac_gym.game.rules import Rules
from dmac_gym.game.tally import floor_of
from dmac_gym.networks import Network
from dmac_gym.shields import accounts
from dmac_gym.shields.shield import Filter, Shielding
from dmac_gym.theory.score_proof import MOST_RATIO, NoProof, Proof, from_any_start, rounding_factor

USUAL_SHARE = 0.9  # the default promise, as a share of the fallback's own worst score
# A policy may spend an allowance from the start. It takes at most these shares of the promised ratio, and of
# the room between that and the least proved one, near which the guard gets very cautious.
SHARE_OF_RATIO, SHARE_OF_ROOM = 0.015, 0.2
MOST_STEPS = 200  # a longer episode gets the same matrices for every step


class GuardMemory(NamedTuple):
    books: Floats  # (K, accounts, N + 1): each account's ê and X, before any flow acts in this step
    t: Ints
    sent: Floats  # the flows that the guard gave


class Guard(Filter):
    """It is told a `Known`, and keeps its accounts on the flows that really acted, as that gives them."""

    name, reads_game = "guard", True

    def __init__(self, network: Network, promise: float | None, rules: Rules, float64: bool = False) -> None:
        self.network, self.rules = network, rules
        self._check_power(rules, float64)
        provable = replace(rules, sensor_noise=0, flow_limit=None if rules.delay else rules.flow_limit)
        proof, promise = proof_for(network, provable, promise)
        least = from_any_start(proof)
        ratio = min(1 / promise, MOST_RATIO)
        ratio /= rounding_factor(ratio)
        r = max(ratio - min(SHARE_OF_RATIO * ratio, SHARE_OF_ROOM * (ratio - least)), least)
        floor = floor_of(network.n_nodes, rules if rules.horizon < MAX_HORIZON else Rules(power=rules.power))
        self._terms, self._allowance = accounts.terms_of(proof, r), max(ratio - r, 0) * floor
        self._endless = proof.loop.horizon is None
        self.claims = {"promise": promise if provable == rules else None}
        self.needs_candidates = (proof.widths == 0) & (provable == rules)
        if provable.flow_limit != rules.flow_limit:
            notify(
                "the guard promises nothing with a delay and a flow limit: it acts as if there were no limit"
            )
        elif rules.sensor_noise:
            notify(
                f"the guard promises nothing of the true levels with sensor_noise = {rules.sensor_noise:g}: "
                f"its worst score of {promise:.3f} is for the measured ones"
            )

    def step(self, x: Floats, proposals: Floats, last: GuardMemory | None, told: Known) -> Shielding:
        _, flows, books, report = self._worked(x, proposals, last, told)
        if report[accounts.DISOBEYED].any():
            notify(
                "the guard missed a step, or its flows were not applied as given, so its promise may be void "
                "in this episode; call it once per step, and apply its flows as they are"
            )
        return Shielding(flows, GuardMemory(books, told.t, flows.copy()), report[:2])

    def pullback(
        self, x: Floats, proposals: Floats, last: Any, told: Known, d_flows: Floats, d_memory: Any
    ) -> tuple[Any, ...]:
        """The gradient by a memory is a pair: that by its accounts, and that by the flows that act next."""
        given, flows, books, report = self._worked(x, proposals, last, told)
        G, Q, a, gamma, into_state, r, sigma = self._terms
        (copies, nodes), edges, limit = x.shape, flows.shape[1], self.rules.limit
        d_books, d_due = (d_memory[0].copy(), d_memory[1]) if d_memory else (0 * books, 0.0)
        d_centre, d_excess, B = d_books[..., :-1], d_books[..., -1:], into_state[:edges, :nodes].T
        row, alpha, on = (
            given.t.clip(max=len(G) - 1),
            report[accounts.ALPHA, :, None],
            given.continues[:, None],
        )
        safe, binding = given.wanted.clip(-limit, limit), report[accounts.BINDING].astype(int)
        change = proposals.clip(-limit, limit) - safe

        # An α strictly between 0 and 1 is a root of one account's debt, so it moves to keep that debt at 0.
        z = (queue := np.hstack([given.in_transit, safe + alpha * change])) @ into_state
        z[:, :nodes] += books[range(copies), binding, :-1]
        priced = (Q[row, binding] @ z[..., None])[..., 0]
        by_queue = 2 * (queue + priced @ into_state.T)
        d_alpha, slope = (np.sum(each * change, 1, keepdims=True) for each in (d_flows, by_queue[:, -edges:]))
        d_debt = np.divide(-d_alpha, slope, out=0 * slope, where=(alpha > 0) & (alpha < 1) & (slope > 0))
        d_books[range(copies), binding] += d_debt * np.c_[2 * priced[:, :nodes], np.ones(copies)]
        d_transit, d_u = np.hsplit(d_debt * by_queue, [given.in_transit.shape[1]])
        d_u, d_rise = d_u + d_flows, d_excess.sum(axis=1)

        # Back through the fallback's flows, and the term that a flow limit adds.
        normal = sigma * (safe - given.wanted)
        d_normal = 2 * d_rise * (normal / r - safe) - d_centre.sum(axis=1) @ B / r
        d_wanted = np.where(safe == given.wanted, (1 - alpha) * d_u, -sigma * d_normal)
        d_wanted *= self._endless | (given.t + self.rules.delay + 1 < self.rules.horizon)[:, None]
        law = fallback_law(self.network, self.rules.delay)

        # Back through the accounts.
        e = on[..., None] * (given.last[..., :-1] + (given.acted @ B.T)[:, None])
        p = given.x[:, None] - (1 - gamma) * e
        d_p = np.einsum("kaij,kaj->kai", G[row], a * d_centre + 2 * r * d_excess * p) + r * d_excess * e
        d_e = a * d_centre + r * d_excess * (given.x[:, None] + p) - (1 - gamma) * d_p
        d_x = d_wanted @ law.D + np.sum(d_p + r * d_excess * e, axis=1) + 2 * (1 - r) * d_rise * given.x
        d_last = on[..., None] * np.concatenate([d_e, d_excess], axis=2)
        d_acted = on * (2 * d_rise * given.acted + d_e.sum(axis=1) @ B)
        d_sent = d_acted if law.F is None else d_transit + d_wanted @ law.F
        d_sent[:, :edges] += d_due
        d_proposals = alpha * d_u * (np.abs(proposals) < limit)
        return d_x, d_proposals, (d_last, d_acted * (law.F is not None)), d_sent.reshape(copies, -1, edges)

    def fits(self, memory: Any, copies: int) -> bool:
        return isinstance(memory, GuardMemory) and self._shapes(copies) == (memory[0].shape, memory[2].shape)

    def _shapes(self, copies: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return (copies, len(self._terms.a), self.network.n_nodes + 1), (copies, self.network.n_edges)

    def _worked(
        self, x: Floats, proposals: Floats, last: GuardMemory | None, known: Known
    ) -> tuple[accounts.Inputs, Floats, Floats, Floats]:
        """The kernel's inputs, and the flows, the accounts and the report that it makes of them."""
        t, in_transit, set_out, acted = known
        x, flows, books = np.array(x, float), np.empty_like(proposals), np.empty(self._shapes(len(x))[0])
        last, report = last or GuardMemory(np.zeros_like(books), t, flows), np.empty((5, len(x)))
        wanted = fallback_flows(self.network, self.rules, x, in_transit, None if self._endless else t)
        past = t == last.t + 1, last.books, last.sent, set_out, acted
        given = accounts.Inputs(t, *past, x, in_transit.reshape(len(x), -1), wanted, proposals)
        accounts.step(self._terms, self.rules.limit, self._allowance, given, flows, books, report)
        return given, flows, books, report


def proof_for(network: Network, rules: Rules, promise: float | None) -> tuple[Proof, float]:
    """The fallback's proof on which a guard rests, and its promise, which by default is the usual one."""
    endless = rules.horizon > MOST_STEPS
    try:
        proof = fallback_proof(network, rules, endless=endless)
        least = from_any_start(proof)
    except NoProof as reason:
        raise NoProof(f"the guard cannot be made: {reason}") from None
    most = 1 / (least * rounding_factor(least))
    if promise is None:
        low = 1 / fallback_proof(network, rules, endless=endless, exact=not endless).ratio
        return proof, min(USUAL_SHARE * low, most)
    if promise > most:
        raise NoProof(
            f"the guard cannot promise a worst score of {promise:g}: the most that is proved for this "
            f"network and these rules is {math.floor(1e4 * most) / 1e4:g}; give that, a lower one, or None"
        )
    return proof, promise


def check_promise(promise: object) -> float | None:
    return None if promise is None else finite_number("the guard's promise", promise, most=1)
