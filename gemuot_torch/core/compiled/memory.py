"""Moves the vectors of `lanes` to and from arrays."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel
from gemuot_torch.core.compiled.lanes import LANE_BYTES, Lanes, repeat

_SINGLES, _DOUBLES = Lanes(types.float32), Lanes(types.float64)
SINGLES, DOUBLES = _SINGLES.count, _DOUBLES.count


@intrinsic
def zeros(context: Any, like: Any) -> Any:
    """A vector of an array's dtype."""
    lanes = Lanes(like.dtype)
    return lanes(like), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, (array, offset) = signature.args[0], values[:2]
    view = context.make_array(kind)(context, builder, array)
    lanes = Lanes(kind.dtype)
    if context.enable_boundscheck:
        for end in (offset, builder.add(offset, offset.type(lanes.count - 1))):
            cgutils.do_boundscheck(context, builder, end, view.nitems)
    return builder.bitcast(builder.gep(view.data, [offset]), context.get_value_type(lanes).as_pointer())


@intrinsic
def load(context: Any, array: Any, offset: Any) -> Any:
    """The vector that starts at a flat offset into a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=1)

    return Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def store(context: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=1)

    return types.none(array, types.intp, lanes), generate


@intrinsic
def store_first(context: Any, array: Any, offset: Any, lanes: Any, count: Any) -> Any:
    """Store only the first `count` lanes, or all of them if there are fewer."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (array, offset, vector, count), itemsize = values, LANE_BYTES // lanes.count
        data = context.make_array(signature.args[0])(context, builder, array).data
        whole = builder.icmp_signed(">=", count, count.type(lanes.count))
        with builder.if_else(whole, likely=True) as (full, partial):
            with full:
                builder.store(vector, _address(context, builder, signature, values), align=1)
            with partial:
                spill = cgutils.alloca_once(builder, vector.type)
                builder.store(vector, spill)
                cgutils.raw_memcpy(builder, builder.gep(data, [offset]), spill, count, itemsize)

    return types.none(array, types.intp, lanes, types.intp), generate


@intrinsic
def width_of(context: Any, array: Any) -> Any:
    """The number of lanes for an array's dtype, as a constant that the compiler sees."""
    count = Lanes(array.dtype).count
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


def _read(context: Any, builder: Any, kind: Any, values: Any, count: int) -> Any:
    """`count` entries of a contiguous array from `start`, with +inf in place of those from `stop` on."""
    array, start, stop = values[:3]
    view, left = context.make_array(kind)(context, builder, array), builder.sub(stop, start)
    if context.enable_boundscheck:
        for end in (start, builder.sub(stop, stop.type(1))):
            cgutils.do_boundscheck(context, builder, end, view.nitems)
    vector = ir.VectorType(context.get_value_type(kind.dtype), count)
    address = builder.bitcast(builder.gep(view.data, [start]), vector.as_pointer())
    result = cgutils.alloca_once(builder, vector)
    with builder.if_else(builder.icmp_signed(">=", left, left.type(count)), likely=True) as (whole, part):
        with whole:
            builder.store(builder.load(address, align=1), result)
        with part:
            places = ir.VectorType(cgutils.int32_t, count)(list(range(count)))
            padding = vector([math.inf] * count)
            limit = repeat(builder, builder.trunc(left, cgutils.int32_t), count)
            arguments = [address, cgutils.int32_t(1), builder.icmp_signed("<", places, limit), padding]
            shape = ir.FunctionType(vector, [argument.type for argument in arguments])
            name = f"llvm.masked.load.v{count}f{kind.dtype.bitwidth}.p0"
            masked_load = cgutils.get_or_insert_function(builder.module, shape, name)
            builder.store(builder.call(masked_load, arguments), result)
    return builder.load(result)


@intrinsic
def load_doubles(context: Any, array: Any, start: Any, stop: Any) -> Any:
    """A float64 vector from a flat offset into an array of either precision; +inf from `stop` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entries = _read(context, builder, array, values, DOUBLES)
        return builder.fpext(entries, context.get_value_type(_DOUBLES))

    return _DOUBLES(array, types.intp, types.intp), generate


@intrinsic
def load_singles(context: Any, array: Any, start: Any, stop: Any, origin: Any, scale: Any) -> Any:
    """The same in float32, of `(entry - origin) * scale`, which is computed in the array's precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        origin, scale = (repeat(builder, value, SINGLES) for value in values[3:])
        scaled = builder.fmul(builder.fsub(_read(context, builder, array, values, SINGLES), origin), scale)
        return builder.fptrunc(scaled, context.get_value_type(_SINGLES))

    return _SINGLES(array, types.intp, types.intp, array.dtype, array.dtype), generate


@kernel(_nrt=False)
def _misalignment(memory: Array) -> np.intp:
    """The bytes to skip to reach a vector boundary. NumPy takes microseconds to tell an address."""
    return -np.intp(memory.ctypes.data) % LANE_BYTES


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """An array whose vectors do not straddle cache lines."""
    memory = np.zeros(math.prod(shape) * dtype.itemsize + LANE_BYTES, np.uint8)
    return np.ndarray(shape, dtype, memory, _misalignment(memory))
