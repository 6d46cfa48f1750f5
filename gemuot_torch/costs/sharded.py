"""A cost whose rows are spread over processes. Only vectors over the columns travel between them."""

import math

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.ranks import Ranks
from gemuot_torch.costs.base import COLS, Cost, Sweepable, join_surveys


class ShardedCost(Cost):
    """This rank's rows. `swept` stands in for them in `sweep` and `above`, as the result of `near` needs."""

    def __init__(self, local: Cost, ranks: Ranks, swept: Sweepable | None = None) -> None:
        self.local, self.ranks, self.swept = local, ranks, swept or local
        self.n, self.m, self.stored = local.n, local.m, local.stored

    def sweep(self, uv: Tensor) -> tuple[Tensor, Tensor]:
        totals = torch.stack(self.swept.sweep(uv))
        totals[:, :, self.n :] = self.ranks.sum(totals[:, :, self.n :])
        return totals[0], totals[1]

    def above(self, uv: Tensor) -> Pairs:
        return self.swept.above(uv)

    def select(self, items: Tensor) -> "ShardedCost":
        return ShardedCost(self.local.select(items), self.ranks, self.swept.select(items))

    def subset(self, rows: Tensor, cols: Tensor) -> "ShardedCost":
        return ShardedCost(self.local.subset(rows, cols), self.ranks)

    def cleaned(self) -> "ShardedCost":
        return ShardedCost(self.local.cleaned(), self.ranks)

    def near(self, uv: Tensor, plan: Pairs, spent: Sweepable | None = None) -> Sweepable:
        return ShardedCost(self.local, self.ranks, self.local.near(uv, plan))

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.local.at(rows, cols)

    def block(self, start: int, stop: int) -> Tensor:
        return self.local.block(start, stop)

    def survey(self, weights: Tensor) -> Tensor:
        """This is the last step that can fail on one rank alone."""
        survey = self.local.survey(weights)
        self.ranks.stop_meeting()
        return join_surveys([(survey, weights[:, : self.n])], self.ranks.sum)

    def c_transform(self, uv: Tensor, side: int) -> Tensor:
        best = self.local.c_transform(uv, side)
        return self.ranks.min(best) if side == COLS else best

    def softmin(self, uv: Tensor, reg: Tensor, side: int) -> Tensor:
        raise NotImplementedError("Sinkhorn does not run across processes")

    def nearest(self, uv: Tensor, k: int, floor: float = -math.inf) -> Pairs:
        """A column's partners are listed only by the rank that holds its best one."""
        pairs = self.local.nearest(uv, k, floor)
        best = pairs.surplus(uv, self.n).view(len(uv), -1, k)[:, self.n :].amax(2)
        claim = torch.where(best == self.ranks.max(best), self.ranks.index, self.ranks.size)
        lost = self.ranks.min(claim) != self.ranks.index
        pairs.values[:, self.n * k :].masked_fill_(lost.repeat_interleave(k, 1), math.inf)
        return pairs
