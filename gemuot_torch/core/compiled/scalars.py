"""Scalar operations for kernels, which compile sooner than the built-in ones."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gemuot_torch.core.compiled.jit import subroutine

_ODD_FACTOR = 0x2545F4914F6CDD1D


def _choose(comparison: str, kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        compare = builder.fcmp_ordered if isinstance(kind, types.Float) else builder.icmp_signed
        return builder.select(compare(comparison, *values), *values)

    return kind(kind, kind), generate


def _common(context: Any, left: Any, right: Any) -> Any:
    both_whole = isinstance(left, types.Integer) and isinstance(right, types.Integer)
    return types.int64 if both_whole else context.unify_types(left, right)


@intrinsic
def lesser(context: Any, left: Any, right: Any) -> Any:
    """`min`, which gives `right` if either is NaN."""
    return _choose("<", _common(context, left, right))


@intrinsic
def greater(context: Any, left: Any, right: Any) -> Any:
    """`max`, which gives `right` if either is NaN."""
    return _choose(">", _common(context, left, right))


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
