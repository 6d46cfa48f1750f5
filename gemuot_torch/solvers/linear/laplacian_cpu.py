"""Solves (Laplacian + diagonal) systems on a sparse graph: conjugate gradients under a sampled factorisation.

Eliminating a node joins its neighbours by a clique. The factorisation puts a random tree with the same
expectation in the clique's place (Kyng and Sachdeva, 2016), so that the graph never fills in. It is exact on
a forest, which a sparse plan's support nearly is. On a graph with many more edges than that, the diagonal
alone is tried first.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.jit import REORDER, kernel, subroutine
from gemuot_torch.core.compiled.threads import parallel
from gemuot_torch.core.pairs import Pairs

# The factorisation is good enough for about 20 iterations; this bounds them where rounding gets in the way.
MAX_ITERATIONS = 100
# From this many edges a node, the diagonal preconditions the first iterations. After the first few, it is
# given up if at their pace it would need more than this many, which a factorisation and its own iterations
# cost.
WELL_LINKED, TRIAL, WORTH = 2, 8, 70
# A factor seldom has more entries than this for each edge.
FILL = 6
# One solve costs about this many simple operations for each pair.
WORK_PER_PAIR = 200
# Indices are unsigned, which spares each access Numba's test for a negative one.
ONE, NONE = np.uintp(1), np.uintp(np.iinfo(np.uintp).max)


class Graph(NamedTuple):
    """Edge e has the halves 2e and 2e + 1, each in the linked list of the node that it leaves."""

    first: Any  # (nodes,): the start of each list, or NONE
    following: Any  # (2 · edges,)
    target: Any  # (2 · edges,)
    weight: Any  # (edges,): 0 once the edge is gone
    degree: Any  # (nodes,)


class Factor(NamedTuple):
    """L D Lᵀ. Entry by entry, in order, node `links[2k]` passes `share[k]` of itself to `links[2k + 1]`."""

    pivot: Any
    links: Any
    share: Any


@subroutine(forceinline=True)
def _attach(graph: Graph, half: int, node: int) -> None:
    graph.following[half] = graph.first[node]
    graph.first[node] = half
    graph.target[half ^ ONE] = node
    graph.degree[node] += 1


@subroutine(forceinline=True)
def _neighbours(graph: Graph, node: int, halves: Any, seen: Any) -> int:
    """List the node's edges in `halves`, parallel ones merged, and count them. `seen` is left at NONE."""
    count, half = 0, graph.first[node]
    while half != NONE:
        halves[count] = half
        count += graph.weight[half >> ONE] > 0
        half = graph.following[half]
    if count < 2:
        return count
    kept = 0
    for k in range(count):
        half = halves[k]
        other = graph.target[half]
        if seen[other] == NONE:
            seen[other] = halves[kept] = half
            kept += 1
        else:
            graph.weight[seen[other] >> ONE] += graph.weight[half >> ONE]
            graph.weight[half >> ONE] = 0
            graph.degree[other] -= 1
    for k in range(kept):
        seen[graph.target[halves[k]]] = NONE
    return kept


