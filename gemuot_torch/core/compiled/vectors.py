"""The vector operations that the simplex needs beyond those of `kernels.lanes`."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gemuot_torch.core.compiled.lanes import Lanes

_SINGLES, _DOUBLES = Lanes(types.float32), Lanes(types.float64)
SINGLES, DOUBLES = _SINGLES.count, _DOUBLES.count
_WORDS = ir.VectorType(cgutils.int32_t, SINGLES)


def _repeat(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, count)(None), value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, count)(None))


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
            mask = builder.icmp_signed(
                "<", places, _repeat(builder, builder.trunc(left, cgutils.int32_t), count)
            )
            arguments = [address, cgutils.int32_t(1), mask, vector([math.inf] * count)]
            shape = ir.FunctionType(vector, [argument.type for argument in arguments])
            name = f"llvm.masked.load.v{count}f{kind.dtype.bitwidth}.p0"
            builder.store(
                builder.call(cgutils.get_or_insert_function(builder.module, shape, name), arguments), result
            )
    return builder.load(result)


@intrinsic
def load_doubles(context: Any, array: Any, start: Any, stop: Any) -> Any:
    """A float64 vector from a flat offset into an array of either precision; +inf from `stop` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fpext(
            _read(context, builder, array, values, DOUBLES), context.get_value_type(_DOUBLES)
        )

    return _DOUBLES(array, types.intp, types.intp), generate


@intrinsic
def load_singles(context: Any, array: Any, start: Any, stop: Any, origin: Any, scale: Any) -> Any:
    """The same in float32, of `(entry - origin) * scale`, which is computed in the array's precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        origin, scale = (_repeat(builder, value, SINGLES) for value in values[3:])
        scaled = builder.fmul(builder.fsub(_read(context, builder, array, values, SINGLES), origin), scale)
        return builder.fptrunc(scaled, context.get_value_type(_SINGLES))

    return _SINGLES(array, types.intp, types.intp, array.dtype, array.dtype), generate


@intrinsic
def lane_least(context: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector,), count = values, lanes.count
        while count := count // 2:
            places = ir.VectorType(cgutils.int32_t, count)
            low, high = (
                builder.shuffle_vector(vector, vector, places(list(range(first, first + count))))
                for first in (0, count)
            )
            vector = builder.select(builder.fcmp_ordered("<", low, high), low, high)
        return builder.extract_element(vector, cgutils.int32_t(0))

    return lanes.dtype(lanes), generate


def _raise_low_half(builder: Any, vector: Any) -> Any:
    return builder.shl(builder.bitcast(vector, _WORDS), _WORDS([16] * SINGLES))


@intrinsic
def pack_halves(context: Any, upper: Any, lower: Any) -> Any:
    """Words whose halves are the low 16 bits of two float32 vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        low = builder.and_(builder.bitcast(values[1], _WORDS), _WORDS([0xFFFF] * SINGLES))
        return builder.bitcast(builder.or_(_raise_low_half(builder, values[0]), low), values[0].type)

    return _SINGLES(upper, lower), generate


@intrinsic
def lower_half(context: Any, words: Any) -> Any:
    """The float32 vector that has the words' lower halves as its upper ones."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(_raise_low_half(builder, values[0]), values[0].type)

    return _SINGLES(words), generate
