"""The kinds of shield, of which the guard is one. A name such as `mpc-pooled` ends in a kind."""

from dmac_gym.shields.guard import Guard
from dmac_gym.shields.shield import Filter, LocalShield, PooledShield

KINDS: dict[str, type[Filter]] = {"shielded": LocalShield, "pooled": PooledShield, "guarded": Guard}
SHOWN = ("gamma", "promise", "changed", "distance")  # the attributes that the manual describes
