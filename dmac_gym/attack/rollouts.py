"""Plays a batch of scenarios, and takes the gradient of their cost back through the episodes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.game.dynamics import kernels
from dmac_gym.game.episodes import play
from dmac_gym.game.game import Game
from dmac_gym.game.rules import Rules
from dmac_gym.game.scenario import Scenario, leaks_of
from dmac_gym.networks import Network
from dmac_gym.policies.players import Player, Traced, for_scoring
from dmac_gym.policies.sources import Source
from dmac_gym.theory.operators import ends_of

# (step, d_actions, d_state) -> (d_observations, d_state)
Pullback: TypeAlias = Callable[[int, Floats, Any], tuple[Floats, Any]]


@dataclass(frozen=True)
class Rollout:
    """What a controller did in a batch of scenarios. Levels and observations are those before each step."""

    player: Player
    scenario: Scenario
    x: Floats  # (T, K, N): the true levels
    observations: Floats  # (T, K, N, 10)
    chosen: Floats  # (T, K, E): the flows that the policy chose
    u: Floats  # (T, K, E): those that acted
    cost: Floats  # (K,): Σ|x|² + |u|²
    trace: list[Traced]  # the policy's steps, if its gradients are wanted

    def pullback(self, t: int, d_actions: Floats, d_state: Any) -> tuple[Floats, Any]:
        return self.player.pullback(self.trace[t], d_actions, d_state)


def lone_player(network: Network, rules: Rules, controller: Source) -> Player:
    """For an ordinary episode, in which a policy's rounding may differ from that in a batch."""
    return Player(Game(network, None, rules), "controller", for_scoring(controller))


def costs_of(player: Player, scenario: Scenario) -> Floats:
    """The costs alone, which are several times as quick as a rollout on a large network."""
    return np.asarray(sum(step.outcome.cost for step in play(player, scenario)))


def replayed_cost(network: Network, rules: Rules, controller: Source, scenario: Scenario) -> float:
    return float(
        costs_of(lone_player(network, replace(rules, horizon=len(scenario.w)), controller), scenario)
    )


def roll_out(player: Player, batch: Scenario, *, traced: bool = False) -> Rollout:
    plant, shape = player.game.plant, batch.w.shape
    x, observations = np.empty(shape), np.empty((*shape, len(kernels.FEATURES)), np.float32)
    chosen = np.empty((*shape[:2], plant.network.n_edges))
    u, total = np.empty_like(chosen) if plant.actuator else chosen, np.zeros(plant.copies)
    trace: list[Traced] = []
    player.trace = trace if traced else None
    for t, step in enumerate(play(player, batch)):
        x[t], observations[t], chosen[t] = plant.previous_x, step.seen, step.chosen
        if plant.actuator:
            u[t] = plant.last_u
        total += step.outcome.cost
    player.trace = None
    return Rollout(player, batch, x, observations, chosen, u, total, trace)


def cost_gradient(rollout: Rollout, pullback: Pullback | None = None, width: Floats | None = None) -> Floats:
    """The gradient of each episode's cost by its `w`, `(T, K, N)`, under any flaws.

    A `pullback` stands in for the policy's own. With `width`, `(K,)`, the jumps of the nodes' estimates are
    smoothed over that share of their size.
    """
    game, batch = rollout.player.game, rollout.scenario
    (steps, *shape), a, ends = batch.w.shape, np.ascontiguousarray(leaks_of(batch)), ends_of(game.network)
    shifts = np.ascontiguousarray(batch.w if batch.errors is None else batch.w + batch.errors[1:])
    d_plant, d_memory, d_w = np.zeros((kernels.STATE_ROWS, *shape)), None, np.empty(batch.w.shape)
    # Row `before + t` is the gradient by the flows that set out at step t, through the plant and the policy.
    delay, before = game.rules.delay, max(game.rules.delay, 1)
    d_sent = np.zeros((before + steps, *rollout.u.shape[1:]))
    for t in reversed(range(steps)):
        seen = rollout.observations[t]
        taken = a[t % len(a)], rollout.x[t], seen, rollout.u[t], shifts[t]
        kernels.step_adjoint(ends, game.network.b, taken, (d_plant, d_sent[before + t - delay], d_w[t]))
        d_chosen = d_sent[before + t]
        if game.rules.flow_limit is not None:
            d_chosen = d_chosen * (np.abs(rollout.chosen[t]) < game.rules.flow_limit)
        d_seen, d_memory = (pullback or rollout.pullback)(t, d_chosen, d_memory)
        if pullback is None and (d_known := rollout.trace[t].turn.d_sent) is not None:
            d_sent[t : t + before] += d_known.swapaxes(0, 1)
        if width is not None:
            kernels.smooth_estimate(seen, width, d_seen)
        kernels.observe_adjoint(seen, d_seen, d_plant)
    return d_w
