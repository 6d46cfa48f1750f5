"""Fits a rough plan to any penalties: to the marginals that its potentials ask for, and then to the limits.

Rough potentials cannot tell whether a point is at a kink, where a whole range of marginals is optimal. So a
point's *aim* is all that it would ask for were its potential off by some amount, its *doubt*. Within the aim,
each unit of mass adds at most that amount to the gap.
"""

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.problem.problem import Problem
from gemuot_torch.solvers.repair.bounds import (
    PASSING_WAVES,
    Bounds,
    flowed,
    limits_of,
    marginals_of,
    scaled,
    within,
)

# The usual size of a cost is at most this share of the level of masks, which spoil the mean.
UNMASKED = 1e-2
# A marginal that costs this many times the usual cost to miss is met like a limit, over any pairs.
FIRM = 10.0


def _usual_cost(problem: Problem) -> Tensor:
    size = problem.cost_size[:, None]
    return size if problem.ranks.size > 1 else size.minimum(UNMASKED * problem.mask_level)


def asked_for(problem: Problem, seen: Tensor, doubt: Tensor | float, limits: Bounds) -> Bounds:
    """All that potentials within `doubt` of these ask for."""
    potentials = torch.stack([seen + doubt, seen - doubt])
    least, most = problem.penalty.targets(problem.goals, potentials)
    return Bounds(least[0].nan_to_num(0, 0).clamp(*limits), most[1].nan_to_num(0, torch.inf).clamp(*limits))


def _firm(problem: Problem, seen: Tensor, targets: Bounds, limits: Bounds) -> Bounds:
    """The limits, but narrower where even a large doubt hardly changes the target."""
    low, high = asked_for(problem, seen, FIRM * _usual_cost(problem), limits)
    return Bounds(
        low.where(2 * low > targets.low, limits.low), high.where(high < 2 * targets.high, limits.high)
    )


def _view(problem: Problem, uv: Tensor, limits: Bounds) -> tuple[Tensor, Bounds, Bounds]:
    """The potentials as the penalties see them, their targets, and the `_firm` bounds."""
    seen = problem.seen(uv).maximum(problem.penalty.lowest)
    targets = asked_for(problem, seen, 0.0, limits)
    return seen, targets, _firm(problem, seen, targets, limits)


def fit_to_penalties(problem: Problem, plan: Pairs, uv: Tensor, searches: int | None) -> Pairs:
    """A float64 plan near this one that is within the limits and has the mass: see `bounds.within`.

    Across processes it is only scaled, which meets the limits of one side at the points that have mass.
    """
    limits, alone = limits_of(problem), problem.ranks.size == 1
    plan = plan.with_values(plan.values.double().nan_to_num(0, 0).clamp_(min=0))
    seen, targets, firm = _view(problem, uv, limits)
    stiff = alone and bool(((firm.low != limits.low) | (firm.high != limits.high)).any())
    if stiff and problem.mass is None:  # The two sides' firm bounds must allow the same mass.
        seen, targets, firm = _view(problem, problem.shifted(uv.double()), limits)
    # A point whose marginal is far from its target has the more reason to doubt its potential.
    marginals = marginals_of(problem, plan)
    target = marginals.clamp(*targets)
    miss = (marginals - target).abs() / marginals.maximum(target).maximum(problem.goals)
    aims = asked_for(problem, seen, miss.nan_to_num_(0) * _usual_cost(problem), limits)
    plan = scaled(problem, plan, aims)
    if not alone:
        return scaled(problem, plan, limits)
    plan, missing, *_ = flowed(problem, plan, plan.values > 0, aims, PASSING_WAVES, problem.rounding)
    if not missing.any():
        return plan
    if stiff:
        plan = within(problem, plan, uv, firm, searches).plan
    return within(problem, plan, uv, limits, searches).plan
