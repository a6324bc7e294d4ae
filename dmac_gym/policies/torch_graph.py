"""A torch module as a graph policy, with its gradients."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dmac_gym._support.arrays import Floats
from dmac_gym.policies.torch_gradients import differentiated
from dmac_gym.policies.torch_modules import evaluated, like_parameters


def call_module(module: nn.Module, nodes: Any, edges: Any, edge_index: Any, state: Any, **more: Any) -> Any:
    with torch.no_grad():
        return _on_tensors(module, torch.from_numpy(nodes), torch.from_numpy(edges), edge_index, state, more)


def with_gradients(
    module: nn.Module, nodes: Any, edges: Any, edge_index: Any, state: Any, **more: Any
) -> Any:
    following = None

    def step(nodes: Tensor, edges: Tensor, *memory: Tensor) -> list[Any]:
        nonlocal following
        leaves = iter(memory)
        actions, following = _on_tensors(
            module, nodes, edges, edge_index, _map(lambda _: next(leaves), state), more
        )
        return [actions, *_arrays(following)]

    (actions, *_), gradients = differentiated(step, [nodes, edges, *_arrays(state)])

    def back(d_actions: Floats, d_state: Any) -> tuple[Any, Any, Any]:
        d_nodes, d_edges, *d_state = gradients([d_actions, *(d_state or ())])
        return d_nodes.numpy(), d_edges.numpy(), d_state

    return actions.numpy(force=True), following, back


def _on_tensors(
    module: nn.Module, nodes: Tensor, edges: Tensor, edge_index: Any, state: Any, more: Any
) -> Any:
    """In the module's own precision, and on its own device."""
    rows = [like_parameters(module, each) for each in (nodes, edges)]
    more = {name: torch.as_tensor(value, device=rows[0].device) for name, value in more.items()}
    returned = evaluated(module, *rows, torch.as_tensor(edge_index, device=rows[0].device), state, **more)
    if isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[0], Tensor):
        return returned[0].to(nodes), returned[1]
    return returned


def _map(function: Callable[[Any], Any], state: Any) -> Any:
    """Over the arrays of floats in a state, which may be nested in tuples, lists and dictionaries."""
    if isinstance(state, dict):
        return {key: _map(function, value) for key, value in state.items()}
    if isinstance(state, tuple | list):
        items = [_map(function, item) for item in state]
        return type(state)(*items) if hasattr(state, "_fields") else type(state)(items)
    is_array = isinstance(state, Tensor | np.ndarray)
    return function(state) if is_array and torch.as_tensor(state).is_floating_point() else state


def _arrays(state: Any) -> list[Any]:
    found: list[Any] = []
    _map(found.append, state)
    return found
