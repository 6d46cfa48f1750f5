"""Checks the values of a call's tensors, and builds the problem that solvers see."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.backend import on_fused_cpu
from gemuot_torch.core.faults import ELSEWHERE, Faults
from gemuot_torch.core.ranks import ALONE
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.status import Status
from gemuot_torch.costs.base import COLS, FORBIDDEN, ROWS, SIZE, Survey
from gemuot_torch.costs.points import PointCloud
from gemuot_torch.costs.sharded import ShardedCost
from gemuot_torch.costs.sources.build import build_cost
from gemuot_torch.problem.call import Inputs
from gemuot_torch.problem.flatten import extremes, extremes_on_host, flatten, flatten_on_host
from gemuot_torch.problem.problem import Problem

# Room, as a log, between the largest mass that a negative cost may create and the dtype's largest number.
OVERFLOW_MARGIN = 12.0


class Screened(NamedTuple):
    """A problem, and the exceptions in it. Both masks are None when there are none."""

    problem: Problem
    status: Tensor | None = None  # (B,): INVALID or INFEASIBLE where that is known already, else 0
    stranded: Tensor | None = None  # (B, n + m): points with weight but no allowed partner


def _flat(tensor: Tensor, batch: tuple[int, ...], *tail: int) -> Tensor:
    return tensor.expand((*batch, *tail)).reshape(math.prod(batch), *tail)


def _check_numbers(problem: Problem, faults: Faults) -> None:
    for name, weights in zip("ab", problem.weights.split([problem.n, problem.m], 1), strict=True):
        faults.require_all(name, weights, (weights >= 0) & weights.isfinite(), "finite and >= 0")
    for side in (ROWS, COLS):
        problem.side_penalty.map(partial(Tensor.select, dim=1, index=side)).check(faults)
    faults.require_all("eta", problem.eta, (problem.eta >= 0) & problem.eta.isfinite(), "finite and >= 0")


def _check_cost(problem: Problem, source: Tensor | PointCloud, survey: Survey, faults: Faults) -> None:
    live_a, live_b = problem.live.split([problem.n, problem.m], 1)
    if isinstance(source, PointCloud):
        for name, points, live in (("x", source.x, live_a), ("y", source.y, live_b)):
            points = _flat(points, faults.batch, *points.shape[-2:])
            faults.require_all(name, points, points.isfinite() | ~live[:, :, None], "finite")
        if isinstance(source.metric, str):
            faults.require(
                survey.forbidden == 0, f"x and y are so far apart that their cost overflows {points.dtype}"
            )
        faults.require(survey.invalid == 0, "metric must give no NaN or -inf, but it does")
        return

    def detail(item: int) -> str:
        matrix = source.expand(*faults.batch, problem.n, problem.m)[
            torch.unravel_index(torch.tensor(item), faults.batch)
        ]
        places = (~(matrix > -math.inf) & live_a[item, :, None] & live_b[item]).nonzero()
        if len(places) == 0:
            return ELSEWHERE
        row, col = places[0].tolist()
        return f"cost[{row}, {col}] is {matrix[row, col].item():g}"

    faults.require(survey.invalid == 0, "cost must be finite or +inf", detail)


def _balanced(problem: Problem, weight_eps: float, faults: Faults) -> Problem:
    """Where both sides are exact, check that the masses agree, and rescale b by what is left."""
    alpha, beta = problem.side_sums(problem.weights.double()).unbind(1)
    faults.require(
        ~problem.balanced[:, 0] | ((alpha - beta).abs() <= math.sqrt(weight_eps) * alpha.maximum(beta)),
        "a and b must have equal masses when both marginals are exact",
        lambda item: f"a sums to {alpha[item]:.9g} and b to {beta[item]:.9g}",
    )
    return problem.with_equal_masses(problem.weights.dtype)


def _check_overflow(problem: Problem, reg: float, faults: Faults) -> None:
    """Where no marginal is exact and η = 0, only the penalty limits the mass that a negative cost creates."""
    soft = ~problem.side_penalty.exact.any(1) & (problem.eta == 0)
    penalty, dtype = (
        problem.side_penalty.map(lambda sides: sides.where(soft[:, None], 1)),
        problem.weights.dtype,
    )
    log_mass, limit = (
        penalty.log_largest_mass(problem, reg),
        math.log(torch.finfo(dtype).max) - OVERFLOW_MARGIN,
    )
    faults.require(
        ~soft | ~(log_mass + penalty.scale.sum(1).log().clamp(min=0) > limit),
        f"cost is too negative for this tau: the mass that it creates must fit {dtype}",
        lambda item: f"it is about e^{log_mass[item]:.0f}",
    )


def _without(problem: Problem, items: Tensor) -> Problem:
    """The problem with these items emptied, so that nothing of them is read again."""
    gone = items[:, None]
    return replace(
        problem,
        weights=problem.weights.masked_fill(gone, 0),
        side_penalty=problem.side_penalty.map(lambda sides: sides.masked_fill(gone, 1)),
        eta=problem.eta.masked_fill(items, 0),
    )


def _strand(problem: Problem) -> tuple[Problem, Tensor]:
    """Remove the points that have no allowed partner."""
    stranded = problem.without_partner() if problem.n and problem.m else problem.live
    mass = problem.side_sums(problem.weights.double() * stranded)
    return replace(problem, weights=problem.weights.masked_fill(stranded, 0), stranded=mass), stranded


def _screen_closely(problem: Problem, inputs: Inputs, survey: Survey, settings: Settings) -> Screened:
    faults = Faults(problem.eta, inputs.batch_shape(), settings.check, problem.ranks)
    _check_numbers(problem, faults)
    _check_cost(problem, inputs.cost, survey, faults)
    if survey.dirty.any():
        problem = replace(problem, cost=problem.cost.cleaned())
    problem = _without(_balanced(problem, inputs.weight_eps, faults), faults.invalid)
    if survey.negative.any():
        _check_overflow(problem, settings.reg or 0.0, faults)
        problem = _without(problem, faults.invalid)
    stranded = None
    if (survey.forbidden + survey.empty).any():
        problem, stranded = _strand(problem)
    infeasible = ((problem.stranded > 0) & problem.side_penalty.exact).any(1)
    status = infeasible * int(Status.INFEASIBLE) + faults.invalid * int(Status.INVALID)
    problem = replace(problem, weights=problem.weights.masked_fill(infeasible[:, None], 0))
    regularised = problem.eta[status == 0] > 0
    traits = regularised.any(), ~regularised.all(), problem.side_penalty.exact.any()
    problem.regularised, problem.unregularised, problem.has_exact_side = torch.stack(traits).tolist()
    return Screened(problem, status, stranded)


def screen(inputs: Inputs, batch: tuple[int, ...], settings: Settings) -> Screened:
    """Flatten the batch and check its values. Ordinary input costs one pass and one read of the device."""
    cost = build_cost(inputs.cost, batch)
    ranks = settings.group or ALONE
    if ranks is not ALONE:
        cost = ShardedCost(cost, ranks)
    on_host = on_fused_cpu(inputs.a)
    weights, penalty, eta = (flatten_on_host if on_host else flatten)(inputs, batch)
    survey = cost.survey(weights)
    size, stranded = survey.select(1, SIZE).contiguous(), torch.zeros_like(penalty.scale)
    problem = Problem(cost, weights, penalty, eta, size, stranded, ranks=ranks)
    if weights.numel() and ranks is ALONE:
        bounds = (extremes_on_host if on_host else extremes)(
            weights, penalty.scale, eta, survey[:, FORBIDDEN:]
        )
        least, most, scale_min, scale_max, eta_min, eta_max, _, odd = bounds
        problem.regularised, problem.unregularised = eta_max > 0, eta_min == 0
        problem.has_exact_side = scale_max == math.inf
        ordinary = least >= 0 and scale_min > 0 and eta_min >= 0 and most + eta_max < math.inf and not odd
        if ordinary and not problem.has_exact_side:
            return Screened(problem)
        if ordinary and settings.check:
            return Screened(_balanced(problem, inputs.weight_eps, Faults(eta, batch, True, ranks)))
    return _screen_closely(problem, inputs, Survey(*survey.unbind(1)), settings)
