"""A policy of the shared or the whole view, run with NumPy alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Self

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import finite_number, one_of
from dmac_gym.classic.mlp import ACTIVATIONS, Mlp
from dmac_gym.classic.views import SharedAdversary, make_view
from dmac_gym.controllers.base import MemorylessPolicy
from dmac_gym.game.dynamics.plant import limit_power
from dmac_gym.game.protocol import Side
from dmac_gym.policies.policy_file import Saved

INPUT_CLIP = 10.0  # on normalised inputs


@dataclass(frozen=True, eq=False)
class Weights(Saved):
    """The weights of a neural network without memory, in the shared or the whole view."""

    side: Side
    view: str
    mlp: Mlp
    observation: str = "local"
    power: float = 0.1  # of its training; it sets the scale of the actions
    size: tuple[int, int] | None = None  # the nodes and edges that a whole-network policy fits
    normalisation: Floats | None = None  # (2, inputs): mean and standard deviation
    record: dict[str, Any] = field(default_factory=dict)  # options, seed and library versions

    def __call__(self, env: Any) -> "LearnedPolicy":
        return LearnedPolicy(env, self)

    def contents(self) -> tuple[dict[str, Any], Mapping[str, Any]]:
        header = {name: getattr(self, name) for name in ("side", "view", "observation", "power", "size")}
        arrays = {} if self.normalisation is None else {"normalisation": self.normalisation}
        for layer, (weight, bias) in enumerate(zip(self.mlp.weights, self.mlp.biases, strict=True)):
            arrays |= {f"weight{layer}": weight, f"bias{layer}": bias}
        return {"format": 1, **header, "activations": self.mlp.activations}, arrays

    @classmethod
    def from_contents(cls, header: dict[str, Any], arrays: dict[str, Any]) -> Self:
        activations = [one_of("activation", name, ACTIVATIONS) for name in header["activations"]]
        layers = range(len(activations))
        weights = [arrays[f"weight{layer}"].astype(np.float32) for layer in layers]
        biases = [arrays[f"bias{layer}"].astype(np.float32) for layer in layers]
        normalisation = arrays.get("normalisation")
        if not (
            weights
            and all(w.ndim == 2 and b.shape == w.shape[1:] for w, b in zip(weights, biases, strict=True))
            and all(before.shape[1] == len(after) for before, after in pairwise(weights))
            and (normalisation is None or normalisation.shape == (2, len(weights[0])))
        ):
            raise ValueError("its layers do not fit each other")
        one_of("side", header["side"], ("controller", "adversary"))
        if header["view"] == "shared":
            one_of("observation", header["observation"], ("local",))
        return cls(
            side=header["side"],
            view=header["view"],
            mlp=Mlp(weights, biases, activations),
            observation=one_of("observation", header["observation"], ("local", "levels")),
            power=finite_number("power", header["power"]),
            size=header["size"] and tuple(header["size"]),
            normalisation=normalisation,
            record=header["record"],
        )


class LearnedPolicy(MemorylessPolicy):
    def __init__(self, env: Any, weights: Weights) -> None:
        self.weights, self.side, self.needs_local = weights, weights.side, weights.observation == "local"
        super().__init__(env)

    def _bind(self, env: Any) -> None:
        super()._bind(env)
        weights, size = self.weights, (self.network.n_nodes, self.network.n_edges)
        if weights.size not in (None, size):
            raise ValueError(
                "this whole-network policy fits {} nodes and {} edges, but the network has {} and {}; "
                "train one for this size, or a shared one".format(*(weights.size or size), *size)
            )
        # An adversary pushes with the power of the game that it is in, not that of its training.
        in_game = self.side == "adversary" and self.context.has_game
        self.power = self.context.power if in_game else weights.power
        self.view = make_view(weights.view, self.side, self.network, weights.observation, self.power)
        layers = weights.mlp.weights
        if (len(layers[0]), layers[-1].shape[1]) != (self.view.n_inputs, self.view.n_outputs):
            raise ValueError(f"the policy is damaged: its layers do not fit a {weights.view} {self.side}")

    def act(self, observations: Floats) -> Floats:
        actions = self.view.actions(observations, self.weights.mlp(self._inputs(observations)))
        return actions if self.side == "controller" else limit_power(actions.astype(np.float64), self.power)

    def observation_gradient(self, observations: Floats, d_actions: Floats) -> Floats:
        return self.gradients(observations, d_actions)[0]

    def gradients(self, observations: Floats, d_actions: Floats) -> tuple[Floats, list[Floats], list[Floats]]:
        """The gradient by the observations; then, to train on, each layer's input and its sum's gradient."""
        assert not isinstance(self.view, SharedAdversary)
        mlp = self.weights.mlp
        values = mlp.forward(self._inputs(observations))
        d_observations, d_outputs = self.view.actions_adjoint(observations, values[-1], d_actions)
        d_inputs, *d_sums = mlp.backward(values, d_outputs)
        if self.weights.normalisation is not None:
            d_inputs = d_inputs * (np.abs(values[0]) < INPUT_CLIP) / self.weights.normalisation[1]
        self.view.inputs_adjoint(observations, d_inputs, d_observations)
        return d_observations, values[:-1], d_sums

    def _inputs(self, observations: Floats) -> Floats:
        inputs = self.view.inputs(observations)
        if self.weights.normalisation is None:
            return inputs
        mean, deviation = self.weights.normalisation
        normalised: Floats = np.clip((inputs - mean) / deviation, -INPUT_CLIP, INPUT_CLIP)
        return normalised.astype(np.float32)
