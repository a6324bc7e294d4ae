"""How long an attack must be. A node that keeps the share a fills with a time constant of 1/(1 − a) steps."""

import math
from typing import Any

from dmac_gym._support.arrays import Floats
from dmac_gym.game.rules import Rules
from dmac_gym.networks import Network

AUTO = "auto"
LONGEST = 20_000  # steps of an automatic attack
# A lone node's gain comes within about 1% of its limit in this many time constants.
SETTLING = 20


def needed_horizon(network: Network, a: Floats | None = None) -> int:
    """The steps that the slowest node needs, to two digits. A controller that drains it may need fewer."""
    steps = round(SETTLING / (1 - float((network.highest if a is None else a).max())))
    unit = 10 ** (len(str(steps)) - 2)
    return int(math.ceil(steps / unit) * unit)


def automatic_horizons(needed: int, most: int) -> list[int]:
    """From a quarter of what is needed, each twice the last, up to `most` steps."""
    most = min(most, LONGEST)
    steps = [min(most, max(Rules.horizon, needed // 4))]
    while 2 * steps[-1] <= most:
        steps.append(2 * steps[-1])
    return steps


def take_auto(rules: dict[str, Any]) -> bool:
    """Whether a caller's `**rules` ask for an automatic horizon. If so, they are left with the usual one."""
    automatic = str(rules.get("horizon")) == AUTO
    if automatic:
        del rules["horizon"]
    return automatic
