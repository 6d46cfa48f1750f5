"""The Numba twin of `ruot_demand`, and of `GemRuot._retarget`, for one item."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import REORDER, kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.precision import SUM_ROUNDING
from gemuot_torch.problem.penalties.curve_cpu import Curve, proximal_target
from gemuot_torch.problem.penalties.kl_cpu import targets

# From the last step's multiplier, one or two of Newton's steps find the next. The rest are for halving.
MULTIPLIER_STEPS = 100
# One side's weights, potentials, marginals and 1/step, in float64.
Points = tuple[Array, Array, Array, Array]


class Demand(NamedTuple):
    """What the steps need besides, if a problem is not plain."""

    curves: Array  # (B, 2)
    kinked: bool
    w: Array  # (B, n + m), float64: 0 at the points of the smooth part
    asked: Array  # (B, n + m)
    levels: Array  # (B, 2): each side's last multiplier
    space: Array  # (B, 4, n + m), float64

    @staticmethod
    def of(curves: Array, kinked: bool, goals: Array, smooth: Array, asked: Array) -> "Demand":
        space = np.empty((len(goals), 4, goals.shape[1]))
        return Demand(curves, kinked, goals * (smooth == 0), asked, np.zeros(curves.shape), space)


@subroutine(fastmath=REORDER)
def _fill(curve: Curve, points: Points, level: float, out: Array) -> tuple[float, float]:
    """The proximal targets at a multiplier. Returns their sum and, between bounds, how fast that rises."""
    (w, uv, marginal, rate), total, slope = points, 0.0, 0.0
    for k in range(len(out)):
        out[k] = proximal_target(curve, w[k], uv[k] - level, marginal[k], rate[k])
        total += out[k]
        slope += rate[k] if (out[k] > curve.low * w[k]) & (out[k] < curve.high * w[k]) else 0.0
    return total, slope


@subroutine()
def _bracket(curve: Curve, points: Points) -> tuple[float, float]:
    """Multipliers at which the targets add up to no more than the mass, and to no less."""
    (w, uv, marginal, rate), low, high = points, math.inf, -math.inf
    for k in range(len(w)):
        if w[k] > 0:
            low = lesser(uv[k] + (curve.low * w[k] - marginal[k]) / rate[k], low)
            high = greater(uv[k] + (lesser(curve.high * w[k], curve.mass) - marginal[k]) / rate[k], high)
    return low, high


@subroutine()
def _proximal_targets(curve: Curve, points: Points, level: float, out: Array) -> float:
    """Fills `out`. With a given mass, it searches from the multiplier `level`, and returns the one found."""
    low, high = -math.inf, math.inf
    for _ in range(MULTIPLIER_STEPS):
        total, slope = _fill(curve, points, level, out)
        if not abs(curve.mass - total) > SUM_ROUNDING * curve.mass:
            break
        low, high = (level, high) if total < curve.mass else (low, level)
        guess = level + (curve.mass - total) / slope
        if guess != level and not low < guess < high:
            if high - low == math.inf:
                least, most = _bracket(curve, points)
                low, high = greater(low, least), lesser(high, most)
            guess = low / 2 + high / 2
        if guess == level or not low < high:
            break
        level = guess
    return level


@subroutine()
def retarget(
    demand: Demand, item: int, n: int, uv: Array, origin: Array, y: Array, y_prev: Array, d: Array,
    t: float, stride: float,
) -> None:  # fmt: skip
    """Choose the targets that make step number t, from uv, a proximal one."""
    if not demand.kinked:
        return
    w, asked, levels, space = demand.w[item], demand.asked[item], demand.levels[item], demand.space[item]
    found, seen, marginal, rate = space[0], space[1], space[2], space[3]
    weight, per_length = (t - 1) / t, 1 / (t * stride)
    for k in range(len(uv)):
        seen[k] = np.float64(uv[k]) - origin[k] if w[k] > 0 else 0.0
        marginal[k], rate[k] = np.float64(asked[k]) + y[k] + (y[k] - y_prev[k]) * weight, d[k] * per_length
    for side in range(2):
        span = slice(n * side, len(uv) if side else n)
        points = w[span], seen[span], marginal[span], rate[span]
        levels[side] = _proximal_targets(demand.curves[item, side], points, levels[side], found[span])
    for k in range(len(uv)):
        before, asked[k] = asked[k], found[k]
        y[k], y_prev[k] = y[k] - (asked[k] - before), y_prev[k] - (asked[k] - before)


@kernel(fastmath=REORDER)
def _with_mass(mass: float, softness: Array, w: Array, uv: Array, out: Array) -> None:
    """One side's exponential targets. From its least potential they can neither overflow nor all vanish."""
    least, total = uv.dtype.type(math.inf), 0.0
    for k in range(len(w)):
        least = uv[k] if w[k] > 0 and uv[k] < least else least
    for k in range(len(w)):
        out[k] = least
    targets(softness, w, uv, out, out)
    for k in range(len(w)):
        total += out[k]
    factor = mass / total
    for k in range(len(w)):
        out[k] *= factor


@kernel()
def all_targets(
    demand: Demand, item: int, n: int, softness: Array, w: Array, uv: Array, target: Array
) -> None:
    """`GemRuot._target`, given in `target` what the smooth part would ask for were the mass free."""
    if demand.kinked:
        for k in range(len(target)):
            target[k] += demand.asked[item, k]
    else:
        for span in (slice(0, n), slice(n, len(w))):
            _with_mass(demand.curves[item, 0].mass, softness[span], w[span], uv[span], target[span])
