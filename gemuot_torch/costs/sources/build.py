"""Chooses how a user's cost is held, and flattens its batch."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gemuot_torch.core.backend import load, on_fused_cpu
from gemuot_torch.costs.base import Cost, Side
from gemuot_torch.costs.clouds.called import CalledCost
from gemuot_torch.costs.clouds.metrics import on_sphere, pairwise
from gemuot_torch.costs.clouds.streamed import StreamedCost, worth_streaming
from gemuot_torch.costs.dense.cost import DenseCost
from gemuot_torch.costs.points import PointCloud


def unexpanded(matrices: Tensor) -> Tensor:
    """(..., p, q) with size 1 in the batch dimensions along which it only repeats itself."""
    for dim, stride in enumerate(matrices.stride()[:-2]):
        if stride == 0 and matrices.shape[dim] > 1:
            matrices = matrices.narrow(dim, 0, 1)
    return matrices


def flatten_shared(matrices: Tensor, batch: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The distinct matrices of (..., p, q), contiguous, and which of them each item of `batch` has."""
    matrices = unexpanded(matrices)
    own = matrices.shape[:-2]
    index = torch.arange(math.prod(own), device=matrices.device)
    if own != batch:
        index = index.view(own).expand(batch).reshape(-1).contiguous()
    return matrices.reshape(math.prod(own), *matrices.shape[-2:]).contiguous(), index


def _for_one_item(cloud: PointCloud) -> Callable[[Tensor, Tensor], Tensor]:
    """The user's callable for one item's points, which it gets with as many dimensions as the user's had."""
    ones_x, ones_y = ((None,) * (points.ndim - 2) for points in (cloud.x, cloud.y))
    return lambda x, y: pairwise(x[ones_x], y[ones_y], cloud.metric).reshape(len(x), len(y))


def stream(cloud: PointCloud, batch: tuple[int, ...]) -> StreamedCost:
    """The flat batch of costs between points, streamed whatever its size."""
    x, y = (Side(*flatten_shared(points, batch)) for points in (cloud.x, cloud.y))
    metric = cloud.metric
    if callable(metric):
        return CalledCost(x, y, _for_one_item(cloud))
    if metric == "cosine":
        x, y, metric = Side(on_sphere(x.sets), x.which), Side(on_sphere(y.sets), y.which), "sqeuclidean"
    if not on_fused_cpu(x.sets):
        return StreamedCost(x, y, metric)
    return load("costs.clouds.searched").SearchedCost(x, y, metric)


def is_streamed(cloud: PointCloud) -> bool:
    """Whether `build_cost` streams this cost."""
    (*left, n, _), (*right, m, _) = unexpanded(cloud.x).shape, unexpanded(cloud.y).shape
    items = math.prod(left if left == right else torch.broadcast_shapes(left, right))
    return worth_streaming(items, n, m)


def build_cost(source: Tensor | PointCloud, batch: tuple[int, ...]) -> Cost:
    """The flat batch of costs. `source` is detached and broadcasts to `batch`."""
    if isinstance(source, PointCloud):
        if is_streamed(source) and 0 not in batch:
            return stream(source, batch)
        x, y, metric = source.x, source.y, source.metric
        source = (
            pairwise(x, y, metric) if callable(metric) else pairwise(unexpanded(x), unexpanded(y), metric)
        )
    return DenseCost(*flatten_shared(source, batch))
