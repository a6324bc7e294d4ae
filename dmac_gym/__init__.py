"""Gymnasium environments for robust control of buffer networks. Importing this registers them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium as _gymnasium

from dmac_gym._version import __version__
from dmac_gym.networks import Network, load_network
from dmac_gym.tasks import table as _table

if TYPE_CHECKING:
    from dmac_gym import analysis, controllers, envs
    from dmac_gym.attack.pool import ScenarioPool
    from dmac_gym.attack.replay import replay
    from dmac_gym.controllers.linear import linear
    from dmac_gym.evaluation import compare
    from dmac_gym.evaluation.benchmark.adversaries import benchmark_adversary
    from dmac_gym.evaluation.benchmark.controllers import benchmark
    from dmac_gym.game.disturbances.drawn import drawn
    from dmac_gym.game.disturbances.recorded import recording
    from dmac_gym.game.dynamics import FEATURES
    from dmac_gym.game.scenario import Scenario
    from dmac_gym.policies.deployment import deploy
    from dmac_gym.policies.graph import graph_policy
    from dmac_gym.policies.loader import load_policy, task_policy
    from dmac_gym.policies.sources import guarded, shielded

__all__ = [
    "FEATURES",
    "Network",
    "Scenario",
    "ScenarioPool",
    "__version__",
    "analysis",
    "benchmark",
    "benchmark_adversary",
    "compare",
    "controllers",
    "deploy",
    "drawn",
    "envs",
    "graph_policy",
    "guarded",
    "linear",
    "load_network",
    "load_policy",
    "recording",
    "replay",
    "shielded",
    "task_policy",
]

# These load on first use, so that `import dmac_gym` does not wait for Numba or SciPy.
_HOMES = {
    "FEATURES": "game.dynamics",
    "Scenario": "game.scenario",
    "ScenarioPool": "attack.pool",
    "benchmark": "evaluation.benchmark.controllers",
    "benchmark_adversary": "evaluation.benchmark.adversaries",
    "compare": "evaluation",
    "deploy": "policies.deployment",
    "drawn": "game.disturbances.drawn",
    "graph_policy": "policies.graph",
    "guarded": "policies.sources",
    "linear": "controllers.linear",
    "load_policy": "policies.loader",
    "recording": "game.disturbances.recorded",
    "replay": "attack.replay",
    "shielded": "policies.sources",
    "task_policy": "policies.loader",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"dmac_gym.{_HOMES[name]}"), name)
    if name in (*__all__, "evaluation", "learning"):
        return import_module(f"dmac_gym.{name}")
    raise AttributeError(f"module 'dmac_gym' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


def _register(name: str, single: str, vector: str, **kwargs: str) -> None:
    _gymnasium.register(
        _table.task_id(name),
        entry_point=f"dmac_gym.envs.{single}Env",
        vector_entry_point=f"dmac_gym.envs.{vector}VectorEnv",
        kwargs=kwargs,
        # The environments check order, shapes and values themselves, at every step.
        order_enforce=False,
        disable_env_checker=True,
    )


for _name in ("BufferNetwork", "Adversary"):
    _register(_name, f"single:{_name}", f"vector:{_name}")
for _name in _table.TASKS:
    _register(_name, "tasks:Task", "tasks:Task", task=_name)
# Gymnasium would take a -v1 for the successor of its -v0: it would warn at each use of that, and give the
# -v1 for an id with no version. They are different tasks, so each -v1 has a name of its own.
for _name in (_name for _name in _table.TASKS if _name.endswith("-v1")):
    _gymnasium.spec(_table.task_id(_name)).name = _name
