"""Soft minima of a stored cost from products with its Gibbs kernel, which spare an exponential a pair.

With f ⊕ g the potentials plus reg times the log of the reference, the kernel is

    K_ij = height · exp((least_i + base_j − C_ij)/reg)

where the bases are an earlier g, and `least` makes each row's largest entry the height. A column's scaling
is exp((g − base)/reg) and a row's exp((f − least)/reg), each times what brings the largest to the height.
Entries and scalings more than e^depth below it are 0, so no product is ever subnormal.

The kernel is filled again before the columns' scalings drift far apart, so every row's sum has its digits.
A column's may not, if the column has next to no mass. Such a *weak* column is summed from the cost itself.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy import ndarray as Array

from gemuot_torch.core.compiled.elementary import decayed, exponential, logarithm, where_above
from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lane_least, lane_sum, lesser, minimum, plus_product
from gemuot_torch.core.compiled.memory import load, store, width_of, zeros
from gemuot_torch.core.compiled.words import load_doubles, load_singles
from gemuot_torch.solvers.sinkhorn.fitting import fit_points
from gemuot_torch.solvers.sinkhorn.workspace import (
    BASES,
    GATHERED,
    GROUP,
    LEAST,
    LOWEST,
    RUN,
    SCALINGS,
    SOFTMIN,
    SUMS,
    TILT,
    TOTALS,
    TRIAL,
    WORK,
    Record,
    Workspace,
)

# The logs of the columns' scalings stay within this of each other: a quarter of float32's depth.
DRIFT = 20.0
# A row is filled with more care if rounding would change its entries by this share.
COARSE = 1e-3


def _load_costs(cost: Array, j: int) -> Any:
    """In a kernel, the vector of a row's entries from j on, with +inf past its end."""


@overload(_load_costs, jit_options={"forceinline": True})
def _compile_load_costs(cost: Any, j: Any) -> Any:
    def single(cost: Any, j: Any) -> Any:
        return load_singles(cost, j, len(cost), 0.0, 1.0)

    def double(cost: Any, j: Any) -> Any:
        return load_doubles(cost, j, len(cost))

    return single if cost.dtype == types.float32 else double


@subroutine(forceinline=True)
def _rate(state: Record) -> float:
    """1/reg, held where float32 would overflow."""
    return lesser(1 / state.reg, 1e38 if state.single else 1e308)


@subroutine()
def _drift(state: Record, v: Array, tilt: Array, anchors: Array, bases: Array, out: Array) -> float:
    """Write the logs of the columns' scalings, and return their spread. The largest is the state's `lift`."""
    low = high = math.inf
    reg, rate = state.reg, 1 / state.reg
    for j in range(len(v)):
        # A base is its anchor, rounded. Where that costs more than a reg, the cost has no such digits either.
        rounding = lesser(greater((anchors[j] - bases[j]) * rate, -1.0), 1.0)
        out[j] = moved = (v[j] + reg * tilt[j] - anchors[j]) * rate + rounding
        low = minimum(low, moved if tilt[j] > -math.inf else math.inf)
        high = minimum(high, -moved if tilt[j] > -math.inf else math.inf)
    state.lift = -high
    return -high - low


@subroutine()
def scale_columns(space: Workspace, anchors: Array, stale: bool, halved: bool) -> None:
    """Prepare a sweep at the trial potentials. The anchors move there if they are far away, or `stale`.

    If the reg is `halved`, and the anchors stay, squaring the kernel does for filling it.
    """
    state, n = space.state[0], space.state[0].n
    v, tilt, logs = space.points[TRIAL, n:], space.points[TILT, n:], space.points[WORK, n:]
    bases, scalings, reg, height = space.lines[BASES], space.lines[SCALINGS], state.reg, state.height
    for j in range(0 if state.filled else len(v)):
        bases[j] = anchors[j]
    moved = stale or not _drift(state, v, tilt, anchors, bases, logs) < DRIFT
    if moved:
        for j in range(len(v)):
            bases[j] = anchors[j] = v[j] + reg * tilt[j]
        _drift(state, v, tilt, anchors, bases, logs)
    state.refill = moved or not state.filled
    state.square, state.filled, lift = halved and not state.refill, True, state.lift
    for j in range(len(v)):
        scalings[j] = height * exponential(logs[j] - lift)


