"""Batched episodes from rest under given disturbances, and the gradient of their cost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dmac_gym._arrays import Floats
from dmac_gym.dynamics import kernels
from dmac_gym.envs.game import Start
from dmac_gym.envs.players import Player
from dmac_gym.networks import Network

# (observations, gradient by the actions) -> gradient by the observations
Pullback: TypeAlias = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Tape:
    network: Network
    a: Floats  # (K, N)
    w: Floats  # (T, K, N)
    observations: Floats  # (T, K, N, 10), each taken before its step
    u: Floats  # (T, K, E)
    cost: Floats  # (K,): Σ|x|² + |u|²


def roll_out(controller: Player, a: Floats, w: Floats) -> Tape:
    plant = controller.game.plant
    controller.game.reset(controller.game.all_copies, Start(a, np.zeros_like(a)))
    controller.start(list(range(plant.copies)))
    observations = np.empty((*w.shape, len(kernels.FEATURES)), np.float32)
    u = np.empty((*w.shape[:2], plant.network.n_edges))
    cost = np.zeros(plant.copies)
    local = plant.observe()
    for t, push in enumerate(w):
        observations[t] = local
        u[t] = controller.answer(local)
        local, totals = plant.step(u[t], push, plant.everyone)
        cost += totals[0]
    return Tape(plant.network, a, w, observations, u, cost)


def cost_gradient(tape: Tape, pullback: Pullback) -> Floats:
    """The gradient of each episode's cost by its `w`, `(T, K, N)`."""
    _, copies, n_nodes = tape.w.shape
    d_state = np.zeros((kernels.STATE_ROWS, copies, n_nodes))
    d_u, d_w = np.empty(tape.u.shape[1:]), np.empty(tape.w.shape)
    for t in reversed(range(len(tape.w))):
        seen = tape.observations[t]
        kernels.step_adjoint(
            tape.network.edges, tape.network.b, tape.a, seen, tape.u[t], tape.w[t], d_state, d_u, d_w[t]
        )
        kernels.observe_adjoint(seen, pullback(seen, d_u), d_state)
    return d_w
