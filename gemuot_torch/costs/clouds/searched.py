"""The streamed cost of a named metric on the CPU, whose operations are fused searches."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.core.memory import require_listable
from gemuot_torch.core.pairs import Pairs, partner_pairs
from gemuot_torch.core.precision import round_down
from gemuot_torch.costs.base import COLS, ROWS, Side
from gemuot_torch.costs.clouds import metrics_cpu
from gemuot_torch.costs.clouds.index import PointIndex, Queries
from gemuot_torch.costs.clouds.metrics import CODES
from gemuot_torch.costs.clouds.streamed import StreamedCost


class SearchedCost(StreamedCost):
    """Items are large, so they are taken one at a time, each with all the threads."""

    def __init__(self, x: Side, y: Side, metric: str) -> None:
        super().__init__(x, y, metric)
        self.code = CODES[metric]
        self.indexes = [[PointIndex(points, self.code) for points in side.sets.numpy()] for side in (x, y)]

    def _indexes(self, side: int) -> list[PointIndex]:
        return [self.indexes[side][own] for own in self.sides[side].which.tolist()]

    def _span(self, side: int) -> slice:
        return slice(self.n, None) if side else slice(self.n)

    def _searches(self, uv: Tensor, side: int) -> Iterator[tuple[int, Array, PointIndex, Queries]]:
        """For each item: its number, its live points on `side`, their partners' index, and their search."""
        for item, (own, other) in enumerate(zip(self._indexes(side), self._indexes(1 - side), strict=True)):
            u, v = (uv.numpy()[item, self._span(part)] for part in (side, 1 - side))
            live = own.live(u)
            yield item, live, other.among(v), Queries(own.points.take(live, 0), u[live], v)

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        out = self.sides[ROWS].sets.new_empty(rows.shape)
        for item, (x, y) in enumerate(zip(self._indexes(ROWS), self._indexes(COLS), strict=True)):
            metrics_cpu.at(x.points, y.points, host(rows[item]), host(cols[item]), self.code, host(out)[item])
        return out

    def sweep(self, uv: Tensor) -> tuple[Tensor, Tensor]:
        totals = uv.new_zeros((2, *uv.shape))
        for side in (ROWS, COLS):
            sums, counts = totals.numpy()[:, :, self._span(side)]
            for item, live, partners, search in self._searches(uv, side):
                found = partners.positive(search, np.zeros_like(live))
                sums[item, live], counts[item, live] = found.surpluses, found.counts
        return totals[0], totals[1]

    def c_transform(self, uv: Tensor, side: int) -> Tensor:
        uv = uv.clone()
        uv[:, self._span(side)] = 0
        out = torch.empty_like(uv[:, self._span(side)])
        for item, points, partners, search in self._searches(uv, side):
            out.numpy()[item, points] = 0 - partners.best(search, 1, -math.inf)[0][:, 0]
        return round_down(out)

    def above(self, uv: Tensor) -> Pairs:
        keys = []
        for _, live, partners, search in self._searches(uv, ROWS):
            queries, found = partners.positive_pairs(search)
            keys.append(from_numpy(np.sort(live[queries] * self.m + found)))
            require_listable(len(uv) * len(found))  # Every item is padded to the longest.
        padded = torch.nn.utils.rnn.pad_sequence(keys, batch_first=True, padding_value=-1)
        rows, cols = padded // self.m % self.n, padded % self.m
        return Pairs(rows, cols, self.at(rows, cols).masked_fill_(padded < 0, math.inf))

    def nearest(self, uv: Tensor, k: int, floor: float = -math.inf) -> Pairs:
        table, missing = np.zeros((*uv.shape, k), np.int64), np.ones((*uv.shape, k), np.bool_)
        for side in (ROWS, COLS):
            span = self._span(side)
            for item, live, partners, search in self._searches(uv, side):
                surpluses, table[item, span][live] = partners.best(search, k, floor)
                missing[item, span][live] = surpluses <= floor
        rows, cols = partner_pairs(from_numpy(table), self.n)
        return Pairs(rows, cols, self.at(rows, cols).masked_fill_(from_numpy(missing).flatten(1), math.inf))
