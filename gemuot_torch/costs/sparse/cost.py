"""A cost that allows the listed pairs only."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.backend import load, on_fused_cpu
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.base import Cost
from gemuot_torch.costs.listed import Lists, WorkingSet


class SparseCost(Cost):
    """Item b has list `which[b]`, so that sharing and selecting never copy one.

    Each list is in row-major order with no pair twice, followed by padding of +inf at (n − 1, m − 1).
    """

    def __init__(self, lists: Pairs, which: Tensor, n: int, m: int) -> None:
        self.held, self.n, self.m = Lists(*lists, which, n, m), n, m
        self.kernels: Any = load(
            "costs.sparse.cpu" if on_fused_cpu(lists.values) else "costs.sparse.reference"
        )

    @cached_property
    def _each(self) -> Pairs:
        return self.held.each()

    def lists(self) -> Lists:
        return self.held

    def compact(self) -> Pairs:
        return self._each

    def pair_count(self) -> int:
        return self.held.rows.shape[1]

    def select(self, items: Tensor) -> "SparseCost":
        return SparseCost(Pairs(*self.held[:3]), self.held.which.index_select(0, items), self.n, self.m)

    def subset(self, rows: Tensor, cols: Tensor) -> "SparseCost":
        """No point may be named twice."""
        n, m, points = rows.shape[1], cols.shape[1], torch.cat([rows, cols + self.n], 1)
        numbers = torch.cat([torch.arange(count, device=rows.device) for count in (n, m)]).expand_as(points)
        numbers = points.new_full((len(points), self.n + self.m), -1).scatter_(1, points, numbers)
        i, j = self._each.ends(numbers, self.n)
        values = self._each.values.where((i >= 0) & (j >= 0), math.inf)
        order = j.add(i, alpha=m).argsort(dim=1)
        kept = in_list_form(Pairs(*(field.gather(1, order) for field in (i, j, values))), n, m)
        return SparseCost(kept, torch.arange(len(points), device=rows.device), n, m)

    def cleaned(self) -> "SparseCost":
        values = self.held.values.nan_to_num(math.inf, math.inf, math.inf)
        return SparseCost(Pairs(*self.held[:2], values), self.held.which, self.n, self.m)

    def block(self, start: int, stop: int) -> Tensor:
        rows, cols, values = self._each
        inside, size = (rows >= start) & (rows < stop), (stop - start) * self.m
        places = cols.add(rows - start, alpha=self.m).where(inside, size)  # The others land in a spare place.
        block = values.new_full((len(values), size + 1), math.inf).scatter_reduce_(1, places, values, "amin")
        return block[:, :size].unflatten(1, (stop - start, self.m))

    def sweep(self, uv: Tensor) -> tuple[Tensor, Tensor]:
        return WorkingSet(self._each, self.n).sweep(uv)

    def above(self, uv: Tensor) -> Pairs:
        costs = self._each.values.where(self._each.surplus(uv, self.n) > 0, math.inf)
        return in_list_form(self._each.with_values(costs), self.n, self.m)

    def survey(self, weights: Tensor) -> Tensor:
        return self.kernels.survey(self.held, weights)

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.kernels.at(self.held, rows, cols)

    def c_transform(self, uv: Tensor, side: int) -> Tensor:
        return self.kernels.c_transform(self.held, uv, side)

    def softmin(self, uv: Tensor, reg: Tensor, side: int) -> Tensor:
        return self.kernels.softmin(self.held, uv, reg, side)

    def nearest(self, uv: Tensor, k: int, floor: float = -math.inf) -> Pairs:
        return self.kernels.nearest(self.held, uv, k)


def in_list_form(costs: Pairs, n: int, m: int) -> Pairs:
    """The allowed pairs, in their order, then the padding."""
    rows, cols, values = costs.filtered(costs.values != math.inf, math.inf)
    padding = values == math.inf
    return Pairs(rows.masked_fill_(padding, n - 1), cols.masked_fill_(padding, m - 1), values)
