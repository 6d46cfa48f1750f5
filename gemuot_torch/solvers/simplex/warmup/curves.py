"""Sinkhorn's update in the warm-up, for a penalty that is a curve.

A node's *bends* say where its curve turns, in blurs from its potential. A staircase has its two kinks.
On a line they are where it reaches 0, and the log of its slope. An exponential has the log of its target.
"""

import math

import numpy as np

from gemuot_torch.core.compiled.jit import REORDER, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import LOG2_E, RANGE, F, exp2, log2
from gemuot_torch.problem.penalties.curve_cpu import Curve, is_smooth, staircase
from gemuot_torch.solvers.simplex.workspace import Array

LOG_2 = F(math.log(2))
# Bends are held within this many blurs, and the log of an exponential's share in `reference` within this.
FARTHEST, WIDEST = 1e15, 20.0
# The steps that fit the hub to a given mass in each sweep, and the most that one moves it, in blurs.
LIFTS, LONGEST_LIFT = 2, F(2)
# A shift counts on at least this share of the mass to be at a kink.
LEAST_FREE = F(0.01)
# With no given mass it fades out as the mass at the kinks rises to both sides' mass over this.
HELPLESS = F(6)
# The bends, the marginals as shares of the references, those references, the steps and the sums.
Vectors = tuple[Array, Array, Array, Array, Array]


@subroutine(forceinline=True)
def _held(blurs: float) -> F:
    return F(greater(lesser(blurs, FARTHEST), -FARTHEST))


@subroutine(fastmath=REORDER)
def aim(
    curve: Curve, w: Array, uv: Array, blur: float, unit: float, first: Array, second: Array, reference: Array
) -> None:
    """Fill in one side's bends, and the masses, in `unit`s, of which its marginals count as multiples."""
    _, _, _, upper, lower = staircase(curve)
    sharpness, softness, give, tau = 1 / blur, curve.softness, curve.give, curve.tau
    for k in range(len(w)):
        own, reference[k] = uv[k] if w[k] > 0 else 0.0, w[k] / unit
        if softness > 0:
            log = -own * softness * LOG2_E
            kept = greater(lesser(log, WIDEST), -WIDEST)
            first[k], reference[k] = _held(log - kept), w[k] / unit * exp2(F(kept))
        elif give > 0:
            first[k], second[k] = (
                _held((tau * w[k] - own) * sharpness),
                log2(_held(blur * give / w[k]) + F(1e-15)),
            )
        else:
            first[k], second[k] = _held((upper - own) * sharpness), _held((lower - own) * sharpness)


@subroutine(forceinline=True, fastmath=REORDER)
def _on_line(log_sum: F, zero: F, log_slope: F) -> F:
    """The step at which 2^(step + log_sum) = slope · (zero − step), by Wright's omega function."""
    y = greater((zero + log_sum - log_slope + log2(LOG_2)) * LOG_2, F(-8))
    soft = greater(y, F(0)) + LOG_2 * log2(F(1) + exp2(-abs(y) / LOG_2))
    omega = soft * (F(1) - LOG_2 * log2(F(1) + soft) / (F(2) + soft))
    omega *= (F(1) + y - LOG_2 * log2(omega)) / (F(1) + omega)
    return log_slope + log2(omega / LOG_2) - log_sum if omega > F(1) else zero - omega / LOG_2


@subroutine(forceinline=True, fastmath=REORDER)
def _beyond(fitted: F, step: F, overshoot: F) -> F:
    return fitted + overshoot * lesser(greater(fitted - step, F(-1)), F(1))


@subroutine(forceinline=True)
def _log_level(level: float) -> F:
    return F(-FARTHEST) if level < 1e-30 else F(FARTHEST) if level > 1e30 else log2(F(level))


@subroutine(fastmath=REORDER)
def _fit(
    curve: Curve,
    blur: float,
    first: Array,
    second: Array,
    steps: Array,
    sums: Array,
    shares: Array,
    overshoot: F,
) -> None:
    """Replace each sum over a node's pairs by its next step. That overshoots, but never past a kink.

    On a staircase, `shares` gets the marginals.
    """
    if curve.softness > 0:
        damping = F(1 / (1 + blur * curve.softness * LOG2_E))
        for k in range(len(sums)):
            sums[k] = _beyond((first[k] - log2(sums[k] + F(1e-9))) * damping, steps[k], overshoot)
    elif curve.give > 0:
        for k in range(len(sums)):
            fitted = _on_line(log2(sums[k] + F(1e-9)), first[k], second[k])
            sums[k] = lesser(_beyond(fitted, steps[k], overshoot), (fitted + first[k]) / F(2))
    else:
        levels = staircase(curve)
        bottom, middle, top = _log_level(levels[0]), _log_level(levels[1]), _log_level(levels[2])
        for k in range(len(sums)):
            log, step = log2(sums[k] + F(1e-9)), steps[k]
            shares[k] = exp2(
                greater(bottom, lesser(first[k] + log, greater(middle, lesser(second[k] + log, top))))
            )
            below = greater(_beyond(middle - log, step, overshoot), lesser(second[k], top - log))
            sums[k] = greater(_beyond(bottom - log, step, overshoot), lesser(first[k], below))


