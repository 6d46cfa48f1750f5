"""Starts a streamed problem from the solution of a smaller one, whose points are clusters of its own.

That one starts in the same way, down to a size that is stored. Only the speed of a solve depends on it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import starmap

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.status import Unsupported
from gemuot_torch.costs.base import FORBIDDEN, ROWS, Cost
from gemuot_torch.costs.clouds.cells import cluster
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.large.groups import Restriction, group_sides
from gemuot_torch.solvers.large.netting import solve_netted
from gemuot_torch.solvers.outcome import Outcome, concatenate
from gemuot_torch.solvers.repair.aims import asked_for
from gemuot_torch.solvers.repair.bounds import limits_of

Method = Callable[[Problem, Settings, Candidate | None], Outcome]

# Each level has this many times fewer points on its larger side, down to a few.
REDUCTION, FEWEST_POINTS = 4, 16
# A rough solve is faster streamed than stored from this many times fewer pairs than an exact one.
SOONER = 8
# A level is solved until its gap is this share of its start's slack. More would be lost on the next level.
LEVEL_SHARE = 0.02
# The smallest level, which has no start, is solved to this relative gap.
FIRST_RTOL = 1e-3
# A warm start is dropped if its slack is over this share of what it would be were each row swapped for its
# neighbour, or if its marginals miss their targets by this share of the mass.
STALE_SLACK, STALE_MASS = 0.5, 0.1
# Rounding can set a potential off its kink by this share of the largest one.
KINK = 1e-5


def _slack(problem: Problem, candidate: Candidate) -> Tensor:
    return (candidate.plan.values * problem.slacks(*candidate)).nansum(1)


def _targets(problem: Problem, init: Candidate, marginals: Tensor) -> Tensor:
    """What the potentials ask for. Near a kink, that is a range, and the marginal may be anywhere in it."""
    uv = problem.shifted(init.uv)
    if problem.plain:
        return problem.log_target(uv).exp()
    mean_slack = (_slack(problem, init) / init.plan.values.sum(1)).nan_to_num(0)
    doubt = mean_slack[:, None] + KINK * uv.where(problem.live, 0).abs().amax(1, keepdim=True)
    return marginals.double().clamp(*asked_for(problem, problem.seen(uv), doubt, limits_of(problem)))


def _is_stale(problem: Problem, init: Candidate) -> bool:
    """Whether a warm start is worse than clusters would be, for every item."""
    marginals = init.plan.sums(problem.n, problem.m)
    targets = _targets(problem, init, marginals)
    misses = (marginals - targets).abs()
    order = problem.cost.order(ROWS).to(init.uv.device)
    neighbours = torch.empty_like(order).scatter_(1, order, order.roll(1, 1)).gather(1, init.plan.rows)
    mass = init.plan.values * problem.live.gather(1, neighbours)
    own = _slack(problem, Candidate(init.plan.with_values(mass), init.uv))
    swapped = _slack(problem, Candidate(Pairs(neighbours, init.plan.cols, mass), init.uv))
    return not ((own < STALE_SLACK * swapped) & (misses.sum(1) < STALE_MASS * targets.sum(1))).any()


def _between_clusters(problem: Problem, clusters: Restriction) -> Problem:
    coarse = clusters.problem()
    # A cluster's entry of the plan becomes about as many entries as it has points.
    eta = problem.eta * (coarse.larger_side / problem.larger_side)[:, 0]
    return replace(coarse, cost=coarse.cost.stored_if_small(SOONER), eta=eta)


def _solvable(coarse: Problem) -> bool:
    """Forbidden pairs can leave a cluster with no partner, or its limits out of reach."""
    if not coarse.weights.isfinite().all():
        return False
    if not coarse.cost.survey(coarse.weights)[:, FORBIDDEN].any():
        return True
    return not (coarse.has_limits or coarse.without_partner().any())


def _refined(problem: Problem, clusters: Restriction, found: Candidate) -> Candidate:
    """Each cluster's mass shared among its points, whose potentials are c-transforms of the leaders'."""
    plan, uv = clusters.lift(found)
    known = torch.full_like(uv, -math.inf).scatter_reduce_(1, clusters.leaders, found.uv, "amax")
    extended = problem.c_transforms(known)
    plan = plan.with_values(plan.values.to(uv).where(problem.cost.at(plan.rows, plan.cols).isfinite(), 0))
    uv = extended.where(extended.isfinite() & problem.live, uv)
    return Candidate(plan, uv if problem.plain else problem.admissible(problem.capped(uv)))


def _coarse_start(method: Method, settings: Settings, problem: Problem) -> Candidate | None:
    most = int(problem.larger_side.max()) // REDUCTION
    if most < FEWEST_POINTS or not (sides := group_sides(problem, partial(cluster, cells=most))):
        return None
    clusters = Restriction(problem, sides)
    coarse = _between_clusters(problem, clusters)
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
    return _refined(problem, clusters, found.candidate) if found.certificate.gap.isfinite().all() else None


def _solve_cold(method: Method, settings: Settings, problem: Problem) -> Outcome:
    return method(problem, settings, _coarse_start(method, settings, problem))


def solve_large(method: Method, settings: Settings, problem: Problem, init: Candidate | None) -> Outcome:
    """`method(problem, settings, init)`: a few stored items at a time, or else from a coarse start."""

    def solve_part(items: Tensor, cost: Cost) -> tuple[Tensor, Outcome]:
        part = replace(problem.select(items), cost=cost)
        try:
            return items, method(part, settings, init and init.select(items))
        except Unsupported as error:
            error.item = int(items[error.item])
            raise

    if parts := problem.cost.stored_parts():
        return concatenate(list(starmap(solve_part, parts)))  # Each cost is freed before the next is filled.
    if problem.cost.points() and settings.schedule != "paper" and (init is None or _is_stale(problem, init)):
        if netted := solve_netted(partial(_solve_cold, method, settings), problem):
            return netted
        init = _coarse_start(method, settings, problem) or init
    return method(problem, settings, init)
