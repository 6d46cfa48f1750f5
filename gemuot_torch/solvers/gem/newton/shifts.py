"""Exact searches along a whole part's shift (u + λ, v − λ), to which Newton's step is blind.

A shift changes none of the part's own pairs, and so has no curvature until it meets a pair that leads out.
"""

import math

from gemuot_torch.core.compiled.jit import by_type, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import add_exactly
from gemuot_torch.problem.penalties.curve_cpu import Curve
from gemuot_torch.problem.penalties.kl_cpu import (
    Demand,
    balancing_shift,
    curvature,
    demand,
    moved_target,
)
from gemuot_torch.solvers.gem.newton.curves import (
    heft,
    if_general,
    move_multiplier,
    move_point,
)
from gemuot_torch.solvers.gem.newton.demands import balancing, carries, floats, part_of, survey, weigh
from gemuot_torch.solvers.gem.newton.held import hold
from gemuot_torch.solvers.gem.newton.listing import Costs, cheaper
from gemuot_torch.solvers.gem.newton.relax import across, crossing, outward
from gemuot_torch.solvers.gem.newton.state import (
    LEAST_MASS,
    NOISE,
    RIGID,
    Item,
    Record,
    largest_surplus,
    measure,
)

# What became of a part: it is to be looked at, balanced, or far from any pair; has leapt; or stops one that
# has.
OPEN, BALANCED, STUCK, LEAPT, HOLDING = range(5)
# A part is left to Newton's step unless it must shift by this share of the margin, or is rigid.
SLIGHT = 0.002
# The passes over the parts. Each at least halves the number of those that are out of balance.
ROUNDS = 8
# A part of a general problem may have to take in a long chain of others before it meets a kink, and Newton's
# step would cut them loose again. So while steps gain nothing it gets more passes, up to this many.
MOST_ROUNDS = 256


@subroutine(forceinline=True)
def _join(item: Item, first: int, second: int) -> None:
    """Make one part of those of two points. Its heaviest point stands for it."""
    first, second = part_of(item, first), part_of(item, second)
    if first != second:
        left, right = item.points[first], item.points[second]
        heavy, light = (first, second) if heft(item.kind, left) >= heft(item.kind, right) else (second, first)
        item.leaders[light], item.parts[heavy].status = heavy, OPEN
        left.next, right.next = right.next, left.next


@subroutine(forceinline=True)
def _weigh_plain(kind: float, item: Item, root: int) -> Record:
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


_weigh = by_type(_weigh_plain, weigh)


@subroutine()
def _move_rows_multiplier(kind: Curve, item: Item, step: float) -> None:
    move_multiplier(item, 0, step)


_carry = if_general(_move_rows_multiplier)


@subroutine()
def _shift(item: Item, root: int, sign: float, base: float, z: float) -> None:
    """Raise the part's rows and lower its columns by sign · (base + z), without rounding that sum."""
    member, item.own.measured = root, False
    if item.own.anchor >= 0 and part_of(item, item.own.anchor) == root:
        _carry(item.kind, item, sign * (base + z))
    while True:
        point, way = item.points[member], sign if member < item.n else -sign
        for place in range(point.start, point.stop):
            pair = item.pairs[item.incident[place]]
            if part_of(item, across(item, pair, member)) != root:
                pair.surplus = (pair.surplus + way * base) + way * z
        move_point(item.kind, point, way * (base + z))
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
def _balancing_plain(kind: float, item: Item, root: int) -> float:
    return balancing_shift(_wants(item, item.parts[root]))


_balancing = by_type(_balancing_plain, balancing)


@subroutine(forceinline=True)
def _survey_plain(kind: float, item: Item, root: int, shift: float) -> tuple[Demand, float, float]:
    wants = _wants(item, item.parts[root])
    rising, falling, up, down, _ = wants
    up, down = moved_target(rising, up, shift, up, shift), moved_target(falling, down, -shift, down, -shift)
    return (rising, falling, up, down, demand(wants, shift)[0]), 0.0, math.inf


@subroutine(forceinline=True)
def _survey_general(kind: Curve, item: Item, root: int, shift: float) -> tuple[Demand, float, float]:
    return survey(item, root, math.copysign(1.0, item.parts[root].excess), shift)


_survey = by_type(_survey_plain, _survey_general)


@subroutine(forceinline=True)
def _is_rigid_plain(kind: float, item: Item, root: int) -> bool:
    own, part = item.own, item.parts[root]
    bend = curvature(own.row_penalty, part.rows) + curvature(own.col_penalty, part.cols)
    return bend < RIGID * item.points[root].links


# Whether a part's targets follow its shift too little for Newton's step to find that.
is_rigid = by_type(_is_rigid_plain, floats)


