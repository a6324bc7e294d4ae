"""What is attacked, and the cases that are tried on it."""

import heapq
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import notify
from dmac_gym.attack.rollouts import Tape, from_rest, roll_out
from dmac_gym.game.dynamics.kernels import ESTIMATE
from dmac_gym.game.game import Game
from dmac_gym.game.policy import NoGradient
from dmac_gym.game.rules import Rules
from dmac_gym.networks import Network
from dmac_gym.policies.players import Player, for_scoring
from dmac_gym.policies.sources import Source

BATCH_STEPS = 1_000_000  # node-steps that are scored at a time
STEP_NODES = 300  # a step's fixed cost is about that of so many nodes


@dataclass(frozen=True, eq=False)
class Case:
    a: Floats  # (N,)
    signal: Floats  # (T, N), of unit energy
    gain: float = 0.0  # 0 until it is played

    def shares(self) -> Floats:
        """`(N,)`: each node's share of the energy."""
        shares: Floats = np.einsum("tn,tn->n", self.signal, self.signal)
        return shares


def unit_case(a: Floats, w: Floats) -> Case:
    return Case(a, w / (np.linalg.norm(w) or 1))


@dataclass(frozen=True, eq=False)
class Target:
    network: Network
    controller: Source
    rules: Rules
    energy: float
    a: Floats | None  # None if the leaks are searched too
    gradients: bool = False  # whether the controller's own gradients are used; see `with_method`

    @property
    def node_steps(self) -> int:
        return self.network.n_nodes * self.rules.horizon

    @property
    def method(self) -> str:
        return "gradient" if self.gradients else "black box"

    def work(self, copies: int = 1) -> float:
        """About how long a batch of episodes takes, for the progress bar."""
        return self.rules.horizon * STEP_NODES + copies * self.node_steps

    def over(self, steps: int) -> "Target":
        """Another horizon, at the same energy per step."""
        energy = self.energy * (steps / self.rules.horizon)
        return replace(self, rules=replace(self.rules, horizon=steps), energy=energy)

    def doubled(self) -> "Target":
        return self.over(2 * self.rules.horizon)

    def player(self, copies: int | None) -> Player:
        return Player(Game(self.network, copies, self.rules), "controller", for_scoring(self.controller))

    def with_method(self) -> "Target":
        """With the controller's gradients, unless it has none, or a user's are NaN, 0 or plainly wrong."""
        # The shield's own gradients are right, but its kinks would fail the check.
        if self.controller.kind == "shielded":
            return replace(
                self, gradients=replace(self, controller=self.controller.value.bare).with_method().gradients
            )
        try:
            useful = self.player(1).policy.differentiable
            if useful and self.controller.is_users:
                # A small step finds a part that has no gradient, and a large one finds rounded outputs.
                useful = self._gradients_fit(0.01, within=0.2) and self._gradients_fit(0.3, within=0.6)
        except NoGradient as error:
            notify(f"{self.controller.name} is attacked as a black box, since its gradients failed: {error}")
            useful = False
        return replace(self, gradients=useful)

    def _gradients_fit(self, step: float, within: float) -> bool:
        """Whether the gradients predict the flows' response to a changed push, within this relative error."""
        rng, (nodes, edges) = np.random.default_rng(0), (self.network.n_nodes, self.network.n_edges)
        copies, steps = int(np.clip(10_000 // nodes, 1, 64)), min(self.rules.horizon, 6)
        size, a = (self.energy / self.node_steps) ** 0.5, np.tile(self.extreme_leaks()[0], (copies, 1))
        w, change = rng.normal(0, size, (steps, copies, nodes)), np.zeros((steps, copies, nodes))
        change[-2] = rng.normal(0, step * size, (copies, nodes))
        player, weights = self.player(copies), rng.standard_normal((copies, edges))
        higher, lower, tape = (roll_out(player, a, w + sign * change) for sign in (1, -1, 0))
        slopes = player.pullback(tape.observations[-1], weights, tape.states[-1], None)[0]
        moved = higher.observations[-1] - lower.observations[-1]
        smooth = ~moved[..., ESTIMATE].any(axis=1)  # no gradient can predict the jump of an estimate
        real = np.sum((higher.chosen[-1] - lower.chosen[-1]) * weights, axis=1)
        miss = np.sum(slopes * moved, axis=(1, 2)) - real
        return bool(
            np.isfinite(slopes).all()
            and np.linalg.norm(miss[smooth]) <= within * np.linalg.norm(real[smooth])
        )

    def extreme_leaks(self) -> list[Floats]:
        """Every node's highest candidate, and every node's lowest; or only the `a` that was given."""
        return [self.network.highest, self.network.lowest] if self.a is None else [self.a]

    def play(self, player: Player, a: Floats, signals: Floats) -> tuple[Tape, Floats]:
        """Episodes under `(T, K, N)` signals of unit energy, and their gains."""
        tape = roll_out(player, a, math.sqrt(self.energy) * signals)
        return tape, np.sqrt(tape.cost / self.energy)

    def gains(self, player: Player, a: Floats, signals: Iterable[Floats]) -> Floats:
        """The same gains without the tape, which is several times as quick on a large network."""
        pushes = (math.sqrt(self.energy) * signal for signal in signals)
        gains: Floats = np.sqrt(sum(step.outcome.cost for step in from_rest(player, a, pushes)) / self.energy)
        return gains

    def costs(self, a: Floats, w: Floats) -> Floats:
        """Of the episodes under these pushes, `(T, K, N)`."""
        steps = from_rest(self.player(len(a)), a, np.ascontiguousarray(w))
        return np.asarray(sum(step.outcome.cost for step in steps))

    def replayed(self, case: Case) -> Case:
        """With its gain in an ordinary episode, where a policy's rounding may differ from that in a batch."""
        return replace(case, gain=float(self.gains(self.player(None), case.a[None], case.signal[:, None])))

    def strongest(self, cases: Iterable[Case], count: int) -> list[Case]:
        """Play the cases, and keep the `count` with the highest gains, the highest first."""
        return heapq.nlargest(count, self._played(iter(cases)), key=lambda case: case.gain)

    def _played(self, cases: Iterator[Case]) -> Iterator[Case]:
        while batch := list(islice(cases, max(1, BATCH_STEPS // self.node_steps))):
            a, signals = np.stack([case.a for case in batch]), np.stack([case.signal for case in batch], 1)
            gains = self.gains(self.player(len(batch)), a, signals)
            yield from (Case(case.a, case.signal, gain) for case, gain in zip(batch, gains, strict=True))
