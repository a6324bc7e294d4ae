"""A tanh that vectorises. Without AVX-512, NumPy's would double a learned policy's time."""

from functools import partial

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.compiled import compiled

# tanh(x) is x·P(x²)/Q(x²) to float32's precision for |x| ≤ 8, and beyond that it is ±1.
P = np.array([1.529244703e-08, 2.193911445e-05, 3.574312735e-03, 1.344679482e-01, 1], np.float32)
Q = np.array([8.547688769e-07, 3.415717640e-04, 2.617480157e-02, 4.678012413e-01, 1], np.float32)


@partial(compiled, fused=True)
def tanh_in_place(row: Floats, offset: float) -> None:
    for i in range(len(row)):
        x = min(max(row[i] + offset, np.float32(-8)), np.float32(8))
        q = x * x
        above = (((P[0] * q + P[1]) * q + P[2]) * q + P[3]) * q + P[4]
        row[i] = x * above / ((((Q[0] * q + Q[1]) * q + Q[2]) * q + Q[3]) * q + Q[4])
