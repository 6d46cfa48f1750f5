"""Finding violated pairs and pivoting on them: among the candidates, and in the rows of a stored cost."""

from typing import Any

import numpy as np

from gemuot_torch.core.compiled.jit import by_type, subroutine
from gemuot_torch.core.compiled.lanes import exceeding, greater, lane_least, lesser
from gemuot_torch.core.compiled.memory import DOUBLES, load, store, zeros
from gemuot_torch.core.compiled.scalars import scramble, trailing_zeros
from gemuot_torch.core.compiled.words import Words, entry, load_doubles
from gemuot_torch.solvers.simplex.forest import pivot
from gemuot_torch.solvers.simplex.leaves import PARKING, is_lopsided, park, refresh, unpark
from gemuot_torch.solvers.simplex.network.pivot import pivot as pivot_with_hubs
from gemuot_torch.solvers.simplex.workspace import Array, Record, Workspace, set_arc, swap_arcs

# A candidate is in use if it is within this many blurs of being tight.
PROMISING = 24
# The fewest candidates that compete for one pivot.
LEAST_BLOCK = 16
# A round ends after this much work, a fraction of a second, since a solve can pause only between rounds.
LONGEST_ROUND = 50_000_000
# Looking for a repeated forest takes a pass over the nodes, and most solves end in fewer rounds than this.
FIRST_LANDMARK = 16
# A c-transform keeps the columns' minima in registers over this many rows.
BAND = 8
# The candidates whose parked leaves get their potentials at one time.
WINDOW = 32
# In a lap over the rows, parked columns get theirs only this many times, which costs as much as the lap.
REFRESHES = 12


@subroutine(forceinline=True)
def _levels(cost: Words, pot: Array, i: int, j: int, stop: int) -> Array:
    """The potentials of row i that would make its pairs tight, from column j on."""
    n, m, _ = cost.shape
    return load_doubles(cost, i * m + j, i * m + stop) + load_doubles(pot, n + j, n + stop)


@subroutine(forceinline=True)
def row_level(cost: Words, pot: Array, i: int, first: int, stop: int) -> float:
    """The largest potential of row i that violates none of the columns `first:stop`."""
    lowest = zeros(pot) + np.inf
    for j in range(first, stop, DOUBLES):
        lowest = lesser(_levels(cost, pot, i, j, stop), lowest)
    return lane_least(lowest)


@subroutine(forceinline=True)
def tight_column(cost: Words, pot: Array, i: int, first: int, stop: int, level: float) -> int:
    """The first of those columns that sets this level."""
    for j in range(first, stop, DOUBLES):
        place = trailing_zeros(~exceeding(_levels(cost, pot, i, j, stop), level))
        if place < DOUBLES:
            return j + place
    return first


@subroutine()
def column_minima(cost: Words, pot: Array, minima: Array, rows_too: bool, first: int, stop: int) -> None:
    """The c-transform of the rows `first:stop`. With `rows_too`, each is first made that of the columns."""
    m = cost.shape[1]
    for j in range(len(minima)):
        minima[j] = np.inf
    for top in range(first, stop, BAND):
        bottom = lesser(top + BAND, stop)
        for i in range(top, bottom):
            if rows_too and pot[i] > -np.inf:
                pot[i] = row_level(cost, pot, i, np.int64(0), m)
        for j in range(0, m, DOUBLES):
            lowest = load(minima, j)
            for i in range(top, bottom):
                lowest = lesser(load_doubles(cost, i * m + j, i * m + m) - pot[np.uint64(i)], lowest)
            store(minima, j, lowest)


@subroutine(forceinline=True)
def _violated(state: Record, pot: Array, i: int, level: float) -> bool:
    return pot[i] - level > state.tolerance * abs(pot[i])


@subroutine()
def scan(state: Record, cost: Words, pot: Array, suspects: Array, first: int, stop: int) -> None:
    """Mark those of the rows `first:stop` that have a violated pair."""
    for i in range(first, stop):
        live = pot[i] > -np.inf
        suspects[i] = live and _violated(state, pot, i, row_level(cost, pot, i, np.int64(0), cost.shape[1]))


@subroutine(forceinline=True)
def _next_arc(state: Record, pot: Array, arcs: Array, first: int, stop: int) -> np.int64:
    """The most violated in the block that starts at the first violated candidate of `first:stop`."""
    tolerance, worst = state.tolerance, 0.0
    k: Any = np.uint32(first)
    for k in range(np.uint32(first), np.uint32(stop)):
        arc = arcs[k]
        worst = pot[arc.row] - pot[arc.column] - arc.cost
        if worst > tolerance * abs(pot[arc.row]):
            # Dearer pivots are worth a longer search.
            stop = lesser(k + LEAST_BLOCK + int(state.effort / 4), stop)
            break
    best = k
    for other in range(k, np.uint32(stop)):
        arc = arcs[other]
        violation = pot[arc.row] - pot[arc.column] - arc.cost
        best, worst = other if violation > worst else best, greater(violation, worst)
    state.next_arc = stop
    return np.int64(best)


