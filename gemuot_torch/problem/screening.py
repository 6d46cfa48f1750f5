"""Checks the values of a call's tensors, and builds the problem that solvers see."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import on_fused_cpu
from gemuot_torch.core.ranks import ALONE
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.status import Faults, Status
from gemuot_torch.costs.base import DIRTY, EMPTY, FORBIDDEN, NEGATIVE, SIZE, Cost
from gemuot_torch.costs.sharded import ShardedCost
from gemuot_torch.problem.call import Call
from gemuot_torch.problem.negative import check_negative_costs
from gemuot_torch.problem.penalties.base import Penalty
from gemuot_torch.problem.problem import Problem
from gemuot_torch.problem.totals import SIDES, attainable, is_attainable, side_masses


class Screened(NamedTuple):
    """A problem, and the exceptions in it. Both masks are None when there are none."""

    problem: Problem
    status: Tensor | None = None  # (B,): INVALID or INFEASIBLE where that is known already, else 0
    stranded: Tensor | None = None  # (B, n + m): points with weight but no allowed partner


def _flatten(call: Call) -> tuple[Tensor, Penalty, Tensor]:
    """The weights (B, n + m), the two sides' penalty (B, 2) and η (B,), all contiguous."""
    penalty = call.penalty(lambda left, right: call.flat(left[..., None], right[..., None]))
    return call.flat(call.a, call.b), penalty, call.flat(call.eta[..., None])[:, 0]


def _flatten_on_host(call: Call) -> tuple[Tensor, Penalty, Tensor]:
    """The same in NumPy, whose calls cost a fraction of PyTorch's. Calls are most of a small solve."""
    a, b, items, (n, m) = call.a.numpy(), call.b.numpy(), math.prod(call.batch), call.cost.shape

    def join(left: Tensor, right: Tensor) -> Tensor:
        both = np.empty((*call.batch, 2))
        both[..., 0], both[..., 1] = left.numpy(), right.numpy()
        return from_numpy(both.reshape(items, 2))

    weights, eta = np.empty((*call.batch, n + m), a.dtype), np.empty(call.batch)
    weights[..., :n], weights[..., n:], eta[...] = a, b, call.eta.numpy()
    return from_numpy(weights.reshape(items, n + m)), call.penalty(join), from_numpy(eta.reshape(items))


def _extremes(weights: Tensor, scale: Tensor, eta: Tensor, survey: Tensor, on_host: bool) -> list[float]:
    """The least and greatest of the first three and of the survey's flags, or NaN. Reads the device once."""
    if not on_host:
        tensors = weights, scale, eta, survey[:, FORBIDDEN:]
        return torch.stack([bound for tensor in tensors for bound in tensor.aminmax()]).tolist()
    # `argmin` and `argmax` stop at a NaN as `min` and `max` do, and start up sooner.
    arrays = weights.numpy(), scale.numpy(), eta.numpy(), survey.numpy()[:, FORBIDDEN:]
    return [array.item(place) for array in arrays for place in (array.argmin(), array.argmax())]


def _check_parameters(problem: Problem, faults: Faults) -> None:
    for side, points in enumerate(SIDES):
        penalty = problem.side_penalty.side(side).map(partial(Tensor.select, dim=1, index=0))
        faults.subject = "" if problem.plain else f"penalty {penalty.name} of the {points}: "
        penalty.check(faults)
    faults.subject = ""
    if (mass := problem.mass) is not None:
        # No potential makes an exponential target 0.
        good, rule = (mass > 0, "> 0") if problem.side_penalty.exponential else (mass >= 0, ">= 0")
        faults.require_all("mass", mass, good & (mass < math.inf), f"finite and {rule}")


def _check_numbers(problem: Problem, faults: Faults) -> None:
    for name, weights in zip("ab", problem.weights.split([problem.n, problem.m], 1), strict=True):
        faults.require_all(name, weights, (weights >= 0) & weights.isfinite(), "finite and >= 0")
    _check_parameters(problem, faults)
    faults.require_all("eta", problem.eta, (problem.eta >= 0) & problem.eta.isfinite(), "finite and >= 0")


