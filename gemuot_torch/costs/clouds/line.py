"""The cost between points on a line, on the CPU: the distance, or its square.

The exact solver needs only the points in order. For any other use it is the stored or the streamed cost.
"""

import copy
import math
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser, magnitude, root
from gemuot_torch.core.tensors import flatten_shared, sharing
from gemuot_torch.costs.base import EMPTY, SIZE, Cost, Side, SortedLine
from gemuot_torch.costs.clouds.metrics import CODES, EUCLIDEAN, L1, pairwise
from gemuot_torch.costs.clouds.searched import SearchedCost
from gemuot_torch.costs.dense import backend
from gemuot_torch.costs.dense.cost import DenseCost


@kernel(_nrt=False)
def _at(x: Array, y: Array, sets: Array, metric: int, rows: Array, cols: Array, out: Array) -> None:
    """With the bits that `metrics_cpu` gives."""
    for item in range(rows.shape[0]):
        for slot in range(rows.shape[1]):
            i, j = rows[item, slot], cols[item, slot]
            if not (0 <= i < x.shape[1] and 0 <= j < y.shape[1]):
                raise IndexError("a pair lies outside the cost")
            step = y[sets[1, item], j] - x[sets[0, item], i]
            cost = magnitude(step) if metric == L1 else step * step
            out[item, slot] = root(cost) if metric == EUCLIDEAN else cost


@subroutine()
def _leftward(
    x: Array, x_order: Array, a: Array, y: Array, y_order: Array, b: Array, squared: bool
) -> tuple[float, float]:
    """The sum of the costs from each live x to the live y on its left, and the number of live x."""
    total = live = passed = distances = squares = 0.0
    j, place = 0, np.float64(lesser(x[x_order[0]], y[y_order[0]]))
    for i in x_order:
        while True:
            passes = j < len(y) and y[y_order[j]] < x[i]
            following = np.float64(y[y_order[j]] if passes else x[i])
            gap, place = following - place, following
            squares += gap * (2 * distances + gap * passed)
            distances += gap * passed
            if not passes:
                break
            passed, j = passed + (b[y_order[j]] > 0), j + 1
        if a[i] > 0:
            total, live = total + (squares if squared else distances), live + 1
    return total, live


@kernel(_nrt=False)
def _survey(line: SortedLine, weights: Array, widest: float, out: Array) -> bool:
    """False if a point is not finite, or if an item's points lie further apart than `widest`."""
    n = line.x.shape[1]
    for item in range(len(weights)):
        p, q, a, b = line.sets[0, item], line.sets[1, item], weights[item, :n], weights[item, n:]
        x, x_order, y, y_order = line.x[p], line.x_order[p], line.y[q], line.y_order[q]
        right, left = np.float64(x[x_order[-1]]) - y[y_order[0]], np.float64(y[y_order[-1]]) - x[x_order[0]]
        if not (right < widest and left < widest):  # NaN is sorted last.
            return False
        first, rows = _leftward(x, x_order, a, y, y_order, b, line.squared)
        second, cols = _leftward(y, y_order, b, x, x_order, a, line.squared)
        out[item, SIZE], out[item, EMPTY] = (first + second) / greater(rows * cols, 1.0), rows * cols == 0
    return True


class _OnLine(Cost):
    """What needs no pass over the pairs. It stands before the general form, whose `sides` it shares."""

    on_line = True
    sides: tuple[Side, Side]
    metric: str

    @cached_property
    def _points(self) -> list[Array]:
        return [host(side.sets)[:, :, 0] for side in self.sides]

    @cached_property
    def _orders(self) -> list[Array]:
        return [points.argsort(1) for points in self._points]

    def _sets(self) -> Array:
        return np.array([side.which.numpy() for side in self.sides])

    def line(self) -> SortedLine:
        (x, y), (x_order, y_order) = self._points, self._orders
        return SortedLine(x, y, x_order, y_order, self._sets(), self.metric == "sqeuclidean")

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        out = np.empty(rows.shape, self._points[0].dtype)
        _at(*self._points, self._sets(), CODES[self.metric], host(rows), host(cols), out)
        return from_numpy(out)

    def survey(self, weights: Tensor) -> Tensor:
        out, line = np.zeros((len(weights), 6)), self.line()
        # No cost overflows, nor in float64 does their sum.
        widest = math.sqrt(min(np.finfo(line.x.dtype).max.item() / 4, 1e308 / (4 * self.n * self.m)))
        if _survey(line, host(weights), widest, out):
            return from_numpy(out)
        return super().survey(weights)  # type: ignore[safe-super]


class StreamedLine(_OnLine, SearchedCost):
    pass


class StoredLine(_OnLine, DenseCost):
    """The matrices are filled when they are first read. The points, unexpanded, broadcast to `batch`."""

    def __init__(self, x: Tensor, y: Tensor, metric: str, batch: tuple[int, ...]) -> None:
        self.given, self.metric, self.batch, self.kernels = (x, y), metric, batch, backend(x)
        self.n, self.m = x.shape[-2], y.shape[-2]

    @cached_property
    def sides(self) -> tuple[Side, Side]:  # type: ignore[override]
        x, y = (Side(*flatten_shared(points, self.batch)) for points in self.given)
        return x, y

    @cached_property
    def data(self) -> Tensor:  # type: ignore[override]
        return pairwise(*self.given, self.metric).view(-1, self.n, self.m)

    @cached_property
    def index(self) -> Tensor:  # type: ignore[override]
        distinct = np.broadcast_shapes(*(points.shape[:-2] for points in self.given))
        return sharing(distinct, self.batch, self.given[0].device)

    def select(self, items: Tensor) -> Self:
        chosen = copy.copy(self)
        x, y = (Side(side.sets, side.which.index_select(0, items)) for side in self.sides)
        chosen.sides, chosen.index = (x, y), self.index.index_select(0, items)
        return chosen

    def cleaned(self) -> Self:
        x, y = (points.nan_to_num(0, 0, 0) for points in self.given)
        return type(self)(x, y, self.metric, self.batch)
