"""The planner of `mpc`. At each step it finds the best flows for the next steps of a forecast."""

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.compiled import compiled
from dmac_gym._support.memory import require_memory
from dmac_gym.game.rules import Rules
from dmac_gym.networks import Network
from dmac_gym.theory.hindsight import improve_plans
from dmac_gym.theory.operators import carry, ends_of

LOOKAHEAD = 40  # steps in a plan
TOLERANCE = 1e-3
MAX_PASSES = 200  # a plan that is not finished by then is played as it is, and improved at the next step


class Planner:
    """Chooses flows for a forecast of `window` steps. The caller holds the plans."""

    def __init__(self, network: Network, rules: Rules, copies: int = 1, beside: int = 0) -> None:
        """`beside` is the number of values that the caller will hold for each copy, which must fit too."""
        self.window, self._horizon, self._limit = rules.delay + LOOKAHEAD + 1, rules.horizon, rules.limit
        self._graph = ends_of(network), network.b
        solver = (LOOKAHEAD + 1) * (network.n_nodes + 4 * network.n_edges)
        each = beside + self.window * network.n_nodes + 2 * (LOOKAHEAD + rules.delay) * network.n_edges
        remedy = "use a smaller network, fewer copies or candidates, or a shorter delay or horizon"
        require_memory(8 * (solver + copies * each), f"mpc on {network.n_nodes:,} nodes", remedy)

    def replan(self, plans: Floats | None, a: Floats, w: Floats, in_transit: Floats, t: Ints) -> Floats:
        """The plans of step `t`, `(K, LOOKAHEAD, E)`, found from the last step's. Row 0 is to be played.

        `a` is `(K, N)` and `w` is `(K, window, N)`. The solver starts from rest, so `w[:, 0]` must be the
        next levels if no flow acts, a·x + w. The later rows are the forecast pushes.
        """
        delay = in_transit.shape[1]
        if delay:
            w = _after_transit(*self._graph, a, w, in_transit)
        if plans is None:
            plans = np.zeros((len(w), LOOKAHEAD, in_transit.shape[2]))
        else:  # only the first half shifts, since the second is shaped by the window's end, which moves too
            plans = np.concatenate([plans[:, 1 : LOOKAHEAD // 2 + 1], plans[:, LOOKAHEAD // 2 :]], axis=1)
        steps = np.minimum(self._horizon - t - delay, LOOKAHEAD + 1)
        improve_plans(*self._graph, a, w, steps, self._limit, TOLERANCE, MAX_PASSES, plans)
        return plans


@compiled
def _after_transit(ends: Ints, b: float, a: Floats, w: Floats, in_transit: Floats) -> Floats:
    """`w` without the steps of the delay. Its first row is the first levels that a new flow can change."""
    delay = in_transit.shape[1]
    later = w[:, delay:].copy()
    for k in range(len(w)):
        x = later[k, 0]
        x[:] = 0.0
        carry(ends, b, a[k], in_transit[k], x)
        for i in range(len(x)):
            pushed = w[k, 0, i]
            for t in range(1, delay + 1):
                pushed = a[k, i] * pushed + w[k, t, i]
            x[i] = a[k, i] * x[i] + pushed
    return later
