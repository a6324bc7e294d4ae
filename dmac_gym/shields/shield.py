"""What every filter offers, and the two that give any flows the gain of `robust`. See docs/shield.md."""

from abc import ABC, abstractmethod
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.checks import finite_number, notify
from dmac_gym.game.rules import Rules, flaws_text
from dmac_gym.networks import Network
from dmac_gym.shields import local_budget as budgets
from dmac_gym.shields import pooled_budget
from dmac_gym.theory.operators import ends_of
from dmac_gym.theory.value import robust_certificate

_POLE = 1e-6  # a node whose P is within this share of γ² plays only `robust`'s flows
_MOST_GAMMA = 1e30
# Below these powers something would underflow: the squared levels in a float32 observation, or in float64 the
# local shield's squares and the other filters' fourth powers. No power that `Rules` takes is too high.
_LEAST_OBSERVED, _LEAST_SQUARED, _LEAST_FOURTH = 1e-38, 1e-300, 1e-150


class Shielding(NamedTuple):
    """One step of a batch."""

    flows: Floats  # (K, E)
    memory: Any  # for the next step
    report: Floats  # (2, K): the share of edges whose flow is not the proposed one, and |flows − proposals|


class Filter(ABC):
    """For one network and its rules. It keeps nothing: each step is handed the memory of the last."""

    name: str  # in messages, and in the keys of `info`
    network: Network
    rules: Rules
    claims: dict[str, float | None]  # what it promises, by the name of the attribute that tells a user
    needs_candidates: Mask  # the nodes at which its proof needs the true `a` to be a candidate
    reads_game = False  # whether a step is told a `Known`, or else only which copies continue their episode
    _least_power = _LEAST_FOURTH

    @abstractmethod
    def __init__(self, network: Network, level: float | None, rules: Rules, float64: bool = False) -> None:
        """It warns of flaws that its proof does not cover. Set `float64` if the levels are not float32."""

    @abstractmethod
    def step(self, x: Floats, proposals: Floats, last: Any, told: Any) -> Shielding:
        """Filter `(K, E)` proposals, as `budgets.admit` leaves them, at the levels `x`."""

    @abstractmethod
    def pullback(
        self, x: Floats, proposals: Floats, last: Any, told: Any, d_flows: Floats, d_memory: Any
    ) -> tuple[Any, ...]:
        """The gradients by `x`, `proposals` and `last`; and if it reads the game, one for `add_d_sent`."""

    @abstractmethod
    def fits(self, memory: Any, copies: int) -> bool:
        """Whether `memory` may be handed to the kernels, which check no bounds."""

    def _check_power(self, rules: Rules, float64: bool) -> None:
        if rules.power < (least := self._least_power if float64 else _LEAST_OBSERVED):
            raise ValueError(
                f"power is {rules.power:g}, at which the {self.name}'s accounts would round to 0 in "
                f"{'float64' if float64 else 'float32'}; give at least {least:g}"
            )


class Shield(Filter):
    """A copy that continues has its budgets in the memory. The others start at 0, which is always safe."""

    name = "shield"
    _kernels: ModuleType
    _may_cover_drift: bool

    def __init__(self, network: Network, gamma: float | None, rules: Rules, float64: bool = False) -> None:
        certificate = robust_certificate(network)
        self.network, self.rules, self.needs_candidates = network, rules, np.ones(network.n_nodes, bool)
        self.gamma = certificate.gamma if gamma is None else check_gamma(gamma)
        if self.gamma < certificate.gamma:
            raise ValueError(
                f"the shield cannot promise gamma = {self.gamma!r}: the least that is proved for this "
                f"network is {certificate.gamma!r}; give None for that, or a higher one"
            )
        theta, square, multiplier = 1 / (1 - network.highest), self.gamma**2, certificate.multiplier
        P = (1 + multiplier) / 2 * theta
        clear = np.abs(square - P) >= _POLE * square
        R = np.divide(P * square, square - P, out=np.zeros_like(P), where=clear)
        lag, candidates = (1 - multiplier) / (1 + multiplier), network.candidates.T.copy()
        self._terms = budgets.Terms(
            ends=ends_of(network),
            b=network.b,
            gamma=self.gamma,
            multiplier=multiplier,
            lag=lag,
            candidates=candidates,
            stored=0.5 + P * (1 + lag * candidates) - multiplier / 2 * theta**2 / square,
            theta=theta,
            P=P,
            R=R,
            C=np.maximum(2 * R + R * R / square, 0),
            most=clear.astype(float),
        )
        self._memory_shape = (self._kernels.BUDGETS + len(candidates), network.n_nodes)
        self.claims, flaws = {"gamma": self.gamma}, rules.flaws()
        self._check_power(rules, float64)
        if flaws and not (self._may_cover_drift and multiplier == 1 and set(flaws) == {"drift"}):
            plant = "the flawless plant"
            if "drift" in flaws:
                plant += ", and covers drift only with pooled=True, on a network whose certificate has λ = 1"
            notify(f"the shield promises nothing with {flaws_text(flaws)}: its proof is for {plant}")

    def step(self, x: Floats, proposals: Floats, last: Floats | None, told: Mask) -> Shielding:
        arrays = self._arrays(x, proposals, last, told)
        flows, report = np.empty_like(proposals), np.empty((2, len(x)))
        self._kernels.step(self._terms, arrays, flows, report)
        return Shielding(flows, arrays[-1], report)

    def pullback(
        self, x: Floats, proposals: Floats, last: Any, told: Mask, d_flows: Floats, d_memory: Any
    ) -> tuple[Floats, Floats, Floats]:
        arrays, d_last = self._arrays(x, proposals, last, told), np.zeros((len(x), *self._memory_shape))
        d_flows = np.array(d_flows, np.float64, order="C").reshape(proposals.shape)
        d_memory = np.zeros_like(d_last) if d_memory is None else d_memory.copy()
        self._kernels.step_adjoint(self._terms, arrays, d_flows, d_memory, d_last)
        return d_memory[:, budgets.LEVEL], d_flows, d_last

    def fits(self, memory: Any, copies: int) -> bool:
        return bool(getattr(memory, "shape", None) == (copies, *self._memory_shape))

    def _arrays(
        self, x: Floats, proposals: Floats, last: Floats | None, continues: Mask
    ) -> budgets.StepArrays:
        memory = np.empty((len(x), *self._memory_shape))
        memory[:, budgets.LEVEL] = x
        return memory if last is None else last, continues, proposals, memory


class LocalShield(Shield):
    _kernels, _least_power, _may_cover_drift = budgets, _LEAST_SQUARED, False


class PooledShield(Shield):
    _kernels, _may_cover_drift = pooled_budget, True


def check_gamma(gamma: object) -> float:
    return finite_number("the shield's gamma", gamma, most=_MOST_GAMMA)