@subroutine(fastmath=REORDER)
def _lift(curve: Curve, mass: F, kinks: Array, reference: Array, sums: Array) -> F:
    """Move the kinks of a side between bounds, so that its next marginals add up to about this mass.

    Returns how far.
    """
    low, high, moved = F(curve.low), F(lesser(curve.high, FARTHEST)), F(0)
    for _ in range(LIFTS):
        total = free = F(0)
        for k in range(len(sums)):
            share = exp2(kinks[k] + moved) * sums[k] if kinks[k] + moved > -RANGE else F(0)
            total += reference[k] * lesser(greater(share, low), high)
            free += reference[k] * share if low < share < high else F(0)
        ratio = F(1) + (mass - total) / (free + F(1e-3) * mass + F(1e-20))
        moved += lesser(log2(greater(ratio, exp2(-LONGEST_LIFT))), LONGEST_LIFT)
    for k in range(len(sums)):
        kinks[k] += moved
    return moved


@subroutine(fastmath=REORDER)
def _totals(curve: Curve, shares: Array, reference: Array) -> tuple[F, F]:
    """What a side on a staircase moves, and the part of that which its points at a kink move."""
    levels = staircase(curve)
    bottom, middle, total, free = F(levels[0]), F(lesser(levels[1], FARTHEST)), F(0), F(0)
    for k in range(len(shares)):
        share = shares[k]
        mass = reference[k] * share if reference[k] > 0 else F(0)
        on_rung = lesser(abs(share - bottom), abs(share - middle)) < F(1e-3) * share
        total, free = total + mass, free + (F(0) if on_rung else mass)
    return total, free


@subroutine()
def _rebalance(curves: Array, n: int, shares: Array, reference: Array) -> F:
    """Newton's step toward the shift at which two sides on staircases agree, in blurs.

    Sweeps alone make that shift only as fast as the points at the kinks pass it on to all the others. Where
    most mass is at a kink they need no help.
    """
    rows, free_rows = _totals(curves[0], shares[:n], reference[:n])
    columns, free_columns = _totals(curves[1], shares[n:], reference[n : len(shares)])
    free, total = free_rows + free_columns, rows + columns + F(1e-20)
    held = F(1) - (
        free / total if curves[0].mass >= 0 else HELPLESS * greater(free_rows, free_columns) / total
    )
    return greater(held, F(0)) * (rows - columns) / (LOG_2 * (free + LEAST_FREE * total))


@subroutine(fastmath=REORDER)
def update(
    curves: Array, n: int, first: int, stop: int, vectors: Vectors, blur: float, mass: F, pace: tuple[F, F]
) -> tuple[F, F]:
    """Replace the sums of some rows, or of all columns, by their next steps.

    `pace` is the overshoot, and the longest shift of the kinks, which follows the columns' update. Returns by
    how many blurs the rows' kinks moved, and the columns'.
    """
    (bends, shares, reference, steps, sums), (overshoot, longest) = vectors, pace
    own, curve, lifted, shift = slice(first, stop), curves[np.intp(first >= n)], F(0), F(0)
    if first >= n and curve.mass >= 0 and curve.low < curve.high:
        lifted = _lift(curve, mass, bends[0, own], reference[own], sums[own])
    _fit(curve, blur, bends[0, own], bends[1, own], steps[own], sums[own], shares[own], overshoot)
    if first >= n and not (is_smooth(curves[0]) or is_smooth(curve)):
        shift = greater(lesser(_rebalance(curves, n, shares, reference), longest), -longest)
        for k in range(len(shares)):
            moved = -shift if k < n else shift
            bends[0, k], bends[1, k] = bends[0, k] + moved, bends[1, k] + moved
    return -shift, lifted + shift


@subroutine(fastmath=REORDER)
def count_moving(curve: Curve, w: Array, uv: Array, shares: Array) -> tuple[float, int]:
    """About how many nodes of a side will move mass, and how many stay idle, given the last marginals.

    A marginal that is a small share of its weight counts as next to none: the blur is still too large.
    """
    moving, idle, droppable = 0.0, 0, staircase(curve)[0] == 0
    for k in range(len(w)):
        known = lesser(shares[k], F(1)) if shares[k] >= 0 else F(0)
        share = known if droppable else F(uv[k] * curve.give < w[k])
        moving += share * share if w[k] > 0 else 0
        idle += 1 if w[k] > 0 and share < F(0.5) and (shares[k] >= 0 or not droppable) else 0
    return moving, idle
