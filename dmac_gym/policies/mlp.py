"""A small neural network in NumPy, with outputs in [−1, 1]."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dmac_gym._arrays import Floats

# Each activation, applied in place, and its slope as a function of its output.
ACTIVATIONS: dict[str, tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]] = {
    "tanh": (lambda z: np.tanh(z, out=z), lambda y: 1 - y * y),
    "relu": (lambda z: np.maximum(z, 0, out=z), np.sign),
    "clip": (lambda z: np.clip(z, -1, 1, out=z), lambda y: np.sign(1 - np.abs(y))),
}


@dataclass(frozen=True, eq=False)
class Mlp:
    weights: list[Floats]  # each (inputs, outputs)
    biases: list[Floats]
    activations: list[str]

    def __call__(self, inputs: Floats) -> Floats:
        return self.forward(inputs)[-1]

    def forward(self, inputs: Floats) -> list[Floats]:
        """The inputs, then each layer's output."""
        values = [inputs]
        for weight, bias, activation in zip(self.weights, self.biases, self.activations, strict=True):
            total = values[-1] @ weight
            total += bias
            values.append(ACTIVATIONS[activation][0](total))
        return values

    def backward(self, values: list[Floats], d_outputs: Floats) -> list[Floats]:
        """The gradient by the inputs, then by each layer's sum before its activation."""
        gradients, flowing = [], d_outputs
        for layer in reversed(range(len(self.weights))):
            gradients.append(flowing * ACTIVATIONS[self.activations[layer]][1](values[layer + 1]))
            flowing = gradients[-1] @ self.weights[layer].T
        return [flowing, *gradients[::-1]]
