"""A function of a graph's rows, as a controller on any network."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.checks import float_array, require_finite
from dmac_gym.controllers.base import as_rows
from dmac_gym.controllers.recurrent import RecurrentPolicy
from dmac_gym.game.context import Known
from dmac_gym.game.policy import Turn
from dmac_gym.game.protocol import is_torch_module
from dmac_gym.tasks.v1 import LocalUnits

# (nodes, edges, edge_index, state) -> (actions, state)
Act: TypeAlias = Callable[..., tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class GraphSource:
    """What `graph_policy` returns. Calling it with an environment gives the policy."""

    act: Act
    __name__: str

    reads_estimator: ClassVar[bool] = True

    def __call__(self, env: Any) -> "GraphPolicy":
        if not is_torch_module(self.act):
            return GraphPolicy(env, self.__name__, self.act, takes_batch=_takes_batch(self.act))
        from dmac_gym.policies.torch_graph import on_arrays, on_tensors

        calls = partial(on_arrays, self.act), partial(on_tensors, self.act)
        return GraphPolicy(env, self.__name__, *calls, takes_batch=_takes_batch(self.act.forward))


def graph_policy(act: Act) -> GraphSource:
    """A controller for any network, from a function of a graph. It sees and acts as in a -v1 task.

    The result is a source, as a name is: give it to `benchmark`, `compare`, `attack`, `shielded` or
    `load_policy`. A batch of episodes reaches `act` as one graph with several parts. If `act` has an argument
    named `batch`, it is given each node's episode, as pooling and norm layers need.

    Args:
        act: `(nodes, edges, edge_index, state) -> (actions, state)`, one action per edge. The state is its
            memory, and is None at the start. It is a function of NumPy arrays; or a torch module, which is
            given tensors, and is attacked with its gradients.

    >>> import dmac_gym
    >>> downhill = graph_policy(lambda nodes, edges, edge_index, state: (0.2 * edges[:, 1], None))
    >>> mine, zero = dmac_gym.compare("ring:12", [downhill, "zero"], "step", task="Mixed-v1", episodes=4).rows
    >>> mine.mean_cost < zero.mean_cost
    True
    """
    if isinstance(act, type) or not callable(act):
        raise ValueError(
            f"{act!r:.80} is not a graph policy; give a function (nodes, edges, edge_index, state) -> "
            "(actions, state), or an instance of a torch module with such a forward"
        )
    return GraphSource(act, getattr(act, "__name__", type(act).__name__))


def _takes_batch(function: Any) -> bool:
    if schema := getattr(function, "schema", None):  # TorchScript has this in place of a signature
        return any(argument.name == "batch" for argument in schema.arguments)
    with suppress(ValueError, KeyError):
        batch = inspect.signature(function).parameters["batch"]
        return batch.default is None or batch.default is batch.empty
    return False


class GraphMemory(NamedTuple):
    units: LocalUnits
    edge_index: Ints
    extras: dict[str, Any]  # the arguments that only some functions take
    inner: Any


class GraphPolicy(RecurrentPolicy):
    def __init__(
        self, env: Any, name: str, act: Act, act_in_torch: Act | None = None, *, takes_batch: bool = False
    ) -> None:
        super().__init__(env)
        self.name, self.act, self._act_in_torch, self._takes_batch = name, act, act_in_torch, takes_batch
        self.differentiable = act_in_torch is not None

    def advance(
        self, seen: Floats, known: Known, memory: Any, copies: Ints, turn: Turn
    ) -> tuple[Floats, Any]:
        units, edge_index, extras, inner = memory or self._first_memory(len(seen), turn)
        shown, unit = units.observe(seen, known)
        rows = (each.reshape(-1, each.shape[-1]) for each in units.graph(shown))
        returned = turn.call(self.act, *rows, edge_index, inner, **extras)
        name = f"the action of the graph policy {self.name} at step {known.t.max()}"
        if not isinstance(returned, tuple) or len(returned) != 2:
            raise ValueError(
                f"{name} came alone; return (actions, state), with a state of None for no memory"
            )
        actions = float_array(name, returned[0])
        if actions.shape not in ((unit.size,), (unit.size, 1)):
            raise ValueError(
                f"{name} has shape {actions.shape}; give one for each row of edges, ({unit.size},)"
            )
        require_finite(name, actions)
        return actions.reshape(unit.shape) * unit, GraphMemory(units, edge_index, extras, returned[1])

    def respond_adjoint(
        self, seen: Floats, turn: Turn, state: Any, d_actions: Floats, d_state: Any
    ) -> tuple[Floats, Any]:
        from dmac_gym.policies.torch_graph import pull_back

        assert self._act_in_torch is not None
        units, _, extras, inner = state.cohorts[0].memory if state else self._first_memory(len(seen), turn)
        act = partial(self._act_in_torch, **extras)
        return pull_back(act, units, as_rows(seen), turn.known, inner, d_actions, d_state)

    def _first_memory(self, copies: int, turn: Turn) -> GraphMemory:
        nodes, parts = self.network.n_nodes, np.arange(copies)
        edge_index = (self.network.edges + nodes * parts[:, None, None]).reshape(-1, 2).T.copy()
        extras = {"batch": parts.repeat(nodes)} if self._takes_batch else {}
        return GraphMemory(LocalUnits(self.network, turn.context.rules), edge_index, extras, None)
