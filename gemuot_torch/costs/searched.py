"""The streamed cost of a named metric on the CPU, whose operations are fused searches."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, from_numpy

from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.costs.metrics import Metric
from gemuot_torch.costs.streamed import Side, StreamedCost
from gemuot_torch.kernels import cloud
from gemuot_torch.kernels.cloud_index import PointIndex
from gemuot_torch.kernels.reference import round_down
from gemuot_torch.pairs import Pairs


class SearchedCost(StreamedCost):
    """Items are large, so they are taken one at a time, each with all the threads."""

    def __init__(self, x: Side, y: Side, metric: Metric, clean: bool = False) -> None:
        super().__init__(x, y, metric, clean)
        self.code = cloud.CODES[str(metric)]
        self.indexes = [[PointIndex(points, self.code) for points in side.sets.numpy()] for side in (x, y)]

    def _items(self, side: int) -> Iterator[tuple[int, PointIndex, PointIndex]]:
        """Each item's number, its points on `side`, and those on the other side."""
        own, other = ([self.indexes[s][k] for k in self.sides[s].which.tolist()] for s in (side, 1 - side))
        return zip(range(len(own)), own, other, strict=True)

    def _span(self, side: int) -> slice:
        return slice(self.n, None) if side else slice(self.n)

    def _halves(self, x: Tensor, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The potentials of `side`, and those of the other side."""
        return x.numpy()[:, self._span(side)], x.numpy()[:, self._span(1 - side)]

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        out = self.sides[ROWS].sets.new_empty(rows.shape)
        for item, x, y in self._items(ROWS):
            out.numpy()[item] = cloud.at(
                x.points, y.points, rows[item].numpy(), cols[item].numpy(), self.code
            )
        return out

    def sweep(self, x: Tensor) -> tuple[Tensor, Tensor]:
        totals = x.new_zeros((2, *x.shape))
        for side in (ROWS, COLS):
            (u, v), (sums, counts) = self._halves(x, side), totals.numpy()[:, :, self._span(side)]
            for item, own, other in self._items(side):
                live = own.live(u[item])
                found = other.positive(own.points[live], u[item, live], v[item], np.zeros_like(live))
                sums[item, live], counts[item, live] = found.surpluses, found.counts
        return totals[0], totals[1]

    def c_transform(self, x: Tensor, side: int) -> Tensor:
        u, v = self._halves(x, side)
        out = np.empty(u.shape, u.dtype)
        for item, own, other in self._items(side):
            surpluses, _ = other.best(own.points[own.order], np.zeros_like(u[item]), v[item], 1, -math.inf)
            out[item, own.order] = 0 - surpluses[:, 0]
        return round_down(from_numpy(out))

    def above(self, x: Tensor) -> Pairs:
        u, v = self._halves(x, ROWS)
        keys = []
        for item, own, other in self._items(ROWS):
            live = own.live(u[item])
            queries, partners = other.positive_pairs(own.points[live], u[item, live], v[item])
            keys.append(from_numpy(np.sort(live[queries] * self.m + partners)))
        padded = torch.nn.utils.rnn.pad_sequence(keys, batch_first=True, padding_value=-1)
        rows, cols = padded // self.m % self.n, padded % self.m
        return Pairs(rows, cols, self.at(rows, cols).masked_fill_(padded < 0, math.inf))

    def nearest(self, x: Tensor, k: int, floor: float = -math.inf) -> Pairs:
        partners, missing = np.zeros((*x.shape, k), np.int64), np.ones((*x.shape, k), np.bool_)
        for side in (ROWS, COLS):
            (u, v), span = self._halves(x, side), self._span(side)
            for item, own, other in self._items(side):
                live = own.live(u[item])
                surpluses, found = other.best(own.points[live], u[item, live], v[item], k, floor)
                partners[item, span][live], missing[item, span][live] = found, surpluses <= floor
        rows, cols = self._ends(from_numpy(partners))
        return Pairs(rows, cols, self.at(rows, cols).masked_fill_(from_numpy(missing).flatten(1), math.inf))
