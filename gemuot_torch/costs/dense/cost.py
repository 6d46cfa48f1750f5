"""A cost that is stored as a tensor."""

import math

import torch
from torch import Tensor

from gemuot_torch.core.backend import backend
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.base import Cost
from gemuot_torch.costs.listed import Sweepable

# From this size, listing the pairs that matter and sweeping the list beats vectorised sweeps of all of them.
WORKING_SET_ENTRIES = 512 * 512


class DenseCost(Cost):
    """Item b has the matrix `data[index[b]]`, so that sharing and selecting never copy one."""

    def __init__(self, data: Tensor, index: Tensor) -> None:
        self.data, self.index = data, index
        _, self.n, self.m = data.shape
        self.kernels = backend(data)

    def select(self, items: Tensor) -> "DenseCost":
        return DenseCost(self.data, self.index.index_select(0, items))

    def subset(self, rows: Tensor, cols: Tensor) -> "DenseCost":
        data = self.data[self.index[:, None, None], rows[:, :, None], cols[:, None, :]]
        return DenseCost(data, torch.arange(len(data), device=data.device))

    def compact(self) -> tuple[Tensor, Tensor] | None:
        return (self.data, self.index) if self.n * self.m < WORKING_SET_ENTRIES else None

    def near(self, x: Tensor, plan: Pairs, spent: Sweepable | None = None) -> Sweepable:
        if self.data.is_cpu and self.n * self.m >= WORKING_SET_ENTRIES:
            return super().near(x, plan)
        if plan.rows.shape[1] == 0:
            return self
        # Fresh memory every cycle would fragment the heap by several costs.
        room = None
        if isinstance(spent, DenseCost) and spent.data is not self.data:
            room = spent.data[: len(self.index)]
        data = torch.index_select(self.data, 0, self.index, out=room)
        data.flatten(1).scatter_add_(1, plan.cols.add(plan.rows, alpha=self.m), -plan.values)
        return DenseCost(data, torch.arange(len(data), device=data.device))

    def survey(self, weights: Tensor) -> Tensor:
        return self.kernels.survey(self.data, self.index, weights)

    def cleaned(self) -> "DenseCost":
        return DenseCost(self.data.nan_to_num(math.inf, math.inf, math.inf), self.index)

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.kernels.at(self.data, self.index, rows, cols)

    def block(self, start: int, stop: int) -> Tensor:
        return self.data[:, start:stop].index_select(0, self.index)

    def sweep(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.kernels.sweep(self.data, self.index, x)

    def c_transform(self, x: Tensor, side: int) -> Tensor:
        return self.kernels.c_transform(self.data, self.index, x, side)

    def softmin(self, x: Tensor, reg: Tensor, side: int) -> Tensor:
        return self.kernels.softmin(self.data, self.index, x, reg, side)

    def above(self, x: Tensor) -> Pairs:
        return self.kernels.above(self.data, self.index, x)

    def nearest(self, x: Tensor, k: int) -> Pairs:
        return self.kernels.nearest(self.data, self.index, x, k)
