"""Exact searches along the directions in which Newton's step is blind.

One is a single potential. The other is a whole part's shift (u + λ, v − λ), which changes none of its own
pairs, and so has no curvature until it meets a pair that leads out. Both work at any size of mass.
"""

import math

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import add_exactly, leader
from gemuot_torch.problem.penalties.kl_cpu import (
    Demand,
    balancing_shift,
    curvature,
    demand,
    furthest_rise,
    lowest_potential,
    moved_target,
)
from gemuot_torch.solvers.gem.newton.listing import Costs, cheaper
from gemuot_torch.solvers.gem.newton.state import LEAST_MASS, Array, Item, Record, largest_surplus, move_point

# What became of a part: it is to be looked at, balanced, or far from any pair; has leapt; or stops one that
# has.
OPEN, BALANCED, STUCK, LEAPT, HOLDING = range(5)
# A search need only be rough, since Newton's step follows.
SEARCH_STEPS, SEARCH_RTOL = 30, 1e-2
# A point is left to Newton's step unless it misses its target by this share, ...
FAR_OFF = 0.125
# ... and a part unless it must shift by this share of the margin, or its curvature is under this share of a
# point's.
SLIGHT, RIGID = 0.002, 1e-6
# The passes over the parts. Each at least halves the number of those that are out of balance.
ROUNDS = 8


@subroutine(forceinline=True)
def _part_of(item: Item, point: int) -> int:
    return leader(item.leaders, np.uint32(point))


@subroutine(forceinline=True)
def _across(item: Item, pair: Record, point: int) -> int:
    return pair.col if point < item.n else pair.row


@subroutine(forceinline=True)
def _outward(item: Item, root: int, sign: float, whole: bool) -> tuple[int, float]:
    """List in `scratch` the pairs that rise with a part or a point. Gives their number and top surplus."""
    count, top, member = 0, -math.inf, root
    while True:
        point = item.points[member]
        if not whole or (member < item.n) == (sign > 0):
            for place in range(point.start, point.stop):
                pair = item.pairs[item.incident[place]]
                if not whole or _part_of(item, _across(item, pair, member)) != root:
                    item.scratch[count], count, top = (
                        item.incident[place],
                        count + 1,
                        greater(top, pair.surplus),
                    )
        member = point.next
        if not whole or member == root:
            return count, top


@subroutine()
def _root(pairs: Array, places: Array, count: int, base: float, wants: Demand, highest: float) -> float:
    """The z in (0, highest] at which `count` of the pairs, raised by base + z, carry what is demanded."""
    wanted = demand(wants, 0.0)[0]
    for k in range(count):
        pair = pairs[places[k]]
        slack = -base - pair.surplus
        if slack < highest:
            rise = wanted / pair.conductance
            highest = lesser(
                highest, greater(slack, 0.0) + (rise if slack > 0 else furthest_rise(wants[0], rise))
            )
    z, lowest = highest, 0.0
    for _ in range(SEARCH_STEPS):
        wanted, falling = demand(wants, z)
        flow = slope = 0.0
        for k in range(count):
            pair = pairs[places[k]]
            surplus = (pair.surplus + base) + z
            if surplus > 0:
                flow, slope = flow + pair.conductance * surplus, slope + pair.conductance
        lowest, highest = (z, highest) if flow < wanted else (lowest, z)
        if not abs(flow - wanted) > SEARCH_RTOL * flow or lowest >= highest:
            break
        if falling * flow > slope * wanted > 0:  # The demand changes faster, and about exponentially.
            z -= math.log(flow / wanted) / (slope / flow + falling / wanted)
        else:
            z -= (flow - wanted) / (slope + falling)
        z = z if lowest < z < highest else (lowest + highest) / 2
    return z


