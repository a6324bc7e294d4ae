"""The adversary that attacks the gain: stored disturbances, which take gradient steps as the policy does."""

from collections.abc import Callable

import numpy as np
import torch

from dmac_gym._support.arrays import Floats
from dmac_gym.game.scenario import Scenario, changed
from dmac_gym.learning.small_networks import random_network
from dmac_gym.learning.stored_attacks import Costs, StoredAttack, StoredAttacks, side_by_side
from dmac_gym.policies.policy_file import GraphWeights
from dmac_gym.theory.gains import lower_bound
from dmac_gym.theory.spectrum import lowest_mode

ATTACKS, ATTACK_STEPS, ATTACK_EVERY = 24, 300, 4
ATTACK_NODES = 200  # a large network of the user's has fewer attacks
ALLOWED_GAIN = 0.97  # times the lower bound. It is below 1, since so short an attack cannot reach the bound.
WEIGHT = 9.0


class GainAttacks(StoredAttacks):
    def add_gradient(self, update: int, costs: Costs, policy: Callable[[], GraphWeights]) -> None:
        if update % ATTACK_EVERY:
            return
        attacks, power = self.attacks, self.rules.power
        count = ATTACKS if self.network is None else min(ATTACKS, 1 + ATTACK_NODES // self.network.n_nodes)
        while len(attacks) < count:
            attacks.append(self._drawn())
        sizes = [each.network.n_nodes for each in attacks]
        energies = power * ATTACK_STEPS * np.array(sizes)
        scaled = [
            StoredAttack(each.network, changed(each.scenario, w=each.scenario.w * size))
            for each, size in zip(attacks, energies**0.5, strict=True)
        ]
        plant, episode = side_by_side(scaled, power)
        tensor = plant.units.tensor
        ratios = (costs(plant, episode) / tensor(energies)).sqrt() / tensor([each.limit for each in attacks])
        # An attack below the allowed gain still needs its gradient, so it keeps a tiny weight.
        (WEIGHT * torch.where(ratios > ALLOWED_GAIN, 1, 1e-4) * ratios.log()).mean().backward()
        assert episode.w.grad is not None
        for each, slope, ratio in zip(attacks, episode.w.grad.split(sizes, 1), ratios.tolist(), strict=True):
            each.age, each.ratio = each.age + 1, ratio
            if slope.isfinite().all():
                climbed = each.scenario.w + _unit(slope.numpy().astype(float))
                each.scenario = changed(each.scenario, w=_unit(climbed))
        # Of the attacks that have had time to improve, the weakest makes way for a new one.
        if grown := [each for each in attacks if each.age > 6]:
            attacks.remove(min(grown, key=lambda each: each.ratio - each.age / 1000))

    def _drawn(self) -> StoredAttack:
        """A slow push on the plant's weakest mode, with a wave that may mislead the policy."""
        rng, network = self.rng, self.network or random_network(self.rng, 12)
        a = np.where(rng.random(network.n_nodes) < rng.choice([0, 0, 0.3]), network.lowest, network.highest)
        t = np.arange(1, ATTACK_STEPS + 1)[:, None]
        wave = np.cos(t * rng.choice([0, 0.1, 1]) * rng.uniform(0, np.pi) + rng.uniform(0, 2 * np.pi, len(a)))
        slow = np.sin(np.pi * t / (ATTACK_STEPS + 1)) * lowest_mode(network, a)[1]
        pushes = _unit(slow * (1 + rng.uniform(0, 2) * wave))
        return StoredAttack(network, Scenario(a, pushes), lower_bound(network))


def _unit(signal: Floats) -> Floats:
    return signal / (np.linalg.norm(signal) or 1)
