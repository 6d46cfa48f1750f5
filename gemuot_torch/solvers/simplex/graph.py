"""One item of a sparse cost as the simplex's arcs, between its live points.

The points are numbered breadth first, so that partners are close in memory, in whatever order they came.
"""

import math
from typing import NamedTuple

import numpy as np

from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.solvers.simplex.workspace import ARC, Array

UNSEEN = -1
# A lack of this share of some points' mass is far more than the rounding of float32 weights explains.
SHORTFALL = 1e-3


class Graph(NamedTuple):
    """Nodes are numbered as in `workspace`. Row i has the arcs from `starts[i]` to `starts[i + 1]`."""

    arcs: Array
    starts: Array
    points: Array  # Each node's place in a vector over all points, ...
    nodes: Array  # ... and each live point's node.
    width: float  # How many nodes are as far from the search's start as a typical one.

    @property
    def n(self) -> int:
        return len(self.starts) - 1

    def starves(self, weights: Array, uv: Array) -> bool:
        """Whether the columns above some potential outweigh all their partners, which no plan can mend."""
        n = self.n
        tops = np.maximum.reduceat(uv[self.arcs["column"]], self.starts[:-1])
        order = np.argsort(-np.concatenate([tops, uv[n:]]), kind="stable")  # Of equals, rows come first.
        supply, demand = (np.cumsum(weights[order] * side) for side in (order < n, order >= n))
        return bool(np.isfinite(uv).all() and (demand > (1 + SHORTFALL) * supply).any())


@kernel(_nrt=False)
def _select(rows: Array, cols: Array, values: Array, live: Array, n: int, arcs: Array) -> int:
    count = 0
    for k in range(len(values)):
        arc = arcs[np.uintp(count)]
        arc.row, arc.column, arc.cost = rows[k], n + cols[k], values[k]
        count += (arc.cost < math.inf) & live[arc.row] & live[arc.column]
    return count


@subroutine()
def _list_partners(arcs: Array, ends: Array, partners: Array) -> None:
    """Point p gets those from `ends[p]` to `ends[p + 1]`: for a row, the places of its arcs too."""
    for arc in arcs:
        ends[arc.row] += 1
        ends[arc.column] += 1
    for point in range(1, len(ends)):
        ends[point] += ends[point - 1]
    for k in range(len(arcs) - 1, -1, -1):
        arc = arcs[np.uintp(k)]
        ends[arc.column] -= 1
        partners[k], partners[np.uintp(ends[arc.column])] = arc.column, arc.row
        ends[arc.row] -= 1


@subroutine()
def _search(ends: Array, partners: Array, nodes: Array, queue: Array) -> tuple[int, float]:
    """Queue the points that have partners; `queue` has a spare place. Returns their number and the width."""
    count = done = waiting = 0
    for seed in range(len(nodes)):
        if nodes[seed] == UNSEEN and ends[seed] < ends[seed + 1]:
            nodes[seed], queue[count] = 0, seed
            count += 1
        while done < count:
            point = queue[done]
            waiting, done = waiting + count - done, done + 1
            for k in range(np.uintp(ends[point]), np.uintp(ends[point + 1])):
                queue[np.uintp(count)] = partner = partners[k]
                count += nodes[partner] == UNSEEN
                nodes[partner] = 0
    return count, waiting / count


@kernel(_nrt=False)
def _renumber(
    given: Array,
    n: int,
    ends: Array,
    partners: Array,
    arcs: Array,
    starts: Array,
    points: Array,
    nodes: Array,
) -> tuple[int, int, float]:
    """Fill the last four arrays, which are those of a `Graph`. Returns its rows, nodes and width."""
    _list_partners(given, ends, partners)
    (count, width), queue = _search(ends, partners, nodes, starts), starts
    rows = 0
    for point in queue[:count]:
        rows += point < n
    row, column = 0, rows
    for point in queue[:count]:
        nodes[point] = node = row if point < n else column
        points[node], row, column = point, row + (point < n), column + (point >= n)
    starts[0] = filled = 0
    for row in range(rows):
        for k in range(np.uintp(ends[points[row]]), np.uintp(ends[points[row] + 1])):
            arc = arcs[np.uintp(filled)]
            arc.row, arc.column, arc.cost = row, nodes[given[k].column], given[k].cost
            filled += 1
        starts[row + 1] = filled
    return rows, count, width


def as_graph(rows: Array, cols: Array, values: Array, live: Array, n: int) -> Graph:
    """From a row-major list of costs. Each live point must have an allowed live partner."""
    given, size = np.empty(len(values), ARC), len(live)
    given = given[: _select(rows, cols, values, live, n, given)]
    scratch = np.zeros(size + 1, np.int64), np.empty(2 * len(given), np.uint32)
    arcs, starts, points = np.empty_like(given), np.empty(size + 1, np.int64), np.empty(size, np.int64)
    nodes = np.full(size, UNSEEN)
    n, count, width = _renumber(given, n, *scratch, arcs, starts, points, nodes)
    return Graph(arcs, starts[: n + 1], points[:count], nodes, width)
