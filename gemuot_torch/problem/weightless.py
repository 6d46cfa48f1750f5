"""The potentials of real points of weight 0, which padding=False has.

Solvers never see these points, since they change nothing. Each gets the potential that it would tend to if
its weight alone fell to 0. So its partners are the points that have weight, and no other weightless ones.
"""

import math

import torch
from torch import Tensor

from gemuot_torch.core.settings import Settings
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.problem.problem import Problem


def _raised(problem: Problem, uv: Tensor) -> Tensor:
    """uv with no live point below its c-transform, as at the optimum.

    The gap hardly depends on a point that moves next to nothing, so a solver may leave its potential far too
    low. Where two partners are both too low, each makes up half of what they lack.
    """

    def at_least(others: Tensor) -> Tensor:
        return uv.maximum(problem.c_transforms(others)).where(problem.live, -math.inf)

    high = at_least(uv)
    return high / 2 + at_least(high) / 2


def _soft_transforms(problem: Problem, uv: Tensor, reg: float, reference: str) -> Tensor:
    """Sinkhorn's update of each point. With R = 1 that has the term reg · log(weight), which is −inf."""
    tilted, regs = torch.add(uv, problem.log_weights, alpha=reg), uv.new_full((len(uv),), reg)
    best = torch.cat([problem.cost.softmin(tilted, regs, side) for side in (ROWS, COLS)], 1)
    if reference == "ones":
        return best.masked_fill(best < math.inf, -math.inf)
    return problem.penalty.proximal(best, reg)


def weightless_potentials(
    problem: Problem, uv: Tensor, stranded: Tensor | None, settings: Settings
) -> Tensor:
    """Every point's potential were it weightless, (B, n + m), given the solver's.

    It is +inf with no allowed partner. It is −inf beside a `stranded` one, whose own potential is +inf.
    """
    if problem.n == 0 or problem.m == 0:
        return torch.full_like(uv, math.inf)
    uv = uv.where(problem.live & uv.isfinite(), -math.inf)
    if settings.reg is None:
        found = problem.c_transforms(_raised(problem, uv))
    else:
        found = _soft_transforms(problem, uv, settings.reg, settings.reference)
    if stranded is not None:
        beside = problem.c_transforms(torch.zeros_like(uv).masked_fill_(~stranded, -math.inf)) < math.inf
        found = found.masked_fill(beside, -math.inf)
    return found
