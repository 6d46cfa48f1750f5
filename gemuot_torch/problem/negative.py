"""Refuses costs that are so negative that the mass they create has no end, or overflows."""

import math

import torch
from torch import Tensor

from gemuot_torch.core.precision import OVERFLOW_MARGIN, round_up
from gemuot_torch.core.status import Faults
from gemuot_torch.costs.base import COLS
from gemuot_torch.problem.problem import Problem


def _least_cost(problem: Problem) -> Tensor:
    """Over pairs of live points, (B,) in float64. A c-transform would be rounded."""
    return problem.ranks.min(problem.cost.nearest(problem.origin, 1).values.amin(1).double())


def _check_bounded(problem: Problem, faults: Faults) -> None:
    """Past the two sides' lowest potentials together, each further unit on a pair gains more than it pays."""
    bound = round_up(problem.side_penalty.lowest, problem.weights.dtype).double().sum(1)
    bound = bound.where(problem.eta == 0, -math.inf)
    if (bound > -math.inf).any():
        least = _least_cost(problem)
        faults.require(
            least >= bound,
            "the problem is unbounded: with this penalty, no cost may be below minus the price of creating "
            "mass on both sides",
            lambda item: f"the least cost is {least[item]:.9g} and the bound {bound[item]:.9g}",
        )


def _check_overflow(problem: Problem, reg: float, faults: Faults) -> None:
    """A pair on its own gets more than some mass if its cost is below the potentials that ask for that."""
    dtype, prices = (
        problem.weights.dtype,
        problem.side_penalty.scale.nan_to_num(posinf=0).sum(1, keepdim=True),
    )
    most = torch.finfo(dtype).max * math.exp(-OVERFLOW_MARGIN) / prices.clamp(min=1)
    uv = problem.penalty.potential_for(problem.goals, most) - reg / 2 * most.log()
    soft = ~problem.side_penalty.exact.any(1, keepdim=True) & (problem.eta[:, None] == 0)
    uv = uv.to(dtype).where(problem.live & soft & (uv < math.inf), -math.inf)
    # Where the two sides' potentials cannot fall any further, it is a matter for `_check_bounded`.
    falling = (problem.side_penalty.lowest == -math.inf).any(1) | (reg > 0)
    beyond = (uv[:, problem.n :] > problem.cost.c_transform(uv, COLS)).any(1)
    faults.require(
        ~(falling & beyond),
        f"cost is too negative for this {'tau' if problem.plain else 'penalty'}: the mass that it creates "
        f"must fit {dtype}",
        lambda item: f"it is over {most[item, 0]:.0e}",
    )


def check_negative_costs(problem: Problem, reg: float, faults: Faults) -> None:
    """With η = 0 and a free mass, only the penalties and Sinkhorn's `reg` hold the mass back."""
    if not (problem.plain or reg):
        _check_bounded(problem, faults)
    _check_overflow(problem, reg, faults)
