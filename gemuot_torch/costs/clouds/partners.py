"""The best few partners of new points among fixed ones, which make no search in return."""

import math

import numpy as np
import torch
from torch import Tensor

from gemuot_torch.core.backend import host, load, on_fused_cpu
from gemuot_torch.core.operators import operator
from gemuot_torch.core.tensors import unexpanded
from gemuot_torch.costs.clouds.metrics import CODES, on_sphere, pairwise
from gemuot_torch.costs.clouds.streamed import BLOCK_PAIRS


def _searched(x: Tensor, y: Tensor, v: Tensor, metric: str, k: int) -> Tensor:
    module = load("costs.clouds.index")
    index = module.PointIndex(host(y), CODES[metric])
    index.order = np.arange(len(y))
    queries = module.Queries(host(x), host(x.new_zeros(len(x))), host(v))
    return torch.from_numpy(index.best(queries, k, -math.inf)[1])


def _scanned(x: Tensor, y: Tensor, v: Tensor, metric: str, k: int) -> Tensor:
    blocks = x.split(max(1, BLOCK_PAIRS // len(y)))
    return torch.cat([pairwise(rows, y, metric).sub_(v).topk(k, largest=False).indices for rows in blocks])


def _shape(x: Tensor, y: Tensor, v: Tensor, metric: str, k: int) -> Tensor:
    return x.new_empty((*x.shape[:-1], k), dtype=torch.int64)


@operator("best_partners(Tensor x, Tensor y, Tensor v, str metric, int k)", 1, _shape)
def best_partners(x: Tensor, y: Tensor, v: Tensor, metric: str, k: int) -> Tensor:
    """For each point of x, (q, d): the k ≤ m points of y, (m, d), with the least cost less v, best first.

    All are finite. The search is quick if y is in its `cell_order`, and right in any order.
    """
    if x.ndim > 2 and len(unexpanded(y)) > 1:
        return torch.stack([best_partners(*item, metric, k) for item in zip(x, y, v, strict=True)])
    found = _shape(x, y, v, metric, k)
    if found.numel() == 0:
        return found
    first = (0,) * (x.ndim - 2)  # `vmap` has only repeated y and v.
    x, y, v = x.detach().flatten(0, -2), y.detach()[first], v.detach()[first]
    if metric == "cosine":
        x, y, metric = on_sphere(x), on_sphere(y), "sqeuclidean"
    return (_searched if on_fused_cpu(x) else _scanned)(x, y, v, metric, k).view(found.shape)
