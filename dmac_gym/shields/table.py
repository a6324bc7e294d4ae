"""The kinds of shield. A name such as `mpc-pooled` is a controller's name and a kind."""

from dmac_gym.shields.shield import LocalShield, PooledShield, Shield

KINDS: dict[str, type[Shield]] = {"shielded": LocalShield, "pooled": PooledShield}
