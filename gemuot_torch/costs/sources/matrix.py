"""A cost given as a matrix."""

import math
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.ragged import stack
from gemuot_torch.core.status import ELSEWHERE, Faults
from gemuot_torch.core.tensors import cast, flatten_shared, working_dtype
from gemuot_torch.costs.base import INVALID
from gemuot_torch.costs.dense.cost import DenseCost
from gemuot_torch.costs.sources.base import Blocks, CostSource

PRECOMPUTED = "precomputed"


def _places(cost: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """Each pair's place in the flattened cost, which some items share."""
    n, m = cost.shape[-2:]
    first = torch.arange(math.prod(cost.shape[:-2]), device=cost.device).view((*cost.shape[:-2], 1))
    return ((first * n + rows) * m + cols).flatten()


class MatrixSource(CostSource):
    """One tensor, (..., n, m)."""

    labels = ("cost",)

    @classmethod
    def of(cls, cost: Any) -> "MatrixSource":
        cost, sizes = stack("cost", cost, ("n", "m"))
        if cost.ndim < 2:
            raise ValueError(f"cost must have shape (..., n, m), got {tuple(cost.shape)}")
        return cls([cast(cost, working_dtype(cost))], PRECOMPUTED).sized(*sizes)

    @property
    def shape(self) -> tuple[int, int]:
        return self.tensors[0].shape[-2], self.tensors[0].shape[-1]

    def build(self, batch: tuple[int, ...]) -> DenseCost:
        return DenseCost(*flatten_shared(self.tensors[0], batch))

    def check(self, live_a: Tensor, live_b: Tensor, survey: Tensor, faults: Faults) -> None:
        def detail(item: int) -> str:
            place = torch.unravel_index(torch.tensor(item), faults.batch)
            matrix = self.tensors[0].expand(*faults.batch, *self.shape)[place]
            bad = (~(matrix > -math.inf) & live_a[item, :, None] & live_b[item]).nonzero()
            if len(bad) == 0:
                return ELSEWHERE
            row, col = bad[0].tolist()
            return f"cost[{row}, {col}] is {matrix[row, col].item():g}"

        faults.require(survey[:, INVALID] == 0, "cost must be finite or +inf", detail)

    def pair_costs(self, rows: Tensor, cols: Tensor, used: Tensor) -> Tensor:
        (cost,) = self.tensors
        if cost.shape[:-2] == rows.shape[:-1]:
            return cost.flatten(-2).gather(-1, rows * cost.shape[-1] + cols).where(used, 0)
        return cost.flatten().gather(0, _places(cost, rows, cols)).view(rows.shape).where(used, 0)

    def pull_pairs(self, pairs: Pairs, used: Tensor, scale: Tensor) -> list[Tensor]:
        (cost,), (n, m), (rows, cols, mass) = self.tensors, self.shape, pairs
        weights = (mass * scale.unsqueeze(-1)).where(used, 0)
        if cost.shape[:-2] == rows.shape[:-1]:
            total = weights.new_zeros((*rows.shape[:-1], n * m))
            return [total.scatter_add_(-1, cols.add(rows, alpha=m), weights).view(cost.shape)]
        total = weights.new_zeros(cost.numel())
        return [total.scatter_add_(0, _places(cost, rows, cols), weights.reshape(-1)).view(cost.shape)]

    def matrix(self) -> Tensor:
        return self.tensors[0]

    def block(self, rows: slice) -> Tensor:
        return self.tensors[0][..., rows, :]

    def pull_blocks(self, blocks: Blocks) -> list[Tensor]:
        dtype = self.tensors[0].dtype
        parts = [weights.sum_to_size(self.block(rows).shape).to(dtype) for rows, weights in blocks]
        return [torch.cat(parts, -2)]


class PairCosts(MatrixSource):
    """The costs of one list of pairs, (..., K). It is only ever asked about that list."""

    tail = 1

    def pair_costs(self, rows: Tensor, cols: Tensor, used: Tensor) -> Tensor:
        return self.tensors[0]

    def pull_pairs(self, pairs: Pairs, used: Tensor, scale: Tensor) -> list[Tensor]:
        return [(pairs.values * scale.unsqueeze(-1)).where(used, 0)]
