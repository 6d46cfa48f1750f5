"""Chooses how a user's cost is held, and flattens its batch."""

import math

import torch
from torch import Tensor

from gemuot_torch.costs.base import Cost
from gemuot_torch.costs.dense import DenseCost
from gemuot_torch.costs.metrics import pairwise
from gemuot_torch.costs.points import PointCloud


def flatten_shared(matrices: Tensor, batch: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The distinct matrices of (..., p, q), contiguous, and which of them each item of `batch` has."""
    for dim, stride in enumerate(matrices.stride()[:-2]):
        if stride == 0 and matrices.shape[dim] > 1:
            matrices = matrices.narrow(dim, 0, 1)
    own = matrices.shape[:-2]
    index = torch.arange(math.prod(own), device=matrices.device)
    if own != batch:
        index = index.view(own).expand(batch).reshape(-1).contiguous()
    return matrices.reshape(math.prod(own), *matrices.shape[-2:]).contiguous(), index


def build_cost(source: Tensor | PointCloud, batch: tuple[int, ...]) -> Cost:
    """The flat batch of costs. `source` is detached and broadcasts to `batch`."""
    if isinstance(source, PointCloud):
        source = pairwise(source.x, source.y, source.metric)
    return DenseCost(*flatten_shared(source, batch))
