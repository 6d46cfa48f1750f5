"""The pivot, which brings a pair into the forest."""

from typing import NamedTuple

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import lesser
from gemuot_torch.solvers.simplex.workspace import EPS, Array


class Path(NamedTuple):
    """The way up a tree from one end of an entering pair."""

    first: int
    last: np.uint32
    weakest: np.uint32  # The node under the edge that would empty first as flow goes round the cycle ...
    room: float  # ... and that edge's flow.


@subroutine(forceinline=True)
def chain(tree: Array, first: int, second: int) -> None:
    tree[first].next = second
    tree[second].previous = first


@subroutine(forceinline=True)
def root_of(tree: Array, node: int) -> np.uint32:
    k = np.uint32(node)
    while tree[k].parent != k:
        k = tree[k].parent
    return k


@subroutine()
def regraft(tree: Array, pot: Array, order: Array, top: int, end: int, onto: int, shift: float) -> None:
    """Take the subtree under `top`, root it at its node `end`, and hang it under `onto`.

    Its potentials move by `shift`. With `onto == end` it becomes a tree of its own. The new edge's cost
    and flow, and the sizes outside the subtree, are left to the caller.
    """
    count = tree[top].size
    k = np.uint32(top)
    for place in range(count):
        order[place] = k
        pot[k] += shift
        tree[k].place = place
        k = tree[k].next
    chain(tree, tree[top].previous, k)

    # Reverse the path up to `top`. In the ring, each node and its other subtrees follow its former child.
    k = np.uint32(end)
    node = tree[k]
    above, size, cost, flow, fresh = node.parent, node.size, node.cost, node.flow, node.fresh
    stop = node.place + size
    tail = order[stop - 1]
    node.parent, node.size = onto, count
    while k != top:
        node = tree[above]
        chain(tree, tail, above)
        tail = order[tree[k].place - 1]
        if node.place + node.size > stop:
            chain(tree, tail, order[stop])
            stop = node.place + node.size
            tail = order[stop - 1]
        node.parent, k, above = k, above, node.parent
        node.size, size = count - size, node.size
        node.cost, cost = cost, node.cost
        node.flow, flow = flow, node.flow
        node.fresh, fresh = fresh, node.fresh
    if onto == end:
        chain(tree, tail, end)
    else:
        chain(tree, tail, tree[onto].next)
        chain(tree, onto, end)


@subroutine(forceinline=True)
def _push(tree: Array, k: int, stop: int, flow: float, growth: int) -> float:
    """Add `flow` and `-flow` in turn to the edges from `k` up to `stop`, and `growth` to the sizes."""
    while k != stop:
        node = tree[k]
        node.flow += flow
        node.size += growth
        flow = -flow
        k = node.parent
    return flow


@subroutine(forceinline=True)
def _climb(tree: Array, n: int, i: int, j: int, cost: float) -> tuple[Path, Path, bool, int]:
    """Walk up from row i and from column j, the smaller subtree first, until they meet or a root is reached.

    Also returns whether flow round the cycle would lower the cost by more than rounding, and the steps taken.
    """
    row_at, column_at = np.uint32(i), np.uint32(j)
    row_weakest, column_weakest, row_room, column_room = row_at, column_at, np.inf, np.inf
    change, magnitude, steps = cost, abs(cost), 1
    while row_at != column_at:
        if tree[row_at].size < tree[column_at].size:
            node = tree[row_at]
            if node.parent == row_at:
                break
            if row_at < n and node.flow < row_room:
                row_weakest, row_room = row_at, node.flow
            change += -node.cost if row_at < n else node.cost
            row_at = node.parent
        else:
            node = tree[column_at]
            if node.parent == column_at:
                break
            if column_at >= n and node.flow <= column_room:
                column_weakest, column_room = column_at, node.flow
            change += -node.cost if column_at >= n else node.cost
            column_at = node.parent
        magnitude += abs(node.cost)
        steps += 1
    row, column = Path(i, row_at, row_weakest, row_room), Path(j, column_at, column_weakest, column_room)
    return row, column, change < -EPS * magnitude, steps


@subroutine(forceinline=True)
def _grow(tree: Array, node: int, count: int) -> None:
    """Add to the sizes of a node and of all above it."""
    k = np.uint32(node)
    while tree[k].parent != k:
        tree[k].size += count
        k = tree[k].parent
    tree[k].size += count


@subroutine()
def pivot(tree: Array, pot: Array, order: Array, n: int, i: int, j: int, cost: float) -> int:
    """Bring the pair of nodes (i, j) into the forest, leaving the marginals as they are.

    Between two trees it enters with no flow. Within one tree, flow goes round the cycle until an edge
    empties, and that edge leaves. Returns the number of nodes visited, or 0 if the pair is refused:

    - when the cycle's own costs show that its violation was only rounding in the potentials;
    - when no flow would move and a fresh edge would leave. This is the anti-cycling rule. A round then
      either moves flow or keeps its first pair for the next settling, and both lower the objective.
    """
    row, column, lowers_cost, steps = _climb(tree, n, i, j, cost)
    if row.last != column.last:
        moved, kept = (row, column) if tree[row.last].size < tree[column.last].size else (column, row)
        top, flow = moved.last, 0.0
        _grow(tree, kept.first, np.int64(tree[top].size))
    else:
        # Of tied edges, the last one met going round from the top leaves. Few pivots then move no flow.
        moved, kept = (row, column) if row.room < column.room or row.last == j else (column, row)
        top, flow = moved.weakest, lesser(row.room, column.room)
        if not lowers_cost or (flow == 0 and tree[top].fresh):
            return 0
        size = np.int64(tree[top].size)
        _push(tree, tree[top].parent, row.last, -_push(tree, moved.first, top, -flow, 0), -size)
        _push(tree, kept.first, row.last, -flow, size)
    violation, node = pot[i] - pot[j] - cost, tree[moved.first]
    shift = -violation if moved.first == i else violation
    regraft(tree, pot, order, np.int64(top), moved.first, kept.first, shift)
    node.cost, node.flow, node.fresh = cost, flow, 1
    return steps + np.int64(node.size)