def _mass_ratios(problem: Problem, weight_eps: float, faults: Faults) -> Tensor:
    """Where both sides are exact, check that the masses agree. Returns the factors, (B, 2), to make them."""
    masses = side_masses(problem)
    alpha, beta = masses.unbind(1)
    faults.require(
        ~problem.balanced[:, 0] | ((alpha - beta).abs() <= math.sqrt(weight_eps) * alpha.maximum(beta)),
        "a and b must have equal masses when both marginals are exact",
        lambda item: f"a sums to {alpha[item]:.9g} and b to {beta[item]:.9g}",
    )
    return (masses[:, :1] / masses).where(problem.balanced & (masses > 0), 1)


def _rescaled(problem: Problem, ratios: Tensor, settings: Settings) -> Problem:
    """Sinkhorn keeps the weights as they were given, since its plan is built from those."""
    goals = problem.goals * problem.spread(ratios)
    return replace(problem, unrounded=goals) if settings.entropic else problem.with_goals(goals)


def _without(problem: Problem, items: Tensor) -> Problem:
    """The problem with these items emptied, so that nothing of them is read again."""
    gone = items[:, None]
    penalty = problem.side_penalty.map(lambda sides: sides.masked_fill(gone, 1))
    weights, eta = problem.weights.masked_fill(gone, 0), problem.eta.masked_fill(items, 0)
    mass = None if problem.mass is None else problem.mass.masked_fill(items, 0)
    return replace(problem, weights=weights, side_penalty=penalty, eta=eta, mass=mass)


def _with_receivers(weights: Tensor, penalty: Penalty, call: Call) -> Tensor:
    """Real points of weight 0 that can get mass are made live, by the least weight that the dtype has."""
    # Against the product of the weights, any mass on such a point has an infinite entropy.
    if call.settings.entropic and call.settings.reference == "product":
        return weights
    soft, (n, m) = ~penalty.exact, call.cost.shape
    left, right = soft[:, :1] & call.penalty_a.receives, soft[:, 1:] & call.penalty_b.receives
    receivers = torch.cat([left.expand(-1, n), right.expand(-1, m)], 1) & call.flat(*call.weightless())
    return weights.masked_fill(receivers, torch.finfo(weights.dtype).tiny)


def _shut(problem: Problem, call: Call) -> Tensor:
    """The items, (B, 1), where a side may move nothing, and no finite potentials would give an empty plan."""
    unending = call.settings.entropic or call.penalty_a.exponential or call.penalty_b.exponential
    ceilings = problem.side_penalty.limits(torch.ones_like(problem.stranded))[1]
    return (ceilings == 0).any(1, keepdim=True) & unending


def _without_stranded(problem: Problem, given: Tensor, shut: Tensor | bool) -> tuple[Problem, Tensor]:
    """The problem less its points with no partner, and those points. `given` is the user's weights."""
    stranded = problem.without_partner() if problem.n and problem.m else problem.live
    stranded = stranded | (problem.live & shut)
    lost = given.double().where(stranded, 0)
    mass, forfeit = problem.side_sums(lost), problem.side_sums(problem.penalty.abandoned(lost))
    weights = problem.weights.masked_fill(stranded, 0)
    return replace(problem, weights=weights, stranded=mass, forfeit=forfeit), stranded


