"""The flows and potentials on a forest with hubs, where each point that has kinks keeps to its rung.

A tree on the ground stays where it is. Any other takes the shift at which its two sides agree, and is cut as
in `simplex.settle`. If there is no such shift within the bound, it is cut wherever a flow is impossible, and
each piece keeps its imbalance at its root and shifts by at most the reach, as in `loosen`.
"""

import math

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import add_exactly
from gemuot_torch.core.precision import SUM_ROUNDING
from gemuot_torch.problem.penalties.curve_cpu import meeting, share
from gemuot_torch.problem.penalties.kl_cpu import NEGLIGIBLE
from gemuot_torch.solvers.simplex.forest import regraft
from gemuot_torch.solvers.simplex.network.hubs import UPPER, capacity, rises, seen, set_rung
from gemuot_torch.solvers.simplex.settle import LIGHT_ROOT, NODE_WORK, close_rings
from gemuot_torch.solvers.simplex.workspace import Array, Network, Record, Workspace

# An exponential target under this share of its weight is rounding, far above where `share` cuts it off.
FAINT = 1e-200
# After a shift of this many τ, targets are computed afresh, since they may have lost their digits.
LONG_SHIFT, RETRIES = 8.0, 8
# What a slot's edge carries: all that its subtree has left over; or else it is empty or full.
OPEN, SHUT = 0, 1


@subroutine()
def _hub_supply(network: Network, state: Record) -> float:
    """What the hub that is not the ground has left over, with all points of its side on their rungs."""
    of_rows = state.ground == state.hub_b
    total, error = -network.curves[0].mass, 0.0
    for k in range(0 if of_rows else state.n, state.n if of_rows else state.nodes):
        level = network.rungs[k].level
        total, error = (
            add_exactly(total, error, level) if abs(total) > level else add_exactly(level, error, total)
        )
    return -(total + error) if of_rows else total + error


@subroutine()
def _into_range(soft_a: float, soft_b: float, least_u: float, least_v: float, shift: float) -> float:
    """The balancing shift; or, where exponential targets were cut off, one after which they are not.

    A side's least potential is +inf if it has no such target.
    """
    of_rows, of_columns = least_u < math.inf, least_v < math.inf
    depth_a, depth_b = least_u * soft_a if of_rows else 0.0, least_v * soft_b if of_columns else 0.0
    if greater(abs(depth_a), abs(depth_b)) < NEGLIGIBLE / 2:
        return shift
    level = (depth_b - depth_a) / (soft_a * of_rows + soft_b * of_columns)
    if of_rows and of_columns:
        return level if abs(level) * (soft_a + soft_b) > NEGLIGIBLE / 4 else shift
    # A side that asks for next to nothing may not be needed, or only further on.
    return level if depth_a + depth_b < 0 or shift / level > 1 else shift


@subroutine()
def _survey(network: Network, state: Record, space: Workspace, slots: Array, root: int) -> tuple[float, int]:
    """List a tree with tight edges, and each node's supply. Returns its balancing shift and a fit root."""
    tree, pot, k, heaviest, top_mass = space.tree, space.pot, np.uint32(root), root, 0.0
    rows = columns = rows_error = columns_error = noise = 0.0
    least_u = least_v = math.inf
    row_count, left, right = 0, network.curves[0], network.curves[1]
    for t in range(len(slots)):
        node, slot, is_row = tree[k], slots[t], k < state.n
        node.place, node.fresh = t, 0
        slot.node, slot.up, slot.sign = (
            k,
            tree[node.parent].place,
            1.0 if rises(state, k, node.parent) else -1.0,
        )
        pot[k] = pot[node.parent] + (slot.sign * node.cost if t else 0.0)
        softness, give = (left.softness, left.give) if is_row else (right.softness, right.give)
        if k >= state.nodes:
            asked, slot.mass = (0.0, 0.0) if k == state.ground else (-_hub_supply(network, state), left.mass)
        elif softness > 0:
            uv = seen(state, pot, k)
            asked = node.weight * share(softness, uv)
            least_u, least_v = (lesser(uv, least_u), least_v) if is_row else (least_u, lesser(uv, least_v))
            slot.mass = asked + FAINT * node.weight
        elif give > 0:  # A target below 0 gives a negative flow, which cuts the point off.
            asked = node.weight - seen(state, pot, k) * give
            slot.mass = greater(node.weight, abs(asked))
        else:
            asked = slot.mass = network.rungs[k].level
        slot.excess, noise, row_count = asked if is_row else -asked, noise + slot.mass, row_count + is_row
        rows, rows_error = add_exactly(rows, rows_error, asked if is_row else 0.0)
        columns, columns_error = add_exactly(columns, columns_error, 0.0 if is_row else asked)
        if slot.mass > top_mass:
            heaviest, top_mass = np.int64(k), slot.mass  # type: ignore[assignment]
        k = node.next
    state.work += NODE_WORK * len(slots)
    rows, columns, shift = rows + rows_error, columns + columns_error, 0.0
    if root != state.ground and abs(rows - columns) > SUM_ROUNDING * noise / 2:
        asks = (rows, left.softness, left.give * row_count)
        shift = meeting(asks, (columns, right.softness, right.give * (len(slots) - row_count)))
        shift = _into_range(left.softness, right.softness, least_u, least_v, shift)
    return shift, heaviest if root != state.ground and slots[0].mass < LIGHT_ROOT * top_mass else root


