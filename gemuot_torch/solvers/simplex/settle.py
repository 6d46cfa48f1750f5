"""The best plan on a given forest.

On one tree the potentials and flows are in closed form. Where flows come out negative, the nodes divide
into those whose potentials must rise and those whose potentials must fall. No edge between the two kinds
carries flow at the optimum, so all of them are cut at once, and the pieces are settled in turn.
"""

import math
from typing import Any

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import add_exactly, decay
from gemuot_torch.core.precision import SUM_ROUNDING
from gemuot_torch.problem.penalties.kl_cpu import NEGLIGIBLE, balance
from gemuot_torch.solvers.simplex.forest import chain, regraft, root_of
from gemuot_torch.solvers.simplex.workspace import EPS, Array, Record

# The root absorbs the tree's rounding errors, so it must not be much lighter than the heaviest node.
LIGHT_ROOT = 1e-3
# Larger than any potential, yet finite. To avoid unpredictable branches, the loops tell rows from columns
# by multiplying with 0 or 1, and 0 times infinity would be NaN.
FAR = 1e307
# Settling a node takes about as long as pricing this many candidates.
NODE_WORK = 16


@subroutine(forceinline=True)
def _spread_potentials(tree: Array, pot: Array, slots: Array, n: int, root: int) -> tuple[float, float]:
    """List the tree and make its edges tight, from 0 at the root. Returns the least u and the least v."""
    k = np.uint32(root)
    tree[k].cost, pot[k] = 0.0, 0.0
    least_u, least_v = np.inf, np.inf
    for t in range(tree[root].size):
        node, slot = tree[k], slots[t]
        sign = np.float64(2 * (k < n) - 1)
        node.place, node.fresh = t, 0
        slot.node, slot.up, slot.sign = k, tree[node.parent].place, sign
        pot[k] = pot[node.parent] + sign * node.cost
        least_u = lesser(least_u, pot[k] + (1 - sign) * FAR)
        least_v = lesser(least_v, (1 + sign) * FAR - pot[k])
        k = node.next
    return least_u, least_v


@subroutine(forceinline=True)
def weigh_nodes(
    tree: Array, pot: Array, slots: Array, least_u: float, least_v: float, soft_a: float, soft_b: float
) -> tuple[float, Any]:
    """Each node's mass, up to one factor a side. Returns the ratio of the sides' sums, and a fit root."""
    rows, columns, rows_error, columns_error = 0.0, 0.0, 0.0, 0.0
    heaviest, top_mass = slots[0].node, 0.0
    for slot in slots:
        k, is_row, is_column = slot.node, (1 + slot.sign) / 2, (1 - slot.sign) / 2
        exponent = is_row * (least_u - pot[k]) * soft_a + is_column * (least_v + pot[k]) * soft_b
        slot.mass = mass = tree[k].weight * decay(exponent)
        rows, rows_error = add_exactly(rows, rows_error, is_row * mass)
        columns, columns_error = add_exactly(columns, columns_error, is_column * mass)
        if mass * slot.sign * slots[0].sign > top_mass:
            heaviest, top_mass = k, mass
    ratio = (rows + rows_error) / (columns + columns_error)
    return ratio, np.int64(heaviest if slots[0].mass < LIGHT_ROOT * top_mass else slots[0].node)


@subroutine(forceinline=True)
def survey(
    state: Record,
    tree: Array,
    pot: Array,
    order: Array,
    slots: Array,
    root: int,
    soft_a: float,
    soft_b: float,
) -> tuple[float, float, float, float]:
    """List a tree in `slots`, from a fit root, with potentials from 0 there and masses as in `weigh_nodes`.

    Returns the potential that this root had, the ratio of the sides' masses, the least u and the least v.
    """
    former, rerooted = pot[root], False
    while True:
        state.work += NODE_WORK * len(slots)
        least_u, least_v = _spread_potentials(tree, pot, slots, state.n, root)
        ratio, heavy = weigh_nodes(tree, pot, slots, least_u, least_v, soft_a, soft_b)
        if heavy == root or rerooted:
            return former, ratio, least_u, least_v
        regraft(tree, pot, order, root, heavy, heavy, former)
        root, former, rerooted = heavy, pot[heavy], True


