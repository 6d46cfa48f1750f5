"""The best plan on a given forest.

On one tree the potentials and flows are in closed form. Where flows come out negative, the nodes divide
into those whose potentials must rise and those whose potentials must fall. No edge between the two kinds
carries flow at the optimum, so all of them are cut at once, and the pieces are settled in turn.
"""

import math

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.scalars import float_of, greater, lesser
from gemuot_torch.solvers.simplex.forest import chain, regraft, root_of
from gemuot_torch.solvers.simplex.workspace import EPS, Array, Record

# A potential of this many τ leaves a point e^-600 of its weight. Capping it there changes no digit of the
# value, and keeps pivots away from flows that have underflowed.
NEGLIGIBLE = 600.0
# The root absorbs the tree's rounding errors, so it must not be much lighter than the heaviest node.
LIGHT_ROOT = 1e-3
# The relative error to allow in a sum of masses.
ROUNDING = 16 * EPS
# Beyond any potential, yet finite. Rows and columns come in no order that a processor can predict, so they
# are told apart by multiplying with a sign, which infinity would not survive.
FAR = 1e307
# Settling a node takes about as long as pricing this many candidates.
NODE_WORK = 16
# log 2 in two parts, of which the first times a small integer is exact; and e^r = 1 + r + r² Σ r^k/(k + 2)!.
LOG2_E, LOG_2_HEAD, LOG_2_TAIL = 1 / math.log(2), 0.6931471803691238, 1.9082149292705877e-10
EXP_SERIES = tuple(1 / math.factorial(k + 2) for k in range(12))


@subroutine(forceinline=True)
def add_exactly(total: float, error: float, term: float) -> tuple[float, float]:
    """One step of a compensated sum of positive terms, whose result is `total + error`."""
    new_total = total + term
    return new_total, error + ((total - new_total) + term)


@subroutine(forceinline=True, fastmath={"contract"})
def _decay(x: float) -> float:
    """e^x for x ≤ 0, to about one unit in the last place. A call to the library's would stall the loop."""
    halvings = np.floor(x * LOG2_E + 0.5)
    r = (x - halvings * LOG_2_HEAD) - halvings * LOG_2_TAIL
    square, c = r * r, EXP_SERIES
    fourth = square * square
    low = c[0] + r * c[1] + square * (c[2] + r * c[3])
    middle = c[4] + r * c[5] + square * (c[6] + r * c[7])
    high = c[8] + r * c[9] + square * (c[10] + r * c[11])
    power = float_of((np.int64(greater(halvings, -1023.0)) + 1023) << 52)
    return (1 + (r + square * (low + fourth * (middle + fourth * high)))) * power if x > -708 else 0.0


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
def _weigh(
    tree: Array, pot: Array, slots: Array, least_u: float, least_v: float, soft_a: float, soft_b: float
) -> tuple[float, int]:
    """Each node's mass, up to one factor a side. Returns the ratio of the sides' sums, and a fit root."""
    rows, columns, rows_error, columns_error = 0.0, 0.0, 0.0, 0.0
    heaviest, top_mass = slots[0].node, 0.0
    for slot in slots:
        k, is_row, is_column = slot.node, (1 + slot.sign) / 2, (1 - slot.sign) / 2
        exponent = is_row * (least_u - pot[k]) * soft_a + is_column * (least_v + pot[k]) * soft_b
        slot.mass = mass = tree[k].weight * _decay(exponent)
        rows, rows_error = add_exactly(rows, rows_error, is_row * mass)
        columns, columns_error = add_exactly(columns, columns_error, is_column * mass)
        if mass * slot.sign * slots[0].sign > top_mass:
            heaviest, top_mass = k, mass
    ratio = (rows + rows_error) / (columns + columns_error)
    return ratio, heaviest if slots[0].mass < LIGHT_ROOT * top_mass else slots[0].node


@subroutine(forceinline=True)
def _gather_flows(slots: Array, ratio: float) -> bool:
    """Sum each subtree's excess, holding back what would flow the wrong way. Returns whether any did."""
    for slot in slots:
        slot.mass *= ((1 + slot.sign) + (1 - slot.sign) * ratio) / 2
        slot.excess, slot.verdict = slot.sign * slot.mass, 0
    held, blocked = 0.0, False
    for t in range(len(slots) - 1, 0, -1):
        slot = slots[t]
        flow, noise = slot.sign * slot.excess, ROUNDING * slot.mass
        if flow > noise:
            slots[slot.up].excess += slot.excess
            slots[slot.up].mass += slot.mass
        elif flow < -noise:
            held, blocked, slot.verdict = held + slot.excess, True, -slot.sign
    # The excesses sum to 0, and this form of the root's keeps its sign when little was held back.
    slots[0].verdict = -1 if held > 0 else 1
    return blocked


