"""The units of a comparison. Each is picklable, returns plain JSON, and is the same wherever it runs."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.progress import report
from dmac_gym._support.threads import one_blas_thread
from dmac_gym.attack.worst_case import find_attack, settled_attack
from dmac_gym.classic.policy import Saved
from dmac_gym.game.disturbances import Mover
from dmac_gym.game.dynamics import StateOverflow
from dmac_gym.game.episodes import play
from dmac_gym.game.game import Game, Start
from dmac_gym.game.rules import Rules
from dmac_gym.networks import Network
from dmac_gym.policies.players import Player, make_opponent
from dmac_gym.policies.sources import resolve, resolve_disturbance, unshielded
from dmac_gym.theory.hindsight import TOLERANCE, plan_in_units

HINDSIGHT = "hindsight"
BATCH_NODES = 16_384  # so that a step stays in the cache
BATCH_EPISODES = 64
EPISODES_PER_SEED = 2**32  # so that two seeds share no episode

_users_code = threading.RLock()


@dataclass(frozen=True)
class Settings:
    episodes: int
    seed: int
    rules: Rules  # from rest, and with the plain cost
    automatic: bool = False  # the attack finds its own horizon


@dataclass(frozen=True)
class Entrant:
    """A controller or a disturbance."""

    name: str
    source: Any
    identity: str | None = None  # changes with its content; None where that cannot be known


def first_models(network: Network, settings: Settings) -> Floats:
    """`(episodes, N)`: each episode's true model at its start."""
    _, game, _ = next(_batches(network, Entrant("none", "none"), settings, settings.episodes))
    game.reset(game.all_copies, Start())
    return game.plant.a


def run_episodes(
    network: Network, controller: Entrant, disturbance: Entrant, settings: Settings
) -> dict[str, Any]:
    """Each episode's Σ|x|² + |u|² and Σ|w|², from rest. Only these sums are held, never a trajectory."""
    if controller.identity == HINDSIGHT:
        return _run_hindsight(network, disturbance, settings)
    policy, horizon = resolve(controller.source, "controller"), settings.rules.horizon
    costs, energies = np.zeros((2, settings.episodes))
    marks: dict[str, bool] = {}
    with one_blas_thread(), in_turn(policy, resolve_disturbance(disturbance.source, network)):
        for episodes, game, pushes in _batches(
            network, disturbance, settings, BATCH_NODES // network.n_nodes
        ):
            player = Player(game, "controller", policy, controller.name)
            try:
                for t, step in enumerate(play(player, pushes)):
                    costs[episodes] += step.outcome.cost
                    energies[episodes] += step.outcome.energy
                    report((episodes.start + game.plant.copies * (t + 1) / horizon) / settings.episodes)
            except StateOverflow:
                return {"diverged": True}
            marks |= {"told_truth": True} if player.context.truths_read else {}
            marks |= {"unsteady": True} if player.context.unsteady else {}
    return {"diverged": False, "cost": costs.tolist(), "energy": energies.tolist(), **marks}


def _run_hindsight(network: Network, disturbance: Entrant, settings: Settings) -> dict[str, Any]:
    """No figures if the disturbance is reactive: then there is no one w to know in advance."""
    rules, costs, energies = settings.rules, [], []
    for _, game, pushes in _batches(network, disturbance, settings, BATCH_NODES // network.n_nodes):
        game.require_room_to_plan(kept=0)
        game.reset(game.all_copies, Start(), pushes)
        for k in game.all_copies.tolist():
            if (episode := game.foresee(k)) is None:
                return {"diverged": False}
            a, w = episode
            costs.append(plan_in_units(network, a, w, min(rules.delay, len(w)), rules.limit, TOLERANCE)[0])
            energies.append(float(np.vdot(w, w)))
            report(len(costs) / settings.episodes)
    return {"diverged": False, "cost": costs, "energy": energies}


def _batches(
    network: Network, disturbance: Entrant, settings: Settings, size: int
) -> Iterator[tuple[slice, Game, Mover]]:
    """The episodes, about `size` at a time, each batch seeded and ready for its reset."""
    size, push = min(BATCH_EPISODES, max(1, size)), resolve_disturbance(disturbance.source, network)
    for first in range(0, settings.episodes, size):
        copies = min(size, settings.episodes - first)
        game = Game(network, copies, settings.rules)
        game.seed({k: settings.seed * EPISODES_PER_SEED + first + k for k in range(copies)})
        yield slice(first, first + copies), game, make_opponent(game, "controller", push, disturbance.name)


def run_attack(network: Network, controller: Entrant, settings: Settings) -> dict[str, Any]:
    energy = settings.rules.power * network.n_nodes * settings.rules.horizon
    policy = resolve(controller.source, "controller")
    try:
        with in_turn(policy):
            find = settled_attack if settings.automatic else find_attack
            found = find(network, policy, settings.rules, settings.seed)
    except StateOverflow:
        return {"gain": None, "energy": energy}
    return {"gain": found.gain, "energy": found.energy, "growing": found.growing, "horizon": found.horizon}


def in_turn(*sources: Any) -> AbstractContextManager[Any]:
    """A user's object or function may keep memory of its own, so threads must not be in it together."""
    made_afresh = all(isinstance(unshielded(source), str | type | Saved | np.ndarray) for source in sources)
    return nullcontext() if made_afresh else _users_code
