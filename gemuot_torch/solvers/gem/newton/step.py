"""Newton's step on the active pairs: its direction, and the search along it."""

import math
from typing import Any

import numpy as np

from gemuot_torch.core.compiled.jit import REORDER, by_type, kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.problem.penalties.curve_cpu import Curve
from gemuot_torch.problem.penalties.kl_cpu import curvature, target_change
from gemuot_torch.solvers.gem.newton.curves import move_point
from gemuot_torch.solvers.gem.newton.held import (
    begin_move,
    constrain,
    has_multiplier,
    head_for,
    keep_direction,
    mark_parts,
    stop_at_kinks,
)
from gemuot_torch.solvers.gem.newton.shifts import is_rigid
from gemuot_torch.solvers.gem.newton.state import LEAST_MASS, NOISE, Array, Item
from gemuot_torch.solvers.linear.laplacian_cpu import solve_item

# The search ends where the slope is between these shares of the first one, past the minimum and before it.
OVERSHOOT, SHORTFALL, TRIALS = 0.5, 0.3, 16
# A secant that would shorten the step this much is not believed.
SHORTEST = 1e-3
# A chord that goes uphill from its start counts as ending on this many times the first slope.
UPHILL = 10.0
# The damping keeps a step within radius/damping. It falls by this factor after a step of at least this share
# of the longest, and rises after one of less than this: by more, the shorter that was.
DAMPING_FACTOR, LONG, SHORT = 3.0, 0.3, 0.2
DAMPING_RANGE = 3e-6, 1e18


@subroutine(forceinline=True)
def _terms_plain(kind: float, item: Item, k: int) -> tuple[float, float]:
    return item.points[k].target, curvature(item.points[k].penalty, item.points[k].target)


@subroutine(forceinline=True)
def _terms_general(kind: Curve, item: Item, k: int) -> tuple[float, float]:
    point = item.points[k]
    return point.goal, 0.0 if has_multiplier(item, k) else point.give + curvature(point.penalty, point.target)


@subroutine(forceinline=True)
def _all_edges(
    kind: float, item: Item, ends: Array, weight: Array, diagonal: Array, rhs: Array, count: int
) -> int:
    return count


@subroutine(forceinline=True)
def _no_multiplier(kind: float, item: Item, rhs: Array, step: Array) -> float:
    return 0.0


# The flow that a point is to get, and its target's own term on the diagonal.
_terms = by_type(_terms_plain, _terms_general)
_constrain, _keep_direction = by_type(_all_edges, constrain), by_type(_no_multiplier, keep_direction)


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
    mark_parts(item.kind, item, 0.0)
    for k in item.order:
        point = points[k]
        if point.links > 0:
            goal, bend = _terms(item.kind, item, k)
            miss = point.flow - goal
            miss = miss if abs(miss) > NOISE * point.target + 4 * LEAST_MASS else 0.0
            rhs[k] = -miss if k < item.n else miss
            diagonal[k] = bend + damping * abs(miss)
            if item.leaders[k] == k and is_rigid(item.kind, item, k):
                diagonal[k] += point.links
    return _constrain(item.kind, item, ends, weight, diagonal, rhs, count)


@kernel()
def aim(item: Item, rtol: float) -> float:
    """Set each point's `move`. Returns how fast the dual improves along it at first, or 0."""
    points, given = item.points, item.own.mass >= 0  # A given mass has a node, with up to one edge a row.
    size, edges = len(points) + given, len(item.pairs) + given * item.n
    ends, weight = np.empty(2 * edges, np.int64), np.empty(edges)
    diagonal, rhs, step = np.empty(size), np.empty(size), np.empty(size)
    count = _system(item, ends, weight, diagonal, rhs)
    descent: Any = 0.0
    for k in range(size):
        step[k] = 0
    solve_item(ends[: 2 * count], weight[:count], diagonal, rhs, step, rtol)
    for k in item.order:
        points[k].move = step[k] if k < item.n else -step[k]
        descent += rhs[k] * step[k]
    descent += _keep_direction(item.kind, item, rhs, step)
    item.own.decrement = descent / item.own.energy
    if 0 < descent < math.inf:
        head_for(item.kind, item, 1.0)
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
        move = point.move - (item.own.mass_move if k < item.n else 0.0)
        total -= target_change(point.penalty, point.target, length * move) * move
    return total


@subroutine(forceinline=True)
def _slope_plain(kind: float, item: Item, descent: float, length: float) -> float:
    return _bend(item, length) - descent


@subroutine()
def _slope_general(kind: Curve, item: Item, descent: float, length: float) -> float:
    """Kinks bend the path. So this is the slope along its chord, scaled to begin as the path's own does."""
    promised, bend = stop_at_kinks(item, length)
    return descent * ((_bend(item, length) + bend) / promised - 1 if promised > 0 else UPHILL)


_slope = by_type(_slope_plain, _slope_general)


@subroutine()
def _search(item: Item, descent: float, longest: float) -> float:
    """A length at which the slope is nearly 0, or the longest if it is still falling there."""
    length, low, high, at_low, at_high = longest, 0.0, longest, -descent, 0.0
    for _ in range(TRIALS):
        slope = _slope(item.kind, item, descent, length)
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
    begin_move(item.kind, item, length)
    for pair in item.pairs:
        pair.surplus += length * (points[pair.row].move + points[pair.col].move)
    for k in item.order:
        move_point(item.kind, points[k], length * points[k].move)
    if length > LONG * longest:
        own.damping = greater(lesser(own.damping / DAMPING_FACTOR, math.sqrt(own.damping)), DAMPING_RANGE[0])
    elif length < SHORT * longest:
        factor = greater(DAMPING_FACTOR, SHORTEST / greater(length / longest, SHORTEST**2))
        own.damping = lesser(own.damping * factor, DAMPING_RANGE[1])
    own.length, own.measured = length, False
    return length