@subroutine(forceinline=True)
def _remember(state: Record, arcs: Array, i: int, j: int, cost: float) -> None:
    """Make a pair a candidate. In a full list it replaces another."""
    if state.arcs < len(arcs):
        arc = arcs[state.arcs]
        if state.arcs <= state.reserve < len(arcs):
            set_arc(arcs[state.reserve], arc.row, arc.column, arc.cost)
            state.reserve += 1
        state.arcs += 1
    else:
        arc = arcs[state.next_spare % len(arcs)]
        state.next_spare += 1
    set_arc(arc, i, j, cost)


@subroutine()
def promote(state: Record, pot: Array, arcs: Array) -> bool:
    """Move the reserve's promising pairs to the candidates in use. Returns whether there were any."""
    first = count = np.uint32(state.arcs)
    within = PROMISING * state.blur
    for k in range(first, np.uint32(state.reserve)):
        arc = arcs[k]
        if arc.cost + pot[arc.column] - pot[arc.row] < within:
            swap_arcs(arc, arcs[count])
            count = np.uint32(count + 1)
    state.work, state.arcs, state.since_reserve = state.work + state.reserve - first, count, 0
    return state.arcs > first


@subroutine(forceinline=True)
def _from_rows(
    state: Record, tree: Array, pot: Array, suspects: Array, cost: Words, width: int, parked: bool
) -> tuple[int, int, float]:
    """The most violated pair in the next stretch of a row, and its cost; or +inf as the cost."""
    n, m, _ = cost.shape
    i, first = state.next_row, state.next_column
    stop = lesser(first + width, m)
    # Each stretch is taken in all rows, since pivots in one row alone soon leave none of its pairs violated.
    state.next_row = i + 1 if i + 1 < n else 0
    state.next_column = first if i + 1 < n else stop if stop < m else 0
    if not pot[i] > -np.inf or (state.scanned and not suspects[i]):
        return i, n, np.inf
    state.work += 4 + width // 8
    if parked and m < n:
        refresh(tree, pot, n, i)
    elif parked and i % (n // REFRESHES + 1) == 0:
        for k in range(n + first, n + stop):
            refresh(tree, pot, n, k)
    level = row_level(cost, pot, i, first, stop)
    if not _violated(state, pot, i, level):
        return i, n, np.inf
    j = tight_column(cost, pot, i, first, stop, level)
    refresh(tree, pot, n, n + j)
    return i, n + j, entry(cost, i, j)


@subroutine(forceinline=True)
def _plain_pivot(_: None, state: Record, space: Workspace, i: int, j: int, cost: float) -> int:
    return pivot(space.tree, space.pot, space.order, state.n, i, j, cost, state.loose)


_pivot = by_type(_plain_pivot, pivot_with_hubs)


@subroutine()
def price(state: Record, space: Workspace, cost: Words, by_rows: bool, limit: int) -> int:
    """One lap over the rows of `cost`, or over the candidates, with a pivot on the worst pair of each part.

    Stops early at `limit` iterations. Returns the number of pivots.
    """
    tree, pot, arcs = space.tree, space.pot, space.arcs
    n, m = state.n, state.nodes - state.n
    # With few rows, one pivot a row would be too few: cut them into stretches.
    parts = greater(m // (4 * n), 1)
    width = (m - 1) // parts + 1
    left = n * parts if by_rows else state.arcs
    pivots, spent, parked = 0, 0, state.parked != 0
    for k in range(n, n + m if parked and by_rows and m > n else n):
        refresh(tree, pot, n, k)  # So a lap with no pivot sees no stale potential.
    while left > 0 and state.iterations < limit and spent < LONGEST_ROUND:
        if spent > state.parking:
            park(tree, n, state.nodes)
            state.parked, state.parking, parked = 1, spent + PARKING * lesser(n, m), True
        if by_rows:
            i, j, c = _from_rows(state, tree, pot, space.suspects, cost, width, parked)
            left -= 1
        else:
            first = state.next_arc if state.next_arc < state.arcs else 0
            stop = lesser(first + (lesser(left, WINDOW) if parked else left), state.arcs)
            for k in range(first, stop if parked else first):
                refresh(tree, pot, n, np.int64(arcs[k].column if m > n else arcs[k].row))
            arc = arcs[_next_arc(state, pot, arcs, first, stop)]
            i, j, c = np.int64(arc.row), np.int64(arc.column), arc.cost
            state.work += state.next_arc - first
            left -= state.next_arc - first
        if pot[i] - pot[j] - c > state.tolerance * (abs(pot[i]) + abs(pot[j])):
            leaf = j if m > n else i
            if by_rows and is_lopsided(n, m) and tree[leaf].size <= 1 and leaf != tree[leaf].parent < n + m:
                above = np.int64(tree[leaf].parent)  # It may want its present edge back.
                _remember(state, arcs, lesser(leaf, above), greater(leaf, above), tree[leaf].cost)
            unpark(tree, leaf)
            work = _pivot(space.network, state, space, i, j, c)
            if work:
                pivots += 1
                spent += work
                state.iterations += 1
                state.effort += (work - state.effort) / 16
                if by_rows:
                    _remember(state, arcs, i, j, c)
    state.work, state.parking = state.work + spent, state.parking - spent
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
        mark += scramble(lesser(k, above) * len(tree) + greater(k, above)) if above != k else 0
    if state.landmark_round and mark == state.landmark:
        state.tolerance *= 2
    elif state.rounds >= 2 * state.landmark_round:
        state.landmark, state.landmark_round = mark, state.rounds
