"""The units of a comparison. Each is picklable, returns plain JSON, and is the same wherever it runs."""

import threading
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmac_gym._blas import one_blas_thread
from dmac_gym.analysis import attack
from dmac_gym.controllers.learned import Weights
from dmac_gym.controllers.load import resolve
from dmac_gym.dynamics import StateOverflow
from dmac_gym.envs.game import Game, Start
from dmac_gym.envs.players import Player, make_disturbance, resolve_disturbance
from dmac_gym.networks import Network

BATCH_NODES = 65_536
BATCH_EPISODES = 64
EPISODES_PER_SEED = 2**32  # so that two seeds share no episode

_users_code = threading.RLock()


@dataclass(frozen=True)
class Settings:
    episodes: int
    horizon: int
    power: float
    observation: str
    seed: int


@dataclass(frozen=True)
class Entrant:
    """A controller or a disturbance."""

    name: str
    source: Any
    identity: str | None = None  # changes with its content; None where that cannot be known


def begin_episodes(network: Network, settings: Settings, first: int, copies: int) -> Game:
    """A batch of episodes, numbered from `first`, at rest and with their true models drawn."""
    game = Game(
        network,
        copies,
        power=settings.power,
        horizon=settings.horizon,
        gamma=0,
        initial_std=0,
        observation=settings.observation,
    )
    game.seed({k: settings.seed * EPISODES_PER_SEED + first + k for k in range(copies)})
    game.reset(game.all_copies, Start())
    return game


def run_episodes(
    network: Network, controller: Entrant, disturbance: Entrant, settings: Settings
) -> dict[str, Any]:
    """Each episode's Σ|x|² + |u|² and Σ|w|², from rest. Only these sums are held, never a trajectory."""
    policy, push = resolve(controller.source, "controller"), resolve_disturbance(disturbance.source)
    size = min(BATCH_EPISODES, max(1, BATCH_NODES // network.n_nodes))
    sums = np.zeros((2, settings.episodes))
    with one_blas_thread(), _in_turn(policy, push):
        for first in range(0, settings.episodes, size):
            copies = min(size, settings.episodes - first)
            game = begin_episodes(network, settings, first, copies)
            player = Player(game, "controller", policy, controller.name)
            opponent = make_disturbance(game, push, disturbance.name)
            opponent.start(game.all_copies.tolist())
            plant, local = game.plant, game.plant.observe()
            try:
                for _ in range(settings.horizon):
                    w = opponent.move(plant.everyone)
                    local, totals = plant.step(player.answer(local), w, plant.everyone)
                    sums[:, first : first + copies] += totals
            except StateOverflow:
                return {"diverged": True}
    return {"diverged": False, "cost": sums[0].tolist(), "energy": sums[1].tolist()}


def run_attack(network: Network, controller: Entrant, settings: Settings) -> dict[str, Any]:
    energy = settings.power * network.n_nodes * settings.horizon
    policy = resolve(controller.source, "controller")
    try:
        with _in_turn(policy):
            found = attack(
                network,
                policy,
                horizon=settings.horizon,
                energy=energy,
                observation=settings.observation,
                seed=settings.seed,
            )
    except StateOverflow:
        return {"gain": None, "energy": energy}
    return {"gain": found.gain, "energy": energy}


def _in_turn(*sources: Any) -> AbstractContextManager[Any]:
    """A user's object or function may keep memory of its own, so threads must not be in it together."""
    made_afresh = all(isinstance(source, str | type | Weights | np.ndarray) for source in sources)
    return nullcontext() if made_afresh else _users_code
