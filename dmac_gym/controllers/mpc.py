"""Model-predictive control: forecast the levels, plan the flows for that forecast, and play the first."""

import math
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym.controllers.filters import FilterBank
from dmac_gym.controllers.planner import Planner
from dmac_gym.controllers.recurrent import RecurrentPolicy
from dmac_gym.game.context import Known
from dmac_gym.game.dynamics.kernels import INFLOW, LEVEL
from dmac_gym.game.policy import Turn


class MPC(RecurrentPolicy):
    """Plans on what the nodes infer of their leaks and pushes. It is told the rules, and nothing hidden.

    Args:
        env: the environment, with `observation="local"`; or a `Network`, for a flawless plant with no end.

    >>> import gymnasium as gym
    >>> env = gym.make("dmac_gym/BufferNetwork-v0", network="tree:7", delay=2)
    >>> flows, state = MPC(env).predict(env.reset(seed=0)[0])
    >>> flows.shape
    (6,)
    """

    def advance(
        self, seen: Floats, known: Known, memory: Any, copies: Ints, turn: Turn
    ) -> tuple[Floats, Any]:
        if not memory:
            filters = FilterBank(self.network, rules := turn.context.rules)
            beliefs = 2 * math.prod(filters.shape)  # the last step's and the next
            memory = filters, Planner(self.network, rules, len(copies), beliefs), None, None
        filters, planner, belief, plans = memory
        belief = filters.update(belief, seen[..., LEVEL], seen[..., INFLOW])
        plans = planner.replan(plans, *filters.forecast(belief, planner.window), known.in_transit, known.t)
        return plans[:, 0], (filters, planner, belief, plans)


class OracleMPC(RecurrentPolicy):
    """The planner of `MPC`, told the true levels, the present `a`, and all coming pushes but `noise`.

    Args:
        env: the environment whose truth it reads when you call it yourself.

    >>> import gymnasium as gym
    >>> env = gym.make("dmac_gym/BufferNetwork-v0", network="tree:7", disturbance="sine")
    >>> OracleMPC(env).predict(env.reset(seed=0)[0])[0].shape
    (6,)
    """

    def advance(
        self, seen: Floats, known: Known, memory: Any, copies: Ints, turn: Turn
    ) -> tuple[Floats, Any]:
        game = turn.context
        if not memory:
            planner = Planner(self.network, game.rules, len(copies), 2 * game.horizon * self.network.n_nodes)
            memory = planner, game.tell("forecast")[copies], None
        planner, pushes, plans = memory
        # Steps past the episode's end cost nothing, so any push will do there.
        times = np.minimum(known.t[:, None] + np.arange(planner.window), game.horizon - 1)
        a, w = game.tell("a")[copies], pushes[np.arange(len(copies))[:, None], times]
        w[:, 0] += a * game.tell("x")[copies]
        plans = planner.replan(plans, a, w, known.in_transit, known.t)
        return plans[:, 0], (planner, pushes, plans)
