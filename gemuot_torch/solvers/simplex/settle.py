"""The best plan on a given forest.

On one tree the potentials and flows are in closed form. Where flows come out negative, the nodes divide
into those whose potentials must rise and those whose potentials must fall. No edge between the two kinds
carries flow at the optimum, so all of them are cut at once, and the pieces are settled in turn.
"""

import math

import numpy as np

from gemuot_torch.kernels.jit import subroutine
from gemuot_torch.solvers.simplex.forest import chain, regraft
from gemuot_torch.solvers.simplex.layout import EPS, Array

# A potential of this many τ leaves a point e^-600 of its weight. Capping it there changes no digit of the
# value, and keeps pivots away from flows that have underflowed.
NEGLIGIBLE = 600.0
# The root absorbs the tree's rounding errors, so it must not be much lighter than the heaviest node.
LIGHT_ROOT = 1e-3
# The relative error to allow in a sum of masses.
ROUNDING = 16 * EPS


@subroutine(forceinline=True)
def add_exactly(total: float, error: float, term: float) -> tuple[float, float]:
    """One step of Kahan's compensated sum."""
    term -= error
    new_total = total + term
    return new_total, (new_total - total) - term


@subroutine(forceinline=True)
def _spread_potentials(
    tree: Array, pot: Array, order: Array, slots: Array, n: int, root: int
) -> tuple[float, float]:
    """List the tree and make its edges tight. Returns the least u and the least v."""
    k = np.uint32(root)
    tree[k].cost, pot[k] = 0.0, 0.0
    least_u, least_v = np.inf, np.inf
    for t in range(tree[root].size):
        node = tree[k]
        order[t], node.place, node.fresh = k, t, 0
        slots[t].up = tree[node.parent].place
        p = pot[node.parent] + (node.cost if k < n else -node.cost)
        pot[k] = p
        least_u = min(least_u, p if k < n else np.inf)
        least_v = min(least_v, np.inf if k < n else -p)
        k = node.next
    return least_u, least_v


@subroutine(forceinline=True)
def _weigh(
    tree: Array, pot: Array, order: Array, slots: Array, n: int, count: int,
    least_u: float, least_v: float, soft_a: float, soft_b: float,
) -> tuple[float, int]:  # fmt: skip
    """Each node's mass, up to one factor a side. Returns the ratio of the sides' sums, and a fit root."""
    rows, columns, rows_error, columns_error = 0.0, 0.0, 0.0, 0.0
    root = heaviest = order[0]
    top_mass = 0.0
    for t in range(count):
        k = order[t]
        exponent = (least_u - pot[k]) * soft_a if k < n else (least_v + pot[k]) * soft_b
        mass = tree[k].weight * math.exp(exponent)
        slots[t].mass = mass
        rows, rows_error = add_exactly(rows, rows_error, mass if k < n else 0.0)
        columns, columns_error = add_exactly(columns, columns_error, 0.0 if k < n else mass)
        if mass > top_mass and (k < n) == (root < n):
            heaviest, top_mass = k, mass
    return rows / columns, heaviest if slots[0].mass < LIGHT_ROOT * top_mass else root


@subroutine(forceinline=True)
def _gather_flows(order: Array, slots: Array, n: int, count: int, ratio: float) -> bool:
    """Sum each subtree's excess, holding back what would flow the wrong way. Returns whether any did."""
    for t in range(count):
        slot = slots[t]
        slot.mass *= 1.0 if order[t] < n else ratio
        slot.excess = slot.mass if order[t] < n else -slot.mass
    held, blocked = 0.0, False
    for t in range(count - 1, 0, -1):
        slot = slots[t]
        sign = 1 if order[t] < n else -1
        flow, noise = sign * slot.excess, ROUNDING * slot.mass
        slots[slot.up].excess += slot.excess if flow > noise else 0.0
        slots[slot.up].mass += slot.mass if flow > noise else 0.0
        held += slot.excess if flow < -noise else 0.0
        slot.verdict = -sign if flow < -noise else 0
        blocked |= flow < -noise
    # The excesses sum to 0, and this form of the root's keeps its sign when little was held back.
    slots[0].verdict = -1 if held > 0 else 1
    return blocked


