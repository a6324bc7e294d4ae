"""The centralised baseline."""

from typing import Any

import numpy as np

from dmac_gym._arrays import Floats
from dmac_gym._blas import one_blas_thread
from dmac_gym.controllers.baselines import Oracle
from dmac_gym.dynamics.kernels import LEVEL
from dmac_gym.dynamics.plant import net_outflows
from dmac_gym.networks import Network


class LQR(Oracle):
    """The centralised Riccati gain for Q = R = I and the true A: the best policy under white noise.

    It is right only in the environment that it was made with. It is dense, so it refuses networks of
    more than `MAX_NODES` nodes.
    """

    MAX_NODES = 512

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        if reason := self.size_refusal(self.network):
            raise ValueError(f"{reason}; use a smaller network or a distributed controller such as hinf")
        self._models: Floats = np.empty((0, self.network.n_nodes))
        self._solutions: Floats = np.empty(0)

    @classmethod
    def size_refusal(cls, network: Network) -> str | None:
        if network.n_nodes <= cls.MAX_NODES:
            return None
        return (
            f"lqr is dense and takes at most {cls.MAX_NODES} nodes, but this network has {network.n_nodes:,}"
        )

    def potential(self, observations: Floats, x: Floats) -> Floats:
        a = self.truth(len(x), "first_a")
        return self._weigh(a, a * x)

    def observation_gradient(self, observations: Floats, d_actions: Floats) -> Floats:
        a, gradient = self.truth(len(observations), "first_a"), np.zeros_like(observations)
        gradient[..., LEVEL] = a * self._weigh(a, net_outflows(self.network, d_actions))
        return gradient

    def _weigh(self, a: Floats, y: Floats) -> Floats:
        """(P⁻¹ + BBᵀ)⁻¹y, by rows. The Riccati gain is −Bᵀ(P⁻¹ + BBᵀ)⁻¹A."""
        if not np.array_equal(a, self._models):
            known = {row.tobytes(): found for row, found in zip(self._models, self._solutions, strict=True)}
            for row in a:
                if row.tobytes() not in known:
                    known[row.tobytes()] = _solve_riccati(self.network, row)
            self._models, self._solutions = a, np.stack([known[row.tobytes()] for row in a])
        return (self._solutions @ y[..., None])[..., 0]


def _solve_riccati(network: Network, a: Floats) -> Floats:
    """By doubling: SciPy's general solver is too slow to run at every reset of a few hundred nodes."""
    B, identity = network.input_matrix, np.eye(network.n_nodes)
    coupling = (B @ B.T).toarray()
    A, G, P = np.diag(a), coupling, identity
    with one_blas_thread():
        while np.abs(A).max() > 1e-9:  # A is the closed loop's 2ᵏ-th power, and P's error is its square
            W = np.linalg.inv(identity + G @ P)
            WA = W @ A
            A, G, P = A @ WA, G + A @ W @ G @ A.T, P + A.T @ P @ WA
        return np.linalg.solve(identity + P @ coupling, P)
