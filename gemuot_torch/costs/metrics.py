"""The cost between two point sets."""

from collections.abc import Callable

import torch
from torch import Tensor

METRICS = ("sqeuclidean", "euclidean", "l1", "cosine")
Metric = str | Callable[[Tensor, Tensor], Tensor]


def pairwise(x: Tensor, y: Tensor, metric: Metric) -> Tensor:
    """The cost of every pair: (..., n, d) and (..., m, d) give (..., n, m). For use without gradients."""
    if callable(metric):
        return metric(x, y)
    if metric == "l1":
        return torch.cdist(x, y, p=1)
    if metric == "cosine":
        x, y = (torch.nn.functional.normalize(points, dim=-1) for points in (x, y))
    distance = torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")
    if metric == "euclidean":
        return distance
    return distance.square_().mul_(0.5 if metric == "cosine" else 1.0)
