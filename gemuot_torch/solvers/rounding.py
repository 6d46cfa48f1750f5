"""Rounds a sparse plan to exact marginals, and keeps it sparse (the paper's Algorithm 4)."""

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.problem.problem import Problem


def north_west_corner(supply: Tensor, demand: Tensor) -> Pairs:
    """A plan of at most n + m entries whose marginals are (B, n) and (B, m), of equal mass."""
    row_ends, col_ends = supply.cumsum(1), demand.cumsum(1)
    total = row_ends[:, -1:].minimum(col_ends[:, -1:])
    ends = torch.cat([row_ends, col_ends], 1).minimum(total).sort(dim=1).values
    mass = ends.diff(dim=1, prepend=torch.zeros_like(total))
    rows = torch.searchsorted(row_ends, ends).clamp_(max=supply.shape[1] - 1)
    return Pairs(rows, torch.searchsorted(col_ends, ends).clamp_(max=demand.shape[1] - 1), mass)


def round_to_marginals(problem: Problem, plan: Pairs) -> Pairs:
    """Scale down the rows and columns that hold too much, then place what is missing.

    The result differs from `plan` by at most twice its marginal error, in ℓ1. Mass that would land on a
    forbidden pair is left out, so that the certificate sees the marginal as unmet.
    """
    n, m, weights = problem.n, problem.m, problem.weights.double()
    plan = plan.with_values(plan.values.double())
    for side in range(2):
        factor = (weights / plan.sums(n, m)).nan_to_num_(1).clamp_(max=1)
        plan = plan.with_values(plan.values * plan.ends(factor, n)[side])
    missing = (weights - plan.sums(n, m)).clamp_(min=0)
    patch = north_west_corner(missing[:, :n], missing[:, n:])
    patch.values.masked_fill_(problem.cost.at(patch.rows, patch.cols).isinf(), 0)
    plan = plan.joined(patch).coalesced(m)
    return plan.with_values(plan.values.to(problem.weights.dtype))
