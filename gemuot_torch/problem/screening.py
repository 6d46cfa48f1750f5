"""Checks the values of a call's tensors, and builds the problem that solvers see."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.backend import backend
from gemuot_torch.core.ranks import ALONE
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.status import Status, locate
from gemuot_torch.costs.base import COLS, ROWS, Survey
from gemuot_torch.costs.points import PointCloud
from gemuot_torch.costs.sharded import ShardedCost
from gemuot_torch.costs.sources.build import build_cost
from gemuot_torch.problem.call import Inputs
from gemuot_torch.problem.problem import Problem

# Room, as a log, between the largest mass that a negative cost may create and the dtype's largest number.
OVERFLOW_MARGIN = 12.0
ELSEWHERE = "another rank has one that is not"


class Screened(NamedTuple):
    """A problem, and the exceptions in it. Both masks are None when there are none."""

    problem: Problem
    status: Tensor | None = None  # (B,): INVALID or INFEASIBLE where that is known already, else 0
    stranded: Tensor | None = None  # (B, n + m): points with weight but no allowed partner


def _flat(tensor: Tensor, batch: tuple[int, ...], *tail: int) -> Tensor:
    return tensor.expand((*batch, *tail)).reshape(math.prod(batch), *tail)


class _Faults:
    """Raises at the first fault, or with check=False remembers the items that have one."""

    def __init__(self, problem: Problem, batch: tuple[int, ...], check: bool) -> None:
        self.batch, self.check, self.ranks = batch, check, problem.ranks
        self.invalid = torch.zeros_like(problem.eta, dtype=torch.bool)

    def require(self, good: Tensor, rule: str, detail: Callable[[int], str] | None = None) -> None:
        """`good` is (B,); `detail` describes a bad item."""
        own = ~good
        bad = self.ranks.max(own.to(torch.uint8)).bool()
        self.invalid |= bad
        if self.check and bad.any():
            item = int(bad.nonzero()[0])
            found = ELSEWHERE if not own[item] else detail(item) if detail else ""
            raise ValueError(f"{rule}{', but ' if found else ''}{found}{locate(item, self.batch)}")

    def require_all(self, name: str, values: Tensor, good: Tensor, rule: str) -> None:
        """`values` and `good` are (B, ...), and the message quotes the first bad entry."""

        def detail(item: int) -> str:
            place = (~good[item]).nonzero()[0].tolist()
            return f"{name}{place or ''} is {values[(item, *place)].item():g}"

        self.require(good.unsqueeze(-1).flatten(1).all(1), f"{name} must be {rule}", detail)


def _check_numbers(problem: Problem, faults: _Faults) -> None:
    for name, weights in zip("ab", problem.weights.split([problem.n, problem.m], 1), strict=True):
        faults.require_all(name, weights, (weights >= 0) & weights.isfinite(), "finite and >= 0")
    for tau in problem.tau.unbind(1):
        faults.require_all("tau", tau, tau > 0, "> 0")
    faults.require_all("eta", problem.eta, (problem.eta >= 0) & problem.eta.isfinite(), "finite and >= 0")


def _check_cost(problem: Problem, source: Tensor | PointCloud, survey: Survey, faults: _Faults) -> None:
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


def _balanced(problem: Problem, weight_eps: float, faults: _Faults) -> Problem:
    """Where both sides are exact, check that the masses agree, and rescale b by what is left."""
    both = problem.tau.isinf().all(1)
    alpha, beta = problem.side_sums(problem.weights.double()).unbind(1)
    faults.require(
        ~both | ((alpha - beta).abs() <= math.sqrt(weight_eps) * alpha.maximum(beta)),
        "a and b must have equal masses when both marginals are exact",
        lambda item: f"a sums to {alpha[item]:.9g} and b to {beta[item]:.9g}",
    )
    factor = torch.stack([torch.ones_like(beta), (alpha / beta).where(both & (beta > 0), 1)], 1)
    return replace(problem, weights=(problem.weights * problem.spread(factor)).to(problem.weights.dtype))


def _check_overflow(problem: Problem, reg: float, faults: _Faults) -> None:
    """A lone pair carries the mass exp((τ_a log a + τ_b log b − C)/(τ_a + τ_b)), which must fit the dtype."""
    soft = problem.tau.isfinite().all(1) & (problem.eta == 0)
    tau = problem.tau.where(soft[:, None], 1)
    pull = (problem.spread(tau) * problem.log_weights).to(problem.weights.dtype)
    worst = problem.ranks.max(
        (pull - problem.tightened(pull, COLS)).where(problem.live, -math.inf)[:, problem.n :].amax(1)
    )
    log_mass = worst / (tau.sum(1) + reg)
    limit = math.log(torch.finfo(pull.dtype).max) - OVERFLOW_MARGIN
    faults.require(
        ~soft | ~(log_mass + tau.sum(1).log().clamp(min=0) > limit),
        f"cost is too negative for this tau: the mass that it creates must fit {pull.dtype}",
        lambda item: f"it is about e^{log_mass[item]:.0f}",
    )


def _without(problem: Problem, items: Tensor) -> Problem:
    """The problem with these items emptied, so that nothing of them is read again."""
    gone = items[:, None]
    return replace(
        problem,
        weights=problem.weights.masked_fill(gone, 0),
        tau=problem.tau.masked_fill(gone, 1),
        eta=problem.eta.masked_fill(items, 0),
    )


def _strand(problem: Problem) -> tuple[Problem, Tensor]:
    """Remove the points that have no allowed partner."""
    stranded = problem.live
    if problem.n and problem.m:
        cheapest = torch.cat([problem.cost.c_transform(problem.origin, side) for side in (ROWS, COLS)], 1)
        stranded = stranded & (cheapest == math.inf)
    mass = problem.side_sums(problem.weights.double() * stranded)
    return replace(problem, weights=problem.weights.masked_fill(stranded, 0), stranded=mass), stranded


def _screen_closely(problem: Problem, inputs: Inputs, survey: Survey, settings: Settings) -> Screened:
    faults = _Faults(problem, inputs.batch_shape(), settings.check)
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
    infeasible = ((problem.stranded > 0) & problem.tau.isinf()).any(1)
    status = infeasible * int(Status.INFEASIBLE) + faults.invalid * int(Status.INVALID)
    problem = replace(problem, weights=problem.weights.masked_fill(infeasible[:, None], 0))
    regularised = problem.eta[status == 0] > 0
    traits = regularised.any(), ~regularised.all(), problem.tau.isinf().any()
    problem.regularised, problem.unregularised, problem.exact = torch.stack(traits).tolist()
    return Screened(problem, status, stranded)


def screen(inputs: Inputs, batch: tuple[int, ...], settings: Settings) -> Screened:
    """Flatten the batch and check its values. Ordinary input costs one pass and one read of the device."""
    cost = build_cost(inputs.cost, batch)
    ranks = settings.group or ALONE
    if ranks is not ALONE:
        cost = ShardedCost(cost, ranks)
    kernels = backend(inputs.a)
    weights, tau, eta = kernels.lay_out(*inputs[1:6], batch)
    survey = cost.survey(weights)
    size = survey.select(1, 0).contiguous()
    problem = Problem(cost, weights, tau, eta, size, torch.zeros_like(tau), True, True, True, ranks=ranks)
    if weights.numel() and ranks is ALONE:
        least, most, tau_min, tau_max, eta_min, eta_max, odd = kernels.extremes(weights, tau, eta, survey)
        problem.regularised, problem.unregularised = eta_max > 0, eta_min == 0
        problem.exact = tau_max == math.inf
        ordinary = least >= 0 and tau_min > 0 and eta_min >= 0 and most + eta_max < math.inf and not odd
        if ordinary and not problem.exact:
            return Screened(problem)
        if ordinary and settings.check:
            return Screened(_balanced(problem, inputs.weight_eps, _Faults(problem, batch, True)))
    return _screen_closely(problem, inputs, Survey(*survey.unbind(1)), settings)
