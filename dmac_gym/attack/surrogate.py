"""A linear stand-in for a controller that offers no gradient, fitted to what it was seen to do."""

import numpy as np
from scipy.sparse import csr_array

from dmac_gym._support.arrays import Floats
from dmac_gym.attack.rollouts import Rollout
from dmac_gym.game.dynamics.kernels import LEVEL, PREVIOUS_LEVEL
from dmac_gym.networks import Network

DENSE_NODES = 200
LEVELS = slice(LEVEL, PREVIOUS_LEVEL + 1)
DECAYS = np.array([0.75, 0.95])  # of the running means that stand in for a policy's memory
N_SIGNALS = 2 + len(DECAYS)
MEMORY = 0.7  # the weight that earlier episodes keep at each new fit


class Surrogate:
    """No one law fits every controller, so the episodes take three in turn, and selection keeps the best.

    The first is a law per edge, in the last two levels of the edge's ends and in their running means. The
    second adds, on small networks, one dense gain that all episodes share, which catches centralised laws.
    The third takes the flows as given, which leads further where nothing linear fits them.
    """

    def __init__(self, network: Network, copies: int) -> None:
        self.edges, kinds = network.edges, np.arange(copies)[:, None] % 3
        self.is_centralised, self.reacts = kinds == 1, kinds != 2
        n_nodes, n_edges = network.n_nodes, network.n_edges
        dense = n_nodes if n_nodes <= DENSE_NODES else 0
        self.shared = _LeastSquares((), dense, n_edges)
        self.local = _LeastSquares((copies, n_edges), 2 * N_SIGNALS, 1)
        ends = (np.ones(2 * n_edges), (self.edges.ravel(), np.arange(2 * n_edges)))
        self.sum_at_nodes = csr_array(ends, shape=(n_nodes, 2 * n_edges))

    def fit(self, rollout: Rollout) -> None:
        x, u = rollout.observations[..., LEVEL].astype(np.float64), rollout.chosen
        if len(self.shared.gains):
            self.shared.update(x.reshape(-1, x.shape[2]), u.reshape(-1, u.shape[2]))
            u = u - self.is_centralised * (x @ self.shared.gains)
        means = (1 - DECAYS) * x[..., None]
        for t in range(1, len(means)):
            means[t] += DECAYS * means[t - 1]
        at_nodes = np.concatenate([rollout.observations[..., LEVELS], means], axis=-1)
        signals = at_nodes.take(self.edges, axis=2).reshape(*u.shape, 2 * N_SIGNALS)
        self.local.update(np.moveaxis(signals, 0, 2), np.moveaxis(u, 0, 2)[..., None])

    def pullback(
        self, observations: Floats, d_actions: Floats, d_means: Floats | None
    ) -> tuple[Floats, Floats]:
        copies, d_actions = len(observations), self.reacts * d_actions
        at_ends = (self.local.gains[..., 0] * d_actions[..., None]).reshape(copies, -1, N_SIGNALS)
        at_nodes = self.sum_at_nodes @ at_ends.swapaxes(0, 1).reshape(-1, copies * N_SIGNALS)
        d_signals = at_nodes.reshape(-1, copies, N_SIGNALS).swapaxes(0, 1)
        d_now = d_signals[..., 2:] + (0 if d_means is None else d_means)
        gradient = np.zeros_like(observations)
        gradient[..., LEVELS] = d_signals[..., :2]
        gradient[..., LEVEL] += d_now @ (1 - DECAYS)
        if len(self.shared.gains):
            gradient[..., LEVEL] += self.is_centralised * (d_actions @ self.shared.gains.T)
        return gradient, DECAYS * d_now


class _LeastSquares:
    def __init__(self, batch: tuple[int, ...], inputs: int, outputs: int) -> None:
        self.gram = np.zeros((*batch, inputs, inputs))
        self.moment = np.zeros((*batch, inputs, outputs))
        self.gains: Floats = np.zeros_like(self.moment)

    def update(self, inputs: Floats, outputs: Floats) -> None:
        self.gram = MEMORY * self.gram + inputs.swapaxes(-1, -2) @ inputs
        self.moment = MEMORY * self.moment + inputs.swapaxes(-1, -2) @ outputs
        # Directions that the data hardly visit keep their earlier gains.
        ridge = 1e-6 * np.trace(self.gram, axis1=-2, axis2=-1)[..., None, None] + 1e-100
        damped = self.gram + ridge * np.eye(self.gram.shape[-1])
        self.gains = np.linalg.solve(damped, self.moment + ridge * self.gains)
