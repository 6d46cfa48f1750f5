"""Reads the cost, and keeps the list of the pairs that are active or nearly so."""

import math
from typing import NamedTuple

import numpy as np

from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import exceeding, greater, lesser
from gemuot_torch.core.compiled.memory import DOUBLES, load
from gemuot_torch.core.compiled.scalars import trailing_zeros
from gemuot_torch.core.compiled.words import Words, load_doubles, read
from gemuot_torch.solvers.gem.newton.held import head_for
from gemuot_torch.solvers.gem.newton.state import DRIFT, PAIR, Array, Item, conductance

# The margin aims at this many inactive pairs for each point and for each active pair, ...
IDLE_PER_POINT, IDLE_PER_ACTIVE = 0.7, 0.5
# ... and grows by at most this factor at a time.
WIDEST = 3.0
# A scan that finds this many times more starts again, with the margin or the step as many times smaller. The
# margin is narrowed at most so often: any excess after that is ties.
EXCESS, NARROWINGS = 4.0, 6
# A pair within this share of the margin is about to be active, and does not count as inactive.
NEAR = 1 / 16


class Costs(NamedTuple):
    """One item's cost, by rows, with the scratch space to read it."""

    values: Words
    cols: Array  # The column of each value, or nothing if the rows are whole.
    starts: Array  # Row i is `values[starts[i]:starts[i + 1]]`.
    v: Array  # (m + DOUBLES,): the columns' potentials, as the search at hand wants them
    found: Array  # (m,), as are the next two
    found_costs: Array
    known: Array  # The kept surpluses of the row at hand, and +inf elsewhere.


@kernel()
def open_costs(values: Words, rows: Array, cols: Array, which: int, n: int, m: int) -> Costs:
    """Matrix `which` of `values`; or that list, if `rows` and `cols` give the places of flattened lists."""
    starts, v, known = np.empty(n + 1, np.int64), np.empty(m + DOUBLES), np.empty(m)
    place, stop = which * values.shape[-2], (which + 1) * values.shape[-2]
    for row in range(n + 1):
        while len(rows) and place < stop and rows[place] < row:
            place += 1
        starts[row] = place if len(rows) else (which * n + row) * m
    for col in range(len(v)):
        v[col] = -math.inf
    for col in range(m):
        known[col] = math.inf
    return Costs(values, cols, starts, v, np.empty(m, np.uint32), np.empty(m), known)


@subroutine(forceinline=True)
def cheaper(costs: Costs, row: int, bar: float) -> int:
    """Put the row's pairs with v − C > bar in `found` and `found_costs`, and count them."""
    first, stop, count = costs.starts[row], costs.starts[row + 1], 0
    if len(costs.cols):
        for place in range(first, stop):
            col, cost = costs.cols[place], read(costs.values, place)
            if costs.v[col] - cost > bar:
                costs.found[count], costs.found_costs[count], count = col, cost, count + 1
        return count
    for place in range(first, stop, DOUBLES):
        bits = exceeding(load(costs.v, place - first) - load_doubles(costs.values, place, stop), bar)
        while bits:
            at = place + np.intp(trailing_zeros(bits))
            costs.found[count], costs.found_costs[count] = at - first, read(costs.values, at)
            bits, count = bits & (bits - 1), count + 1
    return count


@subroutine(forceinline=True)
def _put(item: Item, new: Array, place: int, row: int, col: int, cost: float, surplus: float) -> None:
    if place < len(new):
        pair = new[place]
        pair.row, pair.col, pair.cost, pair.surplus = row, col, cost, surplus
        pair.conductance = conductance(item.own, item.points[row], item.points[col])


