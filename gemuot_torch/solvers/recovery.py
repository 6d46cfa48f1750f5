"""Turns the iterates of a GEM solver into a candidate that can be certified."""

import math

import torch
from torch import Tensor

from gemuot_torch.pairs import Pairs
from gemuot_torch.problem import Candidate, Problem
from gemuot_torch.solvers.rounding import round_to_marginals


def _adopt_empty(problem: Problem, plan: Pairs, x: Tensor, wanted: Tensor) -> Pairs:
    """Give each point that has no entry its `wanted` mass, at its best partner."""
    best = problem.cost.nearest(x, 1)
    patch = best.with_values(wanted.where(best.values < math.inf, 0))
    return plan.joined(patch.filtered(patch.values > 0))


def fit_marginal(problem: Problem, plan: Pairs, x: Tensor) -> Pairs:
    """Rescale one side of the plan to the marginal that x asks for: the exact side, or else the rows."""
    n, m = problem.n, problem.m
    by_columns = (problem.tau[:, 1:] > problem.tau[:, :1]) & problem.tau[:, 1:].isinf()
    fitted = (problem.direction < 0) == by_columns
    target = (problem.weights * (-x.where(problem.live, 0) * problem.inverse_tau).exp_()).where(fitted, 0)
    sums = plan.with_values(plan.values.double()).sums(n, m)
    row_sums, col_sums = plan.ends(sums, n)
    row_target, col_target = plan.ends(target, n)
    share = (plan.values / col_sums.where(by_columns, row_sums)).nan_to_num_(0)
    plan = plan.with_values((share * (row_target + col_target)).to(x.dtype))
    unserved = target.where(sums == 0, 0)
    return _adopt_empty(problem, plan, x, unserved) if unserved.any() else plan


def recover(problem: Problem, plan: Pairs, x: Tensor) -> Candidate:
    """A candidate for the user's problem from a raw plan Z/2η and its potentials, in the problem's dtype."""
    plan = fit_marginal(problem, plan, x)
    if problem.exact and (both := problem.tau.isinf().all(1, keepdim=True)).any():
        rounded = round_to_marginals(problem, plan)
        width = max(plan.rows.shape[1], rounded.rows.shape[1])
        fields = zip(rounded.widened(width), plan.widened(width), strict=True)
        plan = Pairs(*(torch.where(both, *pair) for pair in fields))
    if problem.unregularised:
        x = x.where(problem.eta[:, None] > 0, problem.feasible(x))
    return Candidate(plan, x)