@subroutine()
def _shift_targets(network: Network, n: int, slots: Array, shift: float) -> None:
    left, right = network.curves[0], network.curves[1]
    of_rows, of_columns = math.exp(-shift * left.softness), math.exp(shift * right.softness)
    for slot in slots:
        factor, give = (of_rows, left.give) if slot.node < n else (of_columns, right.give)
        slot.excess, slot.mass = slot.excess * factor - shift * give, slot.mass * factor + abs(shift) * give


@subroutine()
def _gather_flows(network: Network, state: Record, tree: Array, slots: Array) -> tuple[bool, float]:
    """Give each edge what flow it can carry. Returns whether any could not carry all, and what they held."""
    held, blocked = 0.0, False
    slots[0].verdict, slots[0].piece = 0, SHUT
    for t in range(len(slots) - 1, 0, -1):
        slot = slots[t]
        node, above, flow, noise = (
            tree[slot.node],
            slots[slot.up],
            slot.sign * slot.excess,
            SUM_ROUNDING * slot.mass,
        )
        most = capacity(state, network.rungs, slot.node, node.parent)
        slot.verdict, slot.piece = 0, OPEN if noise < flow < most - noise else SHUT
        node.flow = flow if slot.piece == OPEN else 0.0 if flow <= noise else most
        above.excess += slot.sign * node.flow
        above.mass += slot.mass if slot.piece == OPEN else node.flow
        slot.excess -= slot.sign * node.flow
        if abs(slot.excess) > noise:
            held, blocked, slot.verdict = held + slot.excess, True, 1 if slot.excess > 0 else -1
    return blocked, held


@subroutine()
def _spread_rounding(state: Record, tree: Array, slots: Array) -> None:
    """What is left over only by rounding goes to the points in proportion to their masses."""
    for slot in slots:
        if slot.piece == OPEN:
            slot.spare, node = slots[slot.up].spare, tree[slot.node]
            node.flow = greater(node.flow - slot.sign * slot.spare * slot.mass, 0.0)
        else:
            counts = slot.verdict == 0 and slot.mass > 0 and slot.node != state.ground
            slot.spare = slot.excess / slot.mass if counts else 0.0


@subroutine()
def _cut(network: Network, state: Record, tree: Array, slots: Array, everywhere: bool) -> None:
    """Cut the blocked edges: all, or those whose ends must move apart. A full one changes a rung."""
    for t in range(1, len(slots)):
        slot = slots[t]
        node, above = tree[slot.node], slots[slot.up].verdict
        if slot.verdict == 0 or not (everywhere or slot.verdict != above):
            slot.verdict = above
            continue
        if node.flow > 0:
            set_rung(network, state.n, np.int64(lesser(slot.node, node.parent)), UPPER)
        node.parent = slot.node
    close_rings(tree, slots)


