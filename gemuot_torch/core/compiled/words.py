"""Arrays of floats whose precision is known only at run time, so that one compiled kernel serves both.

`as_words` views such an array as int32, with one more axis: of length 1 for float32, and 2 for float64. The
functions here take that view or a contiguous float array, and offsets that count floats from its start.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import INT32, Lanes, call_llvm, repeat
from gemuot_torch.core.compiled.memory import DOUBLES, SINGLES, check_bounds, first_lanes, variable

Words = Array
_SINGLE, _DOUBLE = ir.FloatType(), ir.DoubleType()


def as_words(array: Array) -> Words:
    return array[..., None].view(np.int32)


def _convert(builder: Any, value: Any, real: Any) -> Any:
    """A float or a vector of them, in another precision."""
    kind = ir.VectorType(real, value.type.count) if isinstance(value.type, ir.VectorType) else real
    return (builder.fpext if real == _DOUBLE else builder.fptrunc)(value, kind)


def _access(context: Any, builder: Any, kind: Any, span: Any, result: Any, build: Callable[..., Any]) -> Any:
    """What `build(address, real)` gives, of type `result`. `span` is an array, a start and a stop."""
    array, start, stop = span
    view, outcome = context.make_array(kind)(context, builder, array), variable(builder, result)

    def branch(real: Any, size: Any) -> None:
        check_bounds(context, builder, start, stop, size)
        builder.store(
            build(builder.gep(builder.bitcast(view.data, real.as_pointer()), [start]), real), outcome
        )

    if isinstance(kind.dtype, types.Float):
        branch(context.get_value_type(kind.dtype), view.nitems)
        return builder.load(outcome)
    words, one = builder.extract_value(view.shape, kind.ndim - 1), start.type(1)
    with builder.if_else(builder.icmp_signed("==", words, one)) as (single, double):
        with single:
            branch(_SINGLE, view.nitems)
        with double:
            branch(_DOUBLE, builder.lshr(view.nitems, one))
    return builder.load(outcome)


def _one(builder: Any, array: Any, offset: Any) -> tuple[Any, ...]:
    return array, offset, builder.add(offset, offset.type(1))


@intrinsic
def read(context: Any, array: Any, offset: Any) -> Any:
    """One entry, as a float64."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def build(address: Any, real: Any) -> Any:
            return _convert(builder, builder.load(address), _DOUBLE)

        return _access(context, builder, array, _one(builder, *values), _DOUBLE, build)

    return types.float64(array, types.intp), generate


@intrinsic
def write(context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Store one entry. Returns it as it was rounded."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def build(address: Any, real: Any) -> Any:
            rounded = _convert(builder, values[2], real)
            builder.store(rounded, address)
            return _convert(builder, rounded, _DOUBLE)

        return _access(context, builder, array, _one(builder, *values[:2]), _DOUBLE, build)

    return types.float64(array, types.intp, types.float64), generate


@subroutine(forceinline=True)
def entry(matrix: Words, i: int, j: int) -> float:
    return read(matrix, i * matrix.shape[1] + j)


@subroutine(forceinline=True)
def entries(matrix: Words) -> int:
    return len(matrix) * matrix.shape[1]


@subroutine(forceinline=True)
def is_single(array: Words) -> bool:
    return array.shape[-1] == 1


def _vector(builder: Any, address: Any, real: Any, left: Any, count: int) -> Any:
    """`count` entries from an address, with +inf in place of all but the first `left`."""
    vector = ir.VectorType(real, count)
    address, result = builder.bitcast(address, vector.as_pointer()), variable(builder, vector)
    with builder.if_else(builder.icmp_signed(">=", left, left.type(count)), likely=True) as (whole, part):
        with whole:
            builder.store(builder.load(address, align=1), result)
        with part:
            arguments = [address, INT32(1), first_lanes(builder, left, count), vector([math.inf] * count)]
            name = f"masked.load.v{count}{real.intrinsic_name}.p0"
            builder.store(call_llvm(builder, name, vector, arguments), result)
    return builder.load(result)


@intrinsic
def load_doubles(context: Any, array: Any, start: Any, stop: Any) -> Any:
    """A float64 vector of the entries from `start`; +inf from `stop` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def build(address: Any, real: Any) -> Any:
            left = builder.sub(values[2], values[1])
            return _convert(builder, _vector(builder, address, real, left, DOUBLES), _DOUBLE)

        return _access(context, builder, array, values, ir.VectorType(_DOUBLE, DOUBLES), build)

    return Lanes(types.float64)(array, types.intp, types.intp), generate


@intrinsic
def load_singles(context: Any, array: Any, start: Any, stop: Any, origin: Any, scale: Any) -> Any:
    """The same in float32, of `(entry - origin) * scale`, which is computed in the array's precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def build(address: Any, real: Any) -> Any:
            left = builder.sub(values[2], values[1])
            origin, scale = (repeat(builder, _convert(builder, own, real), SINGLES) for own in values[3:])
            scaled = builder.fmul(builder.fsub(_vector(builder, address, real, left, SINGLES), origin), scale)
            return _convert(builder, scaled, _SINGLE)

        return _access(context, builder, array, values[:3], ir.VectorType(_SINGLE, SINGLES), build)

    return Lanes(types.float32)(array, types.intp, types.intp, types.float64, types.float64), generate
