"""The quick repair of a plan with two exact sides, which pairs up what is missing in the points' order."""

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.problem.problem import Problem


def north_west_corner(supply: Tensor, demand: Tensor) -> Pairs:
    """A plan of at most n + m entries with the marginals (B, n) and (B, m), scaled to the first."""
    row_ends, col_ends = supply.cumsum(1), demand.cumsum(1)
    total = row_ends[:, -1:]
    col_ends = (col_ends / col_ends[:, -1:] * total).nan_to_num_(0)
    ends = torch.cat([row_ends, col_ends], 1).minimum(col_ends[:, -1:]).sort(dim=1).values
    mass = ends.diff(dim=1, prepend=torch.zeros_like(total))
    rows = torch.searchsorted(row_ends, ends).clamp_(max=supply.shape[1] - 1)
    return Pairs(rows, torch.searchsorted(col_ends, ends).clamp_(max=demand.shape[1] - 1), mass)


def round_to_marginals(problem: Problem, plan: Pairs, wanted: Tensor) -> Pairs:
    """The paper's Algorithm 4: scale down rows and columns that hold too much, then place what is missing.

    The result, in float64 like `wanted`, differs from `plan` by at most twice its marginal error in ℓ1. Mass
    that would land on a forbidden or masked pair is left out.
    """
    n, m = problem.n, problem.m
    plan = plan.with_values(plan.values.double())
    for side in range(2):
        factor = (wanted / plan.sums(n, m)).nan_to_num_(1).clamp_(max=1)
        plan = plan.with_values(plan.values * plan.ends(factor, n)[side])
    missing = (wanted - plan.sums(n, m)).clamp_(min=0)
    patch = north_west_corner(missing[:, :n], missing[:, n:])
    patch.values.masked_fill_(~(problem.cost.at(patch.rows, patch.cols) < problem.mask_level), 0)
    return plan.joined(patch).coalesced(m)
