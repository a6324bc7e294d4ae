"""A small tanh network in NumPy, with outputs in [−1, 1]."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dmac_gym._arrays import Floats


@dataclass(frozen=True, eq=False)
class Mlp:
    weights: list[Floats]  # each (inputs, outputs)
    biases: list[Floats]
    squash: Literal["clip", "tanh"]  # PPO clips its output; SAC squashes it

    def __call__(self, inputs: Floats) -> Floats:
        return self.activations(inputs)[-1]

    def activations(self, inputs: Floats) -> list[Floats]:
        """The inputs, then each layer's output."""
        values = [inputs]
        for weight, bias in zip(self.weights, self.biases, strict=True):
            total = values[-1] @ weight
            total += bias
            clips = weight is self.weights[-1] and self.squash == "clip"
            values.append(np.clip(total, -1, 1, out=total) if clips else np.tanh(total, out=total))
        return values

    def backward(self, activations: list[Floats], d_outputs: Floats) -> list[Floats]:
        """The gradient by the inputs, then by each layer's sum before its activation."""
        gradients, flowing = [], d_outputs
        for weight, value in zip(self.weights[::-1], activations[:0:-1], strict=True):
            clips = weight is self.weights[-1] and self.squash == "clip"
            gradients.append(flowing * (np.abs(value) < 1 if clips else 1 - value * value))
            flowing = gradients[-1] @ weight.T
        return [flowing, *gradients[::-1]]
