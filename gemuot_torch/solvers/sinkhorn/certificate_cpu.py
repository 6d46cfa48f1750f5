"""The certificate of one item's proposal: the Numba twin of `Sinkhorn.certify`.

Scoring the plan takes a float64 exponential of every pair, as long as ten steps. The soft minima give nearly
the same numbers for nothing. That estimate only tells when scoring would be in vain: it proves nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from gemuot_torch.core.compiled.elementary import exponential
from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.precision import GAP_MARGIN, MARGINAL_ROUNDING
from gemuot_torch.problem.certificate_cpu import EPS, base_value, scale, store_rounded_up, tolerance_floor
from gemuot_torch.solution.entropic_plan import EXPONENT_ROUNDING
from gemuot_torch.solvers.sinkhorn.passes import SCORE, run
from gemuot_torch.solvers.sinkhorn.sides import Side, show, side_sums
from gemuot_torch.solvers.sinkhorn.workspace import (
    EXPONENTS,
    GATHERED,
    MARGINALS,
    SOFTMIN,
    TILT,
    TRIAL,
    WORK,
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


@subroutine()
def _rounded_up(space: Workspace, number: float) -> float:
    """In the cost's dtype. NaN, which is from an overflow, gives +inf."""
    store_rounded_up(space.lines[GATHERED], np.int64(0), number if number < math.inf else math.inf)
    return np.float64(space.lines[GATHERED, 0])


@subroutine(forceinline=True)
def _is_met(side: Side, eps: float, blur: float) -> bool:
    """With `Sinkhorn._allowance`."""
    allowed = greater(eps * MARGINAL_ROUNDING * side.whole + blur, side.least * side.whole)
    return side.off <= lesser(allowed, math.sqrt(eps) * side.whole)


@subroutine()
def _assemble(job: Job, space: Workspace, k: int, mass: float, spent: float, size: float) -> Proof:
    """From the workspace's marginals, and the plan's other sums."""
    rules, eps, left, right = job.rules, space.state[0].eps, job.penalty[k, 0], job.penalty[k, 1]
    a, b = side_sums(left, job, space, k, np.int64(0)), side_sums(right, job, space, k, np.int64(1))
    item, reg = job.items[k], rules.reg
    item.unpriced, item.balanced = a.firm or b.firm, a.firm and b.firm
    alpha, beta, exponents = a.mass + job.stranded[k, 0], b.mass + job.stranded[k, 1], size + a.size + b.size
    item.constant = (reg * alpha * beta if rules.product else 0.0) + a.forfeit + b.forfeit
    doubt = EXPONENT_ROUNDING * EPS * (exponents + reg * mass)
    unrounded = (a.value + b.value) + (item.constant - reg * mass) + doubt

    blur = eps * EXPONENT_ROUNDING * exponents / reg
    met = _is_met(a, eps, blur) and _is_met(b, eps, blur)
    slack = a.gap + b.gap + (abs(a.signed + b.signed) if met else a.unsigned + b.unsigned)

    value = _rounded_up(space, unrounded if abs(spent) < math.inf else math.inf)
    gap = _rounded_up(space, greater(0.0, slack + 2 * doubt) * GAP_MARGIN + (value - unrounded))
    size += abs(unrounded) + reg * mass * (EPS / eps)
    floor = tolerance_floor(size, a.size + b.size, a.moved, scale(left), scale(right), job.cost_size[k], eps)
    base = base_value(left, right, alpha, beta, job.goals[k], space.points[WORK], space.state[0].n)
    relative = rules.rtol * abs(unrounded - base)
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
    show(job.penalty[k], job, space, k)
    return _assemble(job, space, k, mass, 0.0, size)


@subroutine()
def certify(job: Job, space: Workspace, k: int) -> Proof:
    """Of the trial potentials, from the cost. Leaves the plan's marginals and exponents in the workspace."""
    state, points, mass, spent, size = space.state[0], space.points, 0.0, 0.0, 0.0
    state.reg = reg = job.rules.reg
    uv = points[show(job.penalty[k], job, space, k)]
    tilt, fg, columns = points[TILT], points[EXPONENTS], points[MARGINALS, state.n :]
    for point in range(len(uv)):
        fg[point] = uv[point] / reg + tilt[point] if abs(uv[point]) < math.inf else -math.inf
    run(space, job.costs, job.penalty, np.int64(SCORE))
    for part in range(len(space.tallies)):
        tally, own = space.tallies[part], space.columns[part, 0]
        mass, spent, size = mass + tally.mass, spent + tally.spent, size + tally.size
        for j in range(len(columns)):
            columns[j] = (columns[j] if part else 0.0) + own[j]
    return _assemble(job, space, k, mass, spent if spent < math.inf else math.inf, size)
