"""NumPy's own random numbers, bit for bit, for many generators in one call and in half of NumPy's time.

Drawing noise is most of a step. The bits come from each generator, through NumPy's C interface. The ziggurat
that makes them normal is NumPy's too, without its branch on each number's sign.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.random import _constants as ziggurat

from dmac_gym._arrays import Floats, Ints
from dmac_gym._compiled import compiled

INSIDE, WIDTH, HEIGHT = ziggurat.ki_double.astype(np.int64), ziggurat.wi_double, ziggurat.fi_double
TAIL, INVERSE_TAIL = ziggurat.ziggurat_nor_r, ziggurat.ziggurat_nor_inv_r

_open_capsule = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def address_of(rng: np.random.Generator) -> int:
    """Where the generator's `bitgen_t` is, for as long as the generator lives."""
    address: int = _open_capsule(rng.bit_generator.capsule, b"BitGenerator")
    return address


def _member(place: int, result: Any) -> Callable[[int], Any]:
    """A kernel that calls the function at this place in a `bitgen_t`, on the state that is at its first."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        members = builder.inttoptr(arguments[0], pointer.as_pointer())
        function = builder.load(builder.gep(members, [ir.IntType(32)(place)]))
        kind = ir.FunctionType(context.get_value_type(result), [pointer])
        return builder.call(builder.bitcast(function, kind.as_pointer()), [builder.load(members)])

    kernel: Any = intrinsic(lambda _, address: (result(types.int64), generate))
    return cast(Callable[[int], Any], kernel)


_next_bits, _next_uniform = _member(1, types.int64), _member(3, types.float64)


@compiled
def fill(addresses: Ints, uniform: bool, scale: float, block: Floats, start: int, stop: int) -> None:
    """Fill `block[:, k]` with `scale` times the draws of the generator at `addresses[k]`, if that is set."""
    for k in range(start, stop):
        rng = addresses[k]
        for row in range(len(block) if rng else 0):
            for i in range(block.shape[2]):
                x = _next_uniform(rng) if uniform else math.nan
                while math.isnan(x):
                    bits = _next_bits(rng)
                    layer, size = bits & 255, (bits >> 9) & (2**52 - 1)
                    x = size * WIDTH[layer] * (1 - ((bits >> 7) & 2))
                    if size >= INSIDE[layer]:
                        x = _beyond(rng, layer, size, x)
                block[row, k, i] = scale * x


@compiled
def _beyond(rng: int, layer: int, size: int, x: float) -> float:
    """For the one draw in a hundred that is not well inside its layer. NaN means: draw again."""
    if layer:
        height = (HEIGHT[layer - 1] - HEIGHT[layer]) * _next_uniform(rng) + HEIGHT[layer]
        return x if height < math.exp(-0.5 * x * x) else math.nan
    while True:
        excess = -INVERSE_TAIL * math.log1p(-_next_uniform(rng))
        if -2 * math.log1p(-_next_uniform(rng)) > excess * excess:
            return float(-(TAIL + excess) if size & 256 else TAIL + excess)