def _screen_closely(problem: Problem, call: Call, survey: Tensor, given: Tensor) -> Screened:
    faults = Faults(problem.eta, call.batch, call.settings.check, problem.ranks)
    _check_numbers(problem, faults)
    real = call.flat(*call.real) if call.real else problem.live
    seen = problem.cost.survey(real.to(problem.weights.dtype)) if call.real else survey
    call.cost.check(real[:, : problem.n], real[:, problem.n :], seen, faults)
    if survey[:, DIRTY].any():
        problem = replace(problem, cost=problem.cost.cleaned())
    ratios = _mass_ratios(problem, call.weight_eps, faults) if problem.plain else None
    problem = _without(problem, faults.invalid)
    if survey[:, NEGATIVE].any() and problem.mass is None:
        check_negative_costs(problem, call.settings.reg or 0.0, faults)
        problem = _without(problem, faults.invalid)
    stranded, shut = None, not problem.plain and _shut(problem, call)
    if ((survey[:, FORBIDDEN, None] + survey[:, EMPTY, None] > 0) | shut).any():
        problem, stranded = _without_stranded(problem, given, shut)
    if ratios is None:
        infeasible, ratios, mass = attainable(problem, call, stranded)
        problem = replace(problem, mass=mass)
    else:
        infeasible = (problem.side_penalty.limits(problem.stranded)[0] > 0).any(1)
    status = infeasible * int(Status.INFEASIBLE) + faults.invalid * int(Status.INVALID)
    problem = replace(problem, weights=problem.weights.masked_fill(infeasible[:, None], 0))
    problem = _rescaled(problem, ratios.masked_fill(faults.invalid[:, None], 1), call.settings)
    regularised = problem.eta[status == 0] > 0
    traits = regularised.any(), ~regularised.all(), problem.side_penalty.exact.any()
    problem.regularised, problem.unregularised, problem.has_exact_side = torch.stack(traits).tolist()
    return Screened(problem, status, stranded)


def _vetted_scale(problem: Problem, call: Call) -> Tensor:
    """What `_extremes` reads in place of τ: +inf on an exact side, 0 where a closer look is due, else 1."""
    faults = Faults(problem.eta, call.batch, False, ALONE)
    _check_parameters(problem, faults)
    good = is_attainable(problem) & ~faults.invalid
    return (
        torch.ones_like(problem.stranded)
        .masked_fill_(problem.side_penalty.exact, math.inf)
        .where(good[:, None], 0)
    )


def screen(call: Call, cost: Cost | None = None, survey: Tensor | None = None) -> Screened:
    """Flatten the batch and check its values. Ordinary input costs one pass and one read of the device.

    A caller that has built the call's `cost` already, or has its `survey` too, passes them on.
    """
    cost, ranks = cost or call.cost.build(call.batch), call.settings.group or ALONE
    if ranks is not ALONE:
        cost = ShardedCost(cost, ranks)
    on_host = on_fused_cpu(call.a)
    weights, penalty, eta = (_flatten_on_host if on_host else _flatten)(call)
    mass = None if call.mass is None else call.flat(call.mass[..., None])[:, 0]
    given = weights
    if call.real and (call.penalty_a.receives or call.penalty_b.receives):
        weights, survey = _with_receivers(weights, penalty, call), None
    survey = cost.survey(weights) if survey is None else survey
    size, stranded = survey.select(1, SIZE).contiguous(), torch.zeros_like(penalty.scale)
    problem = Problem(cost, weights, penalty, eta, size, stranded, ranks=ranks, mass=mass)
    if weights.numel() and ranks is ALONE:
        scale = penalty.scale if problem.plain else _vetted_scale(problem, call)
        least, most, scale_min, scale_max, eta_min, eta_max, _, odd = _extremes(
            weights, scale, eta, survey, on_host
        )
        problem.regularised, problem.unregularised = eta_max > 0, eta_min == 0
        problem.has_exact_side = scale_max == math.inf
        ordinary = least >= 0 and scale_min > 0 and eta_min >= 0 and most + eta_max < math.inf and not odd
        ordinary = ordinary and not (call.real and least == 0)  # The survey left out real points.
        if ordinary and not (problem.has_exact_side and problem.plain):
            return Screened(problem)
        if ordinary and call.settings.check:
            ratios = _mass_ratios(problem, call.weight_eps, Faults(eta, call.batch, True, ranks))
            return Screened(_rescaled(problem, ratios, call.settings))
    return _screen_closely(problem, call, survey, given)
