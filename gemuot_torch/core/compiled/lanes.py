"""A SIMD vector type for Numba, for kernels whose sums must stay in registers.

Numba's own vectoriser cannot keep a tile of sums in registers. These are LLVM's generic vectors, which it
splits over the registers that the CPU has. Every operation rounds as its scalar form does.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel

# Four vectors of this size make enough independent sums to fill the arithmetic units, with 512-bit
# registers, and about fit the register file with narrower ones.
LANE_BYTES = 128


class Lanes(types.Type):
    """LANE_BYTES of floats. It has +, − and *, with a scalar allowed on either side."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * LANE_BYTES // dtype.bitwidth
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        real = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(real, lanes.count))


_SINGLES, _DOUBLES = Lanes(types.float32), Lanes(types.float64)
SINGLES, DOUBLES = _SINGLES.count, _DOUBLES.count
_WORDS = ir.VectorType(cgutils.int32_t, SINGLES)


def _repeat(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, count)(None), value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, count)(None))


def _widest(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Lanes)), kinds[0])


def _broadcast(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """The values, all as vectors if one of them is."""
    lanes = _widest(*kinds)
    if not isinstance(lanes, Lanes):
        return list(values)
    return [
        value
        if kind == lanes
        else _repeat(builder, context.cast(builder, value, kind, lanes.dtype), lanes.count)
        for kind, value in zip(kinds, values, strict=True)
    ]


def _elementwise(build: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and code of an operation that serves both scalars and vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *_broadcast(context, builder, signature.args, values))

    return _widest(*kinds)(*kinds), generate


def _llvm(name: str) -> Callable[..., Any]:
    def build(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        vector = isinstance(kind, ir.VectorType)
        suffix = f"v{kind.count}{kind.element.intrinsic_name}" if vector else kind.intrinsic_name
        shape = ir.FunctionType(kind, [kind] * len(values))
        return builder.call(
            cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.{suffix}"), values
        )

    return build


def _choose(comparison: str) -> Callable[..., Any]:
    def build(builder: Any, p: Any, q: Any) -> Any:
        compare = builder.icmp_signed if isinstance(p.type, ir.IntType) else builder.fcmp_ordered
        return builder.select(compare(comparison, p, q), p, q)

    return build


def _define(symbol: Any, build: Callable[..., Any]) -> None:
    @type_callable(symbol)
    def infer(context: Any) -> Any:
        return lambda p, q: _widest(p, q) if isinstance(_widest(p, q), Lanes) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *_broadcast(context, builder, signature.args, values))

    for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(symbol, *operands)(generate)


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)


@intrinsic
def plus_square(context: Any, total: Any, value: Any) -> Any:
    """total + value², rounded once on CPUs that can."""
    return _elementwise(lambda builder, p, q: _llvm("fmuladd")(builder, q, q, p), total, value)


@intrinsic
def magnitude(context: Any, value: Any) -> Any:
    return _elementwise(_llvm("fabs"), value)


@intrinsic
def root(context: Any, value: Any) -> Any:
    return _elementwise(_llvm("sqrt"), value)


def _common(context: Any, left: Any, right: Any) -> tuple[Any, Any]:
    """Two scalars are compared in one type: int64 for integers, which Numba might unite as a float."""
    if isinstance(_widest(left, right), Lanes):
        return left, right
    both_whole = isinstance(left, types.Integer) and isinstance(right, types.Integer)
    kind = types.int64 if both_whole else context.unify_types(left, right)
    return kind, kind


@intrinsic
def lesser(context: Any, left: Any, right: Any) -> Any:
    """`min` of scalars or vectors, which gives `right` if either is NaN. It compiles sooner than `min`."""
    return _elementwise(_choose("<"), *_common(context, left, right))


@intrinsic
def greater(context: Any, left: Any, right: Any) -> Any:
    """`max`, in the same way."""
    return _elementwise(_choose(">"), *_common(context, left, right))


@intrinsic
def exceeding(context: Any, lanes: Any, bar: Any) -> Any:
    """An integer whose bit k says whether lane k is greater than `bar`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = builder.fcmp_ordered(">", *_broadcast(context, builder, signature.args, values))
        return builder.zext(builder.bitcast(flags, ir.IntType(lanes.count)), ir.IntType(64))

    return types.int64(lanes, bar), generate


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
        array, offset, vector, count = values
        data = context.make_array(signature.args[0])(context, builder, array).data
        whole = builder.icmp_signed(">=", count, count.type(lanes.count))
        with builder.if_else(whole, likely=True) as (full, partial):
            with full:
                builder.store(vector, _address(context, builder, signature, values), align=1)
            with partial:
                spill = cgutils.alloca_once(builder, vector.type)
                builder.store(vector, spill)
                cgutils.raw_memcpy(
                    builder, builder.gep(data, [offset]), spill, count, LANE_BYTES // lanes.count
                )

    return types.none(array, types.intp, lanes, types.intp), generate


@intrinsic
def width_of(context: Any, array: Any) -> Any:
    """The number of lanes for an array's dtype, as a constant that the compiler sees."""
    count = Lanes(array.dtype).count
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def lane(context: Any, lanes: Any, position: Any) -> Any:
    return lanes.dtype(lanes, types.intp), lambda context, builder, _, values: builder.extract_element(
        *values
    )


@intrinsic
def plus_product(context: Any, total: Any, left: Any, right: Any) -> Any:
    return _elementwise(lambda builder, p, q, r: _llvm("fmuladd")(builder, q, r, p), total, left, right)


def _reduction(combine: Callable[..., Any], lanes: Any) -> Any:
    """The signature and code that combine a vector's two halves until one number is left."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector,), count = values, lanes.count
        while count := count // 2:
            places = ir.VectorType(cgutils.int32_t, count)
            halves = (places(list(range(first, first + count))) for first in (0, count))
            vector = combine(builder, *(builder.shuffle_vector(vector, vector, half) for half in halves))
        return builder.extract_element(vector, cgutils.int32_t(0))

    return lanes.dtype(lanes), generate


@intrinsic
def lane_sum(context: Any, lanes: Any) -> Any:
    return _reduction(ir.IRBuilder.fadd, lanes)


@intrinsic
def lane_least(context: Any, lanes: Any) -> Any:
    return _reduction(_choose("<"), lanes)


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


@kernel(_nrt=False)
def _misalignment(memory: Array) -> np.intp:
    """The bytes to skip to reach a vector boundary. NumPy takes microseconds to tell an address."""
    return -np.intp(memory.ctypes.data) % LANE_BYTES


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """An array whose vectors do not straddle cache lines."""
    memory = np.zeros(math.prod(shape) * dtype.itemsize + LANE_BYTES, np.uint8)
    return np.ndarray(shape, dtype, memory, _misalignment(memory))
