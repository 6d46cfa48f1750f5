"""The primal value, the duality gap, and the tolerance that the gap is held to.

A plan that misses a hard constraint by more than float64 rounding is no upper bound. Its value is infinite.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.backend import load
from gemuot_torch.core.precision import GAP_MARGIN, ROUNDING, VALUE_ROUNDING, round_up
from gemuot_torch.costs.listed import Matrices
from gemuot_torch.problem.problem import Candidate, Problem


class Certificate(NamedTuple):
    """What is proved about a candidate, in the user's dtype: the optimum is in [value − gap, value]."""

    value: Tensor  # (B,), as are all but the marginals
    transport_cost: Tensor
    gap: Tensor
    tolerance: Tensor
    converged: Tensor
    met: Tensor  # Whether the plan meets the hard constraints, within their allowance.
    marginals: Tensor  # (B, n + m)

    def select(self, items: Tensor) -> "Certificate":
        return Certificate(*(field.index_select(0, items) for field in self))

    def replaced(self, items: Tensor, other: "Certificate") -> "Certificate":
        return Certificate(*(own.index_copy(0, items, new) for own, new in zip(self, other, strict=True)))

    def improves_on(self, other: "Certificate") -> Tensor:
        return self.converged | (self.gap <= other.gap)


class PairTerms(NamedTuple):
    """The sums over pairs that a certificate needs, each (B,) in float64."""

    transport_cost: Tensor  # <C, X>
    regulariser: Tensor  # Its part of the value.
    gap: Tensor  # The pairs' part of the gap.
    size: Tensor  # <|C|, X>, or a bound of the same order.


def _tolerance(problem: Problem, value: Tensor, costs: Tensor, potentials: Tensor, moved: Tensor) -> Tensor:
    """max(atol, rtol · |value − base|, floor); docs/certificate.md explains the floor."""
    eps = torch.finfo(problem.weights.dtype).eps
    atol, rtol, regularised_rtol = problem.tolerances
    distance = (value - problem.base).abs()
    relative = torch.where(problem.eta > 0, regularised_rtol * distance, rtol * distance)
    reach = problem.side_penalty.scale.nan_to_num(posinf=0).amax(1) * math.sqrt(eps)
    typical = problem.cost_size.where(problem.cost_size > 0, math.inf)
    size = value.abs() + costs
    potentials = potentials.fmin((size + moved * typical) / math.sqrt(eps))
    floor = ROUNDING * eps * (size + potentials + moved * reach.minimum(typical))
    return relative.maximum(floor).where(value < math.inf, 0).clamp(min=atol)


def snapped(problem: Problem, marginals: Tensor) -> tuple[Tensor, Tensor]:
    """The marginals less the sums' own rounding, and the points that then miss a hard constraint."""
    penalty, w = problem.penalty, problem.goals
    corner = marginals.clamp(*penalty.corners(w))
    near = (marginals - corner).abs() <= problem.rounding * corner + torch.finfo(torch.float64).tiny
    marginals, (floor, ceiling) = corner.where(near, marginals), penalty.limits(w)
    missed = ~((floor <= marginals) & (marginals <= ceiling))
    if problem.mass is not None:
        mass = problem.mass[:, None]
        missed |= ~((problem.side_sums(marginals)[:, :1] - mass).abs() <= problem.rounding * mass)
    return marginals, missed


