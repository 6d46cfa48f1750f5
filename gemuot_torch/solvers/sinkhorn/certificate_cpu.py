"""The certificate of one item's proposal: the Numba twin of `Sinkhorn.certify`.

Scoring the plan takes a float64 exponential of every pair, as long as ten steps. The soft minima give nearly
the same numbers for nothing. That estimate only tells when scoring would be in vain: it proves nothing.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.elementary import exponential
from gemuot_torch.core.compiled.jit import REORDER, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import add_exactly
from gemuot_torch.core.precision import GAP_MARGIN, MARGINAL_ROUNDING
from gemuot_torch.problem.certificate_cpu import EPS, store_rounded_up, tolerance_floor
from gemuot_torch.problem.penalties.kl_cpu import base_value, scale, target, value_and_gap
from gemuot_torch.solution.entropic_plan import EXPONENT_ROUNDING
from gemuot_torch.solvers.sinkhorn.passes import SCORE, run
from gemuot_torch.solvers.sinkhorn.workspace import (
    EXPONENTS,
    GATHERED,
    MARGINALS,
    SOFTMIN,
    TILT,
    TRIAL,
    Job,
    Workspace,
)

# An estimate is believed if it is this many times what would do, and what rounding could explain.
CLEARLY = 2.0


class Proof(NamedTuple):
    """The numbers of a `Certificate`, as float64."""

    value: float
    transport_cost: float
    gap: float
    tolerance: float
    met: bool
    hopeless: bool  # Whether it falls so far short that an estimate can tell.


class Side(NamedTuple):
    """Sums over one side's live points, where p is the marginal."""

    value: float  # The penalty, plus <p, uv>.
    gap: float
    loose_gap: float  # With each point's term by its size.
    mass: float  # of the weights
    moved: float
    size: float  # <p, |uv|>
    miss: float  # ‖p − target‖₁


@subroutine(fastmath=REORDER)
def _miss(penalty: float, marginals: Array, log_w: Array, uv: Array) -> float:
    total = 0.0
    for k in range(len(uv)):
        total += abs(marginals[k] - target(penalty, log_w[k], uv[k]))
    return total


@subroutine()
def _side(job: Job, space: Workspace, k: int, side: int) -> Side:
    n, penalty = space.state[0].n, job.penalty[k, side]
    first, stop = (n, job.goals.shape[1]) if side else (0, n)
    marginals, uv = space.points[MARGINALS, first:stop], space.points[TRIAL, first:stop]
    goals, weights = job.goals[k, first:stop], job.weights[k, first:stop]
    value = gap = loose_gap = mass = moved = size = miss = lost = lost_mass = 0.0
    for point in range(len(uv)):
        p, w = marginals[point], goals[point]
        if w > 0:
            own_value, own_gap = value_and_gap(penalty, p, w, uv[point])
            value, lost = add_exactly(value, lost, own_value + p * uv[point])
            mass, lost_mass = add_exactly(mass, lost_mass, weights[point])
            gap, loose_gap = gap + own_gap, loose_gap + abs(own_gap)
            moved, size, miss = moved + p, size + p * abs(uv[point]), miss + abs(p - w)
    if scale(penalty) < math.inf:
        miss = _miss(penalty, marginals, job.log_weights[k, first:stop], uv)
    return Side(value + lost, gap, loose_gap, mass + lost_mass, moved, size, miss)


@subroutine()
def _rounded_up(space: Workspace, number: float) -> float:
    """In the cost's dtype. NaN, which is from an overflow, gives +inf."""
    store_rounded_up(space.lines[GATHERED], np.int64(0), number if number < math.inf else math.inf)
    return np.float64(space.lines[GATHERED, 0])