@subroutine()
def _scan(
    item: Item, costs: Costs, length: float, new: Array, most_idle: float, most_entering: float
) -> tuple[int, int, int]:
    """List the pairs within the margin, now or after a step of that length, as far as `new` has room.

    Counts them all, those that will be inactive, and those that the step brings in from beyond the list. It
    stops once either of the last two is too large.
    """
    n, own, points, old, known = item.n, item.own, item.points, item.pairs, costs.known
    count = idle = entering = place = 0
    for col in range(len(points) - n):
        costs.v[col] = points[n + col].x + length * points[n + col].move
    for row in range(n):
        u, before = points[row].x, place
        while place < len(old) and old[place].row == row:
            known[old[place].col - n], place = old[place].surplus, place + 1
        ahead = u + length * points[row].move
        for k in range(cheaper(costs, row, -ahead - own.margin) if u > -math.inf else 0):
            col, cost = costs.found[k], costs.found_costs[k]
            v, kept, known[col] = points[n + col].x, known[col], math.inf
            surplus, far = (u + v) - cost, (ahead + costs.v[col]) - cost < -NEAR * own.margin
            same = abs(surplus - kept) <= DRIFT * (abs(u) + abs(v) + abs(surplus)) + own.least
            _put(item, new, count, row, n + col, cost, kept if same else surplus)
            count, idle = count + 1, idle + far
            entering += (not far) & (kept == math.inf) & (surplus < -NEAR * own.margin)
        for k in range(before, place):
            pair = old[k]
            if length > 0 and known[pair.col - n] < math.inf and pair.surplus > -own.margin:
                _put(item, new, count, row, pair.col, pair.cost, pair.surplus)
                count += 1
            known[pair.col - n] = math.inf
        if idle > most_idle or entering > most_entering:
            break
    return count, idle, entering


@subroutine()
def _index(points: Array, pairs: Array, incident: Array) -> None:
    """Group the places of the pairs by point."""
    for point in points:
        point.stop, point.listed_at = 0, point.x
    for pair in pairs:
        points[pair.row].stop += 1
        points[pair.col].stop += 1
    total = 0
    for point in points:
        point.start, total = total, total + point.stop
        point.stop = point.start
    for place in range(len(pairs)):
        for end in (points[pairs[place].row], points[pairs[place].col]):
            incident[end.stop] = place
            end.stop += 1


@subroutine()
def _wanted(item: Item) -> tuple[float, float]:
    """How many inactive pairs to list, and the least margin that the potentials' rounding allows."""
    active, size = 0, 0.0
    for pair in item.pairs:
        active += pair.surplus > 0
    for k in item.order:
        size = greater(size, abs(item.points[k].x))
    return IDLE_PER_POINT * len(item.order) + IDLE_PER_ACTIVE * active, 4 * DRIFT * size


@kernel()
def _lists(item: Item, costs: Costs, length: float) -> tuple[Array, Array, Array, float]:
    own, (wanted, least), narrowings = item.own, _wanted(item), 0
    own.margin = greater(own.margin * own.widening, least)
    new = np.empty(len(item.pairs) + np.intp(EXCESS * wanted), PAIR)
    while True:
        can_narrow = narrowings < NARROWINGS and own.margin > EXCESS * least
        most_idle, most_entering = EXCESS * wanted if can_narrow else math.inf, 2 * EXCESS * wanted
        head_for(item.kind, item, length)
        count, idle, entering = _scan(item, costs, length, new, most_idle, most_entering)
        if entering > most_entering:
            length /= EXCESS
        elif idle > most_idle:
            own.margin, narrowings = own.margin / EXCESS, narrowings + 1
        elif count > own.room:
            raise MemoryError("its pairs do not fit")
        elif count > len(new):
            new = np.empty(count, PAIR)
        else:
            break
    own.widening, own.clearance = lesser(math.sqrt(wanted / (idle + 1)), WIDEST), own.margin
    own.measured = False
    pairs, incident = new[:count], np.empty(2 * count, np.uint32)
    _index(item.points, pairs, incident)
    return pairs, incident, np.empty(count, np.uint32), length


@kernel(inline="always")
def relisted(item: Item, costs: Costs, length: float) -> tuple[Item, float]:
    """The item with a new list, which has every pair that a step of up to that length makes active.

    The length is cut where those are too many. The margin follows how many pairs it took in last time.
    """
    pairs, incident, scratch, length = _lists(item, costs, length)
    n, kind, own, points, parts, leaders, order, _, _, _ = item
    return Item(n, kind, own, points, parts, leaders, order, pairs, incident, scratch), length
