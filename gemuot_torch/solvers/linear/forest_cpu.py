"""Connected parts of a plan's support, and the two triangular solves on a support that is a forest.

Edge e of an item joins the points `heads[e]` and `tails[e]`, numbered over sources and targets together.
"""

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel
from gemuot_torch.core.compiled.scalars import leader


@kernel()
def connect(heads: Array, tails: Array, tight: Array, acyclic: Array, component: Array) -> None:
    """Label each point with its part. In `acyclic` items, an edge that closes a cycle stops being `tight`."""
    for item in range(len(heads)):
        parent = component[item]
        for point in range(len(parent)):
            parent[point] = point
        for edge in range(heads.shape[1]):
            if tight[item, edge]:
                first, second = leader(parent, heads[item, edge]), leader(parent, tails[item, edge])
                parent[max(first, second)] = min(first, second)
                tight[item, edge] = first != second or not acyclic[item]
        for point in range(len(parent)):
            parent[point] = leader(parent, point)


@kernel()
def peel(heads: Array, tails: Array, tight: Array, root: Array, order: Array) -> None:
    """Strip leaves down to the roots. `order[item]` gets (leaf, edge, parent) rows; the rest stay −1."""
    for item in range(len(heads)):
        degree = np.zeros(root.shape[1], np.int64)
        # The sum of a point's edge numbers. At a leaf, that is its one edge.
        edges = np.zeros(root.shape[1], np.int64)
        for edge in range(heads.shape[1]):
            if tight[item, edge]:
                for end in (heads[item, edge], tails[item, edge]):
                    degree[end] += 1
                    edges[end] += edge
        count = 0
        for leaf in range(len(degree)):
            while degree[leaf] == 1 and not root[item, leaf]:
                edge = edges[leaf]
                parent = heads[item, edge] + tails[item, edge] - leaf
                order[item, count, 0], order[item, count, 1], order[item, count, 2] = leaf, edge, parent
                degree[leaf], degree[parent], edges[parent] = 0, degree[parent] - 1, edges[parent] - edge
                count, leaf = count + 1, parent


@kernel()
def fill_points(order: Array, on_edges: Array, on_points: Array) -> None:
    """Fill `on_points`, 0 at the roots, so that each edge's two ends add up to `on_edges`."""
    for item in range(len(order)):
        for step in range(order.shape[1] - 1, -1, -1):
            leaf, edge, parent = order[item, step, 0], order[item, step, 1], order[item, step, 2]
            if leaf >= 0:
                on_points[item, leaf] = on_edges[item, edge] - on_points[item, parent]


@kernel()
def fill_edges(order: Array, on_points: Array, on_edges: Array) -> None:
    """Fill `on_edges` so that each point's edges add up to `on_points`, which is used up."""
    for item in range(len(order)):
        for step in range(order.shape[1]):
            leaf, edge, parent = order[item, step, 0], order[item, step, 1], order[item, step, 2]
            if leaf >= 0:
                on_edges[item, edge] = on_points[item, leaf]
                on_points[item, parent] -= on_points[item, leaf]