@subroutine()
def relax_points(item: Item) -> None:
    """Give each point that is far off the potential that meets its target. The lightest go first."""
    for k in item.order:
        point = item.points[k]
        if point.flow == 0 or not abs(point.flow - point.target) > FAR_OFF * point.target:
            continue
        count, top = _outward(item, k, 1.0, False)
        if top <= 0:
            continue
        base = greater(-top, lowest_potential(point.penalty) - point.x)
        wanted = greater(
            moved_target(point.penalty, point.weight, point.x + base, point.target, base), LEAST_MASS
        )
        highest = greater(-base, 0.0) + item.own.radius
        if base == -top:
            highest = lesser(highest, largest_surplus(item.own, wanted))
        z = _root(item.pairs, item.scratch, count, base, (point.penalty, 0.0, wanted, 0.0, wanted), highest)
        for place in range(count):
            pair = item.pairs[item.scratch[place]]
            before = greater(pair.surplus, 0.0)
            pair.surplus = (pair.surplus + base) + z
            item.points[_across(item, pair, k)].flow += pair.conductance * (
                greater(pair.surplus, 0.0) - before
            )
        move_point(point, base + z)
        item.own.measured = False


@subroutine(forceinline=True)
def _join(item: Item, first: int, second: int) -> None:
    """Make one part of those of two points. Its heaviest point stands for it."""
    first, second = _part_of(item, first), _part_of(item, second)
    if first != second:
        left, right = item.points[first], item.points[second]
        heavy, light = (first, second) if left.size >= right.size else (second, first)
        item.leaders[light], item.parts[heavy].status = heavy, OPEN
        left.next, right.next = right.next, left.next


@subroutine(forceinline=True)
def _weigh(item: Item, root: int) -> Record:
    """The part, with its sums. A target that has underflowed still counts, as it would grow in a shift."""
    part, member = item.parts[root], root
    rows = cols = excess = lost = 0.0
    while True:
        target = greater(item.points[member].target, LEAST_MASS**2)
        rows, cols = (rows + target, cols) if member < item.n else (rows, cols + target)
        term = target if member < item.n else -target
        excess, lost = (
            add_exactly(excess, lost, term) if abs(excess) >= target else add_exactly(term, lost, excess)
        )
        member = item.points[member].next
        if member == root:
            part.rows, part.cols, part.excess = rows, cols, excess + lost
            return part


@subroutine()
def _shift(item: Item, root: int, sign: float, base: float, z: float) -> None:
    """Raise the part's rows and lower its columns by sign · (base + z), without rounding that sum."""
    member, item.own.measured = root, False
    while True:
        point, way = item.points[member], sign if member < item.n else -sign
        for place in range(point.start, point.stop):
            pair = item.pairs[item.incident[place]]
            if _part_of(item, _across(item, pair, member)) != root:
                pair.surplus = (pair.surplus + way * base) + way * z
        move_point(point, way * (base + z))
        member = point.next
        if member == root:
            return


@subroutine(forceinline=True)
def _wants(item: Item, part: Record) -> Demand:
    rows, cols = item.own.row_penalty, item.own.col_penalty
    if part.excess > 0:
        return rows, cols, part.rows, part.cols, part.excess
    return cols, rows, part.cols, part.rows, -part.excess


@subroutine(forceinline=True)
def is_rigid(item: Item, root: int) -> bool:
    """Whether a part's targets follow its shift too little for Newton's step to find that."""
    own, part = item.own, item.parts[root]
    bend = curvature(own.row_penalty, part.rows) + curvature(own.col_penalty, part.cols)
    return bend < RIGID * item.points[root].links


@subroutine(forceinline=True)
def _balance(item: Item, root: int) -> bool:
    """Shift a part until its two sides agree, or it joins another. Returns whether it did join one."""
    part = _weigh(item, root)
    part.status = BALANCED
    if abs(part.excess) <= item.own.rounding / 2 * item.points[root].target + LEAST_MASS:
        return False
    sign, wants = math.copysign(1.0, part.excess), _wants(item, part)
    shift = balancing_shift(wants)
    if shift < SLIGHT * item.own.margin and not is_rigid(item, root):
        return False
    count, top = _outward(item, root, sign, True)
    if lesser(shift, -top) > item.own.margin:
        part.status = STUCK
        return False
    if shift <= -top:
        _shift(item, root, sign, shift, 0.0)
        return False
    rising, falling, up, down, _ = wants
    up, down = moved_target(rising, up, -top, up, -top), moved_target(falling, down, top, down, top)
    wanted = greater(demand(wants, -top)[0], LEAST_MASS)
    z = _root(
        item.pairs,
        item.scratch,
        count,
        -top,
        (rising, falling, up, down, wanted),
        lesser(lesser(shift + top, item.own.margin), largest_surplus(item.own, wanted)),
    )
    _shift(item, root, sign, -top, z)
    for k in range(count):
        pair = item.pairs[item.scratch[k]]
        if pair.surplus > 0:
            _join(item, pair.row, pair.col)
    return True


