"""How `decoy` and `flip` mislead minimax's estimator, beside `noise`. It takes a few seconds."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import typer
from common import RESULTS, Publish, markdown_table, report

import dmac_gym
from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.storage import make_folder
from dmac_gym.drawing.plots import OTHER_COLOURS, panels, save_figure

NETWORK, HORIZON = "tree:1000", 500
STYLES = {
    "noise": ("-", "white noise"),
    "decoy": ("--", "imitates a wrong leak"),
    "flip": ("-.", "swings the estimate to and fro"),
}


def episode(disturbance: str) -> tuple[Mask, Mask, Floats]:
    """From rest: `(T, N)` wrong estimates and switches, and `(T,)` power per node."""
    env = gym.make(
        "dmac_gym/BufferNetwork-v0", network=NETWORK, disturbance=disturbance, horizon=HORIZON, initial_std=0
    )
    policy, column = dmac_gym.load_policy("minimax", env), dmac_gym.FEATURES.index("estimate")
    observation, _ = env.reset(seed=0)
    estimates, energy = [observation[:, column]], []
    for _ in range(HORIZON):
        observation, *_, info = env.step(policy.predict(observation)[0])
        estimates.append(observation[:, column])
        energy.append(info["energy"])
    truth = env.get_wrapper_attr("a").astype(np.float32)
    return np.array(estimates[1:]) != truth, np.diff(estimates, axis=0) != 0, np.array(energy) / len(truth)


def main(out: Path = Path("runs/misled-estimates"), publish: Publish = False) -> None:
    figure, axes = panels(1, 3, 3.8, 3.7)
    steps, rows = np.arange(1, HORIZON + 1), []
    for (name, (style, meaning)), shade in zip(STYLES.items(), OTHER_COLOURS, strict=False):
        wrong, switched, power = episode(name)
        curves = (100 * wrong.mean(axis=1), 100 * switched.mean(axis=1), power.cumsum() / steps)
        for panel, curve in zip(axes, curves, strict=True):
            panel.plot(steps, curve, style, color=shade, label=f"{name}: {meaning}", linewidth=2)
        rows.append([f"`{name}`", f"{wrong[-1].mean():.1%}", f"{switched.mean():.1%}", f"{power.mean():.3f}"])
    titles = ("Wrong estimates", "Estimates that switch in this step", "Power spent so far")
    for panel, title, unit in zip(
        axes, titles, ("% of nodes", "% of nodes", "mean w² per node"), strict=True
    ):
        panel.set(title=title, xlabel="step (logarithmic)", ylabel=unit, xscale="log")
        panel.set_xticks([1, 10, 100, HORIZON], ["1", "10", "100", str(HORIZON)])
        panel.set_ylim(bottom=-0.03 * panel.get_ylim()[1])
    figure.suptitle(f"minimax on {NETWORK}, under three disturbances")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    save_figure(figure, make_folder(RESULTS if publish else out) / "misled-estimates.png")
    headers = ["disturbance", "nodes wrong at the end", "node-steps with a switch", "mean w² per node"]
    report(markdown_table(headers, rows), "docs/results.md", "misled estimates", publish)


if __name__ == "__main__":
    typer.run(main)
