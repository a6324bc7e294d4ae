"""The library versions that a saved policy records."""

import platform
from importlib.metadata import version

from dmac_gym._version import __version__


def library_versions() -> dict[str, str]:
    libraries = ("numpy", "gymnasium", "stable-baselines3", "torch")
    return {"python": platform.python_version(), "dmac-gym": __version__} | {
        name: version(name) for name in libraries
    }
