"""A forest that may be out of balance, for the pivots of a classical network simplex.

Settling gives each tree the shift that balances it. Where τ is stiff, the weights uneven or the costs tied,
that shift is far too long, and the next round spends its pivots on undoing it. Loosening instead leaves each
tree's imbalance at its root, and shifts the tree by at most the `reach`: upward if it has mass left over,
downward if it lacks some. Pairs from the one kind to the other are then violated, and pivots on them carry
the imbalance away. Only the speed of a solve depends on this file, since settling has the last word.
"""

import math

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.precision import SUM_ROUNDING
from gemuot_torch.problem.penalties.kl_cpu import NEGLIGIBLE, balance
from gemuot_torch.solvers.simplex.forest import chain
from gemuot_torch.solvers.simplex.settle import FAR, survey, weigh_nodes
from gemuot_torch.solvers.simplex.stiffness import is_balanced
from gemuot_torch.solvers.simplex.workspace import Array, Record

# The reach grows while imbalance stays where it was. It shrinks when most imbalance is new: at a finite τ,
# pivots that move the potentials too far change what the points ask for.
GROWTH, SHRINKAGE = 4.0, 0.25


@subroutine()
def centre(state: Record, tree: Array, pot: Array, slots: Array) -> None:
    """Shift all potentials until both sides ask for the same mass; if they always do, until v has mean 0."""
    count, least_u, least_v, shift = 0, np.inf, np.inf, 0.0
    for k in range(len(tree)):
        if tree[k].weight > 0:
            slots[count].node, slots[count].sign = k, 1.0 if k < state.n else -1.0
            count += 1
            if k < state.n:
                least_u = lesser(pot[k], least_u)
            else:
                least_v, shift = lesser(-pot[k], least_v), shift - tree[k].weight * pot[k]
    if not is_balanced(state):
        ratio, _ = weigh_nodes(tree, pot, slots[:count], least_u, least_v, state.wanted_a, state.wanted_b)
        shift, _ = balance(state.wanted_a, state.wanted_b, math.log(ratio), least_u, least_v, 0.0)
    for k in range(len(tree) if abs(shift) < np.inf else 0):
        pot[k] += shift


@subroutine(forceinline=True)
def _cut(tree: Array, slots: Array, softness: float, even: bool) -> None:
    """Give each edge its flow, and cut it if that is negative. `even` says that the whole is in balance."""
    for t in range(len(slots) - 1, -1, -1):
        slot = slots[t]
        node = tree[slot.node]
        if abs(slot.excess) <= SUM_ROUNDING * slot.mass or (t == 0 and even):
            slot.excess = 0.0
        if t and slot.sign * slot.excess >= 0:
            node.flow = abs(slot.excess)
            slots[slot.up].excess += slot.excess
            slots[slot.up].mass += slot.mass if node.flow > 0 else 0.0
            tree[node.parent].size += node.size
        else:
            node.parent, node.flow, node.cost = slot.node, slot.excess, slot.mass * softness / 2
            even = False


@subroutine(forceinline=True)
def _close_rings(tree: Array, pot: Array, slots: Array, shift: float) -> None:
    for slot in slots:
        k = slot.node
        if tree[k].parent == k:
            tree[k].previous = slot.piece = k
        else:
            slot.piece = slots[slot.up].piece
            chain(tree, tree[slot.piece].previous, k)
        chain(tree, k, slot.piece)
        pot[k] += shift


@subroutine(forceinline=True)
def _loosen_tree(state: Record, tree: Array, pot: Array, order: Array, all_slots: Array, root: int) -> None:
    """Balance the tree if that is within reach, and then cut it."""
    soft_a, soft_b = (0.0, 0.0) if is_balanced(state) else (state.wanted_a, state.wanted_b)
    slots = all_slots[: tree[root].size]
    former, ratio, least_u, least_v = survey(state, tree, pot, order, slots, root, soft_a, soft_b)
    best, _ = balance(soft_a, soft_b, math.log(ratio), least_u, least_v, former)
    even = abs(best - former) <= state.reach
    shift = best if even else former
    of_rows = math.exp(lesser(-(least_u + shift) * soft_a, NEGLIGIBLE))
    of_columns = of_rows * ratio if even else math.exp(lesser(-(least_v - shift) * soft_b, NEGLIGIBLE))
    for slot in slots:
        slot.mass *= of_rows if slot.sign > 0 else of_columns
        slot.excess, tree[slot.node].size = slot.sign * slot.mass, 1
    _cut(tree, slots, soft_a + soft_b, even)
    _close_rings(tree, pot, slots, shift)


@subroutine()
def list_roots(state: Record, tree: Array, roots: Array) -> tuple[int, float, float]:
    """Returns their number, their imbalance, and the part of it that no shift within reach would remove."""
    count, total, stuck = 0, 0.0, 0.0
    for k in range(len(tree)):
        node = tree[k]
        if node.parent == k and node.weight > 0:
            roots[count], count, total = k, count + 1, total + abs(node.flow)
            stuck += abs(node.flow) if abs(node.flow) > state.reach * node.cost else 0.0
    return count, total, stuck


@subroutine(forceinline=True)
def _ground(tree: Array, roots: Array) -> None:
    """With exact sides, the heaviest tree takes what rounding and the sleeping points leave over.

    It then never shifts. That waits until it has over half of the mass, or all others are in balance.
    """
    uneven, most, ground = 0, 0.0, roots[0]
    for root in roots:
        mass, k = 0.0, root
        for _ in range(tree[root].size):
            mass, k = mass + tree[k].weight, tree[k].next
        uneven += tree[root].flow != 0
        ground, most = root if mass > most else ground, greater(mass, most)
    if most > 1 or (uneven == 1 and tree[ground].flow != 0):
        tree[ground].flow, tree[ground].cost = 0.0, FAR


@subroutine(forceinline=True)
def shift_trees(tree: Array, pot: Array, roots: Array, reach: float) -> bool:
    """Shift each tree the way that its imbalance points. Returns whether none had any."""
    even = True
    for k in roots:
        root = tree[k]
        shift = greater(lesser(root.flow / root.cost, reach), -reach)
        for _ in range(root.size if root.flow != 0 else 0):
            pot[k] += shift
            k, even = tree[k].next, False
    return even


@subroutine()
def loosen(state: Record, tree: Array, pot: Array, order: Array, slots: Array, roots: Array) -> bool:
    """Compute all flows afresh, cut where they are negative, and shift. Returns whether all is in balance."""
    balanced = is_balanced(state)
    if state.laps == 0 or not balanced:
        centre(state, tree, pot, slots)
    count, _, stuck = list_roots(state, tree, roots)
    for k in range(count):
        _loosen_tree(state, tree, pot, order, slots, np.int64(roots[k]))
    count, found, _ = list_roots(state, tree, roots)
    if balanced:
        _ground(tree, roots[:count])
    if state.laps:
        factor = GROWTH if balanced or 2 * stuck >= found else SHRINKAGE
        state.reach = lesser(state.reach * factor, state.longest)
    return shift_trees(tree, pot, roots[:count], state.reach)


@subroutine()
def drop_imbalances(tree: Array) -> None:
    """Leave every tree to be settled."""
    for k in range(len(tree)):
        node = tree[k]
        node.fresh = node.weight > 0
        if node.parent == k:
            node.flow = node.cost = 0.0