@subroutine(forceinline=True)
def _sort_by_weight(graph: Graph, halves: Any, count: int) -> None:
    """Shell's sort, lightest first: hanging light edges on heavy ones keeps the sample's variance low."""
    stride = count
    while stride > 1:
        stride = max(stride // 3, 1)
        for k in range(stride, count):
            half, place = halves[k], k
            while place >= stride and graph.weight[halves[place - stride] >> ONE] > graph.weight[half >> ONE]:
                halves[place] = halves[place - stride]
                place -= stride
            halves[place] = half


@subroutine(forceinline=True)
def _join(graph: Graph, halves: Any, tails: Any, count: int, pivot: float, draw: float) -> float:
    """Move each edge from the eliminated node to a later neighbour, drawn by the weights' sums `tails`."""
    for k in range(count - 1):
        draw += 0.6180339887498949  # Evenly spread, and the same on every run.
        draw -= np.floor(draw)
        low, high = k + 1, count - 1
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if tails[middle] > draw * tails[k] else (low, middle)
        graph.weight[halves[k] >> ONE] *= tails[k] / pivot
        _attach(graph, halves[k], graph.target[halves[low]])
    if count:
        graph.weight[halves[count - 1] >> ONE] = 0
        graph.degree[graph.target[halves[count - 1]]] -= 1
    return draw


@subroutine()
def _eliminate(graph: Graph, ends: Any, factor: Factor, scratch: Any, halves: Any, tails: Any) -> int:
    """Fill the factor, whose pivots come as the diagonal. Returns its entries, or −1 if it lacks the room.

    The nodes go in passes, under a limit on their degree that rises when few qualify.
    """
    pivot, links, share = factor
    order, seen = scratch[0], scratch[1]
    for node in range(len(pivot)):
        order[node], seen[node], graph.first[node], graph.degree[node] = node, NONE, NONE, 0
    for half in range(len(ends)):
        _attach(graph, np.uintp(half), np.uintp(ends[half]))
    left, limit, entries, draw = len(pivot), 2, 0, 0.0
    while left:
        before, left = left, 0
        for place in range(before):
            node = order[place]
            if graph.degree[node] > limit:
                order[left], left = node, left + 1
                continue
            count = _neighbours(graph, node, halves, seen)
            if count > 2:
                _sort_by_weight(graph, halves, count)
            if entries + count > len(share):
                return -1
            total = 0.0
            for k in range(count - 1, -1, -1):
                tails[k] = total
                total += graph.weight[halves[k] >> ONE]
            own = pivot[node]
            pivot[node] += total
            for k in range(count):
                other, part = graph.target[halves[k]], graph.weight[halves[k] >> ONE] / (own + total)
                links[2 * entries], links[2 * entries + 1], share[entries] = node, other, part
                pivot[other], entries = pivot[other] + own * part, entries + 1
            draw = _join(graph, halves, tails, count, own + total, draw)
        if 4 * (before - left) < before:
            limit += limit // 2
    return entries


@kernel()
def _factorise(ends: Any, weight: Any, diagonal: Any) -> Factor:
    nodes, room = len(diagonal), FILL * len(weight) + 1
    on_nodes, on_halves = np.empty((3, nodes), np.uintp), np.empty((3, len(ends)), np.uintp)
    while True:
        graph = Graph(on_nodes[2], on_halves[0], on_halves[1], weight.copy(), np.empty(nodes, np.int64))
        pivot, links, share = diagonal.copy(), np.empty(2 * room, np.uint32), np.empty(room)
        entries = _eliminate(
            graph, ends, Factor(pivot, links, share), on_nodes, on_halves[2], np.empty(nodes)
        )
        if entries >= 0:
            return Factor(pivot, links[: 2 * entries], share[:entries])
        room *= 2


@kernel()
def _diagonal_factor(ends: Any, weight: Any, diagonal: Any) -> Factor:
    """The factor that ignores how the nodes are linked."""
    pivot = diagonal.copy()
    for half in range(len(ends)):
        pivot[np.uintp(ends[half])] += weight[half >> 1]
    return Factor(pivot, np.empty(0, np.uint32), np.empty(0))


@subroutine(fastmath=REORDER)
def _precondition(factor: Factor, residual: Any, out: Any) -> float:
    """Put (L D Lᵀ)⁻¹ residual in `out`, and return its product with the residual."""
    pivot, links, share = factor
    for node in range(len(out)):
        out[node] = residual[node]
    for k in range(len(share)):
        out[links[2 * k + 1]] += share[k] * out[links[2 * k]]
    product = 0.0
    for node in range(len(out)):
        value = out[node] / pivot[node]
        out[node], product = value, product + value * out[node]
    for k in range(len(share) - 1, -1, -1):
        out[links[np.uintp(2 * k)]] += share[np.uintp(k)] * out[links[np.uintp(2 * k + 1)]]
    return product


@subroutine(fastmath=REORDER, forceinline=True)
def _conduct(ends: Any, weight: Any, x: Any, out: Any, edge: int) -> float:
    tail, head = np.uintp(ends[edge + edge]), np.uintp(ends[edge + edge + ONE])
    drop = x[tail] - x[head]
    flow = weight[edge] * drop
    out[tail] += flow
    out[head] -= flow
    return flow * drop


@subroutine(fastmath=REORDER)
def _multiply(ends: Any, weight: Any, diagonal: Any, x: Any, out: Any) -> float:
    """Put A x in `out`, and return xᵀA x."""
    energy = 0.0
    for node in range(len(x)):
        out[node] = diagonal[node] * x[node]
        energy += out[node] * x[node]
    # Neighbouring edges often share an end, whose sum would then wait for itself. So take two far apart.
    half = (len(weight) + 1) // 2
    for edge in range(half):
        energy += _conduct(ends, weight, x, out, np.uintp(edge))
        if edge + half < len(weight):
            energy += _conduct(ends, weight, x, out, np.uintp(edge + half))
    return energy


@kernel()
def _conjugate_gradients(
    ends: Any, weight: Any, diagonal: Any, factor: Factor, residual: Any, x: Any, rtol: float
) -> float:
    """Improve x and its `residual` in place. Returns the share of the residual that is left."""
    search, work = np.empty_like(x), np.empty_like(x)
    size = first = _precondition(factor, residual, search)
    for count in range(MAX_ITERATIONS):
        slow = len(factor.share) == 0 and size > first * rtol ** (2 * (count - TRIAL) / WORTH)
        if slow or not size > rtol * rtol * first:
            break
        step = size / _multiply(ends, weight, diagonal, search, work)
        for node in range(len(x)):
            x[node] += step * search[node]
            residual[node] -= step * work[node]
        previous, size = size, _precondition(factor, residual, work)
        for node in range(len(x)):
            search[node] = work[node] + size / previous * search[node]
    return math.sqrt(size / first) if first > 0 else 0.0


@kernel()
def solve_item(ends: Any, weight: Any, diagonal: Any, rhs: Any, x: Any, rtol: float) -> float:
    """Solve one system into x, which comes zeroed. Returns the relative residual that is left.

    Edge e joins `ends[2e]` and `ends[2e + 1]`. Every connected part needs a positive diagonal somewhere.
    """
    residual, left = rhs.copy(), 1.0
    if len(weight) >= WELL_LINKED * len(x):
        factor = _diagonal_factor(ends, weight, diagonal)
        left = _conjugate_gradients(ends, weight, diagonal, factor, residual, x, rtol)
    if left > rtol:
        factor = _factorise(ends, weight, diagonal)
        left *= _conjugate_gradients(ends, weight, diagonal, factor, residual, x, rtol / left)
    return left


@kernel()
def _solve_items(
    rows: Any, cols: Any, weights: Any, diagonal: Any, rhs: Any, x: Any, rtol: float, start: int, stop: int
) -> None:
    ends, weight = np.empty(2 * rows.shape[1], np.int64), np.empty(rows.shape[1])
    for item in range(start, stop):
        edges = 0
        for k in range(rows.shape[1]):
            ends[2 * edges], ends[2 * edges + 1] = rows[item, k], cols[item, k]
            weight[edges] = weights[item, k]
            edges += weights[item, k] > 0
        solve_item(ends[: 2 * edges], weight[:edges], diagonal[item], rhs[item], x[item], rtol)


def solve(edges: Pairs, diagonal: Tensor, rhs: Tensor, n: int, rtol: float) -> Tensor:
    """The twin of `laplacian.conjugate_gradients`, for the system with the columns' signs flipped."""
    x = rhs.new_zeros(rhs.shape)
    tensors = (edges.rows, edges.cols + n, edges.values, diagonal, rhs, x)
    parallel(_solve_items, len(x), WORK_PER_PAIR * edges.rows.numel(), *map(host, tensors), rtol)
    return x
