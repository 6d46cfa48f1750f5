"""Brings a plan's marginals within bounds, and its total to a given mass, round any forbidden pairs.

The plan's own pairs come first, since near the optimum they are tight and a flow along them costs nothing.
Then come pairs from a search of the cost, as in `routing`, and a north-west corner.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.backend import host, load
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.problem.problem import Problem
from gemuot_torch.problem.totals import WEIGHT_ROUNDING
from gemuot_torch.solvers.repair.rounding import round_to_marginals
from gemuot_torch.solvers.repair.routing import WAVES, Routed, across, most_searches, reroute

# While a solver goes on, a flow takes at most this many waves. Each is a few passes over the plan.
PASSING_WAVES = 24
# The flow to fixed marginals gives up after this many searches, since forbidden pairs may rule those out.
LONG_SEARCHES = 8


class Bounds(NamedTuple):
    """On each point's marginal: (B, n + m) in float64, and 0 at removed points."""

    low: Tensor
    high: Tensor


def limits_of(problem: Problem) -> Bounds:
    return Bounds(*(own.where(problem.live, 0) for own in problem.penalty.limits(problem.goals)))


def marginals_of(problem: Problem, plan: Pairs) -> Tensor:
    sums = plan.sums(problem.n, problem.m)
    if problem.ranks.size > 1:
        sums[:, problem.n :] = problem.ranks.sum(sums[:, problem.n :])
    return sums


def scaled(problem: Problem, plan: Pairs, bounds: Bounds) -> Pairs:
    """The plan with its rows, and then its columns, scaled into the bounds."""
    for side in range(2):
        sums = marginals_of(problem, plan)
        factors = (sums.clamp(*bounds) / sums).nan_to_num_(1, 1)
        plan = plan.with_values(plan.values * plan.ends(factors, problem.n)[side])
    return plan


def flowed(
    problem: Problem, plan: Pairs, allowed: Tensor, bounds: Bounds, waves: int, rounding: Tensor
) -> tuple[Pairs, Tensor, Tensor, Tensor]:
    """The plan after a flow; the items, (B,), that still miss, and those with no path left; and their cut."""
    kernels, device, mass = (
        load("solvers.repair.bounds_cpu"),
        allowed.device,
        plan.values.to("cpu", copy=True),
    )
    cut = torch.zeros(problem.weights.shape, dtype=torch.bool, device="cpu")
    endings = torch.zeros(len(problem), dtype=torch.int64, device="cpu")
    totals = torch.full_like(problem.eta, math.nan) if problem.mass is None else problem.mass
    tensors = plan.rows, plan.cols + problem.n, mass, allowed, *bounds, totals, rounding[:, 0], cut, endings
    kernels.fit(*(host(own.contiguous()) for own in tensors), problem.n, waves)
    endings, cut = endings.to(device), cut.to(device) & problem.live
    return plan.with_values(mass.to(device)), endings != kernels.MET, endings == kernels.STUCK, cut


def _searched(
    problem: Problem, plan: Pairs, uv: Tensor, bounds: Bounds, searches: int, waves: int, rounding: Tensor
) -> Routed:
    allowed, blocked = plan.values > 0, torch.zeros_like(problem.eta, dtype=torch.bool)
    for number in range(searches + 1):
        plan, missing, stuck, cut = flowed(problem, plan, allowed, bounds, waves, rounding)
        if number == searches or not (stuck & ~blocked).any():
            break
        found = across(problem, uv, cut & ~blocked[:, None], number)
        new = found.values < math.inf
        blocked = blocked | (stuck & ~new.any(1))
        plan = plan.joined(found.with_values(torch.zeros_like(new, dtype=torch.float64)))
        allowed = torch.cat([allowed, new], 1)
    return Routed(plan.coalesced(problem.m) if number else plan, missing, blocked)


def _balanced(problem: Problem, marginals: Tensor, bounds: Bounds) -> Tensor:
    """Marginals near these that are within the bounds, with one total on both sides."""
    wanted = marginals.clamp(*bounds)
    sums = problem.side_sums(wanted)
    total = (
        sums.amax(1).minimum(problem.side_sums(bounds.high).amin(1)) if problem.mass is None else problem.mass
    )
    lack = total[:, None] - sums
    room = (bounds.high - wanted).minimum(total[:, None]).where(problem.spread(lack) > 0, wanted - bounds.low)
    return wanted + room * problem.spread((lack / problem.side_sums(room)).nan_to_num_(0).clamp_(-1, 1))


