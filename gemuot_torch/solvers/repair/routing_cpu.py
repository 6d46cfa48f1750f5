"""Moves mass along a list of pairs until a plan has given marginals: a maximum flow, in waves.

Rows are the nodes `0 .. n-1` and columns the rest. A node's *excess* is what a row has still to send, or what
a column has received too much. Excess passes from a row to a column by adding to their entry, and back by
taking from it. A wave moves all excess to the nearest nodes that lack some. With `sign` = −1 it is the mirror
image, and moves the lack to the nearest excess. In turn, the two about halve the nodes that are off.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel, subroutine

# After this many turns of both signs, each runs to its end, since the two could undo each other's work. That
# is done a few times over, as the rounding of a large flow can set a light node off again.
TURNS, LAST_TURNS = 24, 6
# Shares of a node's allowance. It is off beyond the first. It takes others' leftovers if it is under the
# second, and keeps up to twice that.
OFF, SPARE = 0.5, 0.125
# A sink or an entry that holds under this share of the excess is left for later, or rounding would empty it.
SLIGHT = 1e-10
UNSEEN, SINK = -2, -1


class Graph(NamedTuple):
    """One item's pairs, and scratch space for its nodes."""

    heads: Array  # Each entry's row ...
    tails: Array  # ... and column, as nodes.
    mass: Array
    wanted: Array  # The marginals.
    allowance: Array
    starts: Array  # Node k's entries are `entries[starts[k]:starts[k + 1]]`.
    entries: Array
    excess: Array
    via: Array  # The entry by which a search reached each node, or UNSEEN or SINK.
    queue: Array
    n: int


@subroutine()
def index_entries(graph: Any, allowed: Array) -> None:
    """List each node's allowed entries, in a `Graph` or in a `bounds_cpu.Network`."""
    starts, nodes = graph.starts, len(graph.excess)
    for node in range(nodes + 1):
        starts[node] = 0
    for k in range(len(allowed)):
        starts[graph.heads[k]] += allowed[k]
        starts[graph.tails[k]] += allowed[k]
    for node in range(nodes):
        starts[node + 1] += starts[node]
    for k in range(len(allowed) - 1, -1, -1):
        if allowed[k]:
            for node in (graph.heads[k], graph.tails[k]):
                starts[node] -= 1
                graph.entries[starts[node]] = k


@subroutine()
def _measure(graph: Graph, sign: int) -> float:
    """Find each excess afresh, times the sign. Returns the total over the nodes that have too much."""
    total = 0.0
    for node in range(len(graph.excess)):
        missing = graph.wanted[node]
        for place in range(graph.starts[node], graph.starts[node + 1]):
            missing -= graph.mass[graph.entries[place]]
        graph.excess[node] = excess = sign * (missing if node < graph.n else -missing)
        total += excess if excess > OFF * graph.allowance[node] else 0.0
    return total


@subroutine()
def _search(graph: Graph, sign: int, level: float, least: float) -> int:
    """Queue the nodes that can pass excess to a sink, nearest first. A sink's is under `level` allowances."""
    count = 0
    for node in range(len(graph.excess)):
        graph.via[node] = SINK if level * graph.allowance[node] - graph.excess[node] > least else UNSEEN
        if graph.via[node] == SINK:
            graph.queue[count] = node
            count += 1
    done = 0
    while done < count:
        node = graph.queue[done]
        done += 1
        adds = (node >= graph.n) == (sign > 0)
        for place in range(graph.starts[node], graph.starts[node + 1]):
            k = graph.entries[place]
            other = graph.heads[k] + graph.tails[k] - node
            if graph.via[other] == UNSEEN and (adds or graph.mass[k] > least):
                graph.via[other], graph.queue[count] = k, other
                count += 1
    return count


@subroutine()
def _wave(graph: Graph, sign: int, level: float) -> bool:
    """Pass excess toward the sinks, from the farthest node on. Returns whether any moved."""
    total, moved = _measure(graph, sign), False
    for place in range(_search(graph, sign, level, SLIGHT * total) - 1 if total > 0 else -1, -1, -1):
        node = graph.queue[place]
        k, allowance = graph.via[node], graph.allowance[node]
        if k != SINK and graph.excess[node] > OFF * allowance:
            amount = graph.excess[node] - 2 * max(level, 0.0) * allowance
            if (node < graph.n) == (sign > 0):
                graph.mass[k] += amount
            else:
                amount = min(amount, graph.mass[k])
                graph.mass[k] -= amount
            graph.excess[graph.heads[k] + graph.tails[k] - node] += amount
            moved = True
    return moved


@subroutine()
def _mark_cut(graph: Graph, sign: int, cut: Array) -> None:
    """Mark the rows and columns between which a new pair would let the excess that is stuck move on."""
    least = SLIGHT * _measure(graph, sign)
    for node in range(len(cut)):  # Searching from the stuck nodes, with the other sign, finds their reach.
        graph.excess[node] = -np.inf if graph.excess[node] > OFF * graph.allowance[node] else np.inf
    _search(graph, -sign, 0.0, least)
    for node in range(len(cut)):
        cut[node] = (graph.via[node] != UNSEEN) == ((node < graph.n) == (sign > 0))


@subroutine()
def _route_item(graph: Graph, waves: int, cut: Array) -> None:
    for _ in range(TURNS):
        if not (_wave(graph, np.int64(1), -OFF) | _wave(graph, np.int64(-1), -OFF)):
            break
    spare = 0.0
    for allowance in graph.allowance:
        spare += allowance
    for turn in range(LAST_TURNS):
        sign = 1 - 2 * (turn % 2)
        for level in (-OFF, SPARE):
            # What no node lacks is shared out only if it is rounding.
            left = waves if level < 0 or _measure(graph, sign) <= spare else 0
            while left > 0 and _wave(graph, sign, level):
                left -= 1
        if _measure(graph, sign) > 0:
            _mark_cut(graph, sign, cut)
            return


@kernel()
def route(
    heads: Array, tails: Array, mass: Array, allowed: Array, wanted: Array, allowance: Array, cut: Array,
    n: int, waves: int,
) -> None:  # fmt: skip
    """Change `mass` in place, which only `allowed` entries have. Mark the `cut` where it is stuck."""
    nodes = wanted.shape[1]
    starts, entries = np.empty(nodes + 1, np.int64), np.empty(2 * heads.shape[1], np.int64)
    excess, via, queue = np.empty(nodes), np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    for k in range(len(wanted)):
        graph = Graph(
            heads[k], tails[k], mass[k], wanted[k], allowance[k], starts, entries, excess, via, queue, n
        )
        index_entries(graph, allowed[k])
        _route_item(graph, waves, cut[k])
