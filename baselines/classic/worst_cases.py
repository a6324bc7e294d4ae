"""A controller's worst case for costs_and_gains.py: attacked until it settles, and proved if it can be."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

import dmac_gym
from dmac_gym import analysis
from dmac_gym._support.storage import json_line, write_text
from dmac_gym.attack.growth import drawn_out
from dmac_gym.attack.neighbourhoods import neighbourhood
from dmac_gym.attack.result import GROWING
from dmac_gym.attack.search import Effort
from dmac_gym.attack.target import Target, at_unit_energy, shares_of
from dmac_gym.attack.worst_case import Search, find_attack
from dmac_gym.game.rules import Rules
from dmac_gym.policies.sources import PolicySource, policy_source

HORIZON, LONGEST = 1000, 16_000


@dataclass(frozen=True)
class Worst:
    """Gains, divided by the lower bound."""

    attacked: float
    steps: int  # of the attack
    growth: float  # the share that twice the steps add
    proved: float | None = None


def attacked(network: dmac_gym.Network, name: str, source: PolicySource) -> Worst:
    """At the first of 1,000, 2,000, … steps where twice as many add less than 1%, or else at `LONGEST`."""
    rules = Rules(horizon=HORIZON, gamma=0)
    found = find_attack(network, source, rules, Search())
    lower = analysis.lower_bound(network)
    if not found.growing:
        return Worst(found.gain / lower, HORIZON, (found.longer_gain or np.nan) / found.gain - 1)
    # Such episodes are too long to search on the whole network, so only the last one is played there.
    target = Target(network, policy_source(source), rules, found.energy, None)
    case, rng = at_unit_energy(found.scenario), np.random.default_rng(0)
    site = neighbourhood(target, int(shares_of(case).argmax()))
    if site is None:
        raise ValueError(f"the gain of {name} is still growing, and has no neighbourhood; raise HORIZON")
    gain, case = site.part.replayed(site.cut(case))
    while True:
        steps = len(case.w)
        longer = drawn_out(site.part.over(steps), case, Effort(2, 6), rng, site.inner)
        if longer.harm <= GROWING * gain or steps >= LONGEST:
            return Worst(site.gain_on_whole(case) / lower, steps, longer.harm / gain - 1)
        gain, case = longer


def proved(network: dmac_gym.Network, name: str) -> float | None:
    if name == "minimax":
        bound = analysis.certified_upper_bound(network, controller="minimax")
    elif name == "robust" or name.endswith("-shielded"):
        bound = analysis.certified_upper_bound(network, controller="robust")
    elif name == "hinf":
        bound = analysis.hinf_gain(network, network.highest)
    elif name == "zero":
        bound = analysis.zero_control_bound(network)
    else:
        return None
    return bound / analysis.lower_bound(network)


def worst_case(network: dmac_gym.Network, name: str, source: PolicySource, folder: Path) -> Worst:
    path = folder / f"{name}.json"
    if not path.exists():
        found = replace(attacked(network, name, source), proved=proved(network, name))
        write_text(path, json_line(asdict(found)))
    return Worst(**json.loads(path.read_text()))
