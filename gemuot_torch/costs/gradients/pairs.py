"""The cost of listed pairs with its gradient, and the way back from weights on pairs to the points.

A cost is given as `(x, y, metric)`: two point sets, or a matrix in `x` with None for the others. Lists are
(..., K) with the whole batch shape. Entries that are not `used` are never read, so they may hold NaN.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.utils.checkpoint import checkpoint

from gemuot_torch.core.tracing import widen
from gemuot_torch.costs.clouds.metrics import Metric

# A callable gives whole matrices, so listed pairs are read off the diagonals of matrices of this size.
DIAGONAL_BLOCK = 256


def take(points: Tensor, index: Tensor, used: Tensor) -> Tensor:
    """Rows `index` of (..., n, d), as (..., K, d), with zeros where not `used`."""
    index = index.unsqueeze(-1).expand(*index.shape, points.shape[-1])
    return widen(points, index.shape[:-2], 2).gather(-2, index).where(used.unsqueeze(-1), 0)


def add_up(terms: Tensor, index: Tensor, count: int) -> Tensor:
    """The sums of the rows of (..., K, d) that share an index, as (..., count, d)."""
    total = terms.new_zeros((*terms.shape[:-2], count, terms.shape[-1]))
    return total.scatter_add(-2, index.unsqueeze(-1).expand(terms.shape), terms)


def _places(cost: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """Each pair's place in the flattened cost, which some items share."""
    n, m = cost.shape[-2:]
    first = torch.arange(math.prod(cost.shape[:-2]), device=cost.device).view((*cost.shape[:-2], 1))
    return ((first * n + rows) * m + cols).flatten()


def _length(vectors: Tensor) -> Tensor:
    """Euclidean lengths, whose derivatives of every order are 0 at 0."""
    square = vectors.square().sum(-1)
    return square.where(square > 0, 1).sqrt().where(square > 0, 0)


def _diagonal(x: Tensor, y: Tensor, metric: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    return metric(x, y).diagonal(dim1=-2, dim2=-1).clone()


def _called(
    x: Tensor, y: Tensor, metric: Callable[[Tensor, Tensor], Tensor], rows: Tensor, cols: Tensor, used: Tensor
) -> Tensor:
    if rows.shape[-1] == 0:
        return x.new_zeros(rows.shape)
    # A callable may have no finite gradient at zero vectors, so padding repeats a pair that is in use.
    first, some = used.to(torch.uint8).argmax(-1, keepdim=True), used.any(-1, keepdim=True)
    p, q = (
        take(points, index.where(used, index.gather(-1, first)), some).where(some.unsqueeze(-1), 1)
        for points, index in ((x, rows), (y, cols))
    )
    blocks = zip(p.split(DIAGONAL_BLOCK, -2), q.split(DIAGONAL_BLOCK, -2), strict=True)
    costs = [checkpoint(_diagonal, *block, metric, use_reentrant=False) for block in blocks]
    return torch.cat(costs, -1).to(x.dtype)


def pair_costs(
    x: Tensor, y: Tensor | None, metric: Metric | None, rows: Tensor, cols: Tensor, used: Tensor
) -> Tensor:
    """The costs of the listed pairs, (..., K), and 0 where not `used`. Differentiable to any order."""
    if y is None:
        if x.shape[:-2] == rows.shape[:-1]:
            return x.flatten(-2).gather(-1, rows * x.shape[-1] + cols).where(used, 0)
        return x.flatten().gather(0, _places(x, rows, cols)).view(rows.shape).where(used, 0)
    if callable(metric):
        return _called(x, y, metric, rows, cols, used).where(used, 0)
    p, q = take(x, rows, used), take(y, cols, used)
    if metric == "cosine":
        lone_zero = (p == 0).all(-1) != (q == 0).all(-1)
        return (0.5 * (direction(p) - direction(q)).square().sum(-1)).where(~lone_zero, 1)
    if metric == "euclidean":
        return _length(p - q)
    return (p - q).abs().sum(-1) if metric == "l1" else (p - q).square().sum(-1)


def direction(points: Tensor) -> Tensor:
    """Unit vectors. A zero vector has no direction: it stays 0, with gradient 0."""
    some = (points != 0).any(-1, keepdim=True)
    return normalize(points.where(some, 1), dim=-1, eps=torch.finfo(points.dtype).tiny).where(some, 0)


def pull_direction(points: Tensor, gradient: Tensor) -> Tensor:
    """The gradient in `points` of a function whose gradient in `direction(points)` is given."""
    unit, length = direction(points), _length(points).unsqueeze(-1)
    across = gradient - unit * (unit * gradient).sum(-1, keepdim=True)
    return (across / length.where(length > 0, 1)).where(length > 0, 0)


def slope(difference: Tensor, metric: Metric | None) -> Tensor:
    """The gradient of a cost in x − y. For the cosine metric, x and y are directions."""
    if metric == "euclidean":
        length = _length(difference).unsqueeze(-1)
        return (difference / length.where(length > 0, 1)).where(length > 0, 0)
    if metric == "l1":
        return difference.sign()
    return difference if metric == "cosine" else 2 * difference


def pull_matrix(cost: Tensor, rows: Tensor, cols: Tensor, weights: Tensor) -> Tensor:
    """The gradient of Σ weights · cost[rows, cols], of the cost's shape."""
    n, m = cost.shape[-2:]
    if cost.shape[:-2] == rows.shape[:-1]:
        total = weights.new_zeros((*rows.shape[:-1], n * m))
        return total.scatter_add_(-1, cols.add(rows, alpha=m), weights).view(cost.shape)
    total = weights.new_zeros(cost.numel())
    return total.scatter_add_(0, _places(cost, rows, cols), weights.reshape(-1)).view(cost.shape)


def pull_points(
    x: Tensor, y: Tensor, metric: Metric | None, rows: Tensor, cols: Tensor, used: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients in x and y of Σ weights · pair_costs, for a named metric. Differentiable."""
    p, q = take(x, rows, used), take(y, cols, used)
    if metric == "cosine":
        force = weights.unsqueeze(-1) * (direction(p) - direction(q))
        on_x, on_y = pull_direction(p, force), pull_direction(q, -force)
    else:
        on_x = weights.unsqueeze(-1) * slope(p - q, metric)
        on_y = -on_x
    return (
        add_up(on_x, rows, x.shape[-2]).sum_to_size(x.shape),
        add_up(on_y, cols, y.shape[-2]).sum_to_size(y.shape),
    )


def filled(points: Tensor, good: Tensor) -> Tensor:
    """Points (..., n, d) with a good one in place of the others, which then get gradient 0."""
    if points.shape[-2] == 0:
        return points
    some = good.any(-1, keepdim=True)
    spare = take(points.detach(), good.to(torch.uint8).argmax(-1, keepdim=True), some)
    return points.where(good.unsqueeze(-1), spare.where(some.unsqueeze(-1), 1))
