"""The first forest: the heaviest links of a rough plan that close no cycle (Kruskal's rule)."""

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import bits_of, leader
from gemuot_torch.core.compiled.words import Words, entry
from gemuot_torch.solvers.simplex.forest import chain
from gemuot_torch.solvers.simplex.workspace import BUCKETS, Array, Record

NONE = (1 << 32) - 1


@subroutine(forceinline=True)
def _bucket(value: np.float32) -> int:
    """Four buckets to a factor of 2, from 2^8 downward."""
    return lesser(greater(4 * (127 + 8) - (bits_of(value) >> 21), 0), BUCKETS - 1)


@subroutine()
def rank_links(state: Record, links: Array, counts: Array, ranking: Array) -> None:
    """A counting sort, heaviest first."""
    for bucket in range(BUCKETS):
        counts[bucket] = 0
    for k in range(state.links):
        counts[_bucket(links[k].gibbs)] += 1
    total = 0
    for bucket in range(BUCKETS):
        counts[bucket], total = total, total + counts[bucket]
    for k in range(state.links):
        bucket = _bucket(links[k].gibbs)
        ranking[counts[bucket]] = k
        counts[bucket] += 1


@subroutine(forceinline=True)
def _usable(tree: Array, arc: Record) -> bool:
    """The warm-up works in float32, and after an overflow it could name any pair."""
    return arc.cost < np.inf and tree[arc.row].weight > 0 and tree[arc.column].weight > 0


@subroutine(forceinline=True)
def _join(seeds: Array, sets: Array, i: int, j: int, arc: int) -> None:
    """Take the arc between two nodes as an edge, unless it closes a cycle."""
    first, second = leader(sets, i), leader(sets, j)
    if first != second:
        sets[greater(first, second)] = lesser(first, second)
        seeds[i].degree += 1
        seeds[j].degree += 1
        seeds[i].edges ^= arc
        seeds[j].edges ^= arc


@subroutine()
def join_links(
    state: Record, tree: Array, seeds: Array, sets: Array, arcs: Array, links: Array, ranking: Array
) -> None:
    for k in range(len(tree)):
        sets[k], seeds[k].degree, seeds[k].edges, seeds[k].best = k, 0, 0, NONE
    for k in range(state.links):
        link = links[ranking[k]]
        if _usable(tree, arcs[link.arc]):
            _join(seeds, sets, link.row, link.column, link.arc)


@subroutine()
def cover(state: Record, cost: Words, tree: Array, pot: Array, seeds: Array, arcs: Array) -> None:
    """Make a candidate of the cheapest pair of each live node that is still alone."""
    n, m, _ = cost.shape
    for k in range(n + m):
        if seeds[k].degree == 0 and tree[k].weight > 0:
            best, arc = np.nan, arcs[state.arcs]
            for other in range(n, n + m) if k < n else range(n):
                i, j = lesser(k, other), greater(k, other)
                c = entry(cost, i, j - n)
                slack = c - pot[i] + pot[j]
                if not slack >= best and c < np.inf and tree[other].weight > 0:
                    best, arc.row, arc.column, arc.cost = slack, i, j, c
            state.arcs += best == best  # Its partners may all be asleep.


@subroutine()
def join_lonely(
    state: Record, tree: Array, pot: Array, seeds: Array, sets: Array, arcs: Array, first: int
) -> None:
    """Give each live node that is still alone its best candidate, of those from `first` on."""
    for k in range(first, state.arcs):
        arc = arcs[k]
        for end in (arc.row, arc.column):
            seed = seeds[end]
            if seed.degree == 0 and _usable(tree, arc):
                violation = pot[arc.row] - pot[arc.column] - arc.cost
                if seed.best == NONE or violation > seed.violation:
                    seed.violation, seed.best = violation, k
    for k in range(len(tree)):
        if seeds[k].best != NONE:
            arc = arcs[seeds[k].best]
            _join(seeds, sets, arc.row, arc.column, seeds[k].best)


@subroutine()
def grow_trees(tree: Array, order: Array, seeds: Array, arcs: Array) -> None:
    """Root the chosen edges by peeling leaves, which ends in the middle of each tree."""
    count = 0
    for k in range(len(tree)):
        node = tree[k]
        node.parent, node.next, node.previous, node.size, node.fresh = k, k, k, 1, 0
        node.flow = node.cost = 0.0
        if seeds[k].degree == 1:
            order[count] = k
            count += 1
    peeled = 0
    while peeled < count:
        k = order[peeled]
        peeled += 1
        if seeds[k].degree == 1:
            node = tree[k]
            arc = arcs[seeds[k].edges]
            above = arc.row ^ arc.column ^ k
            node.parent, node.cost, node.fresh = above, arc.cost, 1
            seeds[above].edges ^= seeds[k].edges
            tree[above].size += node.size
            seeds[above].degree -= 1
            if seeds[above].degree == 1:
                order[count] = above
                count += 1
    for t in range(count - 1, -1, -1):
        k = order[t]
        above = tree[k].parent
        if above != k:
            chain(tree, k, tree[above].next)
            chain(tree, above, k)
