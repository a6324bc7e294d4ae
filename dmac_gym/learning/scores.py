"""The periodic evaluation of a policy in training."""

from dataclasses import replace

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.analysis import hinf_gain
from dmac_gym.classic.policy import Saved
from dmac_gym.evaluation.entrants import entrants
from dmac_gym.evaluation.trials import HINDSIGHT, Entrant, Settings, first_models, run_episodes
from dmac_gym.game.protocol import Side
from dmac_gym.learning.options import TrainingOptions
from dmac_gym.networks import Network
from dmac_gym.tasks.table import TASKS

MINIMAX = Entrant("minimax", "minimax")
SEED = 2**31  # training never reaches this seed's episodes


class Scorer:
    """A controller's cost over minimax's under each disturbance; an adversary's gain over the H∞ gain."""

    def __init__(self, side: Side, network: Network, options: TrainingOptions) -> None:
        self.side, self.network = side, network
        episodes = int(np.clip(2000 // network.n_nodes, 2, 32))
        self.settings = Settings(episodes, SEED, options.rules)
        if side == "controller":
            # A game trades cost under fixed disturbances for a better worst case, so it is scored on both.
            yardstick = ["learned-adversary"] if options.role == "game" else []
            self.opponents = entrants([*options.disturbances, *yardstick], "adversary", network)
            self.references = {push.name: self._play(MINIMAX, push)[0] for push in self.opponents}
        else:
            self.opponents = entrants(["minimax", *options.controllers], "controller")
            models = first_models(network, self.settings)
            self.hinf_gains = np.array([hinf_gain(network, a) for a in models])

    def __call__(self, weights: Saved) -> dict[str, float]:
        learned, scores = Entrant("in training", weights), {}
        for opponent in self.opponents:
            with np.errstate(divide="ignore", invalid="ignore"):  # a disturbance may have no energy
                if self.side == "controller":
                    score = self._play(learned, opponent)[0].sum() / self.references[opponent.name].sum()
                else:
                    cost, energy = self._play(opponent, learned)
                    score = (np.sqrt(cost / energy) / self.hinf_gains).mean()
            scores[opponent.name] = float(score)
        return scores

    def _play(self, controller: Entrant, disturbance: Entrant) -> Floats:
        """Each episode's cost, and its energy."""
        cell = run_episodes(self.network, controller, disturbance, self.settings)
        return np.array([[np.inf], [1.0]] if cell["diverged"] else [cell["cost"], cell["energy"]])


class TaskScorer:
    """A controller's score on each -v1 task, as the benchmark defines it, but on other and fewer episodes."""

    def __init__(self, side: Side, network: Network, options: TrainingOptions) -> None:
        self.network, self.pushes = network, entrants(options.disturbances, "adversary")
        episodes, flaws = int(np.clip(1000 // network.n_nodes, 2, 16)), options.rules.flaws()
        self.settings = {
            task: Settings(episodes, SEED, replace(options.rules, **{**TASKS[task].flaws, **flaws}))
            for task in options.tasks
        }
        self.optima = {
            task: self._costs(Entrant(HINDSIGHT, HINDSIGHT, HINDSIGHT), task) for task in options.tasks
        }

    def __call__(self, weights: Saved) -> dict[str, float]:
        learned = Entrant("in training", weights)
        return {
            task: float(1 / np.mean(self._costs(learned, task) / best)) for task, best in self.optima.items()
        }

    def _costs(self, controller: Entrant, task: str) -> Floats:
        cells = [run_episodes(self.network, controller, push, self.settings[task]) for push in self.pushes]
        return np.array([cell.get("cost", [np.inf] * self.settings[task].episodes) for cell in cells])
