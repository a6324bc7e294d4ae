"""Torch for the policies that see a -v1 task's rows: a module's call, and the gradients through the rows."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dmac_gym._support.arrays import Floats
from dmac_gym.game.context import Known
from dmac_gym.game.dynamics.kernels import ESTIMATE, FIT
from dmac_gym.game.policy import BatchPolicy, Turn
from dmac_gym.policies.torch_modules import evaluated, gradients, like_parameters
from dmac_gym.tasks.torch_units import TorchUnits, pending_of
from dmac_gym.tasks.v1 import LocalUnits


def on_tensors(
    module: nn.Module, nodes: Tensor, edges: Tensor, index: Tensor, state: Any, **more: Any
) -> Any:
    """Call a graph module in its own precision, and on its own device."""
    rows = [like_parameters(module, each) for each in (nodes, edges)]
    more = {name: torch.as_tensor(value, device=rows[0].device) for name, value in more.items()}
    returned = evaluated(module, *rows, index.to(rows[0].device), state, **more)
    if isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[0], Tensor):
        return returned[0].to(nodes), returned[1]
    return returned


def on_arrays(module: nn.Module, nodes: Floats, edges: Floats, index: Any, state: Any, **more: Any) -> Any:
    with torch.no_grad():
        return on_tensors(module, *map(torch.from_numpy, (nodes, edges, index)), state, **more)  # type: ignore[call-arg]


def pull_back(
    act: Any, units: LocalUnits, local: Floats, known: Known, state: Any, d_flows: Floats, later: Any
) -> tuple[Floats, Any]:
    """The gradients by one step's local observations, and by all that a graph policy carries into that step.

    That is its state, and the flows that it has sent, which the rows show. `later` is the same gradient of
    the next step.
    """
    recent = known.in_transit[:, ::-1] if units.rules.delay else known.last_flows[:, None]
    carried = [recent.swapaxes(0, 1).reshape(recent.shape[1], -1).astype(np.float32), *_arrays(state)]

    def step(seen: Tensor, sent: Tensor, *memory: Tensor) -> list[Any]:
        union, leaves = _union(units, len(local)), iter(memory)
        estimate = seen[ESTIMATE].clamp(max=1 - 1e-7)
        pending = pending_of(union.inflow(sent[: units.rules.delay]), estimate)
        steps_left = union.tensor(units.rules.horizon - known.t[0])
        nodes, edges, unit = union.observe(seen[:FIT], estimate, pending, sent[0], steps_left)
        actions, following = act(nodes, edges, union.edge_index, _map(lambda _: next(leaves), state))
        flows = actions.reshape(-1) * unit
        return [
            flows,
            torch.cat([flows.clamp(-union.limit, union.limit)[None], sent[:-1]]),
            *_arrays(following),
        ]

    d_seen, *d_carried = gradients(
        step, [local.reshape(-1, local.shape[-1]).T, *carried], [d_flows, *(later or ())]
    )
    return d_seen.T.numpy().reshape(local.shape), d_carried


def pull_back_flat(
    policy: BatchPolicy, units: LocalUnits, per_edge: bool, local: Floats, turn: Turn, *step: Any
) -> tuple[Floats, Any]:
    """Likewise for a policy of a task's flat observations. `step` is the rest of `respond_adjoint`'s call."""
    state, d_flows, later = step
    d_sent, d_state = later or (None, None)

    class Respond(torch.autograd.Function):
        @staticmethod
        def forward(saved: Any, shown: Tensor) -> Tensor:
            saved.shown = shown.numpy(force=True)
            return shown.new_tensor(np.asarray(policy.respond(saved.shown, turn, state)[0]))

        @staticmethod
        def backward(saved: Any, d_actions: Tensor) -> Tensor:
            nonlocal d_state
            d_shown, d_state = policy.respond_adjoint(saved.shown, turn, state, d_actions.numpy(), d_state)
            return d_actions.new_tensor(d_shown)

    def act(nodes: Tensor, edges: Tensor, index: Tensor, _: None) -> tuple[Tensor, None]:
        parts = [nodes[index.T], edges] if per_edge else [nodes, edges]
        rows = len(edges) if per_edge else len(local)
        shown = torch.cat([part.reshape(rows, -1) for part in parts], dim=1)
        return Respond.apply(shown), None  # type: ignore[no-untyped-call]

    d_local, d_sent = pull_back(act, units, local, turn.known, None, d_flows, d_sent)
    return d_local, (d_sent, d_state)


@lru_cache(maxsize=1)  # an episode's steps ask in a row
def _union(units: LocalUnits, copies: int) -> TorchUnits:
    return TorchUnits([units] * copies, torch.float32, "cpu")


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
