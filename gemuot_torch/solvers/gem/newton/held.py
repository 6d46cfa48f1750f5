"""Newton's step on a general problem: held points stay at their kinks, and the others stop at theirs.

A given mass is one more unknown, the rows' share of its multiplier, with a node of its own in the linear
system. Held rows are part of that node, and rows with exponential targets are linked to it.
"""

import math

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import add_exactly
from gemuot_torch.problem.penalties.curve_cpu import Curve
from gemuot_torch.solvers.gem.newton.curves import ahead, if_general, is_stepped, move_multiplier, settle
from gemuot_torch.solvers.gem.newton.demands import floats
from gemuot_torch.solvers.gem.newton.state import RIGID, Array, Item

# What keeps a part from shifting: a held point whose kink is fixed, or one that moves with the multiplier.
FIXED, TIED = 1, 2


@subroutine()
def _hold(kind: Curve, item: Item, keep: float) -> None:
    """Read the targets at the measured flows, and hold the points that they fit. `keep` releases none."""
    for k in item.order:
        point = item.points[k]
        point.held = settle(point) | ((keep > 0) & (point.held > 0))


@subroutine(forceinline=True)
def has_multiplier(item: Item, k: int) -> bool:
    """Whether point k's curve moves in Newton's step."""
    return k < item.n and item.own.mass >= 0


@subroutine(forceinline=True)
def _drift(item: Item, k: int) -> float:
    """The share of the multiplier's move by which point k's part must shift to stay in balance.

    It is 0 where the linear system finds that itself, as it does unless the part floats.
    """
    own = item.own
    if own.row_penalty > 0 and own.mass >= 0 and floats(item.kind, item, item.leaders[k]):
        return own.row_penalty / (own.row_penalty + own.col_penalty)
    return 0.0


@subroutine()
def _mark_parts(kind: Curve, item: Item, _: float) -> None:
    """Note which parts are held. In the others, the points share an excess that is mere rounding."""
    for k in item.order:
        item.parts[k].held = 0
    for k in item.order:
        if item.points[k].held:
            item.parts[item.leaders[k]].held |= TIED if has_multiplier(item, k) else FIXED
    for k in item.order:
        point, part = item.points[k], item.parts[item.leaders[k]]
        if not part.held and is_stepped(point):
            point.goal = point.target * (1 - part.shared if k < item.n else 1 + part.shared)
        else:
            point.goal = point.target


@subroutine()
def _add_multiplier(item: Item, ends: Array, weight: Array, diagonal: Array, rhs: Array, count: int) -> int:
    """Fill in the multiplier's own row, which already has its pairs with held columns on the diagonal."""
    own, node, miss, lost, links = item.own, len(item.points), -item.own.mass, 0.0, 0.0
    firm = own.col_penalty > RIGID * own.row_penalty
    for k in item.order:
        point = item.points[k]
        if k >= item.n:
            continue
        follows = point.held or point.links == 0
        miss, lost = add_exactly(miss, lost, point.flow if follows else point.goal)
        if point.held:
            links, firm = links + point.links, firm or item.parts[item.leaders[k]].held == FIXED | TIED
        elif _drift(item, k) > 0 and not follows:
            diagonal[node] += own.col_penalty * point.target * _drift(item, k)
        elif point.penalty * point.target > 0 and not follows:
            ends[2 * count], ends[2 * count + 1], weight[count] = k, node, point.penalty * point.target
            links, count = links + weight[count], count + 1
    miss += lost
    linked = links + diagonal[node] > 0
    rhs[node] = -miss if linked and abs(miss) > own.rounding / 4 * own.mass else 0.0
    diagonal[node] += own.damping / own.radius * abs(rhs[node]) + (0.0 if firm else links) + (not linked)
    return count


