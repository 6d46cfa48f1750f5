"""Turns a sparse plan into a forest with the same marginals and no higher cost.

Entries join a forest one by one. Where one closes a cycle, mass goes round it the cheaper way until an entry
is empty. With nodes numbered so that neighbours are close, and entries in that order, most cycles are short.
This is `forest.pivot` with less to do: there is no ring of nodes, and no sizes or potentials, to keep right.
"""

from typing import Any

import numpy as np

from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import lesser
from gemuot_torch.core.compiled.scalars import leader
from gemuot_torch.solvers.simplex.workspace import ARC, Array

# A node, and the edge to its parent. A root is its own parent.
KNOT = np.dtype([("parent", "u4"), ("mark", "u4"), ("cost", "f8"), ("flow", "f8")], align=True)
# Entries between two returns to Python, where Ctrl-C is seen.
ENTRIES_PER_CALL = 1 << 17


@subroutine(forceinline=True)
def _parent(knots: Array, k: int) -> Any:
    """Signed, since Numba would unite an unsigned index and a signed one as a float."""
    return np.int64(knots[k].parent)


@subroutine(forceinline=True)
def _hang(knots: Array, k: int, top: int, onto: int, cost: float, flow: float) -> None:
    """Reverse the path from k up to `top` or the root, whose own edge goes, and hang k under `onto`."""
    while True:
        knot = knots[k]
        above = _parent(knots, k)
        knot.parent, knot.cost, knot.flow, cost, flow = onto, cost, flow, knot.cost, knot.flow
        if (k == top) | (k == above):
            return
        onto, k = k, above


@subroutine(forceinline=True)
def _apex(knots: Array, i: int, j: int, mark: int) -> int:
    """Where the paths from two nodes of a tree to its root meet. They climb in turn, and leave marks."""
    knots[i].mark = knots[j].mark = mark
    while True:
        above = _parent(knots, i)
        if above != i and knots[above].mark == mark:
            return above
        knots[above].mark = mark
        i, j = j, above


@subroutine(forceinline=True)
def _alternating_cost(knots: Array, k: int, apex: int) -> float:
    total, sign = 0.0, 1.0
    while k != apex:
        total += sign * knots[k].cost
        k, sign = _parent(knots, k), -sign
    return total


@subroutine(forceinline=True)
def _bottleneck(knots: Array, k: int, apex: int, falling: bool) -> tuple[float, int]:
    """The least flow on every other edge from k up, and the node under it."""
    least, under = np.inf, k
    while k != apex:
        if falling and knots[k].flow < least:
            least, under = knots[k].flow, k
        k, falling = _parent(knots, k), not falling
    return least, under


@subroutine(forceinline=True)
def _push(knots: Array, k: int, apex: int, flow: float) -> None:
    while k != apex:
        knots[k].flow += flow
        k, flow = _parent(knots, k), -flow


@subroutine(forceinline=True)
def _cancel(knots: Array, i: int, j: int, cost: float, flow: float, mark: int) -> None:
    apex = _apex(knots, i, j, mark)
    grows = cost < _alternating_cost(knots, i, apex) + _alternating_cost(knots, j, apex)
    room, top = _bottleneck(knots, i, apex, grows)
    other_room, other_top = _bottleneck(knots, j, apex, grows)
    if other_room < room:
        i, j, room, top = j, i, other_room, other_top
    change = room if grows else -lesser(room, flow)
    _push(knots, i, apex, -change)
    _push(knots, j, apex, -change)
    if grows or room < flow:
        _hang(knots, i, top, j, cost, flow + change)


@kernel(_nrt=False)
def _insert(
    arcs: Array, flows: Array, knots: Array, sets: Array, sizes: Array, start: int, stop: int
) -> None:
    for k in range(start, stop):
        i, j, cost = np.int64(arcs[k].row), np.int64(arcs[k].column), arcs[k].cost
        small, large = leader(sets, i), leader(sets, j)
        if small == large:
            _cancel(knots, i, j, cost, flows[k], k + 1)
            continue
        if sizes[small] > sizes[large]:
            i, j, small, large = j, i, large, small
        sizes[large] += sizes[small]
        sets[small] = large
        _hang(knots, i, -1, j, cost, flows[k])


def untangle(arcs: Array, flows: Array, nodes: int) -> tuple[Array, Array]:
    """The forest's arcs and their positive flows."""
    knots, sets, sizes = np.zeros(nodes, KNOT), np.arange(nodes, dtype=np.int32), np.ones(nodes, np.int32)
    knots["parent"] = np.arange(nodes)
    for start in range(0, len(arcs), ENTRIES_PER_CALL):
        _insert(arcs, flows, knots, sets, sizes, start, min(start + ENTRIES_PER_CALL, len(arcs)))
    children = np.flatnonzero(knots["flow"] > 0)
    edges, forest = knots[children], np.empty(len(children), ARC)
    forest["row"] = np.minimum(children, edges["parent"])
    forest["column"] = np.maximum(children, edges["parent"])
    forest["cost"] = edges["cost"]
    return forest, edges["flow"].copy()
