"""The Numba twin of every penalty that is given as a CURVE: see `curves`.

A curve is exponential, or linear until it reaches 0, or else a staircase. Vectors are float64, and a point
of weight 0 takes no part, whatever its potential.
"""

import math
from typing import Any

from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import REORDER, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser, minimum
from gemuot_torch.core.precision import SUM_ROUNDING
from gemuot_torch.problem.penalties import kl_cpu
from gemuot_torch.problem.penalties.kl_cpu import NEGLIGIBLE

Curve = Any  # one CURVE
# What one side asks for in all, and how fast that falls as its potentials rise: in proportion, and in mass.
Ask = tuple[float, float, float]
# Newton's method takes under ten steps, and a search one pass for each binary digit that tells kinks apart.
NEWTON_STEPS, PASSES = 60, 5000


@subroutine(forceinline=True)
def scale(curve: Curve) -> float:
    return curve.tau


@subroutine(forceinline=True)
def is_smooth(curve: Curve) -> bool:
    return curve.softness + curve.give > 0


@subroutine()
def staircase(curve: Curve) -> tuple[float, float, float, float, float]:
    """Three rising levels, as shares of the weight, and the two falling potentials at which they change."""
    if curve.wall < math.inf:
        return 0.0, 1.0, math.inf, curve.wall, -curve.wall
    return curve.low, curve.high, curve.high, 0.0 if curve.low < curve.high else math.inf, -math.inf


@subroutine(forceinline=True)
def lowest(curve: Curve) -> float:
    return 0.0 if curve.high == math.inf else -curve.wall


@subroutine(forceinline=True)
def share(softness: float, uv: float) -> float:
    """e^(−uv · softness), kept finite, and 0 where it is negligible."""
    return math.exp(lesser(-uv * softness, NEGLIGIBLE)) if uv * softness < NEGLIGIBLE else 0.0


@subroutine()
def asks(curve: Curve, w: float, uv: float) -> tuple[float, float]:
    """`Penalty.targets`."""
    if is_smooth(curve):
        target = w * share(curve.softness, uv) if curve.softness > 0 else greater(w - uv * curve.give, 0.0)
        return target, target
    bottom, middle, top, first, second = staircase(curve)
    least = bottom if uv >= first else middle if uv >= second else top
    return w * least, w * (bottom if uv > first else middle if uv > second else top)


@subroutine(forceinline=True)
def proximal_target(curve: Curve, w: float, uv: float, marginal: float, rate: float) -> float:
    """`Penalty.proximal_target`, for the step 1/rate."""
    if curve.softness > 0:
        return 0.0
    if curve.give > 0:
        return greater(w + (marginal - w - uv * rate) / (1 + curve.tau * rate), 0.0)
    if curve.wall < math.inf:
        at_lowest, at_highest = marginal - (uv + curve.wall) * rate, marginal - (uv - curve.wall) * rate
        return greater(lesser(greater(w, at_lowest), at_highest), 0.0)
    return lesser(greater(marginal - uv * rate, curve.low * w), curve.high * w if w > 0 else 0.0)


@subroutine(forceinline=True)
def corners(curve: Curve, w: float) -> tuple[float, float]:
    return (0.0, math.inf) if is_smooth(curve) else (curve.low * w, curve.high * w)


@subroutine()
def value_and_gap(curve: Curve, p: float, w: float, uv: float) -> tuple[float, float]:
    if curve.softness > 0:
        return kl_cpu.value_and_gap(curve.tau, p, w, uv)
    excess = p - w
    if curve.give > 0:
        held = lesser(uv, curve.tau * w)
        miss = excess + held / curve.tau
        return curve.tau / 2 * excess * excess, curve.tau / 2 * miss * miss + p * (uv - held)
    if curve.wall < math.inf:
        held = lesser(uv, curve.wall)
        gap = abs(excess) * curve.wall + excess * held + p * (uv - held)
        return curve.wall * abs(excess), gap if uv >= -curve.wall else math.inf
    return 0.0, uv * (p - w * (curve.low if uv >= 0 else curve.high))


