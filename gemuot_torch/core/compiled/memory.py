"""Moves the vectors of `lanes` to and from arrays."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import CHECK_BOUNDS, kernel
from gemuot_torch.core.compiled.lanes import INT32, LANE_BYTES, Lanes, call_llvm, repeat

SINGLES, DOUBLES = Lanes(types.float32).count, Lanes(types.float64).count


@intrinsic
def zeros(context: Any, like: Any) -> Any:
    """A vector of an array's dtype."""
    lanes = Lanes(like.dtype)
    return lanes(like), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


def check_bounds(context: Any, builder: Any, first: Any, stop: Any, size: Any) -> None:
    """Only under NUMBA_BOUNDSCHECK, so that ordinary runs do without Numba's private helper."""
    if CHECK_BOUNDS:
        from numba.core.cgutils import do_boundscheck

        for end in (first, builder.sub(stop, stop.type(1))):
            do_boundscheck(context, builder, end, size)


def variable(builder: Any, kind: Any) -> Any:
    """Room on the stack, taken once: inside a loop it would be taken on every pass."""
    with builder.goto_entry_block():
        return builder.alloca(kind)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, (array, offset) = signature.args[0], values[:2]
    view = context.make_array(kind)(context, builder, array)
    lanes = Lanes(kind.dtype)
    check_bounds(context, builder, offset, builder.add(offset, offset.type(lanes.count)), view.nitems)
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


def first_lanes(builder: Any, wanted: Any, count: int) -> Any:
    """A mask of `count` lanes, of which the first `wanted` are set."""
    places = ir.VectorType(INT32, count)(list(range(count)))
    return builder.icmp_signed("<", places, repeat(builder, builder.trunc(wanted, INT32), count))


@intrinsic
def store_first(context: Any, array: Any, offset: Any, lanes: Any, count: Any) -> Any:
    """Store only the first `count` lanes, or all of them if there are fewer."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array, offset, vector, count = values
        data = context.make_array(signature.args[0])(context, builder, array).data
        whole = builder.icmp_signed(">=", count, count.type(lanes.count))
        with builder.if_else(whole, likely=True) as (full, partial):
            with full:
                builder.store(vector, _address(context, builder, signature, values), align=1)
            with partial:  # A call of `memcpy` would push the caller's vectors out of their registers.
                address = builder.bitcast(builder.gep(data, [offset]), vector.type.as_pointer())
                arguments = [vector, address, INT32(1), first_lanes(builder, count, lanes.count)]
                name = f"masked.store.v{lanes.count}{vector.type.element.intrinsic_name}.p0"
                call_llvm(builder, name, ir.VoidType(), arguments)

    return types.none(array, types.intp, lanes, types.intp), generate


@intrinsic
def width_of(context: Any, array: Any) -> Any:
    """The number of lanes for an array's dtype, as a constant that the compiler sees."""
    count = Lanes(array.dtype).count
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@kernel(_nrt=False)
def _misalignment(memory: Array) -> np.intp:
    """The bytes to skip to reach a vector boundary. NumPy takes microseconds to tell an address."""
    return -np.intp(memory.ctypes.data) % LANE_BYTES


def _aligned(allocate: Callable[..., Array], shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """An array whose vectors do not straddle cache lines."""
    memory = allocate(math.prod(shape) * dtype.itemsize + LANE_BYTES, np.uint8)
    return np.ndarray(shape, dtype, memory, _misalignment(memory))


aligned_zeros, aligned_empty = partial(_aligned, np.zeros), partial(_aligned, np.empty)
