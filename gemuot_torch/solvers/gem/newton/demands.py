"""What a part of a general problem asks for as it shifts, kinks and all.

With a given mass, the rows that are held at their kink form one part with the mass's multiplier. That part
*carries* the multiplier: its own rows keep their targets in a shift, and all the other rows' change.
"""

import math
from typing import Any

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import add_exactly, leader
from gemuot_torch.problem.penalties.curve_cpu import Curve, meeting
from gemuot_torch.problem.penalties.kl_cpu import SMALL_EXPONENT, Demand, balancing_shift
from gemuot_torch.solvers.gem.newton.curves import ahead, at_kink
from gemuot_torch.solvers.gem.newton.state import LEAST_MASS, RIGID, Item, Record

# In place of a shift, for the targets as they stand.
NOW = -1.0
# The search for a shift passes a kink at every second probe, and at the others halves what is left of its
# range, or while that has no end looks this many times as far.
PROBES, GALLOP = 400, 16.0


@subroutine(forceinline=True)
def part_of(item: Item, point: int) -> int:
    return leader(item.leaders, np.uint32(point))


@subroutine()
def carries(item: Item, root: int) -> bool:
    """The root after the last point stands for the multiplier on its own."""
    anchor = item.own.anchor
    return root == len(item.points) or (anchor >= 0 and part_of(item, anchor) == root)


@subroutine()
def _visit(item: Item, root: int, carrying: bool, k: int) -> tuple[float, Any]:
    """Which way point k goes on its curve as the part's rows rise, or 0; and the next point to visit."""
    if not carrying:
        return 1.0 if k < item.n else -1.0, np.int64(item.points[k].next)
    moves = item.points[k].weight > 0 and (part_of(item, k) == root) != (k < item.n)
    return -1.0 if moves else 0.0, k + 1 if k + 1 < len(item.points) else 0


@subroutine()
def survey(item: Item, root: int, sign: float, shift: float) -> tuple[Demand, float, float]:
    """What the part asks for just after its rows rise by sign · shift; its `give`; and its next kink."""
    own, carrying = item.own, carries(item, root)
    excess, lost, up, down, give, following = (
        sign * own.mass if carrying else 0.0,
        0.0,
        0.0,
        0.0,
        0.0,
        math.inf,
    )
    k = first = 0 if carrying else root
    while True:
        point = item.points[k]
        way, k = _visit(item, root, carrying, k)
        if way != 0:
            target, kink = (point.target, math.inf) if shift == NOW else ahead(point, sign * way, shift)
            up, down = (up + target, down) if sign * way > 0 else (up, down + target)
            give, following, term = give + point.give, lesser(kink, following), sign * way * target
            large, small = (excess, term) if abs(excess) >= abs(term) else (term, excess)
            excess, lost = add_exactly(large, lost, small)
        if k == first:
            rising, falling = (
                (own.row_penalty, own.col_penalty) if sign > 0 else (own.col_penalty, own.row_penalty)
            )
            return (rising, falling, up, down, excess + lost), give, following


@subroutine()
def weigh(kind: Curve, item: Item, root: int) -> Record:
    """The part, with its sums. Where no target bends, a mere rounding's excess is left for all to share."""
    part, own = item.parts[root], item.own
    (_, _, part.rows, part.cols, excess), give, _ = survey(item, root, 1.0, NOW)
    part.bend = give + own.row_penalty * part.rows + own.col_penalty * part.cols
    total, carrying = part.rows + part.cols, carries(item, root)
    part.allowed = LEAST_MASS + (
        0.0 if part.bend > 0 else own.rounding / 4 * (own.mass if carrying else total)
    )
    within = abs(excess) <= part.allowed
    part.excess, part.held = 0.0 if within else excess, 0
    part.shared = excess / total if within and total > 0 and not carrying else 0.0
    return part


@subroutine(forceinline=True)
def floats(kind: Curve, item: Item, root: int) -> bool:
    """Whether neither a held point nor its targets' curvature keeps a part from shifting."""
    part = item.parts[root]
    return part.held == 0 and not part.bend >= RIGID * item.points[root].links > 0


@subroutine()
def _hold_blockers(item: Item, root: int, sign: float) -> None:
    """Hold the points whose kinks block the part's shift, unless those held already can take its excess."""
    part, carrying, spare = item.parts[root], carries(item, root), 0.0
    for holding in (False, True):
        k = first = 0 if carrying else root
        while True:
            point = item.points[k]
            way, k = _visit(item, root, carrying, k)
            room = (
                abs(ahead(point, sign * way, 0.0)[0] - point.target) if way != 0 and at_kink(point) else 0.0
            )
            if room > 0 and (holding or point.held):
                point.held, part.held, spare = True, 1, spare + room
            if k == first:
                break
        if spare >= abs(part.excess):
            return


@subroutine()
def _smooth_shift(wants: Demand, give: float) -> float:
    """The shift that cancels the excess, if no kink comes first."""
    rising, falling, up, down, excess = wants
    if give == 0:
        return balancing_shift(wants) if rising + falling > 0 else math.inf
    shift = excess / (give + rising * up + falling * down)
    if shift * (rising + falling) < SMALL_EXPONENT:
        return shift
    return greater(meeting((up, rising, give * (rising == 0)), (down, falling, give * (falling == 0))), 0.0)


@subroutine()
def balancing(kind: Curve, item: Item, root: int) -> float:
    """The least shift at which the part's sides can agree. If that is none, the kinks in the way hold it."""
    part = item.parts[root]
    sign, near, far, probe = math.copysign(1.0, part.excess), 0.0, math.inf, 0.0
    for turn in range(PROBES):
        wants, give, following = survey(item, root, sign, probe)
        if wants[4] > part.allowed:
            near, shift = following, probe + _smooth_shift(wants, give)
            if shift <= following:
                return shift
        elif probe == near:
            break
        else:
            far = probe
        probe = lesser((near + far) / 2, GALLOP * near) if turn % 2 and far > near else near
    if near == 0:
        _hold_blockers(item, root, sign)
    return near
