"""Turns a solver's rough plan and potentials into a candidate that can be certified."""

import math

from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.problem.certificate import Certificate, certify
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.repair.aims import fit_to_penalties
from gemuot_torch.solvers.repair.rounding import round_to_marginals
from gemuot_torch.solvers.repair.routing import with_both_marginals

# While a solver goes on, a repair may search the cost this often. Near the optimum, it seldom needs to.
PASSING_SEARCHES = 2
# Once both τ are this many times the costs, rounding the plan to its targets costs less than missing them.
STIFF = 1e4


def is_stiff(problem: Problem) -> Tensor:
    """Where the plan is rounded to its targets, (B, 1)."""
    return problem.side_penalty.scale.amin(1, keepdim=True) >= STIFF * problem.cost_size[:, None]


def _target(problem: Problem, uv: Tensor) -> Tensor:
    """The marginals that uv asks for, in float64."""
    target = problem.penalty.target(problem.weights, uv.where(problem.live, 0)).double()
    return problem.goals.where(problem.penalty.exact, target) if problem.has_exact_side else target


def marginal_error(problem: Problem, miss: Tensor, target: Tensor) -> Tensor:
    """About what marginals that are `miss` off their target add to the recovered plan's value, (B, 1)."""
    penalty = problem.penalty
    if problem.has_exact_side:  # The plan will be fitted to that side, which moves its miss to the other.
        exact = problem.side_penalty.exact
        penalty = problem.side_penalty.map(lambda sides: problem.spread(sides.flip(1).where(exact, sides)))
    price = penalty.miss_price(miss, target)
    if problem.ranks.size == 1:
        price = problem.cost_size[:, None].to(miss.dtype).where(is_stiff(problem), price)
    return problem.total(price.mul_(miss.abs()))


def adopt_empty(problem: Problem, plan: Pairs, uv: Tensor, fitted: Tensor, empty: Tensor) -> Pairs:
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
    plan = plan.with_values((mass * scale.gather(1, owners)).nan_to_num_(0))
    empty = (scale == 0) & (target > 0) & fitted
    some_empty = problem.ranks.any(bool(empty.any()), uv)
    return adopt_empty(problem, plan, uv, fitted, empty) if some_empty else plan


def _fit_to_exponentials(problem: Problem, plan: Pairs, uv: Tensor, searches: int | None) -> Pairs:
    plan = fit_marginal(problem, plan, uv)
    stiff = is_stiff(problem)
    if problem.ranks.size == 1 and stiff.any():
        shifted = problem.shifted(uv)
        rounded = round_to_marginals(problem, plan, _target(problem, shifted))
        plan = fit_marginal(problem, rounded, shifted).where(stiff, plan)
        if problem.has_exact_side:
            plan = with_both_marginals(problem, plan, uv, searches)
    return plan


def recover(
    problem: Problem,
    plan: Pairs,
    uv: Tensor,
    tighten: Tensor | None = None,
    searches: int | None = PASSING_SEARCHES,
) -> Candidate:
    """A candidate for the user's problem from a raw plan Z/2η and its potentials, in the problem's dtype.

    The plan meets the limits and the mass, unless that takes over `searches` searches of the cost. None is
    the effort of a last answer. The potentials are admissible, and are made feasible where η = 0, and where
    `tighten`, (B, 1), holds.
    """
    if problem.plain:
        plan = _fit_to_exponentials(problem, plan, uv, searches)
    else:
        plan, uv = fit_to_penalties(problem, plan, uv, searches), problem.admissible(problem.capped(uv))
    if not problem.regularised:
        return Candidate(plan, problem.feasible(uv))
    plain = problem.eta[:, None] == 0
    tighten = plain if tighten is None else plain | tighten
    return Candidate(plan, problem.feasible(uv).where(tighten, uv) if tighten.any() else uv)


def recovered(problem: Problem, candidate: Candidate, items: Tensor) -> Candidate:
    """The candidate with these items' plans repaired, at any effort."""
    plan, uv = recover(problem.select(items), *candidate.select(items), searches=None)
    return Candidate(candidate.plan.replaced(items, plan), candidate.uv.index_copy(0, items, uv))


def repaired(
    problem: Problem, candidate: Candidate, certificate: Certificate, wanted: Tensor | bool = True
) -> tuple[Candidate, Certificate]:
    """A last answer: the plan is repaired in the `wanted` items that miss a marginal."""
    items = (wanted & ~certificate.met).nonzero()[:, 0]
    if len(items) == 0:
        return candidate, certificate
    candidate = recovered(problem, candidate, items)
    return candidate, certify(problem, candidate)