@subroutine()
def _assemble(job: Job, space: Workspace, k: int, mass: float, spent: float, size: float) -> Proof:
    """From the workspace's marginals, and the plan's other sums."""
    rules, eps, left, right = job.rules, space.state[0].eps, job.penalty[k, 0], job.penalty[k, 1]
    a, b, reg = _side(job, space, k, np.int64(0)), _side(job, space, k, np.int64(1)), rules.reg
    item, exact_a, exact_b = job.items[k], scale(left) == math.inf, scale(right) == math.inf
    item.unpriced, item.balanced = exact_a or exact_b, exact_a and exact_b
    alpha, beta, exponents = a.mass + job.stranded[k, 0], b.mass + job.stranded[k, 1], size + a.size + b.size
    item.constant = reg * alpha * beta if rules.product else 0.0
    for side in range(2):
        if job.stranded[k, side] > 0:
            item.constant += value_and_gap(job.penalty[k, side], 0.0, job.stranded[k, side], 0.0)[0]
    doubt = EXPONENT_ROUNDING * EPS * (exponents + reg * mass)
    unrounded = (a.value + b.value) + (item.constant - reg * mass) + doubt

    blur = eps * EXPONENT_ROUNDING * exponents / reg
    allowed_a = lesser(eps * MARGINAL_ROUNDING * a.mass + blur, math.sqrt(eps) * a.mass)
    allowed_b = lesser(eps * MARGINAL_ROUNDING * b.mass + blur, math.sqrt(eps) * b.mass)
    met = (not exact_a or a.miss <= allowed_a) and (not exact_b or b.miss <= allowed_b)
    signed = (a.gap if exact_a else 0.0) + (b.gap if exact_b else 0.0)
    unsigned = (a.loose_gap if exact_a else 0.0) + (b.loose_gap if exact_b else 0.0)
    slack = (0.0 if exact_a else a.gap) + (0.0 if exact_b else b.gap) + (abs(signed) if met else unsigned)

    value = _rounded_up(space, unrounded if abs(spent) < math.inf else math.inf)
    gap = _rounded_up(space, greater(0.0, slack + 2 * doubt) * GAP_MARGIN + (value - unrounded))
    size += abs(unrounded) + reg * mass * (EPS / eps)
    floor = tolerance_floor(size, a.size + b.size, a.moved, scale(left), scale(right), job.cost_size[k], eps)
    relative = rules.rtol * abs(unrounded - base_value(left, right, alpha, beta))
    tolerance = greater(greater(relative, floor) if unrounded < math.inf else 0.0, rules.atol)
    tolerance = np.float64(job.costs.dtype.type(tolerance))
    plain = a.miss + b.miss > CLEARLY * (eps * MARGINAL_ROUNDING * mass + blur)
    return Proof(value, spent, gap, tolerance, met, plain and (not met or gap > CLEARLY * tolerance))


@subroutine()
def estimate(job: Job, space: Workspace, k: int) -> Proof:
    """Of the trial potentials, from their soft minima."""
    points, rate, mass, size = space.points, 1 / job.rules.reg, 0.0, 0.0
    uv, softmin, tilt, marginals = points[TRIAL], points[SOFTMIN], points[TILT], points[MARGINALS]
    for point in range(len(uv)):
        marginals[point] = exponential((uv[point] - softmin[point]) * rate + tilt[point])
    for point in range(len(uv)):  # The plan pays about u ⊕ v on each pair.
        mass, size = mass + marginals[point] / 2, size + marginals[point] * abs(uv[point])
    return _assemble(job, space, k, mass, 0.0, size)


@subroutine()
def certify(job: Job, space: Workspace, k: int) -> Proof:
    """Of the trial potentials, from the cost. Leaves the plan's marginals and exponents in the workspace."""
    state, points, mass, spent, size = space.state[0], space.points, 0.0, 0.0, 0.0
    state.reg = reg = job.rules.reg
    uv, tilt, fg, columns = points[TRIAL], points[TILT], points[EXPONENTS], points[MARGINALS, state.n :]
    for point in range(len(uv)):
        fg[point] = uv[point] / reg + tilt[point] if abs(uv[point]) < math.inf else -math.inf
    run(space, job.costs, np.int64(SCORE))
    for part in range(len(space.tallies)):
        tally, own = space.tallies[part], space.columns[part, 0]
        mass, spent, size = mass + tally.mass, spent + tally.spent, size + tally.size
        for j in range(len(columns)):
            columns[j] = (columns[j] if part else 0.0) + own[j]
    return _assemble(job, space, k, mass, spent if spent < math.inf else math.inf, size)
