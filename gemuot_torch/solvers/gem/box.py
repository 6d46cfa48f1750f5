"""The pairs that can carry mass while the potentials stay in a box: all that a cycle of GEM-UOT works on."""

import math

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.problem.problem import Problem

# A box is at most this share of τ wide each way, so that the targets change by a bounded factor inside it.
TAU_SHARE = 0.25
# A box may take in this many pairs for each point, since more make every Newton step slower, ...
PAIRS_PER_POINT = 16
# ... and this many for each pair that is active already, so that a dense support can still grow.
PAIRS_PER_ACTIVE = 3
# How often a box is halved to meet that budget. Any excess after that is ties, which every box holds.
HALVINGS = 12
# Pairs within this share of the box count as active, since a tied pair may have no mass only by rounding.
TIED = 2.0**-HALVINGS


def half_widths(problem: Problem, radius: Tensor) -> Tensor:
    """How far each potential may move, (B, n + m), given the item's `radius`, (B, 1)."""
    return radius.minimum(TAU_SHARE * problem.penalty.scale) * problem.live


def _corner(problem: Problem, uv: Tensor, radius: Tensor) -> Tensor:
    """The box's top corner in the cost's dtype, rounded well up."""
    dtype = problem.weights.dtype
    top = uv + half_widths(problem, radius)
    return top.add_(top.abs(), alpha=4 * torch.finfo(dtype).eps).to(dtype) + problem.origin


def affordable_radius(problem: Problem, uv: Tensor, radius: Tensor) -> Tensor:
    """`radius`, made smaller where its box around uv holds too many pairs. Reads the device a few times."""

    def count(trial: Tensor) -> Tensor:
        return problem.cost.sweep(_corner(problem, uv, trial))[1][:, : problem.n].sum(1, keepdim=True)

    pairs, budget = count(radius), PAIRS_PER_POINT * problem.live.sum(1, keepdim=True)
    if not (pairs > budget).any():
        return radius
    budget = budget + PAIRS_PER_ACTIVE * count(TIED * radius)
    for _ in range(HALVINGS):
        crowded = pairs > budget
        if not crowded.any():
            break
        radius = radius.where(~crowded, radius / 2)
        pairs = count(radius)
    return radius


def pairs_within(problem: Problem, uv: Tensor, radius: Tensor, plan: Pairs) -> tuple[Pairs, Tensor]:
    """The float64 costs of the box's pairs and of the plan's, each pair once, and the plan's mass on them."""
    near = problem.cost.above(_corner(problem, uv, radius))
    near = near.with_values(near.values.double())
    held, mass = torch.zeros_like(near.values), plan.values
    if held.shape[1]:
        slot, found = near.locate(plan, problem.m)
        held.scatter_add_(1, slot, mass * found)
        mass = mass * ~found
    rest = plan.with_values(mass).filtered(mass > 0)
    costs = problem.cost.at(rest.rows, rest.cols).double().where(rest.values > 0, math.inf)
    return near.joined(rest.with_values(costs)), torch.cat([held, rest.values], 1)