@subroutine(forceinline=True)
def _split(tree: Array, pot: Array, slots: Array, shift: float, stack: Array, height: int) -> int:
    """Cut the edges whose ends have different verdicts, and stack the pieces. Returns the stack's height."""
    for t in range(len(slots)):
        slot = slots[t]
        k, above = slot.node, slots[slot.up]
        tree[k].size = 1
        if t == 0 or slot.verdict == -above.verdict:
            tree[k].parent = tree[k].previous = slot.piece = stack[height] = k
            pot[k] += shift
            height += 1
        else:
            slot.verdict, slot.piece = above.verdict, above.piece
            chain(tree, tree[slot.piece].previous, k)
        chain(tree, k, slot.piece)
    for t in range(len(slots) - 1, 0, -1):
        node = tree[slots[t].node]
        tree[node.parent].size += node.size * (node.parent != slots[t].node)
    return height


@subroutine(forceinline=True)
def _store(
    tree: Array, pot: Array, slots: Array, scale: float, shift: float, cap_u: float, cap_v: float
) -> None:
    """Write flows and potentials. A zero flow's remainder is shared by mass, lest it swamp a light node."""
    for t in range(len(slots)):
        slot = slots[t]
        if t > 0 and slot.sign * slot.excess > ROUNDING * slot.mass:
            share = slots[slot.up].excess
            tree[slot.node].flow = scale * greater(slot.sign * (slot.excess - share * slot.mass), 0.0)
        else:
            share = slot.excess / slot.mass if t > 0 and slot.mass > 0 else 0.0
            tree[slot.node].flow = 0.0
        slot.excess = share
        cap = ((1 + slot.sign) * cap_u + (1 - slot.sign) * cap_v) / 2
        pot[slot.node] = slot.sign * lesser(slot.sign * (pot[slot.node] + shift), cap)


@subroutine(forceinline=True)
def _best_shift(imbalance: float, softness: float, former: float) -> float:
    """A large τ would blow rounding up into a large shift, so keep a plainer one that does as well."""
    if abs(imbalance - former * softness) <= ROUNDING:
        return former
    return imbalance / softness if abs(imbalance) > ROUNDING else 0.0


@subroutine()
def settle(state: Record, tree: Array, pot: Array, order: Array, all_slots: Array, stack: Array) -> None:
    """Settle every tree that has a fresh edge."""
    soft_a, soft_b = state.soft_a, state.soft_b
    cap_u, cap_v = lesser(NEGLIGIBLE / soft_a, FAR), lesser(NEGLIGIBLE / soft_b, FAR)
    height, rerooted, scanned = 0, False, 0
    while True:
        if height == 0:
            while scanned < len(tree) and not tree[scanned].fresh:
                scanned += 1
            if scanned == len(tree):
                return
            stack[0], height = root_of(tree, scanned), 1
        root = np.int64(stack[height - 1])
        slots, former = all_slots[: tree[root].size], pot[root]
        state.work += NODE_WORK * len(slots)
        least_u, least_v = _spread_potentials(tree, pot, slots, state.n, root)
        ratio, heavy = _weigh(tree, pot, slots, least_u, least_v, soft_a, soft_b)
        if heavy != root and not rerooted:
            regraft(tree, pot, order, root, np.int64(heavy), np.int64(heavy), former)
            stack[height - 1], rerooted = heavy, True
            continue
        height, rerooted = height - 1, False
        if _gather_flows(slots, ratio):
            height = _split(tree, pot, slots, former, stack, height)
            continue
        log_ratio, softness = math.log(ratio), soft_a + soft_b
        shift = _best_shift(log_ratio - least_u * soft_a + least_v * soft_b, softness, former)
        log_scale = -(soft_b * (least_u + least_v) + log_ratio) * (soft_a / softness)
        _store(tree, pot, slots, math.exp(log_scale), shift, cap_u, cap_v)
