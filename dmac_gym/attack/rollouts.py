"""Batched episodes from rest under given disturbances, and the gradient of their cost."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.game.disturbances import Mover
from dmac_gym.game.dynamics import kernels
from dmac_gym.game.episodes import Transition, play
from dmac_gym.game.game import Game, Start
from dmac_gym.game.rules import Rules
from dmac_gym.networks import Network
from dmac_gym.policies.players import Player, for_scoring
from dmac_gym.policies.sources import Source
from dmac_gym.theory.operators import ends_of

# A policy's `pullback`: (observations, d_actions, state, d_state) -> (d_observations, d_state)
Pullback: TypeAlias = Callable[[Floats, Floats, Any, Any], tuple[Floats, Any]]


@dataclass(frozen=True)
class Tape:
    network: Network
    rules: Rules
    a: Floats  # (K, N)
    w: Floats  # (T, K, N)
    observations: Floats  # (T, K, N, 10), each taken before its step
    states: list[Any]  # the player's `last_call` at each step; kept only if the policy gives gradients
    chosen: Floats  # (T, K, E): the flows that the policy chose
    u: Floats  # (T, K, E): those that acted
    cost: Floats  # (K,): Σ|x|² + |u|²


def from_rest(controller: Player, a: Floats, pushes: Mover | Iterable[Floats]) -> Iterator[Transition]:
    return play(controller, pushes, Start(a, np.zeros_like(a)))


def replayed_cost(network: Network, rules: Rules, controller: Source, a: Floats, w: Floats) -> float:
    """Of one episode under the pushes `w`, `(T, N)`."""
    game = Game(network, None, replace(rules, horizon=len(w)))
    player = Player(game, "controller", for_scoring(controller))
    return float(sum(step.outcome.cost for step in from_rest(player, a[None], w[:, None])))


def roll_out(controller: Player, a: Floats, w: Floats) -> Tape:
    game, plant = controller.game, controller.game.plant
    observations = np.empty((*w.shape, len(kernels.FEATURES)), np.float32)
    chosen = np.empty((*w.shape[:2], plant.network.n_edges))
    u = np.empty_like(chosen) if plant.actuator else chosen
    states, total = [], np.zeros(plant.copies)
    for t, step in enumerate(from_rest(controller, a, w)):
        observations[t], chosen[t] = step.seen, step.chosen
        states.append(step.call if controller.policy.differentiable else None)
        if plant.actuator:
            u[t] = plant.last_u
        total += step.outcome.cost
    return Tape(plant.network, game.rules, a, w, observations, states, chosen, u, total)


def cost_gradient(tape: Tape, pullback: Pullback, width: Floats | None = None) -> Floats:
    """The gradient of each episode's cost by its `w`, `(T, K, N)`.

    With `width`, `(K,)`, the jumps of the nodes' estimates are smoothed over that share of their size.
    """
    steps, copies, n_nodes = tape.w.shape
    delay, limit, network = tape.rules.delay, tape.rules.flow_limit, tape.network
    d_plant, d_memory = np.zeros((kernels.STATE_ROWS, copies, n_nodes)), None
    # By the flows that act in the next `delay` + 1 steps. Those after the last step cost nothing.
    d_u = np.zeros((min(delay, steps) + 1, *tape.u.shape[1:]))
    d_w = np.empty(tape.w.shape)
    for t in reversed(range(steps)):
        seen = tape.observations[t]
        taken = tape.a, seen[..., kernels.LEVEL].astype(float), seen, tape.u[t], tape.w[t]
        kernels.step_adjoint(ends_of(network), network.b, taken, (d_plant, d_u[t % len(d_u)], d_w[t]))
        d_chosen = d_u[(t - 1) % len(d_u)]  # the ring's oldest row: that of step t + delay
        if limit is not None:
            d_chosen = d_chosen * (np.abs(tape.chosen[t]) < limit)
        d_seen, d_memory = pullback(seen, d_chosen, tape.states[t], d_memory)
        if width is not None:
            kernels.smooth_estimate(seen, width, d_seen)
        kernels.observe_adjoint(seen, d_seen, d_plant)
    return d_w
