"""Connected parts of a plan's support, and the order in which its trees can be stripped.

Edge e of an item joins the points `heads[e]` and `tails[e]`, numbered over sources and targets together.
"""

from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel, subroutine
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


@subroutine()
def peel(heads: Array, tails: Array, tight: Array, degree: Array, edge_of: Array, order: Array) -> int:
    """Strip one item's leaves until none is left, list them in `order`, and count them.

    `degree` comes in as 0, or as 2 at a point that must stay, and is left at 0 where a point was stripped or
    has no edge. `edge_of` gets each stripped point's last edge.
    """
    for point in range(len(degree)):
        edge_of[point] = 0
    for edge in range(len(heads)):
        if tight[edge]:
            for end in (heads[edge], tails[edge]):
                degree[end] += 1
                edge_of[end] += edge  # At a leaf, this sum is its one edge.
    count = 0
    for leaf in range(len(degree)):
        while degree[leaf] == 1:
            edge = edge_of[leaf]
            parent = heads[edge] + tails[edge] - leaf
            degree[leaf], degree[parent], edge_of[parent] = 0, degree[parent] - 1, edge_of[parent] - edge
            order[count] = leaf
            count, leaf = count + 1, parent
    return count
