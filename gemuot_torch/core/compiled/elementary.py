"""Exponentials to full precision for scalars and for the vectors of `lanes`, and a float64 logarithm.

They never convert between floats and 64-bit integers, which most x86 processors do one number at a time.
An exponential is one long chain of operations. On `lanes` several chains overlap, which doubles its speed.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import Lanes, greater, lesser, plus_product, repeat
from gemuot_torch.core.compiled.scalars import (
    EXP_SERIES,
    LOG2_E,
    LOG_2_HEAD,
    LOG_2_TAIL,
    F,
    bits_of,
    float_of,
)

# Adding one of these to a float rounds it to an integer, and leaves that with the exponent's bias in the low
# bits of the sum.
_MARK, _SINGLE_MARK = 1.5 * 2.0**52 + 1023, F(1.5 * 2.0**23 + 127)
_UNMARKED_BITS = 0x4338 << 48
# Beyond these e^x is 0 and +inf in float64.
_VANISHES, _OVERFLOWS = -746.0, 710.0
# Horner's order for (e^r − 1 − r)/r² in float64, and for 2^r in float32, within half a doubling of 0.
_SERIES = EXP_SERIES[::-1]
_SINGLE_SERIES = tuple(F(math.log(2) ** k / math.factorial(k)) for k in reversed(range(8)))
# log((1 + z)/(1 − z)) = 2z + z³ Σ 2 z^2k/(2k + 3), for a ratio between √½ and √2.
_LOG_SERIES = tuple(2 / (2 * k + 3) for k in reversed(range(10)))
_ROOT_HALF_BITS, _ONE_BITS, _MANTISSA = 0x3FE6A09E667F3BCD, 0x3FF << 52, (1 << 52) - 1
_LOG_2 = math.log(2)


def _bitwidth(kind: Any) -> int:
    return (kind.dtype if isinstance(kind, Lanes) else kind).bitwidth


@intrinsic
def _power(context: Any, marked: Any) -> Any:
    """2^k, from k plus its mark."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(_bitwidth(marked))
        digits = word(52 if word.width == 64 else 23)
        if isinstance(marked, Lanes):
            word, digits = ir.VectorType(word, marked.count), repeat(builder, digits, marked.count)
        return builder.bitcast(builder.shl(builder.bitcast(values[0], word), digits), values[0].type)

    return marked(marked), generate


@intrinsic
def where_above(context: Any, x: Any, bar: Any, value: Any) -> Any:
    """The value where x exceeds the scalar `bar`, and 0 elsewhere."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        limit = repeat(builder, values[1], x.count) if isinstance(x, Lanes) else values[1]
        return builder.select(builder.fcmp_ordered(">", values[0], limit), values[2], values[2].type(None))

    return x(x, x.dtype if isinstance(x, Lanes) else x, x), generate


@subroutine(forceinline=True, fastmath=False)
def _split(x: Any) -> tuple[Any, Any]:
    """e^x in float64 as a fraction, and its doublings plus their mark."""
    marked = plus_product(_MARK, x, LOG2_E)
    r = plus_product(plus_product(x, marked - _MARK, -LOG_2_HEAD), marked - _MARK, -LOG_2_TAIL)
    square = r * r
    odd, even = plus_product(_SERIES[2], square, _SERIES[0]), plus_product(_SERIES[3], square, _SERIES[1])
    for k in range(4, len(_SERIES), 2):
        odd, even = plus_product(_SERIES[k], odd, square), plus_product(_SERIES[k + 1], even, square)
    return plus_product(r, plus_product(even, odd, r), square) + 1.0, marked


@subroutine(forceinline=True, fastmath=False)
def exponential(x: Any) -> Any:
    """e^x in float64 over its whole range, to about one unit in the last place; and 0 for NaN."""
    fraction, marked = _split(lesser(greater(x, _VANISHES), _OVERFLOWS))
    half = plus_product(_MARK, marked - _MARK, 0.5)  # Near the ends, 2^k is not itself a normal number.
    return where_above(x, _VANISHES, fraction) * _power(half) * _power(marked - (half - _MARK))


def decayed(x: Any, depth: Any) -> Any:
    """In a kernel, e^x in the precision of x ≤ 0; but 0 from −depth down, where it must still be normal."""
    return np.exp(x) * (x > -depth)


@overload(decayed, jit_options={"fastmath": False, "forceinline": True})
def _compile_decayed(x: Any, depth: Any) -> Any:
    def single(x: Any, depth: Any) -> Any:
        t = greater(x, -depth) * F(LOG2_E)
        marked = t + _SINGLE_MARK
        r = t - (marked - _SINGLE_MARK)
        fraction = plus_product(_SINGLE_SERIES[1], r, _SINGLE_SERIES[0])
        for k in range(2, len(_SINGLE_SERIES)):
            fraction = plus_product(_SINGLE_SERIES[k], fraction, r)
        return where_above(x, -depth, fraction * _power(marked))

    def double(x: Any, depth: Any) -> Any:
        fraction, marked = _split(greater(x, -depth))
        return where_above(x, -depth, fraction * _power(marked))

    return single if _bitwidth(x) == 32 else double


@subroutine(forceinline=True, fastmath={"contract"})
def logarithm(x: float) -> float:
    """log x of a positive normal number. For any other it is finite, and means nothing."""
    bits = bits_of(x) + (_ONE_BITS - _ROOT_HALF_BITS)
    doublings = float_of((bits >> 52) & 0x7FF | _UNMARKED_BITS) - _MARK
    mantissa = float_of((bits & _MANTISSA) + _ROOT_HALF_BITS)
    z = (mantissa - 1) / (mantissa + 1)
    series = 0.0
    for coefficient in _LOG_SERIES:
        series = series * (z * z) + coefficient
    return doublings * _LOG_2 + z * (2 + z * z * series)