def assemble(
    problem: Problem, uv: Tensor, marginals: Tensor, pairs: PairTerms, met: Tensor | None = None
) -> Certificate:
    """Add the points' terms to the pairs' terms. `marginals` is (B, n + m) in float64.

    A caller that has its own rule for whether the exact marginals are `met`, (B,), answers for the value too.
    """
    dtype = problem.weights.dtype
    w, missed = problem.goals, torch.zeros_like(marginals)
    if problem.has_limits and met is None:
        marginals, outside = snapped(problem, marginals)
        missed.masked_fill_(outside, math.inf)
    values, gaps = problem.penalty.value_and_gap(marginals, w, problem.seen(uv))
    terms = torch.cat([values + missed, gaps, missed, marginals, marginals * uv.where(problem.live, 0).abs()])
    penalty, gap, missed, moved, size = problem.side_sums(terms).view(5, -1, 2)
    met, gap = (missed == 0).all(1) if met is None else met, gap.sum(1) + pairs.gap

    penalty = penalty + problem.abandoned
    unrounded = pairs.transport_cost + pairs.regulariser + penalty.sum(1)
    value = round_up(unrounded, dtype).nan_to_num_(math.inf, math.inf, -math.inf)  # NaN is from an overflow.
    gap = gap.clamp(min=0) * GAP_MARGIN
    if problem.regularised:
        gap = gap + (VALUE_ROUNDING * (unrounded.abs() + pairs.size)).where(problem.eta > 0, 0)
    gap = round_up(gap + (value - unrounded), dtype).nan_to_num(math.inf, math.inf)
    tolerance = _tolerance(problem, unrounded, pairs.size, size.sum(1), moved[:, 0]).to(dtype)
    converged = (gap <= tolerance.nan_to_num_(0, math.inf)) & (gap < math.inf) & met
    spent = pairs.transport_cost.to(dtype)
    return Certificate(value, spent, gap, tolerance, converged, met, marginals.to(dtype))


def bounded(guide: Certificate, upper: Tensor, lower: Tensor) -> Certificate:
    """The certificate of a plan that misses an exact marginal, given float64 bounds on the optimum."""
    dtype, sound = guide.value.dtype, guide.value < math.inf
    value = round_up(upper.nan_to_num(math.inf, math.inf), dtype)
    value = value.maximum(guide.value).where(sound, value)
    # Entries that overflow spoil both the plan's own value and the lower bound.
    gap = (
        round_up((value - lower).clamp_(min=0) * GAP_MARGIN, dtype)
        .nan_to_num_(math.inf, math.inf)
        .where(sound, math.inf)
    )
    return guide._replace(value=value, gap=gap, converged=guide.converged & (gap <= guide.tolerance))


def _dual_regulariser(problem: Problem, uv: Tensor) -> Tensor:
    """‖Z‖²/4η over all pairs, and 0 where η = 0."""
    if not problem.regularised:
        return problem.eta  # It is all zeros.
    if problem.fused and isinstance(cost := problem.cost.compact(), Matrices):
        return load("problem.certificate_cpu").dual_regulariser(cost, uv, problem.eta)
    # The margin catches pairs whose positive surplus would round to zero.
    margin = uv.where(problem.live, 0).abs_().mul_(4 * torch.finfo(uv.dtype).eps)
    z = problem.cost.above(uv + margin).surplus(uv.double(), problem.n).clamp_(min=0)
    return (z * (z / (4 * problem.eta[:, None]))).sum(1).where(problem.eta > 0, 0)


def certify(problem: Problem, candidate: Candidate) -> Certificate:
    """Score a candidate in float64. Where η = 0, its potentials must be feasible, as a c-transform's are.

    The plan is scored as the user will get it, unless rounding it could make it miss a corner of its penalty.
    """
    plan, uv = candidate
    costs, dual_regulariser = problem.cost.at(plan.rows, plan.cols), _dual_regulariser(problem, uv)
    if problem.fused:
        return load("problem.certificate_cpu").certify(problem, candidate, costs, dual_regulariser)
    mass = (plan.values.to(uv.dtype) if problem.plain else plan.values).double()
    if problem.has_exact_side and problem.plain:
        mass = plan.values.where(problem.side_penalty.exact.any(1, keepdim=True), mass)
    used = mass != 0
    spent = (mass * costs).where(used, 0)
    surplus = (mass * plan.with_values(costs).surplus(uv.double(), problem.n)).where(used, 0)
    squares = (problem.eta[:, None] * mass * mass).sum(1)
    gap = squares + dual_regulariser - surplus.sum(1)
    sums = torch.stack([spent.sum(1), squares, gap, spent.abs().sum(1)])
    marginals = plan.with_values(mass).sums(problem.n, problem.m)
    marginals[:, problem.n :] = problem.ranks.sum(marginals[:, problem.n :])
    return assemble(problem, uv, marginals, PairTerms(*problem.ranks.sum(sums)))
