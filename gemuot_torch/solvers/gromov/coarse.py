"""A small problem between groups of points, on which many starts cost little."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.solvers.gromov.anneal import Rough
from gemuot_torch.solvers.gromov.spaces import Spaces

# Rounds of k-means. The groups only have to be compact.
REGROUPINGS = 4


class Coarse(NamedTuple):
    rough: Rough
    rows: Tensor  # (B, 1, n): each source's group
    cols: Tensor  # (B, 1, m)

    def refined(self, field: Tensor) -> Tensor:
        """A field between groups, (B, S, k, l), as one between their points."""
        items, starts = torch.arange(len(field))[:, None, None], torch.arange(field.shape[1])[:, None]
        return field.take_along_dim(self.cols.unsqueeze(-2), -1)[items, starts, self.rows]


def _shares(groups: Tensor, weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each point's share of its group's weight, (B, 1, count, n), and those weights."""
    member = weights.new_zeros((*weights.shape[:-1], count, weights.shape[-1]))
    totals = member.scatter_(-2, groups.unsqueeze(-2), weights.unsqueeze(-2)).sum(-1)
    return member.div_(totals.unsqueeze(-1)).nan_to_num_(0).float(), totals


def _grouped(
    spaces: Spaces, structure: Tensor, weights: Tensor, count: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """k-means on the structure's rows. Returns the groups, their `_shares`, and the mean structure."""
    w, count = weights.float().unsqueeze(-2), min(count, weights.shape[-1])

    def mean_rows(shares: Tensor) -> Tensor:
        return reduce(Tensor.add_, (shares[..., rows] @ band for rows, band in spaces.bands(structure, True)))

    # The first centres are single rows, spread evenly by weight from the most central point to the least.
    remoteness = torch.cat([w @ band.square_().mT for _, band in spaces.bands(structure, True)], -1)
    order = remoteness.squeeze(-2).argsort(dim=-1, stable=True)
    levels = (torch.arange(count, dtype=torch.float64) + 0.5**0.5).div_(count).repeat(len(order), 1, 1)
    seeds = order.gather(-1, torch.searchsorted(weights.gather(-1, order).cumsum(-1), levels))
    shares = w.new_zeros((*seeds.shape, w.shape[-1])).scatter_(-1, seeds.unsqueeze(-1), 1)
    for _ in range(REGROUPINGS):
        centres = mean_rows(shares)
        pulls, sizes = (centres * w).mT, (centres.square() @ w.mT).mT
        groups = torch.cat(
            [(sizes - 2 * band @ pulls).argmin(-1) for _, band in spaces.bands(structure, True)], -1
        )
        shares, totals = _shares(groups, weights, count)
    return groups, shares, totals, mean_rows(shares) @ shares.mT


def coarsened(rough: Rough, count: int) -> Coarse:
    """Between two groups, a structure and the cost are the weighted means over their points."""
    spaces = rough.spaces
    a, b = spaces.sides(spaces.weights)
    rows, row_shares, a, left = _grouped(spaces, spaces.left, a, count)
    cols, col_shares, b, right = _grouped(spaces, spaces.right, b, count)
    cost = None if rough.cost is None else row_shares @ rough.cost @ col_shares.mT
    unit = spaces.unit[..., None, None]
    small = spaces._replace(
        left=left * unit,
        right=right * unit,
        weights=torch.cat([a, b], -1),
        shift=torch.zeros_like(spaces.shift),
        hollow=False,
    )
    return Coarse(replace(rough, spaces=small, cost=cost), rows, cols)