def within(
    problem: Problem,
    plan: Pairs,
    uv: Tensor,
    bounds: Bounds,
    searches: int | None = None,
    rounding: Tensor | None = None,
) -> Routed:
    """A float64 plan brought within the bounds, up to the share `rounding`, (B, 1). Reads the device.

    Without a number of `searches`, it takes the effort of a last answer.
    """
    rounding = problem.rounding if rounding is None else rounding
    found = _searched(problem, plan, uv, bounds, int(searches != 0), PASSING_WAVES, rounding)
    if not found.stuck.any():
        return found
    plan, (n, m), hopeful = found.plan, (problem.n, problem.m), (found.stuck & ~found.blocked)[:, None]
    wanted = _balanced(problem, plan.sums(n, m), bounds)
    plan = round_to_marginals(problem, plan, wanted).where(hopeful, plan)
    found = _searched(problem, plan, uv, bounds, max((searches or 0) - 1, 0), PASSING_WAVES, rounding)
    if searches is not None or not found.stuck.any():
        return found
    # With little room, mass must travel far. A flow to fixed marginals takes it there in far fewer waves.
    allowance = (rounding * wanted).where(hopeful & found.stuck[:, None], math.inf)
    plan = reroute(problem, found.plan, uv, wanted, allowance, LONG_SEARCHES).plan
    return _searched(problem, plan, uv, bounds, most_searches(problem), WAVES + n + m, rounding)


def _from_nothing(problem: Problem) -> tuple[Routed, Tensor]:
    """Any plan within the limits, and the potentials that guided it."""
    uv = problem.tightened(problem.tightened(problem.origin, 0), 1)
    return within(problem, Pairs.empty(problem.goals), uv, limits_of(problem)), uv


def reconciled_bounds(problem: Problem, suspects: Tensor) -> tuple[Problem, Tensor]:
    """`routing.reconciled` for any limits. Goals and the mass move to suit a plan that misses by rounding."""
    items, infeasible = suspects.nonzero()[:, 0], torch.zeros_like(suspects)
    if len(items) == 0:
        return problem, infeasible
    part = problem.select(items)
    (plan, stuck, tight), uv = _from_nothing(part)
    if not tight.any():
        return problem, infeasible
    limits, rounding = limits_of(part), part.rounding + WEIGHT_ROUNDING * tight[:, None]
    plan, stuck, blocked = within(part, plan, uv, limits, None, rounding)
    marginals, mended = plan.sums(part.n, part.m), tight & ~stuck
    factors = (
        (marginals / marginals.clamp(*limits)).nan_to_num_(1, 1).where(mended[:, None] & (marginals > 0), 1)
    )
    gone = infeasible.index_copy_(0, items, blocked)
    goals = problem.goals.index_copy(0, items, part.goals * factors) * ~gone[:, None]
    if problem.mass is not None:
        mass = plan.values.sum(1).where(mended, problem.mass[items])
        problem = replace(problem, mass=problem.mass.index_copy(0, items, mass) * ~gone)
    return replace(problem, weights=problem.weights * ~gone[:, None], unrounded=goals), infeasible


def mass_range(item: Problem) -> tuple[Tensor, Tensor] | None:
    """The least and the greatest total of one item's plans, if any plan is within its limits."""
    free, ends = replace(item, mass=None), []
    (plan, stuck, _), uv = _from_nothing(free)
    limits = limits_of(item)
    for end in (item.side_sums(limits.low).amax(1), item.side_sums(limits.high).amin(1)):
        if end < math.inf and not stuck:
            effort = most_searches(item), WAVES + item.n + item.m
            found = _searched(replace(item, mass=end), plan, uv, limits, *effort, item.rounding)
            end, stuck = found.plan.values.sum(1), found.stuck & ~found.blocked
        ends.append(end)
    return None if stuck else (ends[0], ends[1])
