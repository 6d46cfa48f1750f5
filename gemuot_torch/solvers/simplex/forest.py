"""The pivot, which brings a pair into the forest."""

from typing import NamedTuple

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.solvers.simplex.workspace import EPS, Array, Record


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
    """Walk up from row i and from column j, the smaller subtree first, until they meet or both are roots.

    Also returns whether flow round the cycle would lower the cost by more than rounding, and the steps taken.
    """
    row_at, column_at = np.uint32(i), np.uint32(j)
    row_weakest, column_weakest, row_room, column_room = row_at, column_at, np.inf, np.inf
    change, magnitude, steps = cost, abs(cost), 1
    while row_at != column_at:
        node, other = tree[row_at], tree[column_at]
        if node.parent != row_at and (node.size < other.size or other.parent == column_at):
            if row_at < n and node.flow < row_room:
                row_weakest, row_room = row_at, node.flow
            change += -node.cost if row_at < n else node.cost
            row_at = node.parent
        else:
            node = other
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
def _yielding(source: Record, sink: Record, violation: float) -> tuple[bool, float]:
    """Of two roots, whether the row's tree is the one to join the other, and the flow that it needs first.

    That is the tree whose imbalance runs out sooner. Of two that are in balance, it is the smaller.
    """
    gives = source.flow + source.cost * violation if source.flow >= 0 else np.inf
    takes = sink.cost * violation - sink.flow if sink.flow <= 0 else np.inf
    first = gives < takes or (gives == takes and source.size < sink.size)
    return first, greater(source.flow if first else -sink.flow, 0.0)


@subroutine()
def pivot(tree: Array, pot: Array, order: Array, n: int, i: int, j: int, cost: float, loose: int) -> int:
    """Bring the pair of nodes (i, j) into the forest. Returns the nodes visited, or 0 if the pair is refused.

    Within one tree, flow goes round the cycle until an edge empties, and that edge leaves. Between two trees,
    flow goes from root to root until an edge empties, or until one tree is in balance and joins the other.
    Settled trees are in balance, so they join at once. A pair is refused:

    - when the cycle's own costs show that its violation was only rounding in the potentials;
    - unless the round is `loose`, when no flow would move and a fresh edge would leave. This is the
      anti-cycling rule. A round then either moves flow or keeps its first pair for the next settling, and
      both lower the objective.
    """
    row, column, lowers_cost, steps = _climb(tree, n, i, j, cost)
    violation, flow = pot[i] - pot[j] - cost, lesser(row.room, column.room)
    source, sink = tree[row.last], tree[column.last]
    from_row, clearing = _yielding(source, sink, greater(violation, 0.0))
    apart = row.last != column.last
    merging = apart and clearing <= flow
    if merging:
        flow = clearing
    else:
        # Of tied edges, the last one met going round from the top leaves. Few pivots then move no flow.
        from_row = row.room < column.room or column.room == np.inf
    moved, kept = (row, column) if from_row else (column, row)
    top = moved.last if merging else moved.weakest
    if not (apart or lowers_cost) or (flow == 0 and tree[top].fresh and not (loose or merging)):
        return 0
    size = np.int64(tree[top].size)
    returning = _push(tree, moved.first, top, -flow, 0)
    _push(tree, tree[top].parent, moved.last, -returning, -size)
    _push(tree, kept.first, kept.last, -flow, size)
    if apart:
        source.flow, sink.flow = source.flow - flow, sink.flow + flow
        tree[kept.last].size += size
        if merging:
            tree[kept.last].cost += tree[top].cost
        else:
            tree[moved.last].size -= size
    node = tree[moved.first]
    regraft(tree, pot, order, np.int64(top), moved.first, kept.first, -violation if from_row else violation)
    node.cost, node.flow, node.fresh = cost, flow, 1
    return steps + np.int64(node.size)
