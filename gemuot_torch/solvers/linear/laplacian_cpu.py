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
# From this many edges a node, the diagonal preconditions the first iterations: a factorisation costs as much
# as about thirty of them. It is given up once they gain less than this factor each, after the first few.
WELL_LINKED, LEAST_GAIN, TRIAL = 2, 0.82, 6
# One solve costs about this many simple operations for each pair.
WORK_PER_PAIR = 200


class Graph(NamedTuple):
    """Edge e has the halves 2e and 2e + 1, each in the linked list of the node that it leaves."""

    first: Any  # (nodes,): the start of each list, or −1
    following: Any  # (2 · edges,)
    target: Any  # (2 · edges,)
    weight: Any  # (edges,): 0 once the edge is gone
    degree: Any  # (nodes,)


class Factor(NamedTuple):
    """L D Lᵀ. Node k of `order` passes `share` of itself to each `partner` in starts[k]:starts[k + 1]."""

    order: Any
    pivot: Any
    starts: Any
    partner: Any
    share: Any


@kernel(inline="always")
def _attach(graph: Graph, half: int, node: int) -> None:
    graph.following[half] = graph.first[node]
    graph.first[node] = half
    graph.target[half ^ 1] = node
    graph.degree[node] += 1


@kernel()
def _graph(ends: Any, weight: Any, nodes: int) -> Graph:
    first, degree = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    for node in range(nodes):
        first[node], degree[node] = -1, 0
    graph = Graph(first, np.empty_like(ends), np.empty_like(ends), weight.copy(), degree)
    for half in range(len(ends)):
        _attach(graph, half, ends[half])
    return graph


@kernel(inline="always")
def _neighbours(graph: Graph, node: int, halves: Any, seen: Any) -> int:
    """List the node's edges in `halves`, parallel ones merged, and count them. `seen` is left at −1."""
    count, half = 0, graph.first[node]
    while half >= 0:
        other = graph.target[half]
        if graph.weight[half >> 1] > 0:
            if seen[other] < 0:
                seen[other] = halves[count] = half
                count += 1
            else:
                graph.weight[seen[other] >> 1] += graph.weight[half >> 1]
                graph.weight[half >> 1] = 0
                graph.degree[other] -= 1
        half = graph.following[half]
    for k in range(count):
        seen[graph.target[halves[k]]] = -1
    return count


