"""Connected parts of a plan's support, and the order in which its trees can be stripped.

Edge e of an item joins the points `heads[e]` and `tails[e]`, numbered over sources and targets together.
"""

from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.scalars import leader


@subroutine()
def connect(heads: Array, tails: Array, first_tail: int, tight: Array, acyclic: bool, part: Array) -> None:
    """Label each point of one item with the least point of its part. `tails` count from `first_tail`.

    If `acyclic`, an edge that closes a cycle stops being `tight`.
    """
    for point in range(len(part)):
        part[point] = point
    for edge in range(len(heads)):
        if tight[edge]:
            first, second = part[heads[edge]], part[tails[edge] + first_tail]
            if first != second:
                first, second = leader(part, first), leader(part, second)
                least = min(first, second)
                part[max(first, second)] = part[heads[edge]] = part[tails[edge] + first_tail] = least
            tight[edge] = first != second or not acyclic
    for point in range(len(part)):
        part[point] = part[part[point]]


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
