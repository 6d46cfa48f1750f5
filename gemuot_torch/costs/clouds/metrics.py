"""The cost between two point sets.

Named metrics use direct differences, never a matrix product. So they are accurate far from the origin,
exactly 0 for coincident points, never negative and untouched by TF32, and a pair's cost depends on no other
point: not even in its last bit.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gemuot_torch.core.backend import load, on_fused_cpu

METRICS = ("sqeuclidean", "euclidean", "l1", "cosine")
# The numbers by which kernels know the metrics. They get cosine costs as squared distances on a sphere.
CODES = {"sqeuclidean": 0, "euclidean": 1, "l1": 2}
SQUARED, EUCLIDEAN, L1 = CODES.values()
Metric = str | Callable[[Tensor, Tensor], Tensor]

# The plain form holds at most about this many coordinate differences at once.
BLOCK_DIFFERENCES = 1 << 24


def on_sphere(points: Tensor) -> Tensor:
    """Points whose squared distances are the cosine costs of the given ones: (..., n, d + 1).

    The zero vector has a direction of its own, so it costs 1 against every other vector and 0 against itself.
    """
    points = torch.nn.functional.pad(points, (0, 1))
    largest = points.abs().amax(-1, keepdim=True)
    points[..., -1:] = is_zero = largest == 0
    points /= largest + is_zero  # So that no square overflows or vanishes.
    return points.div_(torch.linalg.vector_norm(points, dim=-1, keepdim=True).mul_(math.sqrt(2)))


def from_differences(differences: Tensor, metric: str) -> Tensor:
    """The costs for coordinate differences (d, ...), which are overwritten."""
    terms = differences.abs_() if metric == "l1" else differences.square_()
    # The order in which `sum` adds depends on the tensor's shape, which would change a pair's last bits.
    while len(terms) > 1:
        half = len(terms) // 2
        terms[:half].add_(terms[-half:])
        terms = terms[:-half]
    total = terms.sum(0)
    return total.sqrt_() if metric == "euclidean" else total


def _plain(x: Tensor, y: Tensor, metric: str) -> Tensor:
    batch = torch.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    x, y = (points.mT.contiguous().expand(*batch, -1, -1).movedim(-2, 0) for points in (x, y))
    out = x.new_empty((*batch, x.shape[-1], y.shape[-1]))
    step = max(1, BLOCK_DIFFERENCES // max(y.numel(), 1))
    for start in range(0, x.shape[-1], step):
        rows = slice(start, start + step)
        out[..., rows, :] = from_differences(y[..., None, :] - x[..., rows, None], metric)
    return out


class _NotATensor(TypeError, ValueError):
    """Programs may catch this fault as either."""


def call_metric(metric: Callable[[Tensor, Tensor], Tensor], x: Tensor, y: Tensor) -> Tensor:
    """A user's metric on these points, checked, and in their dtype."""
    cost = metric(x, y)
    if not isinstance(cost, Tensor) or cost.is_complex() or cost.layout != torch.strided:
        raise _NotATensor(
            f"metric must return a real, dense tensor, got {getattr(cost, 'dtype', type(cost))}"
        )
    shape = (*torch.broadcast_shapes(x.shape[:-2], y.shape[:-2]), x.shape[-2], y.shape[-2])
    if cost.shape != shape or cost.device != x.device:
        raise ValueError(
            f"metric must map points {tuple(x.shape)} and {tuple(y.shape)} to costs {shape} on {x.device}, "
            f"got {tuple(cost.shape)} on {cost.device}"
        )
    return cost.to(x.dtype)


def pairwise(x: Tensor, y: Tensor, metric: Metric) -> Tensor:
    """The cost of every pair: (..., n, d) and (..., m, d) give (..., n, m). The points are detached."""
    if callable(metric):
        with torch.no_grad():
            return call_metric(metric, x, y).detach()
    if metric == "cosine":
        x, y, metric = on_sphere(x), on_sphere(y), "sqeuclidean"
    form = load("costs.clouds.metrics_cpu").pairwise if on_fused_cpu(x) else _plain
    return form(x, y, metric)
