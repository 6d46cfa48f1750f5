"""Newton's step on the active pairs: its direction, and the search along it."""

import math
from typing import Any

import numpy as np

from gemuot_torch.core.compiled.jit import REORDER, kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.problem.penalties.kl_cpu import curvature, target_change
from gemuot_torch.solvers.gem.newton.shifts import is_rigid
from gemuot_torch.solvers.gem.newton.state import EPS, LEAST_MASS, Array, Item, move_point
from gemuot_torch.solvers.linear.laplacian_cpu import solve_item

# A miss of this share of a target is the noise of the sum. Chasing it would hide the misses of light points.
NOISE = 3 * EPS
# The search ends where the slope is between these shares of the first one, past the minimum and before it.
OVERSHOOT, SHORTFALL, TRIALS = 0.5, 0.3, 16
# A secant that would shorten the step this much is not believed.
SHORTEST = 1e-3
# The damping keeps a step within radius/damping. It falls by this factor after a step of at least this share
# of the longest, and rises after one of less than this: by more, the shorter that was.
DAMPING_FACTOR, LONG, SHORT = 3.0, 0.3, 0.2
DAMPING_RANGE = 3e-6, 1e18


@subroutine()
def _system(item: Item, ends: Array, weight: Array, diagonal: Array, rhs: Array) -> int:
    """Fill in the linear system, with the columns' signs flipped. Returns the number of its edges."""
    own, points, count = item.own, item.points, 0
    for pair in item.pairs:
        ends[2 * count], ends[2 * count + 1], weight[count] = pair.row, pair.col, pair.conductance
        count += pair.surplus > 0
    for k in range(len(points)):
        diagonal[k], rhs[k] = 1.0, 0.0
    damping = own.damping / own.radius
    for k in item.order:
        point = points[k]
        if point.links > 0:
            miss = point.flow - point.target
            miss = miss if abs(miss) > NOISE * point.target + 4 * LEAST_MASS else 0.0
            rhs[k] = -miss if k < item.n else miss
            diagonal[k] = curvature(point.penalty, point.target) + damping * abs(miss)
            if item.leaders[k] == k and is_rigid(item, k):
                diagonal[k] += point.links
    return count


@kernel()
def aim(item: Item, rtol: float) -> float:
    """Set each point's `move`. Returns how fast the dual improves along it at first, or 0."""
    points, size = item.points, len(item.points)
    ends, weight = np.empty(2 * len(item.pairs), np.int64), np.empty(len(item.pairs))
    diagonal, rhs, step = np.empty(size), np.empty(size), np.empty(size)
    count = _system(item, ends, weight, diagonal, rhs)
    descent: Any = 0.0
    for k in range(size):
        step[k] = 0
    solve_item(ends[: 2 * count], weight[:count], diagonal, rhs, step, rtol)
    for k in item.order:
        points[k].move = step[k] if k < item.n else -step[k]
        descent += rhs[k] * step[k]
    item.own.decrement = descent / item.own.energy
    if 0 < descent < math.inf:
        return descent
    for point in points:
        point.move = 0
    return 0.0


@subroutine(fastmath=REORDER)
def _bend(item: Item, length: float) -> float:
    """By how much the dual's slope along the step has risen at this length: a sum of terms ≥ 0."""
    points, total = item.points, 0.0
    for pair in item.pairs:
        change = points[pair.row].move + points[pair.col].move
        more = greater(length * change + lesser(pair.surplus, 0.0), -greater(pair.surplus, 0.0))
        total += pair.conductance * more * change
    for k in item.order:
        point = points[k]
        total -= target_change(point.penalty, point.target, length * point.move) * point.move
    return total


@subroutine()
def _search(item: Item, descent: float, longest: float) -> float:
    """A length at which the slope is nearly 0, or the longest if it is still falling there."""
    length, low, high, at_low, at_high = longest, 0.0, longest, -descent, 0.0
    for _ in range(TRIALS):
        slope = _bend(item, length) - descent
        if slope <= OVERSHOOT * descent and (length == longest or slope >= -SHORTFALL * descent):
            return length
        if slope < 0:
            low, at_low = length, slope
        else:
            high, at_high = length, slope
        # The slope is about convex, so a secant falls short.
        share = at_low / (at_low - at_high)
        length = low + (high - low) * (greater(math.sqrt(share), SHORTEST) if share < 0.25 else share)
    return low


@subroutine()
def take_step(item: Item, descent: float, longest: float) -> float:
    """Move along the direction, and learn from how far that could go. Returns the length."""
    own, points, length = item.own, item.points, _search(item, descent, longest)
    for pair in item.pairs:
        pair.surplus += length * (points[pair.row].move + points[pair.col].move)
    for k in item.order:
        move_point(points[k], length * points[k].move)
    if length > LONG * longest:
        own.damping = greater(lesser(own.damping / DAMPING_FACTOR, math.sqrt(own.damping)), DAMPING_RANGE[0])
    elif length < SHORT * longest:
        factor = greater(DAMPING_FACTOR, SHORTEST / greater(length / longest, SHORTEST**2))
        own.damping = lesser(own.damping * factor, DAMPING_RANGE[1])
    own.length, own.measured = length, False
    return length
