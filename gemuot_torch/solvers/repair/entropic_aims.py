"""The marginals that a repaired copy of Sinkhorn's plan aims for, which are its own but for a small miss."""

import math

import torch
from torch import Tensor

from gemuot_torch.problem.problem import Problem

# From this many times the mean cost, missing a corner of the penalty is so dear that it counts as a limit.
DEAR = 10.0


def firm_range(problem: Problem) -> tuple[Tensor, Tensor]:
    """Each side's limits for a weight of 1, (B, 2), or its corners where it is dear to miss those."""
    penalty, one = problem.side_penalty, torch.ones_like(problem.stranded)
    dear = penalty.scale >= DEAR * problem.cost_size[:, None]
    (low, high), (floor, ceiling) = penalty.corners(one), penalty.limits(one)
    return low.where(dear, floor), high.where(dear, ceiling)


def firm_sides(problem: Problem) -> Tensor:
    """The sides, (B, 2), at which a miss must be repaired."""
    low, high = firm_range(problem)
    return (low > 0) | (high < math.inf)


def held(problem: Problem, marginals: Tensor, seen: Tensor) -> Tensor:
    """The marginals within their limits, and at the corner that a firm side asks for if they are near it."""
    if problem.plain:
        return problem.goals.where(problem.penalty.exact, marginals)
    least, most = problem.penalty.targets(problem.goals, seen)
    near = (marginals - least).abs() <= math.sqrt(torch.finfo(problem.weights.dtype).eps) * least
    near &= (least == most) & (least < math.inf) & problem.spread(firm_sides(problem))
    return least.where(near, marginals.clamp(*problem.penalty.limits(problem.goals)))


def misses(problem: Problem, marginals: Tensor, aims: Tensor) -> tuple[Tensor, Tensor]:
    """How far each side is from its aims and from a given mass, (B, 2), and the mass to compare that with."""
    found = problem.side_sums((marginals - aims).abs().where(marginals != aims, 0))
    if problem.plain:
        return found, problem.side_sums(problem.weights.double())
    moved = problem.side_sums(marginals)
    return found if problem.mass is None else found + (moved - problem.mass[:, None]).abs(), moved


def with_one_total(problem: Problem, aims: Tensor, loose: Tensor) -> Tensor:
    """Aims within the limits whose two sides have the same sum, which is the mass if that is given.

    The `loose` points give way first, in proportion to their mass, so that one with next to none keeps that.
    """
    floor, ceiling = (own.where(problem.live, 0) for own in problem.penalty.limits(problem.goals))
    if problem.mass is None:
        sums, play = problem.side_sums(aims), problem.side_sums(aims * loose)
        total = sums.gather(1, play.argmin(1, keepdim=True))
        total = total.clamp(problem.side_sums(floor).amax(1, True), problem.side_sums(ceiling).amin(1, True))
    else:
        total = problem.mass[:, None]
    for most in (aims * loose, aims, total):
        lack = total - problem.side_sums(aims)
        room = torch.where(problem.spread(lack > 0), ceiling - aims, aims - floor).minimum(most)
        share = (lack / problem.side_sums(room)).nan_to_num_(0).clamp_(-1, 1)
        aims = torch.addcmul(aims, room, problem.spread(share)).clamp(floor, ceiling)
    return aims
