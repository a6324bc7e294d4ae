"""The built-in rows that every table has, and their figures on the standard benchmark, which are shipped."""

import json
from pathlib import Path

from dmac_gym._support.storage import check_format
from dmac_gym.controllers.fallback import state_size
from dmac_gym.evaluation.episodes import Figures
from dmac_gym.evaluation.trials import Trial
from dmac_gym.policies.names import SHIPPED_CONTROLLERS
from dmac_gym.policies.sources import Source, policy_source
from dmac_gym.theory.running_optimum import MAX_NODES

FORMAT = 1
TO_BEAT = ("damped", "mpc")
RIVALS = (
    *("zero", "minimax", *TO_BEAT, "lqr", "robust-lqr", "mpc-oracle"),
    *(*SHIPPED_CONTROLLERS, "mpc-guarded", "cautious", "hinf"),
)
REFERENCES = ("step", "learned-adversary")  # the adversaries' rivals
FOLDER = Path(__file__).parent  # baselines/rivals.py and baselines/references.py write the files


def can_play(rival: Source, trial: Trial) -> bool:
    """The guard alone has a limit on the network's size."""
    size = state_size(trial.episodes.network, trial.episodes.rules, 0)
    return rival.kind != "shielded" or size <= MAX_NODES


def is_built_in(source: Source) -> bool:
    """Whether it is the rival that its name stands for, and not a user's own under that name."""
    return source.name in RIVALS and source.identity == policy_source(source.name).identity


def shipped_figures(name: str = "rivals") -> dict[str | None, dict[str, Figures]]:
    """By a source's identity, so that a policy whose file has changed is played anew; then by trial."""
    stored = json.loads((path := FOLDER / f"{name}.json").read_bytes())
    check_format(path, stored.get("format"), FORMAT)
    return dict(stored["figures"])
