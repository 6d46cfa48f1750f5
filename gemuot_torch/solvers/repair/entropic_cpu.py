"""The Numba twin of `RepairedPlan` for a stored cost, where the repair is plain.

It is, unless a point of an exact side has no mass to scale, or the north-west corner rule fails.
"""

import math

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import add_exactly
from gemuot_torch.core.precision import MARGINAL_ROUNDING
from gemuot_torch.problem.certificate_cpu import EPS, TINY
from gemuot_torch.problem.penalties.kl_cpu import dual, scale, value_and_gap
from gemuot_torch.solution.entropic_plan import EXPONENT_ROUNDING
from gemuot_torch.solution.entropic_plan_cpu import marginals, plan_entry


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