@subroutine()
def _leave_imbalances(state: Record, tree: Array, slots: Array, pliancy: float, final: bool) -> None:
    """Each piece's root keeps what it has left over. Unless `final`, the piece must be settled again."""
    for slot in slots:
        node = tree[slot.node]
        if node.parent == slot.node:
            node.flow, node.cost = slot.excess if slot.verdict else 0.0, slot.mass * pliancy
            node.fresh = not final


@subroutine()
def _balance(
    network: Network, state: Record, space: Workspace, slots: Array, first: int
) -> tuple[bool, float]:
    """List a tree, and shift it into balance if that is within reach. Returns whether, and the shift."""
    root, softness = first, 2 * state.pliancy
    shift, within = 0.0, False
    for attempt in range(RETRIES):
        shift, heavy = _survey(network, state, space, slots, root)
        # A lone point that asks for less than nothing only moves away from all others.
        lone = len(slots) == 1 and (slots[0].excess < 0) == (root < state.n)
        within = state.smooth and abs(shift) < (state.reach if state.loose and not lone else math.inf)
        if attempt == RETRIES - 1 or not (heavy != root or (within and abs(shift) * softness > LONG_SHIFT)):
            break
        regraft(space.tree, space.pot, space.order, root, heavy, heavy, shift if within else 0.0)
        root = heavy
    if within and shift != 0:
        _shift_targets(network, state.n, slots, shift)
        for slot in slots:
            space.pot[slot.node] += shift
    return within, shift


@subroutine()
def _cap(network: Network, state: Record, pot: Array, slots: Array) -> None:
    """Lower the points whose exponential targets are negligible. They have no flow, and so need no pivots."""
    left, right = network.curves[0], network.curves[1]
    top = pot[state.hub_a] + NEGLIGIBLE / left.softness
    bottom = pot[state.hub_b] - NEGLIGIBLE / right.softness
    for slot in slots[: len(slots) if left.softness + right.softness > 0 else 0]:
        k = slot.node
        pot[k] = (
            lesser(pot[k], top) if k < state.n else greater(pot[k], bottom) if k < state.nodes else pot[k]
        )


@subroutine()
def _settle_tree(network: Network, state: Record, space: Workspace, root: int, height: int) -> int:
    """Stacks the pieces that are to be settled in turn. Returns the stack's height."""
    tree, slots = space.tree, space.slots[: space.tree[root].size]
    balanced, shift = _balance(network, state, space, slots, root)
    (blocked, held), top = _gather_flows(network, state, tree, slots), slots[0]
    exact = balanced and not state.loose
    if top.node != state.ground and exact and blocked:
        top.verdict = -1 if held > 0 else 1  # The root's own sum could have the wrong sign, by rounding.
    elif top.node != state.ground and (blocked or not balanced) and abs(top.excess) > SUM_ROUNDING * top.mass:
        top.verdict = 1 if top.excess > 0 else -1
    _spread_rounding(state, tree, slots)
    if blocked:
        _cut(network, state, tree, slots, not exact)
    final = not state.smooth or (balanced and (exact or not blocked)) or not (blocked or top.verdict)
    pliancy = state.pliancy if not exact and (blocked or abs(shift) < math.inf) else 0.0
    _leave_imbalances(state, tree, slots[: len(slots) if blocked else 1], pliancy, final)
    state.even &= final
    if not blocked:
        _cap(network, state, space.pot, slots)
    for slot in slots[: len(slots) if exact and blocked else 0]:
        if tree[slot.node].parent == slot.node != state.ground:
            space.ranking[height], height = slot.node, height + 1
    return height


@subroutine()
def settle(network: Network, state: Record, space: Workspace) -> None:
    """Settle the trees that have a fresh node or an imbalance. Clears `even` if some are not final."""
    tree, stack, height = space.tree, space.ranking, 0
    for root in range(len(tree)):
        if tree[root].parent == root:
            k, stale = np.uint32(root), tree[root].flow != 0
            for _ in range(tree[root].size):
                k, stale = tree[k].next, stale or tree[k].fresh != 0
                if stale:
                    stack[height], height = root, height + 1
                    break
    while height:
        height = _settle_tree(network, state, space, np.int64(stack[height - 1]), height - 1)