@subroutine()
def dual(curve: Curve, w: float, uv: float) -> float:
    if curve.softness > 0:
        return kl_cpu.dual(curve.tau, w, uv)
    if curve.give > 0:
        held = lesser(uv, curve.tau * w)
        return held * (w - held / (2 * curve.tau))
    if uv < -curve.wall:
        return -math.inf
    return w * lesser(uv, curve.wall) * (curve.low if uv >= 0 else curve.high)


@subroutine()
def meeting(rows: Ask, columns: Ask) -> float:
    """The shift at which two sides agree, if it passes no kink. It is infinite if they never do."""
    softness, slope = rows[1] + columns[1], rows[2] + columns[2]
    if softness == 0:
        return (rows[0] - columns[0]) / slope
    if slope == 0:
        ratio = rows[0] / columns[0]
        return (
            math.log(ratio) if 0 < ratio < math.inf else math.log(rows[0]) - math.log(columns[0])
        ) / softness
    # One side is exponential and one linear. From below, Newton's steps rise to the root of their difference.
    way, curved, straight = (1.0, rows[0], columns[0]) if rows[1] > 0 else (-1.0, columns[0], rows[0])
    shift = -straight / slope
    if curved > 0:
        most = lesser(greater(curved, straight), abs(straight) + 3 * NEGLIGIBLE * slope / softness)
        shift = greater((math.log(curved) - math.log(most)) / softness, shift)
        for _ in range(NEWTON_STEPS):
            asked = curved * math.exp(-shift * softness)
            step = (asked - (straight + slope * shift)) / (softness * asked + slope)
            shift += step
            if not step * softness > 1e-9:
                break
    return way * shift


@subroutine(fastmath=REORDER)
def _log_total(curve: Curve, w: Array, uv: Array) -> float:
    """The log of what an exponential side asks for."""
    least, total = math.inf, 0.0
    for k in range(len(w)):
        least = lesser(uv[k], least) if w[k] > 0 else least
    for k in range(len(w)):
        total += w[k] * share(curve.softness, uv[k] - least) if w[k] > 0 else 0.0
    return math.log(total) - least * curve.softness


@subroutine(fastmath=REORDER)
def _after(curve: Curve, w: Array, uv: Array, log: float, way: float, t: float) -> tuple[Ask, float, float]:
    """What a side asks for just after its potentials have moved by way · t; and its next and last kink.

    `log` is its `_log_total`, if it is exponential.
    """
    total, slope, following = 0.0, 0.0, math.inf
    if curve.softness > 0:
        return (math.exp(log - way * t * curve.softness), curve.softness, 0.0), following, t
    bottom, middle, top, first, second = staircase(curve)
    linear, give, tau, rising, back = curve.give > 0, curve.give, curve.tau, way > 0, -t
    for k in range(len(w)):  # Without branches, so that it is vectorised.
        live = w[k] > 0
        upper, lower = way * ((tau * w[k] if linear else first) - uv[k]), way * (second - uv[k])
        under_first, under_second = (upper <= t) != rising, (lower <= t) != rising
        on_line = greater(w[k] - (uv[k] + way * t) * give, 0.0) if under_first else 0.0
        asked = on_line if linear else w[k] * (top if under_second else middle if under_first else bottom)
        total, slope = total + (asked if live else 0.0), slope + (give if under_first & live else 0.0)
        ahead = lesser(upper if upper > t else math.inf, lower if lower > t else math.inf)
        furthest = greater(upper if upper < math.inf else t, lower if lower < math.inf else t)
        following = minimum(following, ahead if live else math.inf)
        back = minimum(back, -furthest if live else math.inf)
    return (total, 0.0, slope), following, -back


@subroutine(forceinline=True)
def _probe(near: float, far: float, secant: float, turn: int) -> float:
    """In turn: halfway, twice where the secant has its root, and the near end."""
    if turn % 4 == 3 or not far > near:
        return near
    part = secant if turn % 4 and 0 < secant < 1 else 0.5
    return greater(near * (1 - part) + far * part, near)


