"""What one side's points add to the certificate of a proposal, for τ and for a CURVE."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import REORDER, by_type, subroutine
from gemuot_torch.core.compiled.lanes import greater
from gemuot_torch.core.compiled.scalars import add_exactly
from gemuot_torch.problem.penalties import curve_cpu, kl_cpu
from gemuot_torch.problem.penalties.curve_cpu import Curve
from gemuot_torch.solvers.repair.entropic_aims_cpu import held, is_firm
from gemuot_torch.solvers.sinkhorn.schedule import NEAR_ENOUGH, RTOL_PART
from gemuot_torch.solvers.sinkhorn.workspace import MARGINALS, SEEN, TRIAL, WORK, Job, Workspace


class Side(NamedTuple):
    """Sums over one side's live points, where p is the marginal and its aim is what `held` gives."""

    value: float  # The penalty, plus <p, uv>.
    gap: float  # At the aims.
    signed: float  # What p − aim and a missed mass add to the gap once they are met.
    unsigned: float  # And before, with each term by its size.
    mass: float  # of the weights
    moved: float
    size: float  # <p, |uv|>
    miss: float  # About ‖p − target‖₁
    off: float  # See `misses`, as for the next.
    whole: float
    least: float  # The share of that by which it may always be off.
    forfeit: float  # The penalty on the points with no partner.
    firm: bool  # Whether a repaired plan must be priced.


@subroutine(fastmath=REORDER)
def _miss(tau: float, marginals: Array, log_w: Array, uv: Array) -> float:
    total = 0.0
    for k in range(len(uv)):
        total += abs(marginals[k] - kl_cpu.target(tau, log_w[k], uv[k]))
    return total


@subroutine()
def _plain_side(tau: float, job: Job, space: Workspace, k: int, side: int) -> Side:
    n, stranded = space.state[0].n, job.stranded[k, side]
    first, stop = (n, job.goals.shape[1]) if side else (0, n)
    marginals, uv = space.points[MARGINALS, first:stop], space.points[TRIAL, first:stop]
    goals, weights = job.goals[k, first:stop], job.weights[k, first:stop]
    value = gap = unsigned = mass = moved = size = miss = lost = lost_mass = 0.0
    for point in range(len(uv)):
        p, w = marginals[point], goals[point]
        if w > 0:
            own_value, own_gap = kl_cpu.value_and_gap(tau, p, w, uv[point])
            value, lost = add_exactly(value, lost, own_value + p * uv[point])
            mass, lost_mass = add_exactly(mass, lost_mass, weights[point])
            gap, unsigned = gap + own_gap, unsigned + abs(own_gap)
            moved, size, miss = moved + p, size + p * abs(uv[point]), miss + abs(p - w)
    value, mass, signed, off = value + lost, mass + lost_mass, gap, miss
    forfeit = kl_cpu.value_and_gap(tau, 0.0, stranded, 0.0)[0] if stranded > 0 else 0.0
    if tau < math.inf:
        miss, signed, unsigned, off = _miss(tau, marginals, job.log_weights[k, first:stop], uv), 0.0, 0.0, 0.0
    else:
        gap = 0.0
    return Side(
        value, gap, signed, unsigned, mass, moved, size, miss, off, mass, 0.0, forfeit, tau == math.inf
    )


@subroutine()
def _curve_side(curve: Curve, job: Job, space: Workspace, k: int, side: int) -> Side:
    state, n = space.state[0], space.state[0].n
    first, stop = (n, job.goals.shape[1]) if side else (0, n)
    price, near = 0.0 if side else state.multiplier, math.sqrt(state.eps)
    firm = is_firm(curve, job.cost_size[k])
    value = gap = unsigned = mass = moved = size = miss = off = lost = lost_mass = 0.0
    for point in range(first, stop):
        p, w, seen = space.points[MARGINALS, point], job.goals[k, point], space.points[SEEN, point]
        if w > 0:
            aim = held(curve, near, p, w, seen) if firm else p
            own_value, own_gap = curve_cpu.value_and_gap(curve, aim, w, seen)
            value, lost = add_exactly(value, lost, own_value + p * (seen + price))
            moved, lost_mass = add_exactly(moved, lost_mass, p)
            gap, mass = gap + own_gap, mass + job.weights[k, point]
            unsigned, off = unsigned + abs(seen * (p - aim)), off + abs(p - aim)
            size += p * (abs(seen) + abs(price))
            smooth = curve_cpu.is_smooth(curve)
            miss += abs(p - curve_cpu.asks(curve, w, seen)[0]) if smooth else own_gap / curve.tau
    moved += lost_mass
    if curve.mass >= 0:
        unsigned, off, firm = (
            unsigned + abs(price * (moved - curve.mass)),
            off + abs(moved - curve.mass),
            True,
        )
    value, miss, least = value + lost, miss + off, greater(NEAR_ENOUGH, RTOL_PART * job.rules.rtol)
    return Side(value, gap, 0.0, unsigned, mass, moved, size, miss, off, moved, least, curve.forfeit, firm)


@subroutine(forceinline=True)
def _show_plain(penalty: Array, job: Job, space: Workspace, k: int) -> int:
    return TRIAL


@subroutine()
def _show_curves(penalty: Array, job: Job, space: Workspace, k: int) -> int:
    """The twin of `shown`. Returns the row of the workspace's points that has its uv."""
    state, uv, w, n = space.state[0], space.points[TRIAL], job.goals[k], space.state[0].n
    left = curve_cpu.multiplier(penalty[0], w[:n], uv[:n])
    right = curve_cpu.multiplier(penalty[1], w[n:], uv[n:])
    state.multiplier = np.float64(np.float32(left + right)) if state.single else left + right
    for point in range(len(uv)):
        seen = uv[point] - (left if point < n else right)
        seen = (np.float64(np.float32(seen)) if state.single else seen) if w[point] > 0 else 0.0
        space.points[SEEN, point] = seen
        space.points[WORK, point] = seen + (state.multiplier if point < n else 0.0)
    return WORK


side_sums, show = by_type(_plain_side, _curve_side), by_type(_show_plain, _show_curves)