@subroutine()
def _slacks(cost: Array, origin: float, bases: Array, out: Array) -> float:
    """Write a row's (C − origin) − base, and return the least."""
    lowest = zeros(out) + math.inf
    for j in range(0, len(out), width_of(out)):
        slack = (_load_costs(cost, j) - origin) - load(bases, j)
        store(out, j, slack)
        lowest = lesser(slack, lowest)
    return lane_least(lowest)


@subroutine()
def _fill_row(state: Record, cost: Array, bases: Array, out: Array) -> float:
    """Returns the row's `least`."""
    rate, depth, height = _rate(state), cost.dtype.type(state.depth), state.height
    origin, least = 0.0, _slacks(cost, 0.0, bases, out)
    if COARSE < abs(least) * state.eps * rate < math.inf:  # As in a row of masks, which swamp the bases.
        origin = np.float64(least)
        least = _slacks(cost, origin, bases, out)
    for j in range(0, len(out), width_of(out)):
        store(out, j, decayed((least - load(out, j)) * rate, depth) * height)
    return origin + least


@subroutine()
def _square_row(row: Array, bar: float, unit: float) -> None:
    """Make it the kernel of half the reg. Entries up to `bar` would then lie too deep."""
    for j in range(0, len(row), width_of(row)):
        entries = where_above(load(row, j), bar, load(row, j))
        store(row, j, entries * entries * unit)


@subroutine()
def _sum_rows(gibbs: Array, scalings: Array, out: Array, first: int, stop: int) -> None:
    width = gibbs.shape[1]
    for i in range(first, stop, GROUP):
        p = q = r = s = zeros(gibbs)
        for j in range(0, width, width_of(gibbs)):
            factors, place = load(scalings, j), i * width + j
            p = plus_product(p, load(gibbs, place), factors)
            q = plus_product(q, load(gibbs, place + width), factors)
        for j in range(0, width, width_of(gibbs)):  # Four sums at once would not fit 16 registers.
            factors, place = load(scalings, j), (i + 2) * width + j
            r = plus_product(r, load(gibbs, place), factors)
            s = plus_product(s, load(gibbs, place + width), factors)
        out[i], out[i + 1], out[i + 2], out[i + 3] = lane_sum(p), lane_sum(q), lane_sum(r), lane_sum(s)


@subroutine()
def _add_rows(gibbs: Array, factors: Array, sums: Array, first: int, stop: int) -> None:
    width = gibbs.shape[1]
    for i in range(first, stop, GROUP):
        p, q, r, s = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        for j in range(0, width, width_of(gibbs)):
            place = i * width + j
            total = plus_product(load(gibbs, place) * p, load(gibbs, place + width), q)
            total = plus_product(total, load(gibbs, place + 2 * width), r)
            store(sums, j, load(sums, j) + plus_product(total, load(gibbs, place + 3 * width), s))


@subroutine()
def _soft_minima(state: Record, points: Array, sums: Array, first: int, stop: int) -> None:
    """Of the rows, from their sums."""
    reg, lift, unit, softmin, least = state.reg, state.lift, state.height**-2, points[SOFTMIN], points[LEAST]
    for i in range(np.uintp(first), np.uintp(stop)):
        softmin[i] = least[i] - reg * (logarithm(sums[i] * unit) + lift)


@subroutine()
def _scale_rows(state: Record, points: Array, first: int, stop: int) -> float:
    """Write the logs of the rows' scalings, and return the largest."""
    rows, lowest, rate = range(np.uintp(first), np.uintp(stop)), math.inf, 1 / state.reg
    least, u, tilt, logs = points[LEAST], points[TRIAL], points[TILT], points[WORK]
    for i in rows:
        logs[i] = (u[i] - least[i]) * rate + tilt[i]
        lowest = minimum(lowest, -logs[i])
    return -lowest


@subroutine()
def flush(sums: Array, totals: Array, factor: float) -> None:
    """Move the sums into the totals, and scale those."""
    for j in range(len(sums)):
        totals[j], sums[j] = (totals[j] + sums[j]) * factor, 0


