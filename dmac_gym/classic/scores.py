"""The periodic evaluation of a policy that is trained in the shared or the whole view."""

from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.analysis import hinf_gain
from dmac_gym.evaluation.episodes import Episodes
from dmac_gym.game.protocol import Side
from dmac_gym.learning.options import TrainingOptions
from dmac_gym.learning.scores import SEED, in_training
from dmac_gym.networks import Network
from dmac_gym.policies.policy_file import Saved
from dmac_gym.policies.sources import Source, listed_sources, policy_source


class Scorer:
    """A controller's cost over minimax's under each disturbance; an adversary's gain over the H∞ gain."""

    def __init__(self, side: Side, network: Network, options: TrainingOptions) -> None:
        self.side = side
        self.episodes = Episodes(network, options.rules, int(np.clip(2000 // network.n_nodes, 2, 32)), SEED)
        if side == "controller":
            # A game trades cost under fixed disturbances for a better worst case, so it is scored on both.
            yardstick = ["learned-adversary"] if options.role == "game" else []
            self.opponents = listed_sources([*options.disturbances, *yardstick], "adversary", network)
            minimax = policy_source("minimax")
            self.references = {push.name: self._play(minimax, push)[0] for push in self.opponents}
            self.axis = "cost / minimax's cost", "under"
        else:
            self.opponents = listed_sources(["minimax", *options.controllers], "controller")
            self.hinf_gains = np.array([hinf_gain(network, a) for a in self.episodes.first_leaks()])
            model = "flawless" if options.rules.flaws() else "true"
            self.axis = f"gain / H∞ gain of the {model} model", "against"

    def __call__(self, weights: Saved) -> dict[str, float]:
        learned, scores = in_training(weights), {}
        for opponent in self.opponents:
            with np.errstate(divide="ignore", invalid="ignore"):  # a disturbance may have no energy
                if self.side == "controller":
                    score = self._play(learned, opponent)[0].sum() / self.references[opponent.name].sum()
                else:
                    cost, energy = self._play(opponent, learned)
                    score = (np.sqrt(cost / energy) / self.hinf_gains).mean()
            scores[opponent.name] = float(score)
        return scores

    def _play(self, controller: Source, disturbance: Source) -> Floats:
        """Each episode's cost, and its energy."""
        found = self.episodes.figures(controller, disturbance)
        return np.array([[np.inf], [1.0]] if found["diverged"] else [found["cost"], found["energy"]])

    @staticmethod
    def text(scores: dict[str, Any]) -> str:
        """One round of a history, in words."""
        costs, gains = scores.get("controller", {}), scores.get("adversary", {})
        parts = [f"cost under {name} {value:.3f} × minimax's" for name, value in costs.items()]
        parts += [f"gain on {name} {value:.3f} × the H∞ gain" for name, value in gains.items()]
        return "; ".join(parts)
