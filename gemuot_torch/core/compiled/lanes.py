"""A SIMD vector type for Numba, for kernels whose sums must stay in registers.

Numba's own vectoriser cannot keep a tile of sums in registers. These are LLVM's generic vectors, which it
splits over the registers that the CPU has. Every operation rounds as its scalar form does.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# Four vectors of this size make enough independent sums to fill the arithmetic units, with 512-bit
# registers, and about fit the register file with narrower ones.
LANE_BYTES = 128
INT32 = ir.IntType(32)
_WORDS = ir.VectorType(INT32, LANE_BYTES // 4)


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


def repeat(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, count)(None), value, INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT32, count)(None))


def _widest(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Lanes)), kinds[0])


def _broadcast(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """The values, all as vectors if one of them is."""
    lanes = _widest(*kinds)
    if not isinstance(lanes, Lanes):
        return list(values)

    def spread(kind: Any, value: Any) -> Any:
        return repeat(builder, context.cast(builder, value, kind, lanes.dtype), lanes.count)

    return [own if kind == lanes else spread(kind, own) for kind, own in zip(kinds, values, strict=True)]


def _elementwise(build: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and code of an operation that serves both scalars and vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *_broadcast(context, builder, signature.args, values))

    return _widest(*kinds)(*kinds), generate


def call_llvm(builder: Any, name: str, result: Any, values: Any, promises: tuple[str, ...] = ()) -> Any:
    """Call one of LLVM's own functions, whose result has the type `result`."""
    name, shape = f"llvm.{name}", ir.FunctionType(result, [value.type for value in values])
    function = builder.module.globals.get(name) or ir.Function(builder.module, shape, name)
    return builder.call(function, values, fastmath=promises)


def _llvm(name: str, *promises: str) -> Callable[..., Any]:
    def build(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        vector = isinstance(kind, ir.VectorType)
        suffix = f"v{kind.count}{kind.element.intrinsic_name}" if vector else kind.intrinsic_name
        return call_llvm(builder, f"{name}.{suffix}", kind, values, promises)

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
def minimum(context: Any, left: Any, right: Any) -> Any:
    """`lesser` for floats that are not NaN. With that promise, a loop that reduces with it vectorises."""
    return _elementwise(_llvm("minnum", "nnan", "nsz"), left, left)


@intrinsic
def exceeding(context: Any, lanes: Any, bar: Any) -> Any:
    """An integer whose bit k says whether lane k is greater than `bar`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = builder.fcmp_ordered(">", *_broadcast(context, builder, signature.args, values))
        return builder.zext(builder.bitcast(flags, ir.IntType(lanes.count)), ir.IntType(64))

    return types.int64(lanes, bar), generate


@intrinsic
def lane(context: Any, lanes: Any, position: Any) -> Any:
    return lanes.dtype(lanes, types.intp), lambda _, builder, __, values: builder.extract_element(*values)


@intrinsic
def plus_product(context: Any, total: Any, left: Any, right: Any) -> Any:
    """total + left · right, rounded once on CPUs that can."""
    return _elementwise(lambda builder, p, q, r: _llvm("fmuladd")(builder, q, r, p), total, left, right)


def _reduction(combine: Callable[..., Any], lanes: Any) -> Any:
    """The signature and code that combine a vector's two halves until one number is left."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector,), count = values, lanes.count
        while count := count // 2:
            places = ir.VectorType(INT32, count)
            halves = (places(list(range(first, first + count))) for first in (0, count))
            vector = combine(builder, *(builder.shuffle_vector(vector, vector, half) for half in halves))
        return builder.extract_element(vector, INT32(0))

    return lanes.dtype(lanes), generate


@intrinsic
def lane_sum(context: Any, lanes: Any) -> Any:
    return _reduction(ir.IRBuilder.fadd, lanes)


@intrinsic
def lane_least(context: Any, lanes: Any) -> Any:
    return _reduction(_choose("<"), lanes)


def _raise_low_half(builder: Any, vector: Any) -> Any:
    return builder.shl(builder.bitcast(vector, _WORDS), _WORDS([16] * _WORDS.count))


@intrinsic
def pack_halves(context: Any, upper: Any, lower: Any) -> Any:
    """Words whose halves are the low 16 bits of two float32 vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        low = builder.and_(builder.bitcast(values[1], _WORDS), _WORDS([0xFFFF] * _WORDS.count))
        return builder.bitcast(builder.or_(_raise_low_half(builder, values[0]), low), values[0].type)

    return upper(upper, lower), generate


@intrinsic
def lower_half(context: Any, words: Any) -> Any:
    """The float32 vector that has the words' lower halves as its upper ones."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(_raise_low_half(builder, values[0]), values[0].type)

    return words(words), generate
