"""The Numba twin of `RepairedPlan` for a stored cost, where the repair is plain.

It is, unless a point that must move mass has none to scale, or the north-west corner rule fails.
"""

import math

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import add_exactly
from gemuot_torch.core.precision import MACHINE_EPS, MARGINAL_ROUNDING
from gemuot_torch.problem.certificate_cpu import EPS, TINY
from gemuot_torch.problem.penalties import curve_cpu
from gemuot_torch.problem.penalties.curve_cpu import Curve
from gemuot_torch.problem.penalties.kl_cpu import dual, scale, value_and_gap
from gemuot_torch.solution.entropic_plan import EXPONENT_ROUNDING
from gemuot_torch.solution.entropic_plan_cpu import marginals, plan_entry
from gemuot_torch.solvers.repair.entropic_aims_cpu import aim


@kernel(_nrt=False)
def _factors(own: Array, goals: Array, penalty: Array, n: int, out: Array) -> None:
    for k in range(len(own)):
        balanced = scale(penalty[k, 0]) == math.inf and scale(penalty[k, 1]) == math.inf
        for point in range(own.shape[1]):
            if scale(penalty[k, 0 if point < n else 1]) == math.inf:
                factor = goals[k, point] / own[k, point]
                out[k, point] = (lesser(factor, 1.0) if balanced else factor) if factor < math.inf else 0.0


@subroutine(forceinline=True)
def _x_log(x: float, y: float) -> float:
    return x * math.log(y) if x > 0 else 0.0


@subroutine()
def _patch(
    cost: Array, fg: Array, logs: Array, factors: Array, goals: Array, sums: Array, reg: float
) -> float:
    """Add what is missing to `sums`, by the north-west corner rule. Returns what that adds to the value."""
    n, rows, columns, added = len(cost), 0.0, 0.0, 0.0
    for point in range(len(sums)):
        missing = greater(goals[point] - sums[point], 0.0)
        rows, columns = (rows + missing, columns) if point < n else (rows, columns + missing)
    # The two totals differ by rounding, which every point then shares.
    common, i, j, supply, demand = lesser(rows, columns), -1, n - 1, 0.0, 0.0
    while common > 0:
        if not supply > 0:
            i += 1
            if i == n:
                break
            supply = (goals[i] - sums[i]) * (common / rows)
        elif not demand > 0:
            j += 1
            if j == len(sums):
                break
            demand = (goals[j] - sums[j]) * (common / columns)
        else:
            mass, price = lesser(supply, demand), np.float64(cost[i, j - n])
            before = factors[i] * factors[j] * plan_entry(fg[i], fg[j], price, reg)
            added += mass * (price - reg * (1 + logs[i] + logs[j]))
            added += reg * (_x_log(before + mass, before + mass) - _x_log(before, before))
            sums[i], sums[j], supply, demand = sums[i] + mass, sums[j] + mass, supply - mass, demand - mass
    return added


@kernel(_nrt=False)
def _bounds(
    costs: Array, which: Array, uv: Array, fg: Array, logs: Array, goals: Array, penalty: Array, reg: float,
    own: Array, factors: Array, sums: Array, out: Array,
) -> None:  # fmt: skip
    n = costs.shape[1]
    for k in range(len(which)):
        upper = lower = upper_lost = lower_lost = 0.0
        allowance = MARGINAL_ROUNDING * EPS
        for point in range(uv.shape[1]):
            side, p, w, potential = (
                penalty[k, 0 if point < n else 1],
                sums[k, point],
                goals[k, point],
                uv[k, point],
            )
            if w > 0:
                doubt, per_unit = (
                    EXPONENT_ROUNDING * EPS * (abs(potential) + reg / 2),
                    reg if point < n else 0.0,
                )
                term = p * (potential + doubt - per_unit) + reg * _x_log(p, factors[k, point])
                upper, upper_lost = add_exactly(
                    upper, upper_lost, term + value_and_gap(side, p, w, potential)[0]
                )
                term = dual(side, w, potential - doubt) - per_unit * own[k, point]
                lower, lower_lost = add_exactly(lower, lower_lost, term)
                allowance += EPS
        if scale(penalty[k, 0]) == math.inf and scale(penalty[k, 1]) == math.inf:
            upper += _patch(costs[which[k]], fg[k], logs[k], factors[k], goals[k], sums[k], reg)
        for point in range(uv.shape[1]):
            p, w = sums[k, point], goals[k, point]
            if (
                scale(penalty[k, 0 if point < n else 1]) == math.inf
                and not abs(p - w) <= allowance * w + TINY
            ):
                upper = math.inf
        out[k, 0], out[k, 1] = upper + upper_lost, lower + lower_lost


