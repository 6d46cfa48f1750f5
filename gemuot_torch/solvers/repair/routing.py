"""The thorough repair of a plan with two exact sides, which finds its way round forbidden pairs.

The missing mass flows along the plan's own pairs. Where it is stuck, a search of the cost finds pairs that
lead out of the points that it has reached. If there is none, that proves that no plan has both marginals.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.backend import host, load
from gemuot_torch.core.pairs import Pairs, scattered
from gemuot_torch.core.precision import MARGINAL_ROUNDING, SUM_ROUNDING
from gemuot_torch.problem.problem import MASK_RATIO, Problem
from gemuot_torch.solvers.repair.rounding import round_to_marginals

# A search gives each point this many of its best partners, and each side's points as many scattered ones.
# Where costs tie, all points have the same best partners, and those alone would fill up at once.
PARTNERS = 4
# A whole repair visits about this many pairs of an item, in a number of searches that is within the range.
SEARCHED_PAIRS, SEARCH_RANGE = 1 << 31, (8, 1000)
# A flow gives up after this many waves, and one more for each point. It usually needs under 50.
WAVES = 1000


class Routed(NamedTuple):
    plan: Pairs
    stuck: Tensor  # (B,): whether it still misses a marginal
    blocked: Tensor  # (B,): whether every plan does


def most_searches(problem: Problem) -> int:
    return min(max(SEARCHED_PAIRS // max(problem.cost.pair_count(), 1), SEARCH_RANGE[0]), SEARCH_RANGE[1])


def _flow(problem: Problem, plan: Pairs, allowed: Tensor, *sizes: Tensor) -> tuple[Pairs, Tensor]:
    """The plan after the flow, and the points between which it needs a pair: none, if it is not stuck."""
    mass = plan.values.to("cpu", copy=True)
    cut = torch.zeros(problem.weights.shape, dtype=torch.bool, device="cpu")
    arrays = map(host, (plan.rows, plan.cols + problem.n, mass, allowed, *sizes, cut))
    load("solvers.repair.routing_cpu").route(*arrays, problem.n, WAVES + problem.n + problem.m)
    return plan.with_values(mass.to(allowed.device)), cut.to(allowed.device) & problem.live


def across(problem: Problem, uv: Tensor, cut: Tensor, number: int) -> Pairs:
    """Allowed pairs between the marked points, with their costs. Masked ones come only if no other does."""
    n, m = problem.n, problem.m
    found = problem.cost.nearest(uv.nan_to_num(0, 0, 0).where(cut, -math.inf), min(PARTNERS, n, m))
    if number > 0:
        rows, cols = scattered(cut, n, PARTNERS * (n + m), number)
        found = found.joined(Pairs(rows, cols, problem.cost.at(rows, cols)))
    costs = found.values.where(torch.logical_and(*found.ends(cut, n)), math.inf)
    least, level = costs.amin(1, keepdim=True).double(), problem.mask_level
    return found.filtered(costs < level.where(least < level, MASK_RATIO * least), math.inf)


def _outweighs(problem: Problem, cut: Tensor, wanted: Tensor) -> Tensor:
    """Whether one side's marked points have more mass than the other's unmarked ones, their only partners."""
    return (
        problem.side_sums(wanted * cut) > problem.side_sums(wanted * ~cut).flip(1) * (1 + SUM_ROUNDING)
    ).any(1)


def reroute(
    problem: Problem, plan: Pairs, uv: Tensor, wanted: Tensor, allowance: Tensor, searches: int | None = None
) -> Routed:
    """Bring each marginal of a float64 plan within its allowance of the wanted one. Reads the device."""
    searches = most_searches(problem) if searches is None else searches
    allowed = plan.values > 0
    closed = blocked = torch.zeros_like(problem.eta, dtype=torch.bool)
    for number in range(searches + 1):
        plan, cut = _flow(problem, plan, allowed, wanted, allowance.masked_fill(closed[:, None], math.inf))
        stuck = ~problem.meets(plan, wanted, allowance)
        if number == searches or not (stuck & ~closed).any():
            break
        found = across(problem, uv, cut, number)
        new = found.values < math.inf
        closing = stuck & ~closed & ~new.any(1)
        closed, blocked = closed | closing, blocked | (closing & _outweighs(problem, cut, wanted))
        plan = plan.joined(found.with_values(torch.zeros_like(new, dtype=torch.float64)))
        allowed = torch.cat([allowed, new], 1)
    return Routed(plan.coalesced(problem.m), stuck, blocked)


def with_both_marginals(problem: Problem, plan: Pairs, uv: Tensor, searches: int | None = None) -> Pairs:
    """The plan, rerouted in the items that have two exact sides and miss one."""
    items = (problem.balanced[:, 0] & ~problem.meets(plan, problem.goals, problem.allowance)).nonzero()[:, 0]
    if len(items) == 0:
        return plan
    part = problem.select(items)
    return plan.replaced(
        items, reroute(part, plan.select(items), uv[items], part.goals, part.allowance, searches).plan
    )


def reconciled(problem: Problem, suspects: Tensor, weight_eps: float) -> tuple[Problem, Tensor]:
    """Which `suspects`, (B,), are infeasible; and the problem with those emptied, and the others feasible.

    Say that forbidden pairs split the points into classes, each with the same mass on both sides. Once the
    weights are rounded, the masses differ. Each goal is then moved by a few machine epsilons of itself.
    """
    items, infeasible = suspects.nonzero()[:, 0], torch.zeros_like(suspects)
    if len(items) == 0:
        return problem, infeasible
    part = problem.select(items)
    uv, goals = part.feasible(part.origin), part.goals
    plan, stuck, blocked = reroute(
        part, round_to_marginals(part, Pairs.empty(goals), goals), uv, goals, part.allowance
    )
    if blocked.any():
        rounding = MARGINAL_ROUNDING * min(weight_eps, torch.finfo(torch.float32).eps) * goals
        plan, stuck, blocked = reroute(part, plan, uv, goals, part.allowance + rounding * blocked[:, None])
    marginals = plan.sums(part.n, part.m)
    goals = problem.goals.index_copy(0, items, marginals.where(~stuck[:, None] & (marginals > 0), goals))
    gone = infeasible.index_copy_(0, items, blocked)[:, None]
    return replace(problem, weights=problem.weights * ~gone, unrounded=goals * ~gone), infeasible
