"""Turns a solver's rough plan and potentials into a candidate that can be certified."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.problem.problem import Candidate, Problem

# Once both τ are this many times the costs, rounding the plan to its targets costs less than missing them.
STIFF = 1e4


def _is_stiff(problem: Problem) -> Tensor:
    return problem.side_penalty.scale.amin(1, keepdim=True) > STIFF * problem.cost_size[:, None]


def _target(problem: Problem, uv: Tensor) -> Tensor:
    return problem.penalty.target(problem.weights, uv.where(problem.live, 0))


def marginal_error(problem: Problem, miss: Tensor, target: Tensor) -> Tensor:
    """About what marginals that are `miss` off their target add to the recovered plan's value, (B, 1)."""
    penalty = problem.penalty
    if problem.has_exact_side:  # The plan will be fitted to that side, which moves its miss to the other.
        exact = problem.side_penalty.exact
        penalty = problem.side_penalty.map(lambda sides: problem.spread(sides.flip(1).where(exact, sides)))
    price = penalty.miss_price(miss, target)
    if problem.ranks.size == 1:
        price = problem.cost_size[:, None].to(miss.dtype).where(_is_stiff(problem), price)
    return problem.total(price.mul_(miss.abs()))


def _adopt_empty(problem: Problem, plan: Pairs, uv: Tensor, fitted: Tensor, empty: Tensor) -> Pairs:
    """Give each empty point its best partner, and the mass that it would want if that pair were tight."""
    uv = uv.masked_fill(fitted & ~empty, -math.inf)  # The search skips removed points.
    best = problem.cost.nearest(uv, 1)
    found = empty & (best.values < math.inf)
    tight = uv - best.surplus(uv, problem.n).clamp_(max=0)
    return plan.joined(best.with_values(_target(problem, tight)).filtered(found))


def fit_marginal(problem: Problem, plan: Pairs, uv: Tensor) -> Pairs:
    """Rescale one side of the plan to the marginal that uv asks for: the exact side, or else the rows."""
    n = problem.n
    fitted: Tensor = problem.direction > 0
    owners = plan.rows
    if problem.has_exact_side:
        by_columns = problem.side_penalty.exact[:, 1:] & ~problem.balanced
        fitted, owners = fitted != by_columns, (plan.cols + n).where(by_columns, plan.rows)
    mass, target = plan.values.double(), _target(problem, uv)
    sums = mass.new_zeros(uv.shape).scatter_add_(1, owners, mass)
    if problem.has_exact_side:
        sums[:, n:] = problem.ranks.sum(sums[:, n:])
    scale = (target / sums).nan_to_num_(0, 0)
    plan = plan.with_values((mass * scale.gather(1, owners)).to(uv.dtype))
    empty = (sums == 0) & (target > 0) & fitted
    some_empty = problem.ranks.any(bool(empty.any()), uv)
    return _adopt_empty(problem, plan, uv, fitted, empty) if some_empty else plan


def north_west_corner(supply: Tensor, demand: Tensor) -> Pairs:
    """A plan of at most n + m entries whose marginals are (B, n) and (B, m), of equal mass."""
    row_ends, col_ends = supply.cumsum(1), demand.cumsum(1)
    total = row_ends[:, -1:].minimum(col_ends[:, -1:])
    ends = torch.cat([row_ends, col_ends], 1).minimum(total).sort(dim=1).values
    mass = ends.diff(dim=1, prepend=torch.zeros_like(total))
    rows = torch.searchsorted(row_ends, ends).clamp_(max=supply.shape[1] - 1)
    return Pairs(rows, torch.searchsorted(col_ends, ends).clamp_(max=demand.shape[1] - 1), mass)


def round_to_marginals(problem: Problem, plan: Pairs) -> Pairs:
    """The paper's Algorithm 4: scale down rows and columns that hold too much, then place what is missing.

    The result differs from `plan` by at most twice its marginal error, in ℓ1. Mass that would land on a
    forbidden pair is left out, so that the certificate sees the marginal as unmet.
    """
    n, m, weights = problem.n, problem.m, problem.weights.double()
    plan = plan.with_values(plan.values.double())
    for side in range(2):
        factor = (weights / plan.sums(n, m)).nan_to_num_(1).clamp_(max=1)
        plan = plan.with_values(plan.values * plan.ends(factor, n)[side])
    missing = (weights - plan.sums(n, m)).clamp_(min=0)
    patch = north_west_corner(missing[:, :n], missing[:, n:])
    patch.values.masked_fill_(problem.cost.at(patch.rows, patch.cols).isinf(), 0)
    plan = plan.joined(patch).coalesced(m)
    return plan.with_values(plan.values.to(problem.weights.dtype))


def recover(problem: Problem, plan: Pairs, uv: Tensor, tighten: Tensor | None = None) -> Candidate:
    """A candidate for the user's problem from a raw plan Z/2η and its potentials, in the problem's dtype.

    The potentials are made feasible where η = 0, and where `tighten`, (B, 1), holds.
    """
    plan = fit_marginal(problem, plan, uv)
    stiff = _is_stiff(problem)
    if problem.ranks.size == 1 and stiff.any():
        shifted = problem.shifted(uv)
        rounded = round_to_marginals(replace(problem, weights=_target(problem, shifted)), plan)
        plan = fit_marginal(problem, rounded, shifted).where(stiff, plan)
    if not problem.regularised:
        return Candidate(plan, problem.feasible(uv))
    plain = problem.eta[:, None] == 0
    tighten = plain if tighten is None else plain | tighten
    return Candidate(plan, problem.feasible(uv).where(tighten, uv) if tighten.any() else uv)
