"""The pivot, which brings a pair into the forest."""

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.scalars import lesser
from gemuot_torch.solvers.simplex.workspace import EPS, Array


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

    # Each node on the way up to `top` follows its former child, with what is left of its own subtree.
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


@subroutine()
def pivot(tree: Array, pot: Array, order: Array, n: int, i: int, j: int, cost: float) -> int:
    """Bring the pair of nodes (i, j) into the forest, leaving the marginals as they are.

    Between two trees it enters with no flow. Within one tree, flow goes round the cycle until an edge
    empties, and that edge leaves. Returns the number of nodes visited, or 0 if the pair is refused:

    - when the cycle's own costs show that its violation was only rounding in the potentials;
    - when no flow would move and a fresh edge would leave. This is the anti-cycling rule. A round then
      either moves flow or keeps its first pair for the next settling, and both lower the objective.
    """
    x, y = np.uint32(i), np.uint32(j)
    out_x, out_y, room_x, room_y = x, y, np.inf, np.inf
    change, magnitude, steps = cost, abs(cost), 1
    while x != y:
        if tree[x].size < tree[y].size:
            node = tree[x]
            if node.parent == x:
                break
            if x < n and node.flow < room_x:
                out_x, room_x = x, node.flow
            change += -node.cost if x < n else node.cost
            x = node.parent
        else:
            node = tree[y]
            if node.parent == y:
                break
            if y >= n and node.flow <= room_y:
                out_y, room_y = y, node.flow
            change += -node.cost if y >= n else node.cost
            y = node.parent
        magnitude += abs(node.cost)
        steps += 1

    if x != y:
        row_side, flow = tree[x].size < tree[y].size, 0.0
        top = x if row_side else y
    elif change < -EPS * magnitude:
        # A tie goes to the last edge met on the way round from the apex, which keeps stalling short.
        row_side, flow = room_x < room_y or x == j, lesser(room_x, room_y)
        top = out_x if row_side else out_y
        if flow == 0 and tree[top].fresh:
            return 0
    else:
        return 0
    violation = pot[i] - pot[j] - cost
    end, onto, shift = (i, j, -violation) if row_side else (j, i, violation)
    count = np.int64(tree[top].size)
    if x == y:
        _push(tree, tree[top].parent, x, -_push(tree, end, top, -flow, 0), -count)
        _push(tree, onto, x, -flow, count)
    else:
        k = np.uint32(onto)
        while tree[k].parent != k:
            tree[k].size += count
            k = tree[k].parent
        tree[k].size += count
    regraft(tree, pot, order, np.int64(top), end, onto, shift)
    node = tree[end]
    node.cost, node.flow, node.fresh = cost, flow, 1
    return int(steps + count)
