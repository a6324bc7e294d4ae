"""The units of a comparison. Each is picklable, returns plain JSON, and is the same wherever it runs."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmac_gym._arrays import Floats
from dmac_gym._blas import one_blas_thread
from dmac_gym._progress import report
from dmac_gym.analysis import hindsight_cost
from dmac_gym.attack.worst_case import find_attack
from dmac_gym.dynamics import StateOverflow
from dmac_gym.game.game import Game, Start
from dmac_gym.game.match import Match
from dmac_gym.game.players import Player
from dmac_gym.learned.policy import Weights
from dmac_gym.loading.sources import resolve, resolve_disturbance, unshielded
from dmac_gym.networks import Network
from dmac_gym.rules import Rules

HINDSIGHT = "hindsight"
BATCH_NODES = 16_384  # so that a step stays in the cache
BATCH_EPISODES = 64
RECORDED_STEPS = 2_000_000  # node-steps of w that a batch may hold for the hindsight optimum
EPISODES_PER_SEED = 2**32  # so that two seeds share no episode

_users_code = threading.RLock()


@dataclass(frozen=True)
class Settings:
    episodes: int
    seed: int
    rules: Rules  # from rest, and with the plain cost


@dataclass(frozen=True)
class Entrant:
    """A controller or a disturbance."""

    name: str
    source: Any
    identity: str | None = None  # changes with its content; None where that cannot be known


def first_models(network: Network, settings: Settings) -> Floats:
    """`(episodes, N)`: each episode's true model at its start."""
    batches = _batches(network, Entrant("none", "none"), settings, settings.episodes)
    return next(batches)[1].game.plant.a


def run_episodes(
    network: Network, controller: Entrant, disturbance: Entrant, settings: Settings
) -> dict[str, Any]:
    """Each episode's Σ|x|² + |u|² and Σ|w|², from rest. Only these sums are held, never a trajectory."""
    if controller.identity == HINDSIGHT:
        return _run_hindsight(network, disturbance, settings)
    policy, horizon = resolve(controller.source, "controller"), settings.rules.horizon
    costs, energies = np.zeros((2, settings.episodes))
    with one_blas_thread(), _in_turn(policy, resolve_disturbance(disturbance.source)):
        for episodes, match in _batches(network, disturbance, settings, BATCH_NODES // network.n_nodes):
            player, plant = Player(match.game, "controller", policy, controller.name), match.game.plant
            local = plant.observe()
            try:
                for t in range(horizon):
                    local, cost, energy, _ = match.step(player.answer(local), plant.everyone)
                    costs[episodes] += cost
                    energies[episodes] += energy
                    report((episodes.start + plant.copies * (t + 1) / horizon) / settings.episodes)
            except StateOverflow:
                return {"diverged": True}
    return {"diverged": False, "cost": costs.tolist(), "energy": energies.tolist()}


def _run_hindsight(network: Network, disturbance: Entrant, settings: Settings) -> dict[str, Any]:
    """No figures if the disturbance is reactive: then there is no one w to know in advance."""
    rules, costs, energies = settings.rules, [], []
    size = RECORDED_STEPS // (network.n_nodes * rules.horizon)
    for _, match in _batches(network, disturbance, settings, size):
        if match.reactive:
            return {"diverged": False}
        plant, idle = match.game.plant, np.zeros((match.game.plant.copies, network.n_edges))
        w = np.empty((plant.copies, rules.horizon, network.n_nodes))
        a = np.empty_like(w) if rules.drift else plant.a
        for t in range(rules.horizon):
            if rules.drift:
                a[:, t] = plant.a
            try:
                match.step(idle, plant.everyone)
            except StateOverflow:
                return {"diverged": True}
            w[:, t] = plant.last_w
        for model, pushes in zip(a, w, strict=True):
            costs.append(
                hindsight_cost(network, model, pushes, delay=rules.delay, flow_limit=rules.flow_limit)
            )
            energies.append(float(np.vdot(pushes, pushes)))
            report(len(costs) / settings.episodes)
    return {"diverged": False, "cost": costs, "energy": energies}


def _batches(
    network: Network, disturbance: Entrant, settings: Settings, size: int
) -> Iterator[tuple[slice, Match]]:
    """The episodes, about `size` at a time, each batch at its start."""
    size, push = min(BATCH_EPISODES, max(1, size)), resolve_disturbance(disturbance.source)
    for first in range(0, settings.episodes, size):
        copies = min(size, settings.episodes - first)
        game = Game(network, copies, settings.rules)
        game.seed({k: settings.seed * EPISODES_PER_SEED + first + k for k in range(copies)})
        match = Match(game, "controller", push, disturbance.name)
        match.reset(game.all_copies, Start())
        yield slice(first, first + copies), match


def run_attack(network: Network, controller: Entrant, settings: Settings) -> dict[str, Any]:
    energy = settings.rules.power * network.n_nodes * settings.rules.horizon
    policy = resolve(controller.source, "controller")
    try:
        with _in_turn(policy):
            found = find_attack(network, policy, settings.rules, settings.seed)
    except StateOverflow:
        return {"gain": None, "energy": energy}
    return {"gain": found.gain, "energy": energy, "growing": found.growing}


def _in_turn(*sources: Any) -> AbstractContextManager[Any]:
    """A user's object or function may keep memory of its own, so threads must not be in it together."""
    made_afresh = all(isinstance(unshielded(source), str | type | Weights | np.ndarray) for source in sources)
    return nullcontext() if made_afresh else _users_code
