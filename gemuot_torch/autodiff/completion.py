"""Adds to an optimal plan the pairs of points that have no mass, on which their potentials depend."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.backend import load
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.base import Cost

# A point whose mass underflowed is given up to this many of its pairs back ...
LOST_PAIRS = 4
# ... those whose u + v is within this many machine epsilons of their cost.
TIGHT_ROUNDING = 8.0


class Graph(NamedTuple):
    """A flat plan, and those of its entries on which the optimality conditions hold with equality."""

    plan: Pairs
    tight: Tensor

    def joined(self, extra: Pairs, tight: Tensor) -> "Graph":
        plan = self.plan.joined(extra.with_values(torch.zeros_like(extra.values)))
        return Graph(plan, torch.cat([self.tight, tight], 1))

    def connected(self, eta: Tensor, n: int, m: int) -> tuple["Graph", Tensor, Tensor]:
        """Less any entries that close a cycle at η = 0; each point's part; and the points with an entry."""
        found = load("autodiff.support_cpu").connected(self.plan, self.tight, eta == 0, n, m)
        tight, part, linked = (field.to(self.tight.device) for field in found)
        return Graph(self.plan, tight), part, linked

    def with_lost(
        self, cost: Cost, uv: Tensor, lost: Tensor, most: int, slack: Tensor | None = None
    ) -> "Graph":
        """With each `lost` point's `most` best pairs if they are tight, and its best within any `slack`."""
        count = min(most, cost.n, cost.m)
        near = cost.nearest(uv, count)
        u, v = near.ends(uv, cost.n)
        surplus = (u + v - near.values).nan_to_num(-math.inf, math.inf, -math.inf).view(*lost.shape, count)
        rounding = TIGHT_ROUNDING * torch.finfo(uv.dtype).eps * (u.abs() + v.abs()).view(surplus.shape)
        best = torch.zeros_like(surplus, dtype=torch.bool).scatter_(2, surplus.argmax(2, keepdim=True), True)
        if slack is not None:
            best &= surplus >= -slack.unsqueeze(2)
        tight = (surplus >= -rounding) | best
        keep = (tight & surplus.isfinite() & lost.unsqueeze(2)).flatten(1)
        extra = near.with_values(keep.to(uv.dtype)).filtered(keep).coalesced(cost.m)
        return self.joined(extra, extra.values > 0)

    def with_leaves(self, cost: Cost, uv: Tensor, leaves: Tensor) -> tuple["Graph", Tensor, Pairs]:
        """With each leaf's best pair; uv, which is −inf there, with their c-transforms; and those pairs."""
        sources = torch.arange(uv.shape[1], device=uv.device) < cost.n
        # One side at a time, since a leaf is no partner for another.
        searches = (cost.nearest(uv.masked_fill(leaves & side, 0), 1) for side in (sources, ~sources))
        best = Pairs(*(left.where(sources, right) for left, right in zip(*searches, strict=True)))
        transform = -best.surplus(uv.masked_fill(leaves, 0), cost.n)
        extra = best.filtered(leaves, math.inf)
        return self.joined(extra, extra.values < math.inf), transform.where(leaves, uv), extra
