"""Trains adversaries against `learned` on three seeds, sets them beside the attack, and draws cross-play.

It takes about ten minutes on one core. Runs that are already in `--out` are not trained again.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import typer
from recipes_by_seed import DRAWS, SEEDS, against_attack, by_seed

import dmac_gym
from dmac_gym._support.arrays import Floats
from dmac_gym.attack.rollouts import cost_gradient, roll_out
from dmac_gym.classic.learner import Learner
from dmac_gym.classic.policy import Weights
from dmac_gym.evaluation.comparison.plots import plot_cross_play
from dmac_gym.evaluation.comparison.text import cross_play_fields
from dmac_gym.evaluation.plots import save_figure
from dmac_gym.game.game import Game
from dmac_gym.learning import TrainingOptions, train_seeds
from dmac_gym.learning.run_folder import RunFolder
from dmac_gym.policies.players import Player

sys.path.append(str(Path(__file__).resolve().parents[1]))
from common import CLASSIC_RESULTS, Publish, markdown_table, report

NETWORK, TARGET = "tree:7", "learned"
OPTIONS = TrainingOptions("adversary", NETWORK, controllers=[TARGET])
CONTROLLERS = ["minimax", "robust", "learned", "learned-shielded"]
ITERATIONS = 60


def last_policy(folder: Path) -> Weights:
    """The folder's own policy is the strongest round's; the checkpoint has the last."""
    learner = Learner("adversary", OPTIONS.loaded_network(), OPTIONS, 0)
    learner.restore(RunFolder(folder).read_checkpoint()["learners"]["adversary"])
    return learner.weights()


def gains_at_full_power(a: Floats, w: Floats) -> Floats:
    """The highest gains found by climbing from the `(T, K, N)` pushes, with every step at the power limit."""

    def unit(steps: Floats) -> Floats:
        scaled: Floats = steps / (np.linalg.norm(steps, axis=2, keepdims=True) + 1e-30)
        return scaled

    player = Player(Game(NETWORK, len(a), OPTIONS.rules), "controller", TARGET)
    energy, best = OPTIONS.power * a.shape[1], np.zeros(len(a))
    for pace in np.linspace(1, 0.1, ITERATIONS):
        tape = roll_out(player, a, energy**0.5 * unit(w))
        best = np.maximum(best, tape.cost)
        w = tape.w + pace * unit(cost_gradient(tape, player.pullback))
    gains: Floats = np.sqrt(best / (energy * len(w)))
    return gains


def strength_table(folders: list[Path]) -> str:
    adversaries = [*map(last_policy, folders), *folders, "learned-adversary"]
    shares, attacks = against_attack(adversaries, NETWORK, TARGET)
    a, w = np.array([each.a for each in attacks]), np.stack([each.w for each in attacks], axis=1)
    level = np.maximum(gains_at_full_power(a, w), gains_at_full_power(a, np.ones_like(w)))
    parts = {
        "trained against `learned`, last round": shares[:, : len(folders)],
        "trained against `learned`, the round that is kept": shares[:, len(folders) : -1],
        "`learned-adversary`": shares[:, -1:],
        "the best pushes found at full power in every step": (level / [each.gain for each in attacks])[
            :, None
        ],
    }
    rows = [[name, by_seed(part.mean(axis=0)), by_seed(part.min(axis=0))] for name, part in parts.items()]
    return markdown_table(["gain ÷ the attack's", f"mean of {DRAWS} models", "least"], rows)


def main(out: Path = Path("runs/trained-adversaries"), publish: Publish = False) -> None:
    warnings.filterwarnings("ignore", "the gain of .* is still growing")  # all meet over the same 100 steps
    folders = [run.folder for run in train_seeds(OPTIONS, out, SEEDS, resume=True)]
    report(strength_table(folders), "docs/results.md", "adversaries against learned", publish)
    adversaries = {"learned-adversary": "learned-adversary"} | {each.name: str(each) for each in folders}
    result = dmac_gym.compare(NETWORK, CONTROLLERS, adversaries, attack=True, out=out / "cross-play")
    opponents, fields = cross_play_fields(result.cross_play())
    rows = [[f"`{name}`", *line] for name, line in zip(CONTROLLERS, fields, strict=True)]
    report(markdown_table(["gain ÷ lower bound", *opponents], rows), "docs/results.md", "cross-play", publish)
    if publish:
        save_figure(plot_cross_play([result]), CLASSIC_RESULTS / "trained-adversaries.png")


if __name__ == "__main__":
    typer.run(main)
