"""A torch module as a graph policy, and its gradients for the attack."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dmac_gym._support.arrays import Floats
from dmac_gym.game.context import Known
from dmac_gym.game.dynamics.kernels import ESTIMATE, FIT
from dmac_gym.tasks.torch_units import TorchUnits, pending_of
from dmac_gym.tasks.v1 import LocalUnits


def on_tensors(module: nn.Module, nodes: Tensor, edges: Tensor, edge_index: Tensor, state: Any) -> Any:
    """Call the module in its own precision and place, and as in evaluation, with no dropout."""
    like = next(module.parameters(), nodes)
    training = [part for part in module.modules() if part.training]
    try:
        for part in training:
            part.training = False
        returned = module(nodes.to(like), edges.to(like), edge_index.to(like.device), state)
    finally:
        for part in training:
            part.training = True
    if isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[0], Tensor):
        return returned[0].to(nodes), returned[1]
    return returned


def on_arrays(module: nn.Module, nodes: Floats, edges: Floats, edge_index: Any, state: Any) -> Any:
    with torch.no_grad():
        return on_tensors(module, *map(torch.from_numpy, (nodes, edges, edge_index)), state)  # type: ignore[call-arg]


def pull_back(
    act: Any, units: LocalUnits, local: Floats, known: Known, state: Any, d_flows: Floats, later: Any
) -> tuple[Floats, Any]:
    """The gradients by one step's local observations, and by all that the policy carries into that step.

    That is its state, and the flows that it has sent, which the observation shows. `later` is the same
    gradient of the next step.
    """
    union = _union(units, len(local))
    recent = known.in_transit[:, ::-1] if units.rules.delay else known.last_flows[:, None]
    with torch.enable_grad():
        seen = _leaf(local.reshape(-1, local.shape[-1]).T)
        sent, state = (
            _leaf(recent.swapaxes(0, 1).reshape(recent.shape[1], -1).astype(np.float32)),
            _map(_leaf, state),
        )
        estimate = seen[ESTIMATE].clamp(max=1 - 1e-7)
        pending = pending_of(union.inflow(sent[: units.rules.delay]), estimate)
        nodes, edges, unit = union.observe(
            seen[:FIT], estimate, pending, sent[0], union.tensor(units.rules.horizon - known.t[0])
        )
        actions, following = act(nodes, edges, union.edge_index, state)
        flows = actions.reshape(-1) * unit
        pairs = [(flows, union.tensor(d_flows.ravel()))]
        if later is not None:
            now_sent = torch.cat([flows.clamp(-union.limit, union.limit)[None], sent[:-1]])
            pairs += zip([now_sent, *_tensors(following)], later, strict=True)
        outputs, d_outputs = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
        d_seen, *carried = torch.autograd.grad(
            outputs, [seen, sent, *_tensors(state)], d_outputs, materialize_grads=True
        )
    return d_seen.T.numpy(), carried


@lru_cache(maxsize=1)  # an episode's steps ask in a row
def _union(units: LocalUnits, copies: int) -> TorchUnits:
    return TorchUnits([units] * copies, torch.float32, "cpu")


def _leaf(values: Any) -> Tensor:
    tensor = torch.as_tensor(values).detach().clone()
    return tensor.requires_grad_(tensor.is_floating_point())


def _map(function: Callable[[Any], Any], state: Any) -> Any:
    """Over the arrays of a state, which may be nested in tuples, lists and dictionaries."""
    if isinstance(state, dict):
        return {key: _map(function, value) for key, value in state.items()}
    if isinstance(state, tuple | list):
        items = [_map(function, item) for item in state]
        return type(state)(*items) if hasattr(state, "_fields") else type(state)(items)
    return function(state) if isinstance(state, Tensor | np.ndarray) else state


def _tensors(state: Any) -> Iterator[Tensor]:
    found: list[Tensor] = []
    _map(found.append, state)
    return (tensor for tensor in found if tensor.is_floating_point())
