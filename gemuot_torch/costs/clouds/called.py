"""The streamed cost of a callable metric."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gemuot_torch.costs.base import Side
from gemuot_torch.costs.clouds.metrics import BLOCK_DIFFERENCES
from gemuot_torch.costs.clouds.streamed import StreamedCost


class CalledCost(StreamedCost):
    """`metric` takes one item's points, (n, d) and (m, d).

    Its last bits may depend on the shapes that it is given. So it only ever sees the same blocks of rows,
    and then all operations agree on each pair's cost.
    """

    repeatable = False

    def __init__(self, x: Side, y: Side, metric: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__(x, y, metric)
        # It may well hold every difference of coordinates at once.
        differences = max(x.sets.shape[2], 1) * max(len(x.which) * self.m, 1)
        self.step = max(1, min(self.step, BLOCK_DIFFERENCES // differences))

    def _whole_block(self, number: int) -> Tensor:
        (x, x_of), (y, y_of), rows = *self.sides, slice(number * self.step, (number + 1) * self.step)
        return torch.stack(
            [self.metric(x[p, rows], y[q]) for p, q in zip(x_of.tolist(), y_of.tolist(), strict=True)]
        )

    def block(self, start: int, stop: int) -> Tensor:
        first, last = start // self.step, (min(stop, self.n) - 1) // self.step
        parts = [self._whole_block(number) for number in range(first, max(first, last) + 1)]
        data = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        return data[:, start - first * self.step : stop - first * self.step].contiguous()

    def survey(self, weights: Tensor) -> Tensor:
        return self._survey_pairs(weights)

    def cleaned(self) -> "CalledCost":
        return CalledCost(
            *self.sides, lambda x, y: self.metric(x, y).nan_to_num(math.inf, math.inf, math.inf)
        )

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        out, blocks = self.sides[0].sets.new_empty(rows.shape), rows // self.step
        for number in blocks.unique().tolist():
            item, slot = (blocks == number).nonzero(as_tuple=True)
            out[item, slot] = self._whole_block(number)[item, rows[item, slot] % self.step, cols[item, slot]]
        return out
