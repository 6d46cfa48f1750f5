"""The kernels that Python calls: they carry items between the batch's arrays and the iteration's own."""

import math
from typing import Any

import numpy as np

from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.precision import MARGINAL_ROUNDING
from gemuot_torch.problem.penalties.curve_cpu import Curve
from gemuot_torch.solvers.gem.newton.curves import at_kink, if_general, place_point
from gemuot_torch.solvers.gem.newton.listing import open_costs
from gemuot_torch.solvers.gem.newton.machine import take_steps
from gemuot_torch.solvers.gem.newton.state import ENTRY, EPS, GOING, PAIR, PART, Array, Item
from gemuot_torch.solvers.gem.ruot_start_cpu import centring_shift

# The cost, as `open_costs` takes it; the weights, packed penalties, potentials and PROGRESS; the rows,
# columns and surpluses of the last plan; and an empty array of the points' type.
Job = tuple[Any, ...]


@subroutine()
def _enter(item: Item, weights: Array, penalty: Array, x: Array) -> None:
    own, live = item.own, 0
    own.verdict, own.anchor = GOING, -1
    own.rounding = (MARGINAL_ROUNDING + len(item.order)) * EPS / 2
    for k in range(len(x)):
        point = item.points[k]
        point.weight, point.penalty = (
            weights[k] / own.unit,
            own.row_penalty if k < item.n else own.col_penalty,
        )
        point.x, point.target, point.size, point.move = -math.inf, 0.0, 0.0, 0.0
        if weights[k] > 0:
            place_point(penalty[np.intp(k >= item.n)], item, k, x[k])
            item.order[live], live = k, live + 1


@subroutine()
def _fix_kinks(kind: Curve, item: Item, _: float) -> None:
    """Keep the multipliers. A point at a kink must stay exactly there, so it counts as infinitely heavy."""
    for k in item.order:
        point = item.points[k]
        point.size = math.inf if at_kink(point) else point.size
        if k < item.n:
            item.own.row_multiplier = point.origin
        else:
            item.own.col_multiplier = point.origin


fix_kinks = if_general(_fix_kinks)


@subroutine()
def _leave(item: Item, pairs: Array, weights: Array, x: Array, out: Array) -> int:
    """Write the potentials and the plan, and count its entries.

    A surplus that rounds to more than was kept would widen the gap by that excess squared over 4η, so the
    lighter end gives way.
    """
    points, count = item.points, 0
    for k in range(len(x)):
        x[k] = points[k].x
    fix_kinks(item.kind, item, 0.0)
    if item.own.balanced:
        shift = centring_shift(x, weights, item.n)  # Two exact sides can drift apart, which costs digits.
        for k in range(len(x)):
            x[k] += shift if k < item.n else -shift
    for pair in pairs:
        row, col, mass = points[pair.row], points[pair.col], pair.conductance * pair.surplus
        excess = ((x[pair.row] + x[pair.col]) - pair.cost) - greater(pair.surplus, 0.0)
        if excess > 0 and lesser(row.size, col.size) < math.inf:
            lighter = pair.row if row.size < col.size else pair.col
            x[lighter] -= excess + EPS * abs(x[lighter])
        if mass > EPS * lesser(row.target, col.target):  # Less is the noise of a tie.
            entry, count = out[count], count + 1
            entry.row, entry.col = pair.row, pair.col - item.n
            entry.surplus, entry.mass = pair.surplus, mass * item.own.unit
    return count


@kernel()
def _run_item(job: Job, number: int, steps: int) -> Array:
    values, rows, cols, which, n, weights, penalty, x, progress, old_rows, old_cols, old_surplus, like = job
    own, size, live = progress[number], x.shape[1], 0
    for weight in weights[number]:
        live += weight > 0
    old, none = np.empty(own.entries, PAIR), np.empty(0, np.uint32)
    for k in range(len(old)):
        pair = old[k]
        pair.row, pair.col, pair.surplus = (
            old_rows[number, k],
            n + old_cols[number, k],
            old_surplus[number, k],
        )
    leaders, order = np.empty(size, np.uint32), np.empty(live, np.uint32)
    points, parts = np.empty(size, like.dtype), np.empty(size + 1, PART)
    item = Item(n, penalty[number, 0], own, points, parts, leaders, order, old, none, none)
    _enter(item, weights[number], penalty[number], x[number])
    pairs = take_steps(item, open_costs(values, rows, cols, which[number], n, size - n), steps)
    out = np.empty(len(pairs), ENTRY)
    own.entries = _leave(item, pairs, weights[number], x[number], out)
    return out[: own.entries]


@kernel()
def run_items(job: Job, steps: int, start: int, stop: int) -> Array:
    """Take up to that many steps on each of these items. Returns their plans' entries, one after another."""
    plans, used = np.empty(0, ENTRY), 0
    for number in range(start, stop):
        entries = _run_item(job, number, steps)
        if used + len(entries) > len(plans):
            earlier, plans = plans, np.empty(used + len(entries) * (stop - number), ENTRY)
            for k in range(used):
                plans[k] = earlier[k]
        for entry in entries:
            plans[used], used = entry, used + 1
    return plans[:used]


@kernel(_nrt=False)
def lay_out(entries: Array, progress: Array, plan: tuple[Array, ...], start: int, stop: int) -> None:
    """Copy what `run_items` gave into the items' zeroed rows, columns, surpluses and masses."""
    (rows, cols, surplus, mass), used = plan, 0
    for number in range(start, stop):
        for k in range(progress[number].entries):
            entry, used = entries[used], used + 1
            rows[number, k], cols[number, k] = entry.row, entry.col
            surplus[number, k], mass[number, k] = entry.surplus, entry.mass
