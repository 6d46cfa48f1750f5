"""From one side's soft minima to its best potentials, for τ and for a CURVE: the twin of `Sinkhorn._fit`."""

import math

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import by_type, subroutine
from gemuot_torch.core.compiled.lanes import greater
from gemuot_torch.problem.penalties import entropic_cpu, kl_cpu
from gemuot_torch.problem.penalties.curve_cpu import Curve, lowest
from gemuot_torch.solvers.sinkhorn.workspace import (
    MARGINALS,
    OFFSET,
    SEEN,
    SOFTMIN,
    TILT,
    TRIAL,
    WORK,
    Job,
    Record,
    Workspace,
)


@subroutine()
def _fit_plain(tau: float, state: Record, points: Array, first: int, stop: int) -> None:
    """Give one side's points `first:stop` the best trial potentials for their soft minima."""
    reg, rounded = state.reg, state.rounded
    for k in range(np.uintp(first), np.uintp(stop)):
        best = kl_cpu.proximal(tau, points[SOFTMIN, k] + reg * points[OFFSET, k], reg)
        points[TRIAL, k] = (np.float32(best) if rounded else best) if points[TILT, k] > -math.inf else 0.0


@subroutine()
def _exact_fit(state: Record, points: Array, first: int, stop: int) -> None:
    """Leaves it as the trial potentials, and the logs of the goals as the work."""
    for k in range(np.uintp(first), np.uintp(stop)):
        live = points[TILT, k] > -math.inf
        points[TRIAL, k] = points[SOFTMIN, k] + state.reg * points[OFFSET, k] if live else 0.0
        points[WORK, k] = points[OFFSET, k] + points[TILT, k] if live else -math.inf


@subroutine()
def _admit_curve(curve: Curve, state: Record, points: Array, first: int, stop: int) -> None:
    """Round the trial potentials if the state asks for that, and make them `Problem.admissible`."""
    rounded, bottom = state.rounded, -math.inf if curve.mass >= 0 else lowest(curve)
    if rounded:
        near = np.float32(bottom)
        bottom = np.float64(near if near >= bottom else np.nextafter(near, np.float32(0)))
    for k in range(np.uintp(first), np.uintp(stop)):
        best = greater(np.float64(np.float32(points[TRIAL, k])) if rounded else points[TRIAL, k], bottom)
        points[TRIAL, k] = best if points[TILT, k] > -math.inf else 0.0


@subroutine(forceinline=True)
def _admit_plain(tau: float, state: Record, points: Array, first: int, stop: int) -> None:
    for k in range(first, stop if state.rounded else first):
        points[TRIAL, k] = np.float32(points[TRIAL, k])


@subroutine()
def _update(curve: Curve, state: Record, points: Array, first: int, stop: int, price: float) -> None:
    uv, log_w = points[TRIAL, first:stop], points[WORK, first:stop]
    if curve.give > 0:  # No proposal is being scored, so its rows are free.
        stiffness, z = points[SEEN, first:stop], points[MARGINALS, first:stop]
        entropic_cpu.squared_proximal(curve, log_w, uv, state.reg, stiffness, z)
    else:
        entropic_cpu.proximal(curve, uv, state.reg, price)
    _admit_curve(curve, state, points, first, stop)


@subroutine()
def _fit_curve(curve: Curve, state: Record, points: Array, first: int, stop: int) -> None:
    _exact_fit(state, points, first, stop)
    _update(curve, state, points, first, stop, 0.0)


@subroutine(forceinline=True)
def _fit_plain_side(tau: float, job: Job, space: Workspace, k: int, first: int, stop: int) -> None:
    _fit_plain(tau, space.state[0], space.points, first, stop)


@subroutine()
def _fit_curve_side(curve: Curve, job: Job, space: Workspace, k: int, first: int, stop: int) -> None:
    """All of one side's points, together with the multiplier of a given mass."""
    state, points, item, price = space.state[0], space.points, job.items[k], 0.0
    _exact_fit(state, points, first, stop)
    if curve.mass >= 0:
        w, log_w, uv = job.goals[k, first:stop], points[WORK, first:stop], points[TRIAL, first:stop]
        start = item.price_b if first else item.price_a
        price = entropic_cpu.entropic_multiplier(curve, w, log_w, uv, state.reg, start)
        item.price_a, item.price_b = (item.price_a, price) if first else (price, item.price_b)
    _update(curve, state, points, first, stop, price)


@subroutine(forceinline=True)
def _plain_has_mass(tau: float) -> bool:
    return False


@subroutine(forceinline=True)
def _curve_has_mass(curve: Curve) -> bool:
    return curve.mass >= 0


fit_points, fit_side = by_type(_fit_plain, _fit_curve), by_type(_fit_plain_side, _fit_curve_side)
admit, has_mass = by_type(_admit_plain, _admit_curve), by_type(_plain_has_mass, _curve_has_mass)
