"""The kernels of `sparse`: Sinkhorn's iteration on all the arcs of a `Graph`, with the steps of `links`.

There is one list of links, for both sides. `ends` has their rows, their columns and their arcs, and `shares`
each one's share of its row's target and of its column's, before scaling.
"""

import math
from typing import Any

import numpy as np

from gemuot_torch.core.compiled.jit import REORDER, by_type, kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import LOG2_E, F, exp2, log2, power_of_two
from gemuot_torch.solvers.simplex.warmup import bends
from gemuot_torch.solvers.simplex.warmup.links import MISS, SCALING, STEP, add_up, relax
from gemuot_torch.solvers.simplex.workspace import NEAR, Array

# A further row of `duals`: the logs of the targets.
LOGS = MISS + 1
# Targets are held above 2 to this power, so that their logs keep their digits in float32.
LEAST_LOG = -1100.0
# A stage ends with this many sweeps that do not overshoot, which brings the plan near its marginals.
PLAIN_SWEEPS = 2


@kernel(_nrt=False)
def tighten(arcs: Array, starts: Array, uv: Array, least: Array, above: float, below: float) -> None:
    """Move the rows' potentials, then the columns', to within these distances of their c-transforms."""
    n = len(starts) - 1
    for j in range(n, len(uv)):
        least[j] = math.inf
    for i in range(n):
        best, own = math.inf, range(np.uintp(starts[i]), np.uintp(starts[i + 1]))
        for k in own:
            best = lesser(best, arcs[k].cost - uv[arcs[k].column])
        uv[i] = u = lesser(greater(uv[i], best - below), best + above)
        for k in own:
            least[arcs[k].column] = lesser(least[arcs[k].column], arcs[k].cost - u)
    for j in range(n, len(uv)):
        uv[j] = greater(uv[j], least[j] - below)


@kernel(_nrt=False)
def extrapolate(uv: Array, earlier: Array, shrink: float) -> None:
    """The potentials are nearly linear in the blur. `earlier` has those of the stage before, and gets uv."""
    for k in range(len(uv)):
        uv[k], earlier[k] = uv[k] + shrink * (uv[k] - earlier[k]), uv[k]


@subroutine(fastmath=REORDER)
def _aim(log_weights: Array, uv: Array, softness: float, logs: Array) -> None:
    """The logs of one side's targets, scaled to sum to 1."""
    top, total, slope = -math.inf, F(0), softness * LOG2_E
    for k in range(len(uv)):
        top = greater(top, log_weights[k] - slope * uv[k])
    for k in range(len(uv)):
        logs[k] = greater(log_weights[k] - slope * uv[k] - top, LEAST_LOG)
        total += exp2(logs[k])
    for k in range(len(uv)):
        logs[k] -= log2(total)


@subroutine(forceinline=True)
def _begin_plain(softness: Array, n: int, log_weights: Array, uv: Array, logs: Array, blur: float) -> None:
    for side in range(2):
        low, high = (n, len(uv)) if side else (0, n)
        _aim(log_weights[low:high], uv[low:high], softness[side], logs[low:high])


@subroutine(forceinline=True)
def _relax_plain(softness: Array, n: int, duals: Array, side: int, blur: float, overshoot: F) -> None:
    low, high = (n, duals.shape[1]) if side else (0, n)
    relax(duals, low, high, F(1 / (1 + blur * softness[side] * LOG2_E)), overshoot)


@subroutine(forceinline=True)
def _end_plain(softness: Array, n: int, uv: Array) -> None:
    pass


_begin, _relax = by_type(_begin_plain, bends.begin), by_type(_relax_plain, bends.relax)
_end = by_type(_end_plain, bends.end)


@subroutine(fastmath=REORDER)
def _weigh(arcs: Array, uv: Array, logs: Array, blur: float, ends: Array, shares: Array) -> int:
    """List the links, and return their number. A tight pair has the whole target of its lighter end."""
    count, sharpness = np.uintp(0), 1 / blur
    places, powers = ends[2], shares[0]
    for k in range(np.uintp(len(arcs))):
        arc = arcs[k]
        exponent = (uv[arc.row] + uv[arc.column] - arc.cost) * sharpness
        places[count], powers[count] = k, exponent
        count += np.uintp(exponent > -NEAR)
    of_row, of_column = shares[0, :count], shares[1, :count]
    for k in range(len(of_row)):
        arc = arcs[ends[2, k]]
        ends[0, k], ends[1, k], of_column[k] = arc.row, arc.column, logs[arc.column] - logs[arc.row]
    for k in range(len(of_row)):
        power, ratio = of_row[k], of_column[k]
        of_row[k], of_column[k] = exp2(power + lesser(ratio, F(0))), exp2(power - greater(ratio, F(0)))
    return len(of_row)


@subroutine(fastmath=REORDER)
def _spread(values: Array) -> float:
    """The mean distance from their mean."""
    mean = total = F(0)
    for k in range(len(values)):
        mean += values[k]
    mean /= F(len(values))
    for k in range(len(values)):
        total += abs(values[k] - mean)
    return np.float64(total) / len(values)


@kernel(_nrt=False, fastmath=REORDER)
def run(
    arcs: Array, n: int, log_weights: Array, penalty: Any, uv: Array, duals: Array, ends: Array,
    shares: Array, blur: float, sweeps: int, overshoot: float,
) -> tuple[int, float]:  # fmt: skip
    """Weigh the links and sweep them, the first time and the last few times without overshooting.

    `penalty` is the two sides' 1/τ, or else `Bends`.
    Returns the number of links, and how far the columns' potentials moved against each other, in blurs.
    """
    logs = duals[LOGS]
    _begin(penalty, n, log_weights, uv, logs, blur)
    count = _weigh(arcs, uv, logs, blur, ends, shares)
    for k in range(len(uv)):
        duals[STEP, k], duals[SCALING, k], duals[MISS, k] = 0, 1, 0
    for turn in range(2 * sweeps):
        side = turn % 2
        low, high = (n, len(uv)) if side else (0, n)
        misses = duals[MISS, low:high]
        for k in range(len(misses)):
            misses[k] = 0
        add_up(ends[side, :count], ends[1 - side, :count], shares[side, :count], duals[SCALING], duals[MISS])
        _relax(penalty, n, duals, side, blur, F(overshoot if 2 <= turn < 2 * (sweeps - PLAIN_SWEEPS) else 0))
    for k in range(len(uv)):
        uv[k] += blur * duals[STEP, k]
    _end(penalty, n, uv)
    return count, _spread(duals[STEP, n:])


@kernel(_nrt=False)
def carry(arcs: Array, duals: Array, ends: Array, shares: Array, links: Array, flows: Array) -> None:
    """The smoothed plan's arcs and flows, for a mass of 1. Overflow leaves a flow of 0."""
    for k in range(len(links)):
        links[k] = arc = arcs[ends[2, k]]
        scaling = duals[SCALING, arc.row] * duals[SCALING, arc.column] * greater(shares[0, k], shares[1, k])
        flow = scaling * power_of_two(np.float64(lesser(duals[LOGS, arc.row], duals[LOGS, arc.column])))
        flows[k] = flow if 0 < flow < math.inf else 0.0
