"""Finding violated pairs and pivoting on them: among the candidates, and in the rows of a stored cost."""

import numpy as np

from gemuot_torch.kernels.jit import subroutine
from gemuot_torch.solvers.simplex.forest import pivot
from gemuot_torch.solvers.simplex.layout import Array, Record

# A search carries its index in the low bits of the value, so that it is one vectorised maximum.
INDEX_RANGE = 1 << 16
# The fewest candidates that compete for one pivot.
LEAST_BLOCK = 8
# The most work of pivots in one round, a fraction of a second, since a solve can pause only between rounds.
LONGEST_ROUND = 50_000_000
# Looking for a repeated forest takes a pass over the nodes, and most solves end in fewer rounds than this.
FIRST_LANDMARK = 16
HASH_FACTOR = 0x2545F4914F6CDD1D


@subroutine(forceinline=True)
def _keyed(violation: float, index: int) -> int:
    return (np.float64(violation).view(np.int64) & -INDEX_RANGE) | index


@subroutine(forceinline=True)
def _worst_in_row(costs: Array, pot: Array, level: float) -> int:
    """The most violated column, or any if none is violated."""
    best = 0
    for j in range(len(costs)):
        best = max(best, _keyed(level - pot[j] - costs[j], j))
    return best % INDEX_RANGE


@subroutine(forceinline=True)
def _worst_arc(block: Array, pot: Array) -> int:
    best = 0
    for k in range(len(block)):
        arc = block[k]
        best = max(best, _keyed(pot[arc.row] - pot[arc.column] - arc.cost, k))
    return best % INDEX_RANGE


@subroutine(forceinline=True)
def _remember(state: Record, arcs: Array, i: int, j: int, cost: float) -> None:
    """Make a pair a candidate. In a full list it replaces another."""
    if state.arcs < len(arcs):
        arc = arcs[state.arcs]
        state.arcs += 1
    else:
        arc = arcs[state.next_spare % len(arcs)]
        state.next_spare += 1
    arc.row, arc.column, arc.cost = i, j, cost


@subroutine()
def price(
    state: Record, tree: Array, pot: Array, order: Array, arcs: Array, cost: Array, by_rows: bool, limit: int
) -> int:
    """One lap over the rows of `cost`, or over the candidates, with a pivot on the worst pair of each part.

    Stops early at `limit` iterations. Returns the number of pivots.
    """
    n, m = state.n, len(tree) - state.n
    # With few rows, one pivot a row would be too few: cut them into stretches.
    parts = max(m // (4 * n), (m - 1) // INDEX_RANGE + 1)
    width = (m - 1) // parts + 1
    left = n * parts if by_rows else state.arcs
    pivots, spent = 0, 0
    while left > 0 and state.iterations < limit and spent < LONGEST_ROUND:
        if by_rows:
            i, first = state.next_row // parts, state.next_row % parts * width
            state.next_row = (state.next_row + 1) % (n * parts)
            left -= 1
            if tree[i].weight == 0 or first >= m:
                continue
            j = first + _worst_in_row(cost[i, first : first + width], pot[n + first :], pot[i])
            j, c = n + j, np.float64(cost[i, j])
            state.work += 1 + width // 8
        else:
            # Dearer pivots are worth a longer search.
            first = state.next_arc if state.next_arc < state.arcs else 0
            size = min(LEAST_BLOCK + int(state.effort / 4), INDEX_RANGE, state.arcs - first)
            arc = arcs[first + _worst_arc(arcs[first : first + size], pot)]
            i, j, c = np.int64(arc.row), np.int64(arc.column), arc.cost
            state.next_arc = first + size
            state.work += size
            left -= size
        if pot[i] - pot[j] - c > state.tolerance * (abs(pot[i]) + abs(pot[j])):
            work = pivot(tree, pot, order, n, i, j, c)
            if work:
                pivots += 1
                spent += work
                state.iterations += 1
                state.effort += (work - state.effort) / 16
                if by_rows:
                    _remember(state, arcs, i, j, c)
    state.work += spent
    return pivots


@subroutine()
def notice_repeats(state: Record, tree: Array) -> None:
    """Only rounding can bring a forest back. Brent's method sees that, and the tolerance then doubles."""
    state.rounds += 1
    if state.rounds < FIRST_LANDMARK:
        return
    mark = 0
    for k in range(len(tree)):
        above = np.int64(tree[k].parent)
        edge = (min(k, above) * len(tree) + max(k, above)) * HASH_FACTOR
        mark += (edge ^ (edge >> 29)) * HASH_FACTOR if above != k else 0
    if state.landmark_round and mark == state.landmark:
        state.tolerance *= 2
    elif state.rounds >= 2 * state.landmark_round:
        state.landmark, state.landmark_round = mark, state.rounds
