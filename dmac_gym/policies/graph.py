"""A function of a graph's rows, as a controller on any network."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.checks import float_array, require_finite
from dmac_gym.game.context import Known
from dmac_gym.game.protocol import is_torch_module
from dmac_gym.game.recurrent import RecurrentPolicy, State
from dmac_gym.tasks.v1 import EDGE_WIDTH, NODE_WIDTH, LocalUnits

# (nodes, edges, edge_index, state) -> (actions, state)
Act: TypeAlias = Callable[[Any, Any, Any, Any], tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class GraphSource:
    """What `graph_policy` returns. Calling it with an environment gives the policy."""

    act: Act
    __name__: str

    reads_estimator: ClassVar[bool] = True

    def __call__(self, env: Any) -> "GraphPolicy":
        if is_torch_module(self.act):
            from dmac_gym.policies.torch_graph import on_arrays, on_tensors

            return GraphPolicy(
                env, self.__name__, partial(on_arrays, self.act), partial(on_tensors, self.act)
            )
        return GraphPolicy(env, self.__name__, self.act)


def graph_policy(act: Act) -> GraphSource:
    """A controller for any network, from a function of a graph. It sees and acts as in a -v1 task.

    The result is a source, as a name is: give it to `benchmark`, `compare`, `attack`, `shielded` or
    `load_policy`. A batch of episodes reaches `act` as one graph with several parts.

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


class Memory(NamedTuple):
    units: LocalUnits
    edge_index: Ints
    inner: Any


class GraphPolicy(RecurrentPolicy):
    """`twin` is `act` for tensors. With it, the policy gives gradients."""

    def __init__(self, env: Any, name: str, act: Act, twin: Act | None = None) -> None:
        super().__init__(env)
        self.name, self.act, self.twin = name, act, twin
        self.pullback = twin and self._pullback

    def advance(self, observations: Floats, known: Known, memory: Any, copies: Ints) -> tuple[Floats, Memory]:
        units, edge_index, inner = memory or self._first_memory(len(observations))
        shown, unit = units.observe(observations, known)
        nodes, edges = units.graph(shown)
        returned = self.act(nodes.reshape(-1, NODE_WIDTH), edges.reshape(-1, EDGE_WIDTH), edge_index, inner)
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
        return actions.reshape(unit.shape) * unit, Memory(units, edge_index, returned[1])

    def _first_memory(self, copies: int) -> Memory:
        offsets = self.network.n_nodes * np.arange(copies)[:, None, None]
        edge_index = (self.network.edges + offsets).reshape(-1, 2).T.copy()
        return Memory(LocalUnits(self.network, self.context.playing().rules), edge_index, None)

    def _pullback(
        self, observation: Floats, d_action: Floats, state: State | None, d_state: Any
    ) -> tuple[Floats, Any]:
        from dmac_gym.policies.torch_graph import pull_back

        assert self.twin is not None
        batch = self._rows(observation)[0]
        units, _, inner = state.cohorts[0].memory if state else self._first_memory(len(batch))
        gradient, d_state = pull_back(
            self.twin, units, batch, self.context.known(batch), inner, d_action, d_state
        )
        return gradient.reshape(np.shape(observation)), d_state
