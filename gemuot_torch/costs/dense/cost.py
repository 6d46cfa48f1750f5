"""A cost that is stored as a tensor."""

import math

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.base import Cost, Sweepable
from gemuot_torch.costs.dense import backend
from gemuot_torch.costs.listed import Matrices

# From this size, listing the pairs that matter and sweeping the list beats vectorised sweeps of all of them.
WORKING_SET_ENTRIES = 512 * 512


class DenseCost(Cost):
    """Item b has the matrix `data[index[b]]`, so that sharing and selecting never copy one."""

    def __init__(self, data: Tensor, index: Tensor | None = None) -> None:
        self.data, self.index = data, torch.arange(len(data), device=data.device) if index is None else index
        _, self.n, self.m = data.shape
        self.kernels = backend(data)

    def select(self, items: Tensor) -> "DenseCost":
        return DenseCost(self.data, self.index.index_select(0, items))

    def subset(self, rows: Tensor, cols: Tensor) -> "DenseCost":
        return DenseCost(self.data[self.index[:, None, None], rows[:, :, None], cols[:, None, :]])

    def matrices(self) -> Matrices:
        return Matrices(self.data, self.index)

    def compact(self) -> Matrices | None:
        return self.matrices() if self.n * self.m < WORKING_SET_ENTRIES else None

    def near(self, uv: Tensor, plan: Pairs, spent: Sweepable | None = None) -> Sweepable:
        if self.data.is_cpu and self.n * self.m >= WORKING_SET_ENTRIES:
            return super().near(uv, plan)
        if plan.rows.shape[1] == 0:
            return self
        # Fresh memory every cycle would fragment the heap by several costs.
        room = None
        if isinstance(spent, DenseCost) and spent.data is not self.data:
            room = spent.data[: len(self.index)]
        data = torch.index_select(self.data, 0, self.index, out=room)
        data.flatten(1).scatter_add_(1, plan.cols.add(plan.rows, alpha=self.m), -plan.values)
        return DenseCost(data)

    def survey(self, weights: Tensor) -> Tensor:
        return self.kernels.survey(self.data, self.index, weights)

    def cleaned(self) -> "DenseCost":
        return DenseCost(self.data.nan_to_num(math.inf, math.inf, math.inf), self.index)

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.kernels.at(self.data, self.index, rows, cols)

    def block(self, start: int, stop: int) -> Tensor:
        return self.data[:, start:stop].index_select(0, self.index)

    def sweep(self, uv: Tensor) -> tuple[Tensor, Tensor]:
        return self.kernels.sweep(self.data, self.index, uv)

    def c_transform(self, uv: Tensor, side: int) -> Tensor:
        return self.kernels.c_transform(self.data, self.index, uv, side)

    def softmin(self, uv: Tensor, reg: Tensor, side: int) -> Tensor:
        return self.kernels.softmin(self.data, self.index, uv, reg, side)

    def above(self, uv: Tensor) -> Pairs:
        return self.kernels.above(self.data, self.index, uv)

    def nearest(self, uv: Tensor, k: int, floor: float = -math.inf) -> Pairs:
        return self.kernels.nearest(self.data, self.index, uv, k)
