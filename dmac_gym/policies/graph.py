"""A function of a graph's rows, as a controller on any network."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.checks import float_array, one_of, require_finite
from dmac_gym.controllers.base import as_rows
from dmac_gym.controllers.recurrent import Cohort, Cohorts, RecurrentPolicy
from dmac_gym.game.context import Known
from dmac_gym.game.policy import Back, Turn
from dmac_gym.game.protocol import SIDES, Side, is_torch_module
from dmac_gym.policies.signatures import signature_of
from dmac_gym.tasks.v1 import LocalUnits, RowUnits
from dmac_gym.tasks.v1_adjoint import through_rows
from dmac_gym.tasks.v1_adversary import PushUnits

# (nodes, edges, edge_index, state) -> (actions, state)
Act: TypeAlias = Callable[..., tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class GraphSource:
    """What `graph_policy` returns. Calling it with an environment gives the policy."""

    act: Act
    side: Side
    __name__: str

    reads_estimator: ClassVar[bool] = True

    def __call__(self, env: Any) -> "GraphPolicy":
        if not is_torch_module(self.act):
            return GraphPolicy(env, self.side, self.__name__, self.act, None, _takes_batch(self.act))
        from dmac_gym.policies.torch_graph import call_module, with_gradients

        calls = partial(call_module, self.act), partial(with_gradients, self.act)
        return GraphPolicy(env, self.side, self.__name__, *calls, _takes_batch(self.act))


def graph_policy(act: Act, *, side: Side = "controller") -> GraphSource:
    """A policy for any network, from a function of a graph. It sees and acts as in a -v1 task.

    The result goes wherever a controller does: to `benchmark`, `compare`, `attack`, `shielded` or
    `load_policy`. A batch of episodes reaches `act` as one graph with several parts. If `act` has an argument
    named `batch`, it is given each node's episode, as pooling and norm layers need.

    Args:
        act: `(nodes, edges, edge_index, state) -> (actions, state)`, one action per edge. The state is its
            memory, and is None at the start. It is a function of NumPy arrays; or a torch module, which is
            given tensors, and is attacked with its gradients.
        side: with "adversary" it sees the rows of `Attack-v1`, and returns one action per node.

    >>> import dmac_gym
    >>> downhill = graph_policy(lambda nodes, edges, edge_index, state: (0.2 * edges[:, 1], None))
    >>> mine, zero = dmac_gym.compare("ring:12", [downhill, "zero"], "step", task="Mixed-v1", episodes=4).rows
    >>> mine.mean_cost < zero.mean_cost
    True
    """
    one_of("side", side, SIDES)
    if isinstance(act, type) or not callable(act):
        raise ValueError(
            f"{act!r:.80} is not a graph policy; give a function (nodes, edges, edge_index, state) -> "
            "(actions, state), or an instance of a torch module with such a forward"
        )
    return GraphSource(act, side, getattr(act, "__name__", type(act).__name__))


def _takes_batch(function: Any) -> bool:
    batch = signature_of(function).parameters.get("batch")
    return batch is not None and (batch.default is None or batch.default is batch.empty)


def _joined(rows: Floats) -> Floats:
    """A batch of rows, as those of one graph with several parts."""
    return rows.reshape(len(rows) * rows.shape[1], rows.shape[2])


class GraphMemory(NamedTuple):
    units: Any
    edge_index: Ints
    extras: dict[str, Any]  # the arguments that only some functions take
    inner: Any


class GraphPolicy(RecurrentPolicy):
    def __init__(
        self, env: Any, side: Side, name: str, act: Act, with_gradients: Act | None, takes_batch: bool = False
    ) -> None:
        """`with_gradients` is as `act`, and also returns a backward function.

        That takes the gradients by the actions and the next state, and gives those by the rows and the state.
        """
        self.side = side
        super().__init__(env)
        self.name, self.act, self._with_gradients, self._takes_batch = name, act, with_gradients, takes_batch
        self.differentiable = with_gradients is not None and side == "controller"
        self.units: RowUnits = (LocalUnits if side == "controller" else PushUnits)(
            self.network, self.context.rules
        )

    def advance(
        self, seen: Floats, known: Known, memory: Any, copies: Ints, turn: Turn
    ) -> tuple[Floats, Any]:
        return self._step(self.act, seen, known, memory, turn)[:2]

    def traced(self, seen: Floats, turn: Turn, state: Any) -> tuple[Floats, Any, Back]:
        """The attack's episodes all begin together, so they share one memory."""
        assert self._with_gradients is not None
        seen, memory = as_rows(seen), state.cohorts[0].memory if state else None
        flows, memory, back = self._step(self._with_gradients, seen, turn.known, memory, turn)
        flows, cohort = flows.astype(np.float32), Cohort(np.arange(len(seen)), turn.known.t, memory)
        return flows, Cohorts(cohort.t, flows, None, [cohort]), back

    def _step(
        self, act: Any, seen: Floats, known: Known, memory: Any, turn: Turn
    ) -> tuple[Floats, Any, Back]:
        units, edge_index, extras, inner = memory or self._first_memory(len(seen), turn)
        shown, unit = units.observe(seen, known)
        nodes, edges = map(_joined, rows := units.graph(shown))
        returned = turn.call(act, nodes, edges, edge_index, inner, **extras)
        places, count = ("edges", len(edges)) if self.side == "controller" else ("nodes", len(nodes))
        name = f"the action of the graph policy {self.name} at step {known.t.max()}"
        if not isinstance(returned, tuple) or len(returned) != (2 if act is self.act else 3):
            raise ValueError(
                f"{name} came alone; return (actions, state), with a state of None for no memory"
            )
        actions = float_array(name, returned[0])
        if actions.shape not in ((count,), (count, 1)):
            raise ValueError(
                f"{name} has shape {actions.shape}; give one for each row of {places}, ({count},)"
            )
        require_finite(name, actions)
        actions = actions.reshape(len(seen), -1)

        def back(d_flows: Floats, d_state: Any) -> tuple[Floats, Any]:
            *d_rows, d_state = returned[2]((d_flows * unit).astype(np.float32), d_state)
            return through_rows(units, seen, turn, rows, d_rows, d_flows * actions), d_state

        return units.confine(actions * unit), GraphMemory(units, edge_index, extras, returned[1]), back

    def _first_memory(self, copies: int, turn: Turn) -> GraphMemory:
        nodes, parts = self.network.n_nodes, np.arange(copies)
        edge_index = (self.network.edges + nodes * parts[:, None, None]).reshape(-1, 2).T.copy()
        extras = {"batch": parts.repeat(nodes)} if self._takes_batch else {}
        return GraphMemory(type(self.units)(self.network, turn.context.rules), edge_index, extras, None)
