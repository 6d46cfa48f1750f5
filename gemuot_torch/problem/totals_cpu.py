"""The twin of `totals` and of the other checks of curves. It only tells whether all is ordinary."""

import math

from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.precision import WEIGHT_ROUNDING
from gemuot_torch.problem.penalties.curve_cpu import Curve, is_smooth

# A negative cost is ordinary while it creates no more mass than these allow: the log of a factor on an
# exponential target, and any target or weight.
SAFE_LOG, SAFE_MASS = 10.0, 1e10


@subroutine()
def _range(curve: Curve, mass: float) -> tuple[float, float]:
    free = is_smooth(curve) or curve.wall < math.inf
    return (0.0, math.inf) if free else (curve.low * mass, curve.high * mass)


@subroutine()
def _bears(curve: Curve) -> float:
    """How far this side's potentials may fall below 0 with no need for a closer look."""
    if is_smooth(curve):
        return curve.tau * (SAFE_LOG if curve.softness > 0 else SAFE_MASS)
    return 0.0 if curve.high == math.inf else curve.wall / 2


@subroutine()
def _is_valid(curve: Curve) -> bool:
    given = curve.mass > 0 and curve.mass < math.inf
    return (
        curve.tau > 0
        and 0 <= curve.low < math.inf
        and curve.high >= curve.low
        and (given or curve.mass != curve.mass)
    )


@subroutine()
def admit(
    sides: Array,
    goals: Array,
    n: int,
    masses: tuple[float, float],
    heaviest: float,
    depth: float,
    agreement: float,
) -> bool:
    """Whether an item is ordinary. As in `attainable`, a miss by rounding is made up for, in place."""
    left, right = sides[0], sides[1]
    if not (_is_valid(left) and _is_valid(right) and masses[0] + masses[1] < math.inf):
        return False
    if (
        depth > 0
        and not left.mass > 0
        and not (depth <= _bears(left) + _bears(right) and heaviest < SAFE_MASS)
    ):
        return False
    (low_a, high_a), (low_b, high_b) = _range(left, masses[0]), _range(right, masses[1])
    kept = 1 - lesser(agreement, WEIGHT_ROUNDING)
    if greater(low_a, low_b) * kept > lesser(high_a, high_b):
        return False
    ratio = low_a / high_b if low_a > high_b else high_a / low_b if low_b > high_a else 1.0
    for point in range(n, len(goals)):
        goals[point] *= ratio
    most = lesser(high_a, high_b * ratio)
    least, mass = lesser(greater(low_a, low_b * ratio), most), left.mass
    if mass > 0:
        left.mass = right.mass = lesser(greater(mass, least), most)
    return most > 0 and not (least * kept > mass or mass * kept > most)
