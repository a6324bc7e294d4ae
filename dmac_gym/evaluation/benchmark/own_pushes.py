"""The tasks under a user's own disturbances: they are checked, measured, and known by their pushes."""

import hashlib
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import Notice, notify
from dmac_gym.evaluation.benchmark import suite
from dmac_gym.evaluation.trials import AgainstEach
from dmac_gym.game.disturbances.recorded import POWER_RATIO
from dmac_gym.game.rules import Rules
from dmac_gym.networks import Network
from dmac_gym.policies.sources import Source

AMOUNTS = ("sensor_noise", "flow_limit")  # the flaws that are in the pushes' units


def chosen_power(taught: Sequence[Source], scored: Sequence[Source], network: Network) -> float:
    """The mean square of the first recording or function, if that is far from the tasks' power."""
    own = [each for each in (*taught, *scored) if each.kind != "disturbance" and not _scenarios(each)][:1]
    usual = suite.PLAIN.power
    if not own:
        return usual
    with warnings.catch_warnings(action="ignore", category=Notice):  # a recording's, that the power is off
        squares = [np.mean(w**2) for w in _pushes(suite.task_trial(suite.FLAWLESS, network, pushes=own))]
    if not any(squares) or 1 / POWER_RATIO < np.mean(squares) / usual < POWER_RATIO:
        return usual
    power = float(f"{np.mean(squares):.3g}")
    scaled = "their units, their flaws and the rivals are scaled to it"
    if not scored:
        scaled = "the training's units and flaws are scaled to it, while the score is that of the usual tasks"
    notify(
        f"the mean square of {own[0].name} is {power:g}, far from the tasks' {usual:g}, so {scaled}; "
        "give power= to choose another"
    )
    return power


def own_trial(
    task: str, network: Network, sources: Sequence[Source], power: float, scored: bool = True
) -> AgainstEach:
    """Its figures are stored under a digest of the pushes themselves, so no other disturbance gets them."""
    trial = suite.task_trial(task, network, pushes=sources)
    rules, scale = trial.episodes.rules, math.sqrt(Rules(power=power).power / suite.PLAIN.power)
    flaws = {name: scale * value for name, value in rules.flaws().items() if name in AMOUNTS}
    trial = replace(trial, episodes=replace(trial.episodes, rules=replace(rules, power=power, **flaws)))
    few, digest = replace(trial, episodes=replace(trial.episodes, count=1)), hashlib.sha256()
    for source, first, again in zip(sources, _pushes(few), _pushes(few), strict=True):
        if not np.array_equal(first, again):
            raise ValueError(f"{source.name} gives one seed different pushes; draw from its rng alone")
    for w in _pushes(trial):
        if scored and not w[:-1].any():
            raise ValueError(
                f"{' or '.join(each.name for each in sources)} does not push at all in some episode, which "
                "then has no score"
            )
        digest.update(w.tobytes())
    for source in sources:  # a scenario also brings its leaks and errors
        digest.update("".join(_scenarios(source)).encode())
    known = tuple(replace(each, identity=each.identity or digest.hexdigest()) for each in sources)
    return replace(trial, opponents=known, stored_as=f"benchmark {suite.VERSION}, {digest.hexdigest()}")


def training_options(trial: AgainstEach) -> dict[str, Any]:
    """The arguments of an environment whose episodes are like this trial's."""
    rules = trial.episodes.rules
    return {"disturbance": list(trial.opponents), "power": rules.power, **rules.flaws()}


def _scenarios(source: Source) -> list[str]:
    """The identities of the scenarios in a source."""
    if source.kind == "pool":
        return [identity for each in source.value for identity in _scenarios(each)]
    return [str(source.identity)] if source.kind == "scenario" else []


def _pushes(trial: AgainstEach) -> Iterator[Floats]:
    for part in trial.parts():
        for w in part.episodes.pushes(part.opponent):
            if w is None:
                raise ValueError(
                    f"the disturbance {part.name} can react to the controller, so it has no optimum to score "
                    "against; give dmac_gym.drawn(...), a recording or a name such as square, or use compare"
                )
            yield w
