"""The potentials of real points of weight 0, which padding=False has.

Solvers never see these points, since they change nothing. Each gets the potential that it would tend to if
its weight alone fell to 0. So its partners are the points that have weight, and no other weightless ones.
Those that can receive mass are not meant here: `screening` makes them live.
"""

import math

import torch
from torch import Tensor

from gemuot_torch.core.precision import round_up
from gemuot_torch.core.settings import Settings
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.problem.call import Call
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


def _soft_transforms(
    problem: Problem, uv: Tensor, weights: Tensor, offsets: Tensor, settings: Settings
) -> Tensor:
    """Sinkhorn's update of each point. With R = 1 that has the term reg · log(weight), which is −inf."""
    reg = settings.reg
    assert reg is not None
    tilted, regs = torch.add(uv, weights.log(), alpha=reg), uv.new_full((len(uv),), reg)
    best = torch.cat([problem.cost.softmin(tilted, regs, side) for side in (ROWS, COLS)], 1)
    if settings.reference == "ones":
        return best.masked_fill(best < math.inf, -math.inf)
    found = problem.penalty.proximal(torch.zeros_like(best), (best - offsets).to(uv.dtype), reg)
    return found.to(uv.dtype).where(best < math.inf, best)


def weightless_potentials(
    problem: Problem, uv: Tensor, offsets: Tensor | None, stranded: Tensor | None, call: Call
) -> Tensor:
    """Every point's potential were it weightless, (B, n + m), given the solver's, less a mass's `offsets`.

    It is +inf with no allowed partner. It is −inf beside a `stranded` one that would take mass at any price.
    """
    if problem.n == 0 or problem.m == 0:
        return torch.full_like(uv, math.inf)
    offsets = torch.zeros_like(uv) if offsets is None else offsets
    uv, weights = uv.where(problem.live & uv.isfinite(), -math.inf), problem.weights
    if not call.settings.entropic:
        uv = _raised(problem, uv)
    if stranded is not None:
        uv, weights = uv.masked_fill(stranded, math.inf), call.flat(call.a, call.b).where(stranded, weights)
    if not problem.plain:
        # A partner that moves nothing has many optimal potentials. A new point would meet the least.
        idle = problem.penalty.potential_for(weights.double(), torch.zeros_like(problem.goals))
        uv = uv.fmin((idle + offsets).to(uv.dtype).where(weights > 0, math.inf))
    eager = uv == math.inf
    uv = uv.masked_fill(eager, -math.inf)
    if call.settings.entropic:
        found = _soft_transforms(problem, uv, weights, offsets, call.settings)
    else:
        found = -round_up(offsets - problem.c_transforms(uv), uv.dtype)
    if stranded is not None:
        beside = problem.c_transforms(torch.zeros_like(uv).masked_fill_(~eager, -math.inf)) < math.inf
        found = found.masked_fill(beside, -math.inf)
    return found
