"""A user's linear law as a controller, with exact gradients for the attack."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.checks import float_array, require_finite
from dmac_gym.controllers.base import BoundPolicy, MemorylessPolicy, as_rows
from dmac_gym.controllers.recurrent import RecurrentPolicy
from dmac_gym.game.context import Known, context_of
from dmac_gym.game.dynamics.kernels import LEVEL
from dmac_gym.game.policy import Turn
from dmac_gym.networks import Network
from dmac_gym.networks.network import per_node
from dmac_gym.theory.excess import Law, static_law


def linear(law: Any) -> "Linear":
    """A linear controller from the measured levels to the flows, both in the plant's own units.

    It goes wherever a controller does, and `analysis.score_bounds` can prove its worst score.

    Args:
        law: a matrix K, `(E, N)`, for flows = K @ levels. A gain for u = −Kx, such as python-control's
            `dlqr` gives, needs its minus sign. Or a discrete system with the attributes `A`, `B`, `C` and
            `D`, such as a `StateSpace`: flows = C @ memory + D @ levels, and the next memory is
            A @ memory + B @ levels. One sample is one step, and each episode's memory starts at 0.

    >>> import dmac_gym
    >>> pair = dmac_gym.Network([[0, 1]], [[0.5], [0.9]])
    >>> low, high = dmac_gym.analysis.score_bounds(pair, controller=linear([[0.1, -0.4]]), delay=1)
    >>> 0.5 < low < high < 1
    True
    """
    if isinstance(law, Linear):
        return law
    if not all(hasattr(law, name) for name in "ABCD") or hasattr(law, "iloc"):
        if hasattr(law, "dt"):
            raise ValueError(f"a {type(law).__name__} has no A, B, C and D; convert it to a StateSpace")
        return Linear(static_law(_matrix("K", law)), law.copy() if hasattr(law, "iloc") else None)
    A, B, C, D = (_matrix(name, getattr(law, name)) for name in "ABCD")
    if not A.size:
        return Linear(static_law(D))
    if not getattr(law, "dt", True):
        raise ValueError(
            f"the law has dt = {law.dt}, so it is not discrete; sample it, or give it dt=1 if its matrices "
            "are already those of one step"
        )
    if (A.shape, B.shape, C.shape) != ((len(A), len(A)), (len(A), D.shape[1]), (len(D), len(A))):
        raise ValueError(
            f"A, B, C and D have the shapes {A.shape}, {B.shape}, {C.shape} and {D.shape}; "
            "for a memory of M numbers, give (M, M), (M, N), (E, M) and (E, N)"
        )
    return Linear(Law(A, B, C, D))


def _matrix(name: str, given: Any) -> Floats:
    matrix = float_array(name, given.toarray() if hasattr(given, "toarray") else given)
    if matrix.ndim != 2:
        raise ValueError(f"{name} has shape {matrix.shape}; give a matrix")
    require_finite(name, matrix)
    return matrix


@dataclass(frozen=True, eq=False, repr=False)
class Linear:
    """What `linear` returns. Called with an environment, it makes the policy."""

    law: Law
    frame: Any = None  # K, if it came as a frame, whose columns are matched to the nodes' labels
    __name__ = "linear"

    def on(self, network: Network) -> Law:
        if self.law.D.shape != (shape := (network.n_edges, network.n_nodes)):
            raise ValueError(
                f"the law's gain has shape {self.law.D.shape}; give a row for each edge and a column for "
                f"each node, {shape}"
            )
        return self.law if self.frame is None else static_law(per_node(network, "K", self.frame))

    def __call__(self, env: Any) -> BoundPolicy:
        law = self.on(context_of(env).network)
        policy = _WithMemory(env) if len(law.A) else _Static(env)
        policy.law = law
        return policy


class _Static(MemorylessPolicy):
    law: Law

    def act(self, observations: Floats) -> Floats:
        return observations[..., LEVEL] @ self.law.D.T

    def observation_gradient(self, observations: Floats, d_actions: Floats) -> Floats:
        gradient = np.zeros_like(observations)
        gradient[..., LEVEL] = d_actions @ self.law.D
        return gradient


class _WithMemory(RecurrentPolicy):
    law: Law
    needs_local, differentiable = False, True

    def advance(
        self, seen: Floats, known: Known, memory: Any, copies: Ints, turn: Turn
    ) -> tuple[Floats, Floats]:
        law, x = self.law, seen[..., LEVEL]
        memory = np.zeros((len(x), len(law.A))) if memory is None else memory
        return memory @ law.C.T + x @ law.D.T, memory @ law.A.T + x @ law.B.T

    def respond_adjoint(
        self, seen: Floats, turn: Turn, state: Any, d_actions: Floats, d_state: Any
    ) -> tuple[Floats, Floats]:
        law, gradient = self.law, np.zeros_like(as_rows(seen))
        d_memory = np.zeros((len(seen), len(law.A))) if d_state is None else d_state
        gradient[..., LEVEL] = d_actions @ law.D + d_memory @ law.B
        return gradient.reshape(seen.shape), d_actions @ law.C + d_memory @ law.A