@kernel(inline="always")
def _sort_by_weight(graph: Graph, halves: Any, count: int) -> None:
    """Shell's sort, lightest first: hanging light edges on heavy ones keeps the sample's variance low."""
    stride = count
    while stride > 1:
        stride = max(stride // 3, 1)
        for k in range(stride, count):
            half, place = halves[k], k
            while place >= stride and graph.weight[halves[place - stride] >> 1] > graph.weight[half >> 1]:
                halves[place] = halves[place - stride]
                place -= stride
            halves[place] = half


@kernel(inline="always")
def _join(graph: Graph, halves: Any, tails: Any, count: int, pivot: float, draw: float) -> float:
    """Move each edge from the eliminated node to a later neighbour, drawn by the weights' sums `tails`."""
    for k in range(count - 1):
        draw = (draw + 0.6180339887498949) % 1.0  # Evenly spread, and the same on every run.
        low, high = k + 1, count - 1
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if tails[middle] > draw * tails[k] else (low, middle)
        graph.weight[halves[k] >> 1] *= tails[k] / pivot
        _attach(graph, halves[k], graph.target[halves[low]])
    if count:
        graph.weight[halves[count - 1] >> 1] = 0
        graph.degree[graph.target[halves[count - 1]]] -= 1
    return draw


@kernel()
def _doubled(array: Any) -> Any:
    larger = np.empty(2 * len(array), array.dtype)
    for k in range(len(array)):
        larger[k] = array[k]
    return larger


@kernel()
def _factorise(graph: Graph, diagonal: Any) -> Factor:
    """Eliminate the nodes in passes, under a limit on their degree that rises when few qualify."""
    nodes = len(diagonal)
    order, halves, seen = np.empty(nodes, np.int64), np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    starts, pivot, tails = np.empty(nodes + 1, np.int64), diagonal.copy(), np.empty(nodes)
    partner, share = np.empty(nodes + len(graph.target), np.int64), np.empty(nodes + len(graph.target))
    for node in range(nodes):
        order[node], seen[node] = node, -1
    starts[0], done, limit, draw = 0, 0, 2, 0.0
    while done < nodes:
        before = done
        for place in range(before, nodes):
            node = order[place]
            if graph.degree[node] > limit:
                continue
            count, start = _neighbours(graph, node, halves, seen), starts[done]
            _sort_by_weight(graph, halves, count)
            if start + count > len(share):
                partner, share = _doubled(partner), _doubled(share)
            total = 0.0
            for k in range(count - 1, -1, -1):
                tails[k] = total
                total += graph.weight[halves[k] >> 1]
            own = pivot[node]
            pivot[node] += total
            for k in range(count):
                partner[start + k] = graph.target[halves[k]]
                share[start + k] = graph.weight[halves[k] >> 1] / pivot[node]
                pivot[partner[start + k]] += own * share[start + k]
            draw = _join(graph, halves, tails, count, pivot[node], draw)
            order[place], order[done], starts[done + 1] = order[done], node, start + count
            done += 1
        if 4 * (done - before) < nodes - before:
            limit += limit // 2
    return Factor(order, pivot, starts, partner, share)


@kernel()
def _diagonal_factor(ends: Any, weight: Any, diagonal: Any) -> Factor:
    """The factor that ignores how the nodes are linked."""
    pivot, nothing = diagonal.copy(), np.empty(0, np.int64)
    for half in range(len(ends)):
        pivot[np.uintp(ends[half])] += weight[half >> 1]
    return Factor(nothing, pivot, nothing, nothing, np.empty(0))


@subroutine(fastmath=REORDER)
def _precondition(factor: Factor, residual: Any, out: Any) -> float:
    """Put (L D Lᵀ)⁻¹ residual in `out`, and return its product with the residual."""
    order, pivot, starts, partner, share = factor
    product = 0.0
    if len(order) == 0:
        for node in range(len(out)):
            out[node] = residual[node] / pivot[node]
            product += out[node] * residual[node]
        return product
    for node in range(len(out)):
        out[node] = residual[node]
    for k in range(len(out)):
        value = out[np.uintp(order[k])]
        for entry in range(np.uintp(starts[k]), np.uintp(starts[k + 1])):
            out[np.uintp(partner[entry])] += share[entry] * value
    for k in range(len(out) - 1, -1, -1):
        node = np.uintp(order[k])
        value = out[node] / pivot[node]
        product += value * out[node]
        for entry in range(np.uintp(starts[k]), np.uintp(starts[k + 1])):
            value += share[entry] * out[np.uintp(partner[entry])]
        out[node] = value
    return product


@subroutine(fastmath=REORDER)
def _multiply(ends: Any, weight: Any, diagonal: Any, x: Any, out: Any) -> float:
    """Put A x in `out`, and return xᵀA x. A run of edges with the same first end is summed in a register."""
    energy = run = 0.0
    for node in range(len(x)):
        out[node] = diagonal[node] * x[node]
        energy += out[node] * x[node]
    last = np.uintp(0)
    for edge in range(len(weight)):
        tail, head = np.uintp(ends[2 * edge]), np.uintp(ends[2 * edge + 1])
        if tail != last:
            out[last] += run
            last, run = tail, 0.0
        drop = x[tail] - x[head]
        flow = weight[edge] * drop
        out[head] -= flow
        run, energy = run + flow, energy + flow * drop
    out[last] += run
    return energy


@kernel()
def _conjugate_gradients(
    ends: Any, weight: Any, diagonal: Any, factor: Factor, residual: Any, x: Any, rtol: float
) -> float:
    """Improve x and its `residual` in place. Returns the share of the residual that is left."""
    search, work = np.empty_like(x), np.empty_like(x)
    size = first = _precondition(factor, residual, search)
    for count in range(MAX_ITERATIONS):
        slow = len(factor.order) == 0 and size > first * LEAST_GAIN ** (2.0 * (count - TRIAL))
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
        factor = _factorise(_graph(ends, weight, len(x)), diagonal)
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
