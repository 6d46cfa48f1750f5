"""A cost given as two point sets and a callable.

It may have parameters of its own, so autograd itself must see it run: on all pairs before the solve if they
are few, and else on the plan's pairs afterwards. Either way, the `pull` methods are never used.
"""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gemuot_torch.core.autocast import backward_in_full_precision
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.tensors import flatten_shared
from gemuot_torch.core.tracing import default_device, full_precision, transformed
from gemuot_torch.core.transfer import moved
from gemuot_torch.costs.base import Side
from gemuot_torch.costs.clouds.metrics import BLOCK_DIFFERENCES, call_metric, pairwise
from gemuot_torch.costs.clouds.streamed import StreamedCost, worth_streaming
from gemuot_torch.costs.sources.base import CostSource
from gemuot_torch.costs.sources.matrix import MatrixSource
from gemuot_torch.costs.sources.points import PointSource
from gemuot_torch.costs.sources.slopes import filled, take

# Up to this many pairs, one call of the metric serves the solver and the backward pass.
STORED_PAIRS = 2**22
# A callable gives whole matrices, so listed pairs are read off the diagonals of matrices of this size.
DIAGONAL_BLOCK = 256


def _live(points: Tensor, weights: Tensor) -> Tensor:
    """Which points have weight in any of the items that share them."""
    shape = points.shape[:-1]
    return (weights > 0).expand(torch.broadcast_shapes(shape, weights.shape)).sum_to_size(shape) > 0


class CalledCost(StreamedCost):
    """The streamed cost. `metric` takes one item's points, (n, d) and (m, d).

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
        items = zip(x_of.tolist(), y_of.tolist(), strict=True)
        return torch.stack([self.metric(x[p, rows], y[q]) for p, q in items])

    def block(self, start: int, stop: int) -> Tensor:
        first, last = start // self.step, (min(stop, self.n) - 1) // self.step
        parts = [self._whole_block(number) for number in range(first, max(first, last) + 1)]
        data = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        return data[:, start - first * self.step : stop - first * self.step].contiguous()

    def survey(self, weights: Tensor) -> Tensor:
        return self._survey_pairs(weights)

    def cleaned(self) -> "CalledCost":
        forbid = {"nan": math.inf, "posinf": math.inf, "neginf": math.inf}
        return CalledCost(*self.sides, lambda x, y: self.metric(x, y).nan_to_num(**forbid))

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        out, blocks = self.sides[0].sets.new_empty(rows.shape), rows // self.step
        for number in blocks.unique().tolist():
            item, slot = (blocks == number).nonzero(as_tuple=True)
            out[item, slot] = self._whole_block(number)[item, rows[item, slot] % self.step, cols[item, slot]]
        return out


class CalledSource(PointSource):
    is_distance = same_width = False

    def _pairwise(self, x: Tensor, y: Tensor) -> Tensor:
        """Solvers make the CPU the default device, but a tensor that the metric makes belongs with x."""
        with default_device(x.device):
            return pairwise(x, y, self.metric)

    def _matrices(self, x: Tensor, y: Tensor) -> Tensor:
        """A callable gets the user's own shapes, since it may treat each item differently."""
        return self._pairwise(*self.tensors)

    def stream(self, batch: tuple[int, ...]) -> CalledCost:
        x_batch, y_batch = ((None,) * (points.ndim - 2) for points in self.tensors)

        def for_one_item(x: Tensor, y: Tensor) -> Tensor:
            return self._pairwise(x[x_batch], y[y_batch]).reshape(len(x), len(y))

        x, y = (Side(*flatten_shared(points, batch)) for points in self.tensors)
        return CalledCost(x, y, for_one_item)

    def needs_device(self, batch: tuple[int, ...]) -> bool:
        return worth_streaming(self._distinct()[2], *self.shape) and 0 not in batch

    def cargo(self, batch: tuple[int, ...]) -> Sequence[Tensor]:
        """The metric runs only on the device. The points go too, for `check` to name a bad one."""
        return self.tensors if self.needs_device(batch) else [*self.tensors, self._pairwise(*self.tensors)]

    def landed(self, cargo: Sequence[Tensor]) -> CostSource:
        (x, y, *stored), device = cargo, self.tensors[0].device

        def metric(p: Tensor, q: Tensor) -> Tensor:
            return stored[0] if stored else self._pairwise(*moved([p, q], device)).cpu()

        return type(self)([x, y], metric)

    def _diagonal(self, x: Tensor, y: Tensor) -> Tensor:
        return self.metric(x, y).diagonal(dim1=-2, dim2=-1).clone()

    def pair_costs(self, rows: Tensor, cols: Tensor, used: Tensor) -> Tensor:
        if rows.shape[-1] == 0:
            return self.tensors[0].new_zeros(rows.shape)
        # A callable may have no finite gradient at zero vectors, so padding repeats a pair that is in use.
        first, some = used.to(torch.uint8).argmax(-1, keepdim=True), used.any(-1, keepdim=True)
        p, q = (
            take(points, index.where(used, index.gather(-1, first)), some).where(some.unsqueeze(-1), 1)
            for points, index in zip(self.tensors, (rows, cols), strict=True)
        )
        blocks = zip(p.split(DIAGONAL_BLOCK, -2), q.split(DIAGONAL_BLOCK, -2), strict=True)
        costs = [checkpoint(self._diagonal, *block, use_reentrant=False) for block in blocks]
        return backward_in_full_precision(torch.cat(costs, -1), [p, q]).to(p.dtype).where(used, 0)

    def block(self, rows: slice) -> Tensor:
        x, y = self.tensors
        with full_precision(x):
            return pairwise(x[..., rows, :], y, self.metric)

    def state(self) -> None:
        return None

    def in_float64(self) -> Self:
        dtype, wide = self.tensors[0].dtype, super().in_float64()
        return type(self)(wide.tensors, lambda x, y: self.metric(x.to(dtype), y.to(dtype)))

    def _stored(self, a: Tensor, b: Tensor) -> MatrixSource:
        """The metric never sees padding or NaN. The pairs of a point that is not finite cost NaN."""
        x, y = self.tensors
        finite_x, finite_y = x.isfinite().all(-1), y.isfinite().all(-1)
        x, y = filled(x, finite_x & _live(x, a)), filled(y, finite_y & _live(y, b))
        cost = backward_in_full_precision(call_metric(self.metric, x, y), [x, y])
        return MatrixSource.of(cost.where(finite_x.unsqueeze(-1) & finite_y.unsqueeze(-2), math.nan))

    def prepared(self, a: Tensor, b: Tensor, items: int, settings: Settings, tracked: bool) -> CostSource:
        if transformed():  # An operator takes no callable.
            return self._stored(a, b)
        if not torch.is_grad_enabled():
            return self
        sides = zip(self.tensors, (a, b), strict=True)
        bad = ((_live(own, w) & ~own.isfinite().all(-1)).any() for own, w in sides)
        if settings.check and torch.logical_or(*bad):
            return self  # Its `check` names the point, where a matrix's could name only a pair.
        few = items * math.prod(self.shape) <= STORED_PAIRS
        return self._stored(a, b) if few or (settings.entropic and self.needs_autograd(tracked)) else self

    def needs_autograd(self, tracked: bool) -> bool:
        x, y = (points[..., :2, :] for points in self.tensors)
        return torch.is_grad_enabled() and (tracked or self.metric(x, y).requires_grad)
