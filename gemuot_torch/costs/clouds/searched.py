"""The streamed cost of a named metric on the CPU, whose operations are fused searches."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.costs.clouds import metrics_cpu as cloud
from gemuot_torch.costs.clouds.index import PointIndex, Search
from gemuot_torch.costs.clouds.metrics import Metric
from gemuot_torch.costs.clouds.streamed import Side, StreamedCost
from gemuot_torch.costs.dense.reference import round_down


class SearchedCost(StreamedCost):
    """Items are large, so they are taken one at a time, each with all the threads."""

    def __init__(self, x: Side, y: Side, metric: Metric, clean: bool = False) -> None:
        super().__init__(x, y, metric, clean)
        self.code = cloud.CODES[str(metric)]
        self.indexes = [[PointIndex(points, self.code) for points in side.sets.numpy()] for side in (x, y)]

    def _indexes(self, side: int) -> list[PointIndex]:
        return [self.indexes[side][own] for own in self.sides[side].which.tolist()]

    def _span(self, side: int) -> slice:
        return slice(self.n, None) if side else slice(self.n)

    def _searches(self, x: Tensor, side: int) -> Iterator[tuple[int, Array, PointIndex, Search]]:
        """For each item: its number, its live points on `side`, their partners' index, and their search."""
        for item, (own, other) in enumerate(zip(self._indexes(side), self._indexes(1 - side), strict=True)):
            u, v = (x.numpy()[item, self._span(part)] for part in (side, 1 - side))
            live = own.live(u)
            yield item, live, other.among(v), Search(own.points.take(live, 0), u[live], v)

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        out = self.sides[ROWS].sets.new_empty(rows.shape)
        for item, (x, y) in enumerate(zip(self._indexes(ROWS), self._indexes(COLS), strict=True)):
            cloud.at(x.points, y.points, rows[item].numpy(), cols[item].numpy(), self.code, out.numpy()[item])
        return out

    def sweep(self, x: Tensor) -> tuple[Tensor, Tensor]:
        totals = x.new_zeros((2, *x.shape))
        for side in (ROWS, COLS):
            sums, counts = totals.numpy()[:, :, self._span(side)]
            for item, live, partners, search in self._searches(x, side):
                found = partners.positive(search, np.zeros_like(live))
                sums[item, live], counts[item, live] = found.surpluses, found.counts
        return totals[0], totals[1]

    def c_transform(self, x: Tensor, side: int) -> Tensor:
        x = x.clone()
        x[:, self._span(side)] = 0
        out = torch.empty_like(x[:, self._span(side)])
        for item, points, partners, search in self._searches(x, side):
            out.numpy()[item, points] = 0 - partners.best(search, 1, -math.inf)[0][:, 0]
        return round_down(out)

    def above(self, x: Tensor) -> Pairs:
        keys = []
        for _, live, partners, search in self._searches(x, ROWS):
            queries, found = partners.positive_pairs(search)
            keys.append(from_numpy(np.sort(live[queries] * self.m + found)))
        padded = torch.nn.utils.rnn.pad_sequence(keys, batch_first=True, padding_value=-1)
        rows, cols = padded // self.m % self.n, padded % self.m
        return Pairs(rows, cols, self.at(rows, cols).masked_fill_(padded < 0, math.inf))

    def nearest(self, x: Tensor, k: int, floor: float = -math.inf) -> Pairs:
        table, missing = np.zeros((*x.shape, k), np.int64), np.ones((*x.shape, k), np.bool_)
        for side in (ROWS, COLS):
            span = self._span(side)
            for item, live, partners, search in self._searches(x, side):
                surpluses, table[item, span][live] = partners.best(search, k, floor)
                missing[item, span][live] = surpluses <= floor
        rows, cols = self._ends(from_numpy(table))
        return Pairs(rows, cols, self.at(rows, cols).masked_fill_(from_numpy(missing).flatten(1), math.inf))
