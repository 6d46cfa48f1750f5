"""The marginals that GEM-RUOT's potentials ask for, whatever the penalties and the mass.

An exponential penalty's dual term is smooth, so the steps follow its gradient. Any other has kinks, and is
taken by its proximal step. A given mass is met within either, by each side's best multiplier.
"""

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.problem.penalties.base import Penalty
from gemuot_torch.problem.penalties.kl import KL
from gemuot_torch.problem.problem import Problem
from gemuot_torch.solvers.recovery import marginal_error

# A repair sends missed mass along the plan's own pairs. Each unit then costs about this many entries of Z.
REROUTING = 4.0


def smooth_part(problem: Problem) -> tuple[Penalty, Tensor]:
    """A penalty and weights whose targets are those of the exponential sides, and 0 on any other."""
    if problem.side_penalty.exponential:
        return problem.penalty.only_at(problem.live), problem.weights
    left, right = (problem.side_penalty.side(side).exponential for side in (0, 1))
    smooth = problem.live & ((problem.direction > 0) & left | (problem.direction < 0) & right)
    return KL(problem.penalty.scale).only_at(smooth), problem.weights * smooth


def smooth_target(problem: Problem, penalty: Penalty, weights: Tensor, uv: Tensor, origin: Tensor) -> Tensor:
    """What the `smooth_part` asks for at the potentials uv − origin."""
    if problem.mass is not None and problem.side_penalty.exponential:
        origin = problem.spread(problem.multipliers(uv).to(uv.dtype))
    return penalty.target(weights, uv, origin)


def proximal_target(problem: Problem, uv: Tensor, origin: Tensor, marginal: Tensor, step: Tensor) -> Tensor:
    """What the other sides ask for where a step from uv − origin ends: see `Penalty.proximal_target`.

    `marginal` is in float64, and the result in the dtype of uv.
    """
    terms = [problem.goals, (uv.double() - origin).where(problem.live, 0), marginal, step.double()]
    if problem.mass is not None:
        sides = zip(*(own.split([problem.n, problem.m], 1) for own in terms), strict=True)
        found = [
            problem.side_penalty.side(side).proximal_multiplier(w, x, p, length, problem.mass[:, None])
            for side, (w, x, p, length) in enumerate(sides)
        ]
        terms[1] = terms[1] - problem.spread(torch.cat(found, 1))
    return problem.penalty.proximal_target(*terms).to(uv.dtype)


def miss_cost(problem: Problem, miss: Tensor, target: Tensor, plan: Pairs, two_eta: Tensor) -> Tensor:
    """About what marginals that are `miss` off their targets add to the recovered plan's value, (B, 1)."""
    if problem.plain:
        return marginal_error(problem, miss, target)
    mass = plan.values
    weighted, total = problem.ranks.sum(torch.stack([two_eta * mass * mass, mass]).sum(2, keepdim=True))
    price = problem.penalty.miss_price(miss, target).minimum(REROUTING * weighted / total)
    return problem.total(price * miss.abs())