@subroutine()
def constrain(
    kind: Curve, item: Item, ends: Array, weight: Array, diagonal: Array, rhs: Array, count: int
) -> int:
    """Take the held points out of the linear system, and put the multiplier in. Returns its edges."""
    points, node, kept = item.points, len(item.points), 0
    if item.own.mass >= 0:
        diagonal[node] = 0
    for edge in range(count):
        row, col = ends[2 * edge], ends[2 * edge + 1]
        fixed_row, fixed_col = points[row].held > 0, points[col].held > 0
        if fixed_row and item.own.mass >= 0:
            row, fixed_row = node, False
        if fixed_row or fixed_col:
            diagonal[col if fixed_row else row] += weight[edge]
        else:
            ends[2 * kept], ends[2 * kept + 1], weight[kept], kept = row, col, weight[edge], kept + 1
    for k in item.order:
        if points[k].held:
            diagonal[k], rhs[k] = 1.0, 0.0
    return _add_multiplier(item, ends, weight, diagonal, rhs, kept) if item.own.mass >= 0 else kept


@subroutine()
def keep_direction(kind: Curve, item: Item, rhs: Array, step: Array) -> float:
    """Keep the full step, from which `stop_at_kinks` makes the moves. Returns the multiplier's descent."""
    own, node = item.own, len(item.points)
    own.mass_pull, own.mass_move = (rhs[node], step[node]) if own.mass >= 0 else (0.0, 0.0)
    for k in item.order:
        point = item.points[k]
        if k < item.n and (point.held or point.links == 0):
            point.move = own.mass_move
        elif point.links > 0:
            point.move += _drift(item, k) * (own.mass_move if k < item.n else -own.mass_move)
        point.aim, point.pull = point.move, rhs[k] if k < item.n else -rhs[k]
    return own.mass_pull * own.mass_move


@subroutine()
def stop_at_kinks(item: Item, length: float) -> tuple[float, float]:
    """Set the moves with which a step of that length leaves each point where it does best on its own.

    It stops at a kink, unless the rest of its step would change its flow by more than the kink's range.
    Returns how fast the dual improves along those moves at first, and what the curves take back by the end.
    """
    own = item.own
    descent, bend = own.mass_pull * own.mass_move, 0.0
    for k in item.order:
        point, along = item.points[k], own.mass_move if k < item.n else 0.0
        point.move, distance = point.aim, length * abs(point.aim - along)
        bend += point.give * distance * abs(point.aim)
        if distance > 0 and is_stepped(point):
            way = math.copysign(1.0, point.aim - along)
            target, kink = ahead(point, way, 0.0)
            kink = kink if target == point.target else 0.0
            if distance > kink:
                target, following = ahead(point, way, kink)
                jump = abs(target - point.target)
                beyond = greater(distance - kink - jump / point.links, 0.0) if target > 0 else 0.0
                beyond = lesser(beyond, following - kink)
                point.move, bend = along + way * (kink + beyond) / length, bend + 2 * jump * beyond / length
        descent += point.pull * point.move
    return descent, bend


@subroutine()
def _head_for(kind: Curve, item: Item, length: float) -> None:
    """Set the moves for that length, and note them as those for which the pairs are listed."""
    if length > 0:
        stop_at_kinks(item, length)
        for k in item.order:
            item.points[k].listed_move = item.points[k].move


@subroutine()
def _begin_move(kind: Curve, item: Item, length: float) -> None:
    """Set the moves for the length that was chosen, and move the multiplier."""
    if length > 0:
        stop_at_kinks(item, length)
        if item.own.mass_move != 0:
            move_multiplier(item, 0, length * item.own.mass_move)


@subroutine()
def _note_detour(kind: Curve, item: Item, length: float) -> None:
    """A shorter step leaves the straight line for which the pairs were listed. That uses up clearance."""
    for k in item.order:
        point = item.points[k]
        point.listed_at += length * (point.listed_move - point.move)


hold, mark_parts, head_for = if_general(_hold), if_general(_mark_parts), if_general(_head_for)
begin_move, note_detour = if_general(_begin_move), if_general(_note_detour)