@subroutine()
def balance_parts(item: Item) -> bool:
    """Find the parts and balance them, the lightest first. Returns whether some are STUCK."""
    for k in item.order:
        item.leaders[k], item.points[k].next, item.parts[k].status = k, k, OPEN
    for pair in item.pairs:
        if pair.surplus > 0 and item.leaders[pair.row] != item.leaders[pair.col]:
            _join(item, pair.row, pair.col)
    rigid = curvature(item.own.row_penalty, 1.0) + curvature(item.own.col_penalty, 1.0) == 0
    for _ in range(ROUNDS):
        joined = False
        for k in item.order:
            if item.leaders[k] == k and item.parts[k].status == OPEN:
                # With two exact sides only differences count, and the heaviest part keeps its digits.
                if rigid and k == _part_of(item, item.order[-1]):
                    _weigh(item, k).status = BALANCED
                else:
                    joined |= _balance(item, k)
        if not joined:
            break
    stuck = False
    for k in item.order:
        item.leaders[k] = _part_of(item, k)
        stuck |= item.leaders[k] == k and item.parts[k].status == STUCK
    return stuck


@subroutine(forceinline=True)
def _rises(item: Item, point: int, sign: float) -> bool:
    part = item.parts[item.leaders[point]]
    return item.points[point].weight > 0 and part.status == STUCK and part.excess * sign > 0


@subroutine()
def _look_beyond(item: Item, costs: Costs, sign: float) -> None:
    """The nearest way out, among all pairs, of each STUCK part whose rows, or else columns, must rise."""
    n, points = item.n, item.points
    for k in item.order:
        item.parts[k].slack = math.inf
    for col in range(len(points) - n):
        wanted = math.inf if _rises(item, n + col, sign) else -math.inf
        costs.v[col] = points[n + col].x if sign > 0 else wanted
    for row in range(n):
        u = points[row].x
        if u == -math.inf or (sign > 0 and not _rises(item, row, sign)):
            continue
        for k in range(cheaper(costs, row, -u - item.parts[item.leaders[row]].slack if sign > 0 else -u)):
            col = n + costs.found[k]
            if item.leaders[row] != item.leaders[col]:
                part = item.parts[item.leaders[row if sign > 0 else col]]
                slack = costs.found_costs[k] - (u + points[col].x)
                if slack < part.slack:
                    part.slack, part.nearest = slack, col if sign > 0 else row
                if sign < 0:
                    costs.v[col - n] = points[col].x + part.slack


@subroutine()
def leap(item: Item, costs: Costs) -> bool:
    """Shift the STUCK parts as far as the whole cost allows. Those that rise on the same side cannot collide.

    A part that stops another stays where it is, or the two would overtake each other for ever.
    """
    leapt = False
    for sign in (1.0, -1.0):
        some = False
        for k in item.order:
            some |= _rises(item, k, sign)
        if not some:
            continue
        _look_beyond(item, costs, sign)
        for k in item.order:
            if item.leaders[k] != k or not _rises(item, k, sign):
                continue
            part = item.parts[k]
            shift = balancing_shift(_wants(item, part))
            if part.slack < shift:
                other = item.parts[item.leaders[part.nearest]]
                if other.status == LEAPT and other.excess * sign > 0:
                    continue
                shift, other.status = greater(part.slack, 0.0), HOLDING
            if shift < math.inf:
                _shift(item, k, sign, shift, 0.0)
                part.status, leapt = LEAPT, True
    return leapt
