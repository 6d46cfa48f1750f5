"""Scalar operations for kernels: on bits, on sets, and exponentials at three accuracies.

A call to the library's exponential would stop a loop from vectorising.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload
from numpy import ndarray as Array

from gemuot_torch.core.compiled.atomics import add_to
from gemuot_torch.core.compiled.jit import REORDER, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser

F = np.float32
# Rough exponents of 2 stay within this, which keeps products clear of overflow and of slow subnormals.
RANGE = F(30)
# log 2 in two parts, of which the first times a small integer is exact; and e^r = 1 + r + r² Σ r^k/(k + 2)!.
LOG2_E, LOG_2_HEAD, LOG_2_TAIL = 1 / math.log(2), 0.6931471803691238, 1.9082149292705877e-10
EXP_SERIES = tuple(1 / math.factorial(k + 2) for k in range(12))
_ODD_FACTOR = 0x2545F4914F6CDD1D


@intrinsic
def count_bits(context: Any, bits: Any) -> Any:
    return bits(bits), lambda context, builder, _, values: builder.ctpop(*values)


@intrinsic
def trailing_zeros(context: Any, bits: Any) -> Any:
    """The place of the lowest set bit; the number of bits if none is set."""
    return bits(bits), lambda context, builder, _, values: builder.cttz(*values, ir.IntType(1)(0))


def _reinterpret(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.bitcast(*values, context.get_value_type(signature.return_type))


@intrinsic
def bits_of(context: Any, real: Any) -> Any:
    """The signed integer that has a float's bits."""
    whole = types.Integer.from_bitwidth(real.bitwidth)
    return whole(real), _reinterpret


@intrinsic
def float_of(context: Any, bits: Any) -> Any:
    """The float that has an int32's or an int64's bits."""
    real = types.float32 if bits.bitwidth == 32 else types.float64
    return real(bits), _reinterpret


@subroutine(forceinline=True)
def scramble(number: int) -> int:
    """A hash, each of whose bits depends on all of the number's."""
    mixed = number * _ODD_FACTOR
    mixed = (mixed ^ (mixed >> 32)) * _ODD_FACTOR
    return mixed ^ (mixed >> 32)


@subroutine(forceinline=True)
def take_ticket(counter: Array) -> int:
    """Add 1 to the int64 `counter[0]`, and return what it was. Threads share out work with it."""
    return add_to(counter, 0, 1)


@subroutine(forceinline=True)
def leader(parents: Array, k: int) -> int:
    """Union-find: the member that stands for k's set, and is its own parent. Shortens the path to it."""
    while parents[k] != k:
        parents[k] = parents[parents[k]]
        k = parents[k]
    return k


@subroutine(forceinline=True, fastmath={"contract"})
def decay(x: float) -> float:
    """e^x for x ≤ 0, in float64, to about one unit in the last place."""
    halvings = np.floor(x * LOG2_E + 0.5)
    r = (x - halvings * LOG_2_HEAD) - halvings * LOG_2_TAIL
    square, c = r * r, EXP_SERIES
    fourth = square * square
    low = c[0] + r * c[1] + square * (c[2] + r * c[3])
    middle = c[4] + r * c[5] + square * (c[6] + r * c[7])
    high = c[8] + r * c[9] + square * (c[10] + r * c[11])
    power = float_of((np.int64(greater(halvings, -1023.0)) + 1023) << 52)
    return (1 + (r + square * (low + fourth * (middle + fourth * high)))) * power if x > -708 else 0.0


def power_of_two(t: float) -> float:
    """2^t to the precision of t's type, and 0 below the normal range. The caller rules out overflow."""
    return 2.0**t


@overload(power_of_two, jit_options={"fastmath": {"contract"}})
def _compile_power_of_two(t: Any) -> Any:
    real, integer, degree = (np.float32, np.int32, 7) if t == types.float32 else (np.float64, np.int64, 13)
    # Taylor's series of 2^f reaches the type's precision at these degrees, for |f| ≤ ½.
    series = tuple(real(math.log(2) ** k / math.factorial(k)) for k in reversed(range(degree + 1)))
    info = np.finfo(real)
    lowest, digits, bias = real(info.minexp + 1), integer(info.nmant), integer(info.maxexp - 1)

    def implementation(t: Any) -> Any:
        safe = t if t > lowest else lowest
        whole = np.rint(safe)
        result = real(0)
        for coefficient in series:
            result = result * (safe - whole) + coefficient
        power: Any = integer((integer(whole) + bias) << digits).view(real)
        return result * power if t > lowest else real(0)

    return implementation


@subroutine(forceinline=True, fastmath=REORDER)
def exp2(x: F) -> F:
    """2^x to about five digits, with x held within RANGE."""
    x = lesser(greater(x, -RANGE), RANGE)
    whole = np.floor(x)
    r = x - whole
    fraction = F(1) + r * (F(0.6930440) + r * (F(0.2412826) + r * (F(0.0522404) + r * F(0.0134266))))
    return fraction * float_of(np.int32((np.int32(whole) + 127) << 23))


@subroutine(forceinline=True, fastmath=REORDER)
def log2(x: F) -> F:
    """Its inverse, to about as many digits."""
    bits = bits_of(x)
    whole = np.int32(np.int32(bits - 0x3F3504F3) >> 23)  # leaves a mantissa between √½ and √2
    mantissa = float_of(np.int32(bits - (whole << 23)))
    z = (mantissa - F(1)) / (mantissa + F(1))
    return F(whole) + z * (F(2.8852280) + z * z * F(0.9835345))


@subroutine(forceinline=True)
def add_exactly(total: float, error: float, term: float) -> tuple[float, float]:
    """One step of a compensated sum, whose result is `total + error`."""
    new_total = total + term
    return new_total, error + ((total - new_total) + term)