@subroutine()
def sweep(space: Workspace, cost: Array, penalty: Any, part: int, first: int, stop: int) -> None:
    """Find the soft minima of the rows `first:stop`, fit them if asked, and add them to the columns' sums."""
    state, factors, logs = space.state[0], space.factors, space.points[WORK]
    sums, totals = space.lines[SUMS + part], space.columns[part, 0]
    level, flushed, height, depth = -math.inf, first, state.height, state.depth
    for j in range(len(sums)):
        sums[j] = totals[j] = 0
    for top in range(first, stop, state.block):
        bottom = lesser(top + state.block, stop)
        for i in range(top, bottom if state.refill else top):
            space.points[LEAST, i] = _fill_row(state, cost[i], space.lines[BASES], space.gibbs[i])
        for i in range(top, bottom if state.square else top):
            _square_row(space.gibbs[i], height * math.exp(-depth / 2), 1 / height)
        if state.rows:
            _sum_rows(space.gibbs, space.lines[SCALINGS], factors, top, bottom)
            _soft_minima(state, space.points, factors, top, bottom)
        if state.fit:
            fit_points(penalty, state, space.points, top, bottom)
        if not state.columns:
            continue
        highest = _scale_rows(state, space.points, top, bottom)
        if highest > level or top - flushed >= RUN:
            raised = highest + 1 if highest > level else level  # With some room, so that this is rare.
            flush(sums, totals, exponential(level - raised) if raised > level else 1.0)
            level, flushed = raised, top
        for i in range(np.uintp(top), np.uintp(bottom)):
            factors[i] = height * decayed(logs[i] - level, depth)
        _add_rows(space.gibbs, factors, sums, top, bottom)
    flush(sums, totals, 1.0)
    space.tallies[part].level = level


@subroutine()
def gather_columns(space: Workspace) -> None:
    """After a sweep, find the columns' soft minima, and list the weak columns."""
    state, n, level = space.state[0], space.state[0].n, -math.inf
    totals, softmin, bases = space.points[WORK, n:], space.points[SOFTMIN, n:], space.lines[BASES]
    for tally in space.tallies:
        level = greater(tally.level, level)
    for part in range(len(space.tallies)):
        share, sums = exponential(space.tallies[part].level - level), space.columns[part, 0]
        unit, reg = state.height**-2, state.reg
        for j in range(len(totals)):
            totals[j] = (totals[j] if part else 0.0) + sums[j] * unit * share
    for j in range(len(totals)):
        softmin[j] = bases[j] - reg * (logarithm(totals[j]) + level)
    weak, enough = 0, n * exponential(-state.depth) / state.eps  # What was left out is then mere rounding.
    for j in range(len(totals)):
        if not totals[j] > enough and space.points[TILT, n + j] > -math.inf:
            space.listed[weak], weak = j, weak + 1
    state.weak = weak


@subroutine(forceinline=True)
def _gather(space: Workspace, cost: Array, i: int, columns: Array, out: Array) -> None:
    """C − f on some columns of a row."""
    f = cost.dtype.type(space.points[TRIAL, i] + space.state[0].reg * space.points[TILT, i])
    for k in range(len(columns)):
        out[k] = cost[np.uintp(i), np.uintp(columns[k])] - f


@subroutine()
def rescue(space: Workspace, cost: Array, first: int, stop: int) -> None:
    """The soft minima of the weak columns `first:stop`, as `Cost.softmin` finds them."""
    state, lines, real, columns = space.state[0], space.lines, cost.dtype.type, space.listed[first:stop]
    slack, least, totals = lines[GATHERED, first:stop], lines[LOWEST, first:stop], lines[TOTALS, first:stop]
    rate, depth = real(_rate(state)), real(state.depth)
    for k in range(len(columns)):
        least[k], totals[k] = math.inf, 0
    for i in range(state.n):
        _gather(space, cost, i, columns, slack)
        for k in range(len(columns)):
            least[k] = lesser(slack[k], least[k])
    for i in range(state.n):
        _gather(space, cost, i, columns, slack)
        for k in range(len(columns)):
            totals[k] += decayed((least[k] - slack[k]) * rate, depth)
    for k in range(len(columns)):
        space.points[SOFTMIN, state.n + columns[k]] = least[k] - state.reg * math.log(np.float64(totals[k]))
