"""Small operations on integers and bits that Numba lacks."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import subroutine

_ODD_FACTOR = 0x2545F4914F6CDD1D


@intrinsic
def count_bits(context: Any, bits: Any) -> Any:
    return bits(bits), lambda context, builder, _, values: builder.ctpop(*values)


@intrinsic
def bits_of(context: Any, real: Any) -> Any:
    """The signed integer that has a float's bits."""
    whole = types.Integer.from_bitwidth(real.bitwidth)
    return whole(real), lambda context, builder, _, values: builder.bitcast(
        *values, ir.IntType(real.bitwidth)
    )


@intrinsic
def float_of(context: Any, bits: Any) -> Any:
    """The float that has an int32's or an int64's bits."""
    real = types.float32 if bits.bitwidth == 32 else types.float64
    return real(bits), lambda context, builder, _, values: builder.bitcast(
        *values, context.get_value_type(real)
    )


@subroutine(forceinline=True)
def scramble(number: int) -> int:
    """A hash, each of whose bits depends on all of the number's."""
    mixed = number * _ODD_FACTOR
    mixed = (mixed ^ (mixed >> 32)) * _ODD_FACTOR
    return mixed ^ (mixed >> 32)


@intrinsic
def take_ticket(context: Any, counter: Any) -> Any:
    """Add 1 to the int64 `counter[0]` atomically, and return what it was. Threads share out work with it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, args[0])
        return builder.atomic_rmw("add", array.data, ir.Constant(ir.IntType(64), 1), "monotonic")

    return types.int64(counter), generate


@subroutine(forceinline=True)
def leader(parents: Array, k: int) -> int:
    """Union-find: the member that stands for k's set, and is its own parent. Shortens the path to it."""
    while parents[k] != k:
        parents[k] = parents[parents[k]]
        k = parents[k]
    return k