@subroutine(forceinline=True)
def _split(tree: Array, pot: Array, order: Array, slots: Array, count: int, pending: int, shift: float) -> int:
    """Cut the edges whose ends have different verdicts, and stack the pieces. Returns the stack's height."""
    for t in range(count):
        k, slot = order[t], slots[t]
        above = slots[slot.up]
        tree[k].size = 1
        if t == 0 or slot.verdict == -above.verdict:
            tree[k].parent, tree[k].previous, slot.piece = k, k, k
            slots[pending].pending = k
            pot[k] += shift
            pending += 1
        else:
            slot.verdict, slot.piece = above.verdict, above.piece
            chain(tree, tree[slot.piece].previous, k)
        chain(tree, k, slot.piece)
    for t in range(count - 1, 0, -1):
        node = tree[order[t]]
        tree[node.parent].size += node.size if node.parent != order[t] else 0
    return pending


@subroutine(forceinline=True)
def _store_flows(tree: Array, order: Array, slots: Array, n: int, count: int, scale: float) -> None:
    """Write the flows. What rounding left over is shared by mass, lest it swamp a light node."""
    for t in range(count):
        slot = slots[t]
        sign = 1.0 if order[t] < n else -1.0
        if t > 0 and sign * slot.excess > ROUNDING * slot.mass:
            share = slots[slot.up].excess
            tree[order[t]].flow = scale * max(sign * (slot.excess - share * slot.mass), 0.0)
        else:
            share = slot.excess / slot.mass if t > 0 and slot.mass > 0 else 0.0
            tree[order[t]].flow = 0.0
        slot.excess = share


@subroutine()
def settle(tree: Array, pot: Array, order: Array, slots: Array, n: int, soft_a: float, soft_b: float) -> int:
    """Settle every tree that has changed; `soft` is 1/τ. Returns the number of nodes visited."""
    visited = 0
    cap_u, cap_v = NEGLIGIBLE / soft_a, NEGLIGIBLE / soft_b
    for first in range(len(tree)):
        if not tree[first].fresh:
            continue
        root = np.uint32(first)
        while tree[root].parent != root:
            root = tree[root].parent
        slots[0].pending, pending, rerooted = root, 1, False
        while pending:
            root = slots[pending - 1].pending
            count = np.int64(tree[root].size)
            visited += count
            former = pot[root]
            least_u, least_v = _spread_potentials(tree, pot, order, slots, n, root)

            ratio, heaviest = _weigh(tree, pot, order, slots, n, count, least_u, least_v, soft_a, soft_b)
            if heaviest != root and not rerooted:
                regraft(tree, pot, order, np.int64(root), np.int64(heaviest), np.int64(heaviest), former)
                slots[pending - 1].pending, rerooted = heaviest, True
                continue
            pending, rerooted = pending - 1, False

            if _gather_flows(order, slots, n, count, ratio):
                pending = _split(tree, pot, order, slots, count, pending, former)
                continue
            log_ratio = math.log(ratio)
            imbalance = log_ratio - least_u * soft_a + least_v * soft_b
            # A large τ would blow an imbalance that is only rounding up into a large shift.
            shift = imbalance / (soft_a + soft_b) if abs(imbalance) > ROUNDING else 0.0
            if abs(imbalance - former * (soft_a + soft_b)) <= ROUNDING:
                shift = former
            log_scale = -(soft_b * (least_u + least_v) + log_ratio) * (soft_a / (soft_a + soft_b))
            _store_flows(tree, order, slots, n, count, math.exp(log_scale))
            for t in range(count):
                k = order[t]
                pot[k] = min(pot[k] + shift, cap_u) if k < n else max(pot[k] + shift, -cap_v)
    return visited
