"""Parking the leaves of a tall or wide problem while pivots run.

Nearly all nodes of the long side are leaves, and a pivot that moves a node of the short side would walk over
all that hang from it. A parked leaf is out of its ring and has size 0. It keeps its edge, from which its
potential is computed when it is priced.
"""

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import scramble
from gemuot_torch.solvers.simplex.forest import chain
from gemuot_torch.solvers.simplex.workspace import NEVER, Array, Record, set_arc, swap_arcs

# With one side this many times the other, leaves are parked once pivots have cost a pass over the nodes, and
# again after this much work for each node of the short side.
LOPSIDED, PARKING = 8, 64


@subroutine(forceinline=True)
def is_lopsided(n: int, m: int) -> bool:
    return greater(n, m) >= LOPSIDED * lesser(n, m)


@subroutine(forceinline=True)
def _short_side(n: int, nodes: int) -> tuple[int, int]:
    return (n, nodes) if 2 * n > nodes else (0, n)


@subroutine()
def grow(tree: Array, node: int, count: int) -> None:
    """Add to the sizes of a node and of all above it."""
    k = np.uint32(node)
    while tree[k].parent != k:
        tree[k].size += count
        k = tree[k].parent
    tree[k].size += count


@subroutine()
def park(tree: Array, n: int, nodes: int) -> None:
    """In a ring, each leaf of the long side follows another such leaf or a node of the short side.

    Hubs, which are numbered from `nodes`, stay, and so do their own leaves.
    """
    first, stop = _short_side(n, nodes)
    for short in range(first, stop):
        k, count = tree[short].next, 0
        while tree[k].size == 1 and not first <= k < stop and greater(k, tree[k].parent) < nodes:
            leaf = tree[k]
            k, leaf.size, count = leaf.next, 0, count + 1
            if tree[k].parent != leaf.parent or tree[k].size != 1 or k == leaf.parent or k >= nodes:
                grow(tree, np.int64(leaf.parent), -count)
                count = 0
        chain(tree, short, k)


@subroutine(forceinline=True)
def refresh(tree: Array, pot: Array, n: int, k: int) -> None:
    node = tree[k]
    if node.size == 0:
        pot[k] = pot[node.parent] + (node.cost if k < n else -node.cost)


@subroutine(forceinline=True)
def _rejoin(tree: Array, k: int) -> None:
    node = tree[k]
    chain(tree, k, tree[node.parent].next)
    chain(tree, node.parent, k)
    node.size = 1


@subroutine(forceinline=True)
def unpark(tree: Array, k: int) -> None:
    if tree[k].size == 0:
        _rejoin(tree, k)
        grow(tree, np.int64(tree[k].parent), np.int64(1))


@subroutine()
def unpark_all(state: Record, tree: Array, pot: Array) -> None:
    """Also sets the work after which they are parked again."""
    n, parked = state.n, state.parked
    state.parked, state.parking = 0, len(tree) if is_lopsided(n, state.nodes - n) else NEVER
    if not parked:
        return
    first, stop = _short_side(n, state.nodes)
    for short in range(first, stop):
        tree[short].place = 0
    for k in range(len(tree) - 1, -1, -1):
        if tree[k].size == 0:
            refresh(tree, pot, n, k)
            _rejoin(tree, k)
            tree[tree[k].parent].place += 1
    for short in range(first, stop):
        grow(tree, short, np.int64(tree[short].place))


@subroutine()
def drop_sole_candidates(state: Record, tree: Array, arcs: Array) -> None:
    """A node of the long side that has one candidate hangs from it already. Most are like that.

    A wide problem's candidates are also shuffled, so that those of one row do not all come together.
    """
    tall, count = 2 * state.n > state.nodes, 0
    for k in range(len(tree)):
        tree[k].place = 0
    for k in range(state.arcs):
        tree[arcs[k].row if tall else arcs[k].column].place += 1
    for k in range(state.arcs):
        arc = arcs[k]
        set_arc(arcs[count], arc.row, arc.column, arc.cost)
        count += tree[arc.row if tall else arc.column].place > 1
    state.arcs = count
    for k in range(1, 0 if tall else count):
        swap_arcs(arcs[k], arcs[scramble(k) % (k + 1)])