def bounds(
    costs: Array, which: Array, uv: Array, fg: Array, logs: Array, goals: Array, penalty: Array, reg: float
) -> Array:
    """`upper()` and `lower`, as (B, 2). The first is not finite unless the repair is plain.

    `logs` is the log of each point's factor in the reference. All but the costs are float64.
    """
    factors, out = np.ones(uv.shape), np.empty((len(uv), 2))
    own = marginals(costs, which, fg, reg, factors)
    _factors(own, goals, penalty, costs.shape[1], factors)
    sums = marginals(costs, which, fg, reg, factors)
    _bounds(costs, which, uv, fg, logs, goals, penalty, reg, own, factors, sums, out)
    return out


@subroutine()
def _side_value(curve: Curve, sums: Array, goals: Array, seen: Array, price: float, rounding: float) -> float:
    """One side's part of `RepairedPlan._penalty`."""
    value = moved = lost = 0.0
    for point in range(len(sums)):
        p, w = sums[point], goals[point]
        if w > 0:
            lower, upper = curve_cpu.corners(curve, w)
            corner = greater(lesser(p, upper), lower)
            near = corner if abs(p - corner) <= rounding * corner + TINY else p
            if near != corner and curve.wall == math.inf:
                return math.inf
            value += curve_cpu.value_and_gap(curve, near, w, 0.0)[0] + abs(seen[point] * (p - near))
            moved, lost = add_exactly(moved, lost, p)
    miss = abs(moved + lost - curve.mass) if curve.mass >= 0 else 0.0
    return math.inf if miss > rounding * curve.mass else value + abs(price) * miss


@kernel(_nrt=False)
def _curve_bounds(
    costs: Array, which: Array, seen: Array, prices: Array, fg: Array, logs: Array, goals: Array,
    curves: Array, reg: float, own: Array, aims: Array, factors: Array, patched: Array, sums: Array,
    out: Array,
) -> None:  # fmt: skip
    n = costs.shape[1]
    for k in range(len(which)):
        upper = upper_lost = lower_lost = 0.0
        lower = prices[k] * curves[k, 0].mass if curves[k, 0].mass >= 0 else 0.0
        rounding = MARGINAL_ROUNDING * EPS
        for point in range(seen.shape[1]):
            p, w, potential = sums[k, point], goals[k, point], seen[k, point]
            if w > 0:
                price, per_unit = (prices[k], reg) if point < n else (0.0, 0.0)
                doubt = EXPONENT_ROUNDING * EPS * (abs(potential) + abs(price) + reg / 2)
                term = p * (potential + price + doubt - per_unit) + reg * _x_log(p, factors[k, point])
                upper, upper_lost = add_exactly(upper, upper_lost, term)
                lowering = doubt if doubt > reg else 0.0
                term = curve_cpu.dual(curves[k, 0 if point < n else 1], w, potential - lowering)
                term -= own[k, point] * (per_unit + reg / 2 * math.expm1(2 / reg * (doubt - lowering)))
                lower, lower_lost = add_exactly(lower, lower_lost, term)
                rounding += EPS
        if patched[k]:
            upper += _patch(costs[which[k]], fg[k], logs[k], factors[k], aims[k], sums[k], reg)
        upper += _side_value(curves[k, 0], sums[k, :n], goals[k, :n], seen[k, :n], prices[k], rounding)
        upper += _side_value(curves[k, 1], sums[k, n:], goals[k, n:], seen[k, n:], 0.0, rounding)
        out[k, 0], out[k, 1] = upper + upper_lost, lower + lower_lost


def curve_bounds(
    costs: Array, which: Array, seen: Array, fg: Array, logs: Array, goals: Array, curves: Array, reg: float,
    prices: Array, cost_size: Array, own: Array | None,
) -> Array:  # fmt: skip
    """`bounds` for curves. `prices` is the multipliers, and `own` the float64 plans' marginals if known."""
    factors, aims, out = np.ones(seen.shape), np.empty(seen.shape), np.empty((len(seen), 2))
    own = marginals(costs, which, fg, reg, factors) if own is None else own
    near, patched = math.sqrt(MACHINE_EPS[costs.dtype.char]), np.empty(len(seen), np.bool_)
    aim(own, goals, curves, seen, cost_size, near, costs.shape[1], aims, factors, patched)
    sums = own.copy() if (factors == 1).all() else marginals(costs, which, fg, reg, factors)
    _curve_bounds(
        costs, which, seen, prices, fg, logs, goals, curves, reg, own, aims, factors, patched, sums, out
    )
    return out
