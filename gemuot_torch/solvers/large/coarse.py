"""Starts a streamed problem from the solution of a smaller one, whose points are clusters of its own.

That one starts in the same way, down to a size that is stored. Only the speed of a solve depends on it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.status import Unsupported
from gemuot_torch.costs.base import COLS, ROWS, Survey
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.costs.clouds.cells import cluster
from gemuot_torch.costs.clouds.streamed import StreamedCost, worth_streaming
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.large.merging import Groups, group_sides, split_groups
from gemuot_torch.solvers.outcome import Outcome, concatenate

Method = Callable[[Problem, Settings, Candidate | None], Outcome]

# Each level has this many times fewer points on its larger side, down to a few.
REDUCTION, FEWEST_POINTS = 4, 16
# A rough solve is faster streamed than stored from this many times fewer pairs than an exact one.
SOONER = 8
# A level is solved until its gap is this share of its start's slack: the next level's start is no better.
LEVEL_SHARE = 0.02
# The smallest level, which has no start, is solved to this relative gap.
FIRST_RTOL = 1e-3
# A warm start is dropped if it has this share of the slack that it would have with each row's neighbour,
# or if this share of its mass is astray.
STALE_SLACK, STALE_MASS = 0.5, 0.1


def _slack(problem: Problem, candidate: Candidate) -> Tensor:
    """Σ X |S − 2ηX| for each item, which is 0 at the optimum."""
    plan, x = candidate
    surplus = plan.with_values(problem.cost.at(plan.rows, plan.cols)).surplus(x, problem.n)
    return (plan.values * (surplus - 2 * problem.eta[:, None] * plan.values).abs()).nansum(1)


def _is_stale(problem: Problem, cost: StreamedCost, init: Candidate) -> bool:
    """Whether a warm start is worse than clusters would be, for every item."""
    targets = problem.log_target(init.x + problem.best_shift(init.x) * problem.direction).exp()
    misses = (init.plan.sums(problem.n, problem.m) - targets).abs()
    order = cost.order(ROWS)
    neighbours = torch.empty_like(order).scatter_(1, order, order.roll(1, 1)).gather(1, init.plan.rows)
    mass = init.plan.values * problem.live.gather(1, neighbours)
    own, swapped = (
        _slack(problem, Candidate(Pairs(rows, init.plan.cols, mass), init.x))
        for rows in (init.plan.rows, neighbours)
    )
    return not ((own < STALE_SLACK * swapped) & (misses.sum(1) < STALE_MASS * targets.sum(1))).any()


def _clusters(problem: Problem, cost: StreamedCost) -> list[Groups] | None:
    most = int(problem.points.max()) // REDUCTION
    if most < FEWEST_POINTS or not all(side.sets.numel() for side in cost.sides):
        return None
    return group_sides(cost, problem.weights, partial(cluster, cells=most))


def _between_clusters(problem: Problem, cost: StreamedCost, sides: list[Groups]) -> Problem:
    part = cost.part(sides[ROWS].leaders, sides[COLS].leaders)
    stored = not worth_streaming(len(problem), SOONER * part.n, part.m)
    weights = torch.cat([side.weights for side in sides], 1)
    coarse = replace(problem, cost=part.whole() if stored else part, weights=weights)
    # A cluster's entry of the plan becomes about as many entries as it has points.
    return replace(coarse, eta=problem.eta * (coarse.points / problem.points)[:, 0])


def _solvable(coarse: Problem) -> bool:
    """Forbidden pairs can leave a cluster with no partner, or an exact marginal out of reach."""
    if not coarse.weights.isfinite().all():
        return False
    if not Survey(*coarse.cost.survey(coarse.weights).unbind(1)).forbidden.any():
        return True
    cheapest = torch.cat([coarse.cost.c_transform(coarse.origin, side) for side in (ROWS, COLS)], 1)
    return not (coarse.exact or (cheapest.isinf() & coarse.live).any())


def _refined(problem: Problem, sides: list[Groups], found: Candidate) -> Candidate:
    """Each cluster's mass shared among its points, whose potentials are c-transforms of the leaders'."""
    plan, x = split_groups(found, problem, sides)
    leaders = torch.cat([sides[ROWS].leaders, sides[COLS].leaders + problem.n], 1)
    known = torch.full_like(x, -math.inf).scatter_reduce_(1, leaders, found.x, "amax")
    extended = torch.cat([problem.cost.c_transform(known, side) for side in (ROWS, COLS)], 1)
    if callable(getattr(problem.cost, "metric", None)):
        allowed = problem.cost.at(plan.rows, plan.cols).isfinite()
        plan = plan.with_values(plan.values.where(allowed, 0))
    return Candidate(plan, extended.where(extended.isfinite() & problem.live, x))


def _coarse_start(method: Method, settings: Settings, problem: Problem) -> Candidate | None:
    if not isinstance(problem.cost, StreamedCost) or not (sides := _clusters(problem, problem.cost)):
        return None
    coarse = _between_clusters(problem, problem.cost, sides)
    if not _solvable(coarse):
        return None
    start = _coarse_start(method, settings, coarse)
    atol, *rtols = problem.tolerances
    if start is None:
        rtols = [max(rtol, FIRST_RTOL) for rtol in rtols]
    else:
        atol = max(atol, LEVEL_SHARE * float(_slack(coarse, start).min().nan_to_num(0, 0)))
    coarse = replace(coarse, tolerances=(atol, rtols[0], rtols[1]))
    found = method(coarse, replace(settings, atol=atol), start)
    return _refined(problem, sides, found.candidate) if found.certificate.gap.isfinite().all() else None


def _solve_stored(method: Method, settings: Settings, problem: Problem, init: Candidate | None) -> Outcome:
    """A batch that is large only by its number of items is stored and solved a part at a time."""
    width = torch.get_num_threads() if problem.weights.is_cpu else streamed.BATCH_ALLOWANCE
    parts, size = [], streamed.STREAM_ABOVE // (problem.n * problem.m) * width
    for items in torch.arange(len(problem), device=problem.weights.device).split(size):
        part = problem.select(items)
        assert isinstance(part.cost, StreamedCost)
        try:
            found = method(replace(part, cost=part.cost.whole()), settings, init and init.select(items))
        except Unsupported as error:
            error.item = int(items[error.item])
            raise
        parts.append((items, found))
    return concatenate(parts)


def solve_large(method: Method, settings: Settings, problem: Problem, init: Candidate | None) -> Outcome:
    """`method(problem, settings, init)`, made faster if the cost is streamed."""
    if not isinstance(problem.cost, StreamedCost) or problem.ranks.size > 1:
        return method(problem, settings, init)
    if not worth_streaming(1, problem.n, problem.m):
        return _solve_stored(method, settings, problem, init)
    if settings.schedule != "paper" and (init is None or _is_stale(problem, problem.cost, init)):
        init = _coarse_start(method, settings, problem) or init
    return method(problem, settings, init)
