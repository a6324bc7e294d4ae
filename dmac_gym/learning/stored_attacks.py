"""What the graph view's two adversaries share: episodes that are kept, and replayed in torch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from dmac_gym.game.rules import Rules
from dmac_gym.game.scenario import Scenario
from dmac_gym.learning.torch_plant import TorchPlant
from dmac_gym.networks import Network, load_network
from dmac_gym.networks.network import to_record
from dmac_gym.policies.policy_file import GraphWeights
from dmac_gym.tasks.v1 import LocalUnits

Costs: TypeAlias = Callable[[TorchPlant, Any], Tensor]  # of the policy in training, with gradients


@dataclass(eq=False)
class StoredAttack:
    network: Network
    scenario: Scenario
    limit: float = 1.0  # what no controller can beat: the lower bound on the gain, or this episode's optimum
    ratio: float = 0.0  # of the policy's last figure to `limit`
    age: int = 0  # how often it was played


class StoredAttacks(ABC):
    """They are on `network`, or if that is None on small ones that are drawn. The plant is flawless."""

    def __init__(self, network: Network | None, rules: Rules, rng: np.random.Generator) -> None:
        self.network, self.rules, self.rng, self.attacks = network, rules, rng, list[StoredAttack]()

    @abstractmethod
    def add_gradient(self, update: int, costs: Costs, policy: Callable[[], GraphWeights]) -> None:
        """Add the gradient of the attacks' harm to that of the policy's weights, and renew the attacks."""

    def state(self) -> list[dict[str, Any]]:
        """In tensors and plain values, which is all that a checkpoint may hold."""
        return [
            {name: getattr(each, name) for name in ("limit", "ratio", "age")}
            | {name: torch.tensor(getattr(each.scenario, name)) for name in ("a", "w")}
            | {"network": to_record(each.network)}
            for each in self.attacks
        ]

    def restore(self, state: list[dict[str, Any]]) -> None:
        for each in state:
            episode = load_network(each["network"]), Scenario(each["a"].numpy(), each["w"].numpy())
            self.attacks.append(StoredAttack(*episode, each["limit"], each["ratio"], each["age"]))


def side_by_side(attacks: Sequence[StoredAttack], power: float) -> tuple[TorchPlant, Any]:
    """These attacks' networks as one graph, and their scenarios as one on it."""
    rules = Rules(horizon=len(attacks[0].scenario.w), power=power)
    plant = TorchPlant([LocalUnits(each.network, rules) for each in attacks], torch.float32, "cpu")
    return plant, plant.side_by_side([each.scenario for each in attacks])
