"""Exact searches along a single potential, which work at any size of mass."""

import math

from gemuot_torch.core.compiled.jit import by_type, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.problem.penalties.curve_cpu import Curve
from gemuot_torch.problem.penalties.kl_cpu import (
    Demand,
    demand,
    furthest_rise,
    lowest_potential,
    moved_target,
)
from gemuot_torch.solvers.gem.newton.curves import (
    ahead,
    if_general,
    move_point,
    settle,
)
from gemuot_torch.solvers.gem.newton.demands import part_of
from gemuot_torch.solvers.gem.newton.held import hold
from gemuot_torch.solvers.gem.newton.state import (
    LEAST_MASS,
    Array,
    Item,
    Record,
    largest_surplus,
    measure,
)

# A search need only be rough, since Newton's step follows.
SEARCH_STEPS, SEARCH_RTOL = 30, 1e-2
# A point is left to Newton's step unless it misses its target by this share.
FAR_OFF = 0.125


@subroutine(forceinline=True)
def across(item: Item, pair: Record, point: int) -> int:
    return pair.col if point < item.n else pair.row


@subroutine(forceinline=True)
def outward(item: Item, root: int, sign: float, whole: bool) -> tuple[int, float]:
    """List in `scratch` the pairs that rise with a part or a point. Gives their number and top surplus."""
    count, top, member = 0, -math.inf, root
    while True:
        point = item.points[member]
        if not whole or (member < item.n) == (sign > 0):
            for place in range(point.start, point.stop):
                pair = item.pairs[item.incident[place]]
                if not whole or part_of(item, across(item, pair, member)) != root:
                    item.scratch[count], count, top = (
                        item.incident[place],
                        count + 1,
                        greater(top, pair.surplus),
                    )
        member = point.next
        if not whole or member == root:
            return count, top


@subroutine()
def crossing(
    pairs: Array, places: Array, count: int, base: float, wants: Demand, give: float, highest: float
) -> float:
    """The z in (0, highest] at which `count` pairs, raised by base + z, carry `wants` less give · z."""
    wanted = demand(wants, 0.0)[0]
    for k in range(count):
        pair = pairs[places[k]]
        slack = -base - pair.surplus
        if slack < highest:
            rise = wanted / pair.conductance
            highest = lesser(
                highest, greater(slack, 0.0) + (rise if slack > 0 else furthest_rise(wants[0], rise))
            )
    highest = lesser(wanted / give, highest)
    z, lowest = highest, 0.0
    for _ in range(SEARCH_STEPS):
        wanted, falling = demand(wants, z)
        wanted, falling, flow, slope = wanted - give * z, falling + give, 0.0, 0.0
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


@subroutine(forceinline=True)
def _relaxed_plain(kind: float, item: Item, point: Record, count: int, top: float) -> tuple[float, float]:
    base = greater(-top, lowest_potential(point.penalty) - point.x)
    wanted = greater(
        moved_target(point.penalty, point.weight, point.x + base, point.target, base), LEAST_MASS
    )
    highest = greater(-base, 0.0) + item.own.radius
    if base == -top:
        highest = lesser(highest, largest_surplus(item.own, wanted))
    wants = point.penalty, 0.0, wanted, 0.0, wanted
    return base, crossing(item.pairs, item.scratch, count, base, wants, 0.0, highest)


@subroutine()
def _relaxed_general(kind: Curve, item: Item, point: Record, count: int, top: float) -> tuple[float, float]:
    """The move ends at the first kink."""
    settle(point)
    if point.target == point.flow:
        return 0.0, 0.0
    rises, base, wanted = point.flow < point.target, 0.0, point.target
    kink = ahead(point, 1.0 if rises else -1.0, 0.0)[1]
    highest = lesser(kink, item.own.radius)
    if not rises:
        highest = lesser(lesser(top, kink), point.x - point.origin - lowest_potential(point.penalty))
        base, wanted, flow = -highest, wanted if kink < math.inf else ahead(point, -1.0, highest)[0], 0.0
        for place in range(count):
            pair = item.pairs[item.scratch[place]]
            flow += pair.conductance * greater(pair.surplus + base, 0.0)
        if flow >= wanted:
            return base + (wanted / point.give if wanted < 0 else 0.0), 0.0
        if base == -top:
            highest = lesser(highest, largest_surplus(item.own, wanted))
    wants = point.penalty, 0.0, wanted, 0.0, wanted
    return base, crossing(item.pairs, item.scratch, count, base, wants, point.give, highest)


# The move, base + z, at which a point meets its target. Its pairs are in `scratch`, with surpluses to `top`.
_relaxed = by_type(_relaxed_plain, _relaxed_general)


@subroutine()
def _lower_idle(kind: Curve, item: Item, _: float) -> None:
    """Bring each point that asks for nothing down to where it begins to ask, which relieves its pairs."""
    for k in item.order:
        point = item.points[k]
        step = lesser(point.upper - point.x, 0.0) if point.least == 0 else 0.0
        step = point.target / point.give if point.target < 0 else step
        if step < 0:
            for place in range(point.start, point.stop):
                item.pairs[item.incident[place]].surplus += step
            move_point(kind, point, step)
            item.own.measured = False
    measure(item)
    hold(kind, item, 0.0)


lower_idle = if_general(_lower_idle)


@subroutine()
def relax_points(item: Item) -> None:
    """Give each point that is far off the potential that meets its target. The lightest go first."""
    for k in item.order:
        point = item.points[k]
        if point.flow == 0 or not abs(point.flow - point.target) > FAR_OFF * point.target:
            continue
        count, top = outward(item, k, 1.0, False)
        if top <= 0:
            continue
        base, z = _relaxed(item.kind, item, point, count, top)
        for place in range(count):
            pair = item.pairs[item.scratch[place]]
            before = greater(pair.surplus, 0.0)
            pair.surplus = (pair.surplus + base) + z
            item.points[across(item, pair, k)].flow += pair.conductance * (
                greater(pair.surplus, 0.0) - before
            )
        move_point(item.kind, point, base + z)
        item.own.measured = False
