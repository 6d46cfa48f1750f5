"""The float64 exponential and logarithm over their whole range, in forms that let a loop vectorise.

They never convert between floats and 64-bit integers, which most x86 processors do one number at a time.
"""

import math

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import EXP_SERIES, LOG2_E, LOG_2_HEAD, LOG_2_TAIL, bits_of, float_of

# Adding this to a float rounds it to an integer, and leaves that in the sum's low bits.
_ROUNDER, _ROUNDER_BITS = 1.5 * 2.0**52, 0x4338 << 48
# Beyond these e^x is 0 and +inf. Near them its power of 2 is not a normal number, so a part is split off.
_VANISHES, _OVERFLOWS, _SPLIT = -746.0, 710.0, 64
_DOWN, _UP = 2.0**-_SPLIT, 2.0**_SPLIT
# log((1 + z)/(1 − z)) = 2z + z³ Σ 2 z^2k/(2k + 3), for a ratio between √½ and √2.
_LOG_SERIES = tuple(2 / (2 * k + 3) for k in reversed(range(10)))
_ROOT_HALF_BITS, _ONE_BITS, _MANTISSA = 0x3FE6A09E667F3BCD, 0x3FF << 52, (1 << 52) - 1
_LOG_2 = math.log(2)


@subroutine(forceinline=True, fastmath={"contract"})
def exponential(x: float) -> float:
    """e^x to about one unit in the last place, and 0 for NaN."""
    safe = lesser(greater(x, _VANISHES), _OVERFLOWS)
    marked = safe * LOG2_E + _ROUNDER
    doublings = marked - _ROUNDER
    r = (safe - doublings * LOG_2_HEAD) - doublings * LOG_2_TAIL
    square, c = r * r, EXP_SERIES
    fourth = square * square
    low = c[0] + r * c[1] + square * (c[2] + r * c[3])
    middle = c[4] + r * c[5] + square * (c[6] + r * c[7])
    high = c[8] + r * c[9] + square * (c[10] + r * c[11])
    power = float_of((bits_of(marked) + (1023 + _SPLIT if x < 0 else 1023 - _SPLIT)) << 52)
    rest = (_DOWN if x < 0 else _UP) if x > _VANISHES else 0.0
    return (1 + (r + square * (low + fourth * (middle + fourth * high)))) * rest * power


@subroutine(forceinline=True, fastmath={"contract"})
def logarithm(x: float) -> float:
    """log x of a positive normal number. For any other it is finite, and means nothing."""
    bits = bits_of(x) + (_ONE_BITS - _ROOT_HALF_BITS)
    doublings = float_of((bits >> 52) & 0x7FF | _ROUNDER_BITS) - (_ROUNDER + 1023)
    mantissa = float_of((bits & _MANTISSA) + _ROOT_HALF_BITS)
    z = (mantissa - 1) / (mantissa + 1)
    series = 0.0
    for coefficient in _LOG_SERIES:
        series = series * (z * z) + coefficient
    return doublings * _LOG_2 + z * (2 + z * z * series)