@subroutine(forceinline=True)
def _gather_flows(slots: Array, ratio: float) -> bool:
    """Sum each subtree's excess, holding back what would flow the wrong way. Returns whether any did."""
    for slot in slots:
        slot.mass *= ((1 + slot.sign) + (1 - slot.sign) * ratio) / 2
        slot.excess, slot.verdict = slot.sign * slot.mass, 0
    held, blocked = 0.0, False
    for t in range(len(slots) - 1, 0, -1):
        slot = slots[t]
        flow, noise = slot.sign * slot.excess, SUM_ROUNDING * slot.mass
        if flow > noise:
            slots[slot.up].excess += slot.excess
            slots[slot.up].mass += slot.mass
        elif flow < -noise:
            held, blocked, slot.verdict = held + slot.excess, True, -slot.sign
    # The excesses sum to 0, so the root's is −held. Its own sum could have the wrong sign, by rounding.
    slots[0].verdict = -1 if held > 0 else 1
    return blocked


@subroutine(forceinline=True)
def close_rings(tree: Array, slots: Array) -> None:
    """Give each piece of a tree its ring and sizes, once the pieces' roots are their own parents."""
    for slot in slots:
        k = slot.node
        tree[k].size = 1
        if tree[k].parent == k:
            tree[k].previous = slot.piece = k
        else:
            slot.piece = slots[slot.up].piece
            chain(tree, tree[slot.piece].previous, k)
        chain(tree, k, slot.piece)
    for t in range(len(slots) - 1, 0, -1):
        node = tree[slots[t].node]
        tree[node.parent].size += node.size * (node.parent != slots[t].node)


@subroutine(forceinline=True)
def _split(tree: Array, pot: Array, slots: Array, shift: float, stack: Array, height: int) -> int:
    """Cut the edges whose ends have different verdicts, and stack the pieces. Returns the stack's height."""
    for t in range(len(slots)):
        slot = slots[t]
        k, above = slot.node, slots[slot.up].verdict
        if t == 0 or slot.verdict == -above:
            tree[k].parent = stack[height] = k
            pot[k] += shift
            height += 1
        else:
            slot.verdict = above
    close_rings(tree, slots)
    return height


@subroutine(forceinline=True)
def _store_flows(tree: Array, slots: Array, scale: float, root_mass: float) -> None:
    """An edge whose flow is only rounding gets 0, and the subtree under it keeps that spare mass.

    Each node there keeps a part in proportion to its mass, since the whole could swamp a light one. So it is
    with what is left over at the root, if that is more than the rounding of its own sum.
    """
    root = slots[0]
    swamped = abs(root.excess) > (SUM_ROUNDING + len(slots) * EPS / 2) * root_mass
    root.spare, tree[root.node].flow = root.excess / root.mass if swamped else 0.0, 0.0
    for t in range(1, len(slots)):
        slot = slots[t]
        if slot.sign * slot.excess > SUM_ROUNDING * slot.mass:
            slot.spare = slots[slot.up].spare
            tree[slot.node].flow = scale * greater(slot.sign * (slot.excess - slot.spare * slot.mass), 0.0)
        else:
            slot.spare = slot.excess / slot.mass if slot.mass > 0 else 0.0
            tree[slot.node].flow = 0.0


@subroutine(forceinline=True)
def _store_potentials(pot: Array, slots: Array, shift: float, cap_u: float, cap_v: float) -> None:
    for slot in slots:
        cap = ((1 + slot.sign) * cap_u + (1 - slot.sign) * cap_v) / 2
        pot[slot.node] = slot.sign * lesser(slot.sign * (pot[slot.node] + shift), cap)


@subroutine()
def settle(state: Record, tree: Array, pot: Array, order: Array, all_slots: Array, stack: Array) -> None:
    """Settle every tree that has a fresh edge."""
    soft_a, soft_b = state.soft_a, state.soft_b
    cap_u, cap_v = lesser(NEGLIGIBLE / soft_a, FAR), lesser(NEGLIGIBLE / soft_b, FAR)
    height, scanned = 0, 0
    while True:
        if height == 0:
            while scanned < len(tree) and not tree[scanned].fresh:
                scanned += 1
            if scanned == len(tree):
                return
            stack[0], height = root_of(tree, scanned), 1
        height -= 1
        root = np.int64(stack[height])
        slots = all_slots[: tree[root].size]
        former, ratio, least_u, least_v = survey(state, tree, pot, order, slots, root, soft_a, soft_b)
        root_mass = slots[0].mass * (1.0 if slots[0].sign > 0 else ratio)
        if _gather_flows(slots, ratio):
            height = _split(tree, pot, slots, former, stack, height)
            continue
        shift, scale = balance(soft_a, soft_b, math.log(ratio), least_u, least_v, former)
        _store_flows(tree, slots, scale, root_mass)
        _store_potentials(pot, slots, shift, cap_u, cap_v)