@subroutine()
def _search(left: Curve, right: Curve, w: Array, uv: Array, n: int, rest: float, start: float) -> float:
    """The shift nearest to `start` at which the rows ask for what the columns do, and `rest` more."""
    log_a = _log_total(left, w[:n], uv[:n]) if left.softness > 0 else 0.0
    log_b = _log_total(right, w[n:], uv[n:]) if right.softness > 0 else 0.0
    for way in (1.0, -1.0):
        # No shift short of `near` is enough. Probes go toward `far`, and then to `near` itself.
        near = t = way * start
        far = over = under = math.nan
        for turn in range(PASSES):
            rows, next_a, last_a = _after(left, w[:n], uv[:n], log_a, way, t)
            columns, next_b, last_b = _after(right, w[n:], uv[n:], log_b, -way, t)
            columns = columns[0] + rest, columns[1], columns[2]
            giving, taking = (rows, columns) if way > 0 else (columns, rows)
            if giving[0] > taking[0] * (1 + SUM_ROUNDING):
                near, root = lesser(next_a, next_b), t + meeting(giving, taking)
                if root <= near or near == math.inf:
                    return way * (root if root < math.inf else t)
                far, over = greater(last_a, last_b) if turn == 0 else far, giving[0] - taking[0]
            elif t == near:
                break
            else:
                far, under = t, taking[0] - giving[0]
            t = _probe(near, far, over / (over + under), turn)
        if near != way * start:
            return way * near
    return start


@subroutine()
def _closed_multiplier(curve: Curve, w: Array, uv: Array, mass: float) -> float:
    """For an exponential side. A large τ would blow mere rounding up into a large one."""
    imbalance = math.log(mass) - _log_total(curve, w, uv)
    return imbalance * curve.tau if SUM_ROUNDING < abs(imbalance) < math.inf else 0.0


@subroutine()
def balancing_shift(left: Curve, right: Curve, w: Array, uv: Array, n: int) -> float:
    """The λ nearest to 0 at which u + λ and v − λ can ask for the same mass. The first n points are rows."""
    start = 0.0
    if left.softness + right.softness > 0:  # Only one λ does then, and this start keeps the sums finite.
        curve, first, stop, way = (left, 0, n, -1.0) if left.softness > 0 else (right, n, len(w), 1.0)
        mass = 0.0
        for k in range(first, stop):
            mass += w[k]
        start = way * _closed_multiplier(curve, w[first:stop], uv[first:stop], mass)
    return _search(left, right, w, uv, n, 0.0, start)


@subroutine()
def multiplier(curve: Curve, w: Array, uv: Array) -> float:
    """`Penalty.multiplier` of one side, for the curve's own mass; or 0 if it has none."""
    if not curve.mass >= 0:
        return 0.0
    if curve.softness > 0:
        return _closed_multiplier(curve, w, uv, curve.mass)
    least = math.inf
    for k in range(len(w)):
        least = lesser(uv[k], least) if w[k] > 0 else least
    return -_search(curve, curve, w, uv, len(w), curve.mass, -least) if least < math.inf else 0.0


@subroutine()
def base_value(left: Curve, right: Curve, w: Array, zeros: Array, n: int) -> float:
    """`Problem.base`. `zeros` is scratch space of the weights' length."""
    for k in range(len(w)):
        zeros[k] = 0
    if left.mass >= 0:
        u, v = -multiplier(left, w[:n], zeros[:n]), -multiplier(right, w[n:], zeros[n:])
        total = -left.mass * (u + v)
    else:
        u, total = balancing_shift(left, right, w, zeros, n), 0.0
        v = -u
    for k in range(len(w)):
        if w[k] > 0:
            total += dual(left if k < n else right, w[k], u if k < n else v)
    return total + left.forfeit + right.forfeit
