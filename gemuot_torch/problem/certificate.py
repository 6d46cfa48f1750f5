"""The primal value, the duality gap, and the tolerance that the gap is held to."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.backend import backend, on_fused_cpu
from gemuot_torch.core.precision import KL_SERIES, KL_SERIES_RADIUS, MARGINAL_ROUNDING, ROUNDING
from gemuot_torch.problem.problem import Candidate, Problem


class Certificate(NamedTuple):
    """What is proved about a candidate, in the user's dtype: the optimum is in [value − gap, value]."""

    value: Tensor  # (B,), as are all but the marginals
    transport_cost: Tensor
    gap: Tensor
    tolerance: Tensor
    converged: Tensor
    marginals: Tensor  # (B, n + m)


class PairTerms(NamedTuple):
    """The sums over pairs that a certificate needs, each (B,) in float64."""

    transport_cost: Tensor  # <C, X>
    penalty: Tensor  # The regulariser's part of the value.
    gap: Tensor  # The pairs' part of the gap.
    size: Tensor  # <|C|, X>, or a bound of the same order.


def kl_terms(p: Tensor, log_ratio: Tensor, q: Tensor) -> Tensor:
    """p log(p/q) − p + q for each entry, given log(p/q), without losing digits where p ≈ q."""
    series = torch.zeros_like(p)
    for coefficient in KL_SERIES:
        series = series * log_ratio + coefficient
    plain = p * (log_ratio - 1) + q
    return torch.where(log_ratio.abs() < KL_SERIES_RADIUS, p * log_ratio.square() * series, plain).where(
        p > 0, q
    )


def log_ratio(p: Tensor, q: Tensor) -> Tensor:
    """log(p/q), to full relative precision where p ≈ q."""
    return torch.where((p - q).abs() < q / 2, ((p - q) / q).log1p(), p.log() - q.log())


def base_value(masses: Tensor, tau: Tensor) -> Tensor:
    """The optimum for C = 0 and η = 0, from the total masses (B, 2) and τ (B, 2)."""
    ratio = log_ratio(masses[:, 1:], masses[:, :1])
    # The optimal plan's mass is a weighted geometric mean of the two; these are its log-ratios to each.
    logs = torch.cat([ratio, -ratio], 1) / (1 + tau / tau.flip(1))
    moved = (masses[:, :1] * logs[:, :1].exp()).where((masses > 0).all(1, keepdim=True), 0).expand(-1, 2)
    return (tau * kl_terms(moved, logs, masses)).where(tau.isfinite(), 0).sum(1)


def _round_up(exact: Tensor, dtype: torch.dtype) -> Tensor:
    rounded = exact.to(dtype)
    return rounded.where(rounded >= exact, rounded.nextafter(torch.full_like(rounded, math.inf)))


def _tolerance(
    problem: Problem, value: Tensor, costs: Tensor, potentials: Tensor, masses: Tensor, moved: Tensor
) -> Tensor:
    """max(atol, rtol · |value − base|, floor); docs/certificate.md explains the floor."""
    eps = torch.finfo(problem.weights.dtype).eps
    atol, rtol, regularised_rtol = problem.tolerances
    distance = (value - base_value(masses + problem.stranded, problem.tau)).abs()
    relative = torch.where(problem.eta > 0, regularised_rtol * distance, rtol * distance)
    scale = problem.tau.nan_to_num(posinf=0).amax(1) * math.sqrt(eps)
    typical = problem.cost_size.where(problem.cost_size > 0, math.inf)
    size = value.abs() + costs
    potentials = potentials.fmin((size + moved * typical) / math.sqrt(eps))
    floor = ROUNDING * eps * (size + potentials + moved * scale.minimum(typical))
    return relative.maximum(floor).clamp(min=atol)


def assemble(problem: Problem, x: Tensor, marginals: Tensor, pairs: PairTerms) -> Certificate:
    """Add the points' terms to the pairs' terms. `marginals` is (B, n + m) in float64."""
    dtype = problem.weights.dtype
    w, x = problem.weights.double(), x.double().where(problem.live, 0)
    tau = problem.spread(problem.tau)
    soft = tau.isfinite()
    logs, pull = log_ratio(marginals, w), x / tau
    penalty = (tau * kl_terms(marginals, logs, w)).where(soft, 0)
    slack = torch.where(
        soft, tau * kl_terms(marginals, logs + pull, (w.log() - pull).exp()), x * (marginals - w)
    )
    miss = (marginals - w).abs().where(~soft, 0)
    terms = torch.stack([penalty, slack, miss, w, marginals, marginals * x.abs()])
    penalty, slack, miss, masses, moved, size = problem.side_sums(terms.flatten(0, 1)).view(6, -1, 2)

    stranded = (problem.tau * problem.stranded).where(problem.stranded > 0, 0)
    exact = pairs.transport_cost + pairs.penalty + (penalty + stranded).sum(1)
    value = _round_up(exact, dtype).nan_to_num_(math.inf, math.inf, -math.inf)  # NaN is from an overflow.
    gap = _round_up((pairs.gap + slack.sum(1)).clamp(min=0) + (value - exact), dtype)
    gap = gap.nan_to_num(math.inf, math.inf)
    tolerance = _tolerance(problem, exact, pairs.size, size.sum(1), masses, moved[:, 0]).to(dtype)
    tolerance.nan_to_num_(0, math.inf)
    met = (miss <= MARGINAL_ROUNDING * torch.finfo(dtype).eps * masses).all(1)
    converged = (gap <= tolerance) & (gap < math.inf) & met
    return Certificate(value, pairs.transport_cost.to(dtype), gap, tolerance, converged, marginals.to(dtype))


def _dual_penalty(problem: Problem, x: Tensor) -> Tensor:
    """‖Z‖²/4η over all pairs, and 0 where η = 0."""
    if not problem.regularised:
        return torch.zeros_like(problem.eta)
    # The margin catches pairs whose positive surplus would round to zero.
    margin = x.where(problem.live, 0).abs_().mul_(4 * torch.finfo(x.dtype).eps)
    z = problem.cost.above(x + margin).surplus(x.double(), problem.n).clamp_(min=0)
    return (z * (z / (4 * problem.eta[:, None]))).sum(1).where(problem.eta > 0, 0)


def certify(problem: Problem, candidate: Candidate) -> Certificate:
    """Score a candidate in float64. Where η = 0, its potentials must come from a c-transform."""
    plan, x = candidate
    costs = problem.cost.at(plan.rows, plan.cols)
    dual_penalty = _dual_penalty(problem, x)
    if problem.ranks.size == 1 and on_fused_cpu(x):
        items = (problem.tau, problem.eta, problem.cost_size, problem.stranded, dual_penalty)
        return Certificate(
            *backend(x).certify(plan, costs, x, problem.weights, items, problem.n, problem.tolerances)
        )
    mass, used = plan.values.double(), plan.values != 0
    spent = (mass * costs).where(used, 0)
    surplus = (mass * plan.with_values(costs).surplus(x.double(), problem.n)).where(used, 0)
    penalty = (problem.eta[:, None] * mass * mass).sum(1)
    sums = torch.stack([spent.sum(1), penalty, penalty + dual_penalty - surplus.sum(1), spent.abs().sum(1)])
    marginals = plan.with_values(mass).sums(problem.n, problem.m)
    marginals[:, problem.n :] = problem.ranks.sum(marginals[:, problem.n :])
    return assemble(problem, x, marginals, PairTerms(*problem.ranks.sum(sums)))