@subroutine(forceinline=True)
def _balance(item: Item, root: int) -> bool:
    """Shift a part until its two sides agree, or it joins another. Returns whether it did join one."""
    part = _weigh(item.kind, item, root)
    part.status = BALANCED
    if abs(part.excess) <= item.own.rounding / 2 * item.points[root].target + LEAST_MASS:
        return False
    sign, shift = math.copysign(1.0, part.excess), _balancing(item.kind, item, root)
    if shift < SLIGHT * item.own.margin and not is_rigid(item.kind, item, root):
        return False
    count, top = outward(item, root, sign, True)
    if lesser(shift, -top) > item.own.margin:
        part.status = STUCK
        return False
    if shift <= -top:
        _shift(item, root, sign, shift, 0.0)
        return False
    (rising, falling, up, down, wanted), give, kink = _survey(item.kind, item, root, -top)
    wanted = greater(wanted, LEAST_MASS)
    highest = lesser(lesser(lesser(kink, shift) + top, item.own.margin), largest_surplus(item.own, wanted))
    z = crossing(item.pairs, item.scratch, count, -top, (rising, falling, up, down, wanted), give, highest)
    _shift(item, root, sign, -top, z)
    for k in range(count):
        pair = item.pairs[item.scratch[k]]
        if pair.surplus > 0:
            _join(item, pair.row, pair.col)
    return True


@subroutine(forceinline=True)
def _rounds(own: Record) -> int:
    return ROUNDS if own.plain else lesser(ROUNDS * (1 + own.idle_steps) ** 2, MOST_ROUNDS)


@subroutine()
def _scale_targets(item: Item) -> None:
    """Move the multipliers so that each side's exponential targets add up to the given mass."""
    own = item.own
    for side in range(2):
        miss, lost, total = -own.mass, 0.0, 0.0
        for k in item.order:
            target = item.points[k].target if (k >= item.n) == (side > 0) else 0.0
            (miss, lost), total = add_exactly(miss, lost, target), total + target
        if abs(miss + lost) > NOISE * own.mass and total > 0:
            log = math.log1p((miss + lost) / own.mass) if 2 * total > own.mass else math.log(total / own.mass)
            move_multiplier(item, side, -log / (own.col_penalty if side else own.row_penalty))


@subroutine()
def _tie_held_rows(item: Item) -> bool:
    """Make one part of the held rows, but for those whose own must leap. Returns whether it grew."""
    own, grown = item.own, False
    for k in item.order:
        if k < item.n and item.points[k].held and not carries(item, part_of(item, k)):
            if item.parts[part_of(item, k)].status == STUCK:
                item.points[k].held = False
            else:
                own.anchor, grown = k if own.anchor < 0 else own.anchor, True
                _join(item, own.anchor, k)
    return grown


@subroutine()
def _begin_balance(kind: Curve, item: Item, _: float) -> None:
    item.own.anchor = -1
    measure(item)
    hold(kind, item, 0.0)
    if item.own.mass >= 0 and item.own.row_penalty > 0:
        _scale_targets(item)


@subroutine()
def _balance_mass(kind: Curve, item: Item, _: float) -> None:
    """Shift the multiplier, with the part that carries it, until the rows can ask for the given mass."""
    own, alone = item.own, len(item.points)
    if not own.mass >= 0 or own.row_penalty > 0:
        return
    if not _tie_held_rows(item) and weigh(kind, item, alone).excess != 0:
        shift = balancing(kind, item, alone)
        move_multiplier(item, 0, math.copysign(shift if shift < math.inf else 0.0, item.parts[alone].excess))
        _tie_held_rows(item)
    for _ in range(_rounds(own) if own.anchor >= 0 else 0):
        root = part_of(item, own.anchor)
        joined = _balance(item, root)
        if item.parts[root].status == STUCK or not (_tie_held_rows(item) or joined):
            return


begin_balance, balance_mass = if_general(_begin_balance), if_general(_balance_mass)


@subroutine()
def balance_parts(item: Item) -> bool:
    """Find the parts and balance them, the lightest first. Returns whether some are STUCK."""
    begin_balance(item.kind, item, 0.0)
    for k in item.order:
        item.leaders[k], item.points[k].next, item.parts[k].status = k, k, OPEN
    for pair in item.pairs:
        if pair.surplus > 0 and item.leaders[pair.row] != item.leaders[pair.col]:
            _join(item, pair.row, pair.col)
    for _ in range(_rounds(item.own)):
        joined = False
        for k in item.order:
            if item.leaders[k] == k and item.parts[k].status == OPEN:
                # With two exact sides only differences count, and the heaviest part keeps its digits.
                if item.own.balanced and k == part_of(item, item.order[-1]):
                    _weigh(item.kind, item, k).status = BALANCED
                else:
                    joined |= _balance(item, k)
        if not joined:
            break
    balance_mass(item.kind, item, 0.0)
    stuck = False
    for k in item.order:
        item.leaders[k] = part_of(item, k)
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
            shift = _balancing(item.kind, item, k)
            if part.slack < shift:
                other = item.parts[item.leaders[part.nearest]]
                if other.status == LEAPT and other.excess * sign > 0:
                    continue
                shift, other.status = greater(part.slack, 0.0), HOLDING
            if shift < math.inf:
                _shift(item, k, sign, shift, 0.0)
                part.status, leapt = LEAPT, True
    return leapt
