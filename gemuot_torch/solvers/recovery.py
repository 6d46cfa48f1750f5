"""Turns the iterates of a GEM solver into a candidate that can be certified."""

import math
from dataclasses import replace

from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.rounding import round_to_marginals

# Once both τ are this many times the costs, moving a marginal's error away is cheaper than its KL penalty.
STIFF = 1e4


def _is_stiff(problem: Problem) -> Tensor:
    return problem.tau.amin(1, keepdim=True) > STIFF * problem.cost_size[:, None]


def _target(problem: Problem, x: Tensor) -> Tensor:
    return problem.weights * (x.where(problem.live, 0) * problem.inverse_tau).neg_().exp_()


def marginal_error(problem: Problem, miss: Tensor, target: Tensor) -> Tensor:
    """About what marginals that are `miss` off their target add to the recovered plan's value, (B, 1)."""
    tau = problem.tau.where(problem.tau < math.inf, problem.tau.flip(1)).to(miss.dtype)
    size = miss.abs()
    price = (problem.spread(tau) * size / (miss + 2 * target)).nan_to_num_(0, math.inf)
    if problem.ranks.size == 1:
        price = problem.cost_size[:, None].to(miss.dtype).where(_is_stiff(problem), price)
    return problem.total(price.mul_(size))


def _adopt_empty(problem: Problem, plan: Pairs, x: Tensor, fitted: Tensor, empty: Tensor) -> Pairs:
    """Give each empty point its best partner, and the mass that it would want if that pair were tight."""
    x = x.masked_fill(fitted & ~empty, -math.inf)  # The search skips removed points.
    best = problem.cost.nearest(x, 1)
    found = empty & (best.values < math.inf)
    tight = x - best.surplus(x, problem.n).clamp_(max=0)
    return plan.joined(best.with_values(_target(problem, tight)).filtered(found))


def fit_marginal(problem: Problem, plan: Pairs, x: Tensor) -> Pairs:
    """Rescale one side of the plan to the marginal that x asks for: the exact side, or else the rows."""
    n = problem.n
    fitted: Tensor = problem.direction > 0
    owners = plan.rows
    if problem.exact:
        by_columns = problem.tau[:, 1:].isinf() & problem.tau[:, :1].isfinite()
        fitted, owners = fitted != by_columns, (plan.cols + n).where(by_columns, plan.rows)
    mass, target = plan.values.double(), _target(problem, x)
    sums = mass.new_zeros(x.shape).scatter_add_(1, owners, mass)
    if problem.exact:
        sums[:, n:] = problem.ranks.sum(sums[:, n:])
    scale = (target / sums).nan_to_num_(0, 0)
    plan = plan.with_values((mass * scale.gather(1, owners)).to(x.dtype))
    empty = (sums == 0) & (target > 0) & fitted
    return _adopt_empty(problem, plan, x, fitted, empty) if problem.ranks.any(bool(empty.any()), x) else plan


def recover(problem: Problem, plan: Pairs, x: Tensor, tighten: Tensor | None = None) -> Candidate:
    """A candidate for the user's problem from a raw plan Z/2η and its potentials, in the problem's dtype.

    The potentials are made feasible where η = 0, and where `tighten`, (B, 1), holds.
    """
    plan = fit_marginal(problem, plan, x)
    stiff = _is_stiff(problem)
    if problem.ranks.size == 1 and stiff.any():
        shifted = x + problem.best_shift(x) * problem.direction
        rounded = round_to_marginals(replace(problem, weights=_target(problem, shifted)), plan)
        plan = fit_marginal(problem, rounded, shifted).where(stiff, plan)
    if not problem.regularised:
        return Candidate(plan, problem.feasible(x))
    plain = problem.eta[:, None] == 0
    tighten = plain if tighten is None else plain | tighten
    return Candidate(plan, problem.feasible(x).where(tighten, x) if tighten.any() else x)
