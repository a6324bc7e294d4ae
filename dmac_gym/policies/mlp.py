"""A small neural network in NumPy, with outputs in [−1, 1]."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dmac_gym._arrays import Floats
from dmac_gym._compiled import compiled

BLOCK = 1024  # rows at a time, so that each layer's output stays in the cache
# tanh(x) is x·P(x²)/Q(x²) to float32's precision for |x| ≤ 8, and beyond that it is ±1.
P = np.array([1.529244703e-08, 2.193911445e-05, 3.574312735e-03, 1.344679482e-01, 1], np.float32)
Q = np.array([8.547688769e-07, 3.415717640e-04, 2.617480157e-02, 4.678012413e-01, 1], np.float32)


@partial(compiled, fused=True)
def _tanh(sums: Floats, bias: Floats) -> None:
    """Several times as quick as NumPy's on processors without AVX-512."""
    for unit in range(len(sums)):
        row, offset = sums[unit], bias[unit]
        for i in range(len(row)):
            x = min(max(row[i] + offset, np.float32(-8)), np.float32(8))
            q = x * x
            above = (((P[0] * q + P[1]) * q + P[2]) * q + P[3]) * q + P[4]
            row[i] = x * above / ((((Q[0] * q + Q[1]) * q + Q[2]) * q + Q[3]) * q + Q[4])


def _clip(sums: Floats, bias: Floats, low: float, high: float) -> None:
    sums += bias[:, None]
    np.clip(sums, low, high, out=sums)


# Each activation, which adds the bias to `(units, rows)` sums in place; and its slope, from its output.
ACTIVATIONS: dict[str, tuple[Callable[[Floats, Floats], None], Callable[[Floats], Floats]]] = {
    "tanh": (_tanh, lambda y: 1 - y * y),
    "relu": (partial(_clip, low=0, high=np.inf), np.sign),
    "clip": (partial(_clip, low=-1, high=1), lambda y: np.sign(1 - np.abs(y))),
}


@dataclass(frozen=True, eq=False)
class Mlp:
    """Values have a row for each case. They are stored by columns, where the loops are long and vectorise."""

    weights: list[Floats]  # each (inputs, outputs)
    biases: list[Floats]
    activations: list[str]

    def __call__(self, inputs: Floats) -> Floats:
        if len(inputs) <= BLOCK:
            return self.forward(inputs)[-1]
        blocks = [self.forward(inputs[first : first + BLOCK])[-1].T for first in range(0, len(inputs), BLOCK)]
        return np.concatenate(blocks, axis=1).T

    def forward(self, inputs: Floats) -> list[Floats]:
        """The inputs, then each layer's output."""
        values = [inputs]
        for weight, bias, activation in zip(self.weights, self.biases, self.activations, strict=True):
            sums = weight.T @ values[-1].T
            ACTIVATIONS[activation][0](sums, bias)
            values.append(sums.T)
        return values

    def backward(self, values: list[Floats], d_outputs: Floats) -> list[Floats]:
        """The gradient by the inputs, then by each layer's sum before its activation."""
        gradients, flowing = [], d_outputs
        for layer in reversed(range(len(self.weights))):
            gradients.append(flowing * ACTIVATIONS[self.activations[layer]][1](values[layer + 1]))
            flowing = (self.weights[layer] @ gradients[-1].T).T
        return [flowing, *gradients[::-1]]
