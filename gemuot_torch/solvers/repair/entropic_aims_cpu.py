"""The Numba twin of `entropic_aims` for a CURVE, and of the factors that `RepairedPlan` makes of its aims."""

import math

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import add_exactly
from gemuot_torch.problem.penalties.curve_cpu import Curve, asks, corners
from gemuot_torch.solvers.repair.entropic_aims import DEAR


@subroutine(forceinline=True)
def is_firm(curve: Curve, cost_size: float) -> bool:
    low, high = corners(curve, 1.0)
    return (low > 0 or high < math.inf) and curve.tau >= DEAR * cost_size


@subroutine(forceinline=True)
def limits(curve: Curve, w: float) -> tuple[float, float]:
    return corners(curve, w) if curve.wall == math.inf else (0.0, math.inf)


@subroutine()
def held(curve: Curve, near: float, p: float, w: float, seen: float) -> float:
    """Of a live point on a firm side. `near` is the share within which a corner holds it."""
    (least, most), (floor, ceiling) = asks(curve, w, seen), limits(curve, w)
    if least == most and abs(p - least) <= near * least < math.inf:
        return least
    return greater(lesser(p, ceiling), floor)


@subroutine()
def _total(values: Array) -> float:
    total = lost = 0.0
    for k in range(len(values)):
        total, lost = add_exactly(total, lost, values[k])
    return total + lost


@subroutine()
def _reach(curve: Curve, w: Array, own: Array, aims: Array, total: float, rooms: Array) -> None:
    """Give one side's aims this total. `rooms` is scratch space."""
    for turn in range(3):
        lack = total - _total(aims)
        for k in range(len(aims)):
            floor, ceiling = limits(curve, w[k])
            most = total if turn == 2 else aims[k] if turn == 1 or aims[k] == own[k] else 0.0
            rooms[k] = lesser(ceiling - aims[k] if lack > 0 else aims[k] - floor, most) if w[k] > 0 else 0.0
        room = _total(rooms)
        share = greater(lesser(lack / room, 1.0), -1.0) if room > 0 else 0.0
        for k in range(len(aims)):
            aims[k] += share * rooms[k]


@subroutine()
def _common_total(curves: Array, w: Array, own: Array, aims: Array, n: int) -> float:
    play_a = play_b = 0.0
    for k in range(len(aims)):
        loose = aims[k] if aims[k] == own[k] else 0.0
        play_a, play_b = (play_a + loose, play_b) if k < n else (play_a, play_b + loose)
    left, right = limits(curves[0], _total(w[:n])), limits(curves[1], _total(w[n:]))
    total = _total(aims[:n]) if play_a <= play_b else _total(aims[n:])
    return lesser(greater(total, greater(left[0], right[0])), lesser(left[1], right[1]))


@kernel(_nrt=False)
def aim(
    own: Array, goals: Array, curves: Array, seen: Array, cost_size: Array, near: float, n: int,
    aims: Array, factors: Array, patched: Array,
) -> None:  # fmt: skip
    """From the plans' `own` marginals, write the last three."""
    for k in range(len(own)):
        left, right, w, p, out, rooms = curves[k, 0], curves[k, 1], goals[k], own[k], aims[k], factors[k]
        rows, columns, given = is_firm(left, cost_size[k]), is_firm(right, cost_size[k]), left.mass >= 0
        both = rows and columns
        patched[k] = both and (given or left.low > 0 or right.low > 0)
        for point in range(len(w)):
            firm, curve = rows if point < n else columns, curves[k, 0 if point < n else 1]
            out[point] = (
                held(curve, near, p[point], w[point], seen[k, point]) if firm and w[point] > 0 else p[point]
            )
        if given or patched[k]:
            total = left.mass if given else _common_total(curves[k], w, p, out, n)
            for side in range(2):
                first, stop = (n, len(w)) if side else (np.int64(0), n)
                _reach(
                    curves[k, side], w[first:stop], p[first:stop], out[first:stop], total, rooms[first:stop]
                )
        rows |= given and not columns
        for point in range(len(w)):
            factor = (
                out[point] / p[point] if (rows if point < n else columns) and out[point] != p[point] else 1.0
            )
            factors[k, point] = (lesser(factor, 1.0) if both else factor) if factor < math.inf else 0.0
