"""From points to listed pairs or blocks of rows and back, with the derivatives of the named metrics."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from gemuot_torch.core.operators import composite, operator
from gemuot_torch.core.tensors import widen
from gemuot_torch.core.tracing import differentiating, full_precision
from gemuot_torch.costs.clouds.metrics import pairwise


def lengths(vectors: Tensor) -> Tensor:
    """Euclidean lengths, whose derivatives of every order are 0 at 0."""
    square = vectors.square().sum(-1)
    return square.where(square > 0, 1).sqrt().where(square > 0, 0)


def direction(points: Tensor) -> Tensor:
    """Unit vectors. A zero vector has no direction: it stays 0, with gradient 0."""
    some = (points != 0).any(-1, keepdim=True)
    return normalize(points.where(some, 1), dim=-1, eps=torch.finfo(points.dtype).tiny).where(some, 0)


def paired(p: Tensor, q: Tensor, metric: str) -> Tensor:
    """The cost between each point of `p` and its own point of `q`, both (..., d), for a named metric."""
    if metric == "cosine":
        lone_zero = (p == 0).all(-1) != (q == 0).all(-1)
        return (0.5 * (direction(p) - direction(q)).square().sum(-1)).where(~lone_zero, 1)
    if metric == "euclidean":
        return lengths(p - q)
    return (p - q).abs().sum(-1) if metric == "l1" else (p - q).square().sum(-1)


def pull_direction(points: Tensor, gradient: Tensor) -> Tensor:
    """The gradient in `points` of a function whose gradient in `direction(points)` is given."""
    unit, length = direction(points), lengths(points).unsqueeze(-1)
    across = gradient - unit * (unit * gradient).sum(-1, keepdim=True)
    return (across / length.where(length > 0, 1)).where(length > 0, 0)


def slope(difference: Tensor, metric: str) -> Tensor:
    """The gradient of a cost in x − y. For the cosine metric, x and y are directions."""
    if metric == "euclidean":
        length = lengths(difference).unsqueeze(-1)
        return (difference / length.where(length > 0, 1)).where(length > 0, 0)
    if metric == "l1":
        return difference.sign()
    return difference if metric == "cosine" else 2 * difference


def _pairwise_shape(x: Tensor, y: Tensor, metric: str) -> Tensor:
    return x.new_empty((*x.shape[:-1], y.shape[-2]))


@operator("pairwise(Tensor x, Tensor y, str metric)", 1, _pairwise_shape)
def _pairwise(x: Tensor, y: Tensor, metric: str) -> Tensor:
    with full_precision(x):
        return pairwise(x.detach(), y.detach(), metric).contiguous()


def pull_block(x: Tensor, y: Tensor, metric: str, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients in x and y of Σ weights · cost, for a named metric and `weights` (..., n, m)."""
    p, q, weights = x.double(), y.double(), weights.double()
    if metric == "cosine":
        p, q = direction(p), direction(q)
    if metric in ("euclidean", "l1"):
        force = weights.unsqueeze(-1) * slope(p.unsqueeze(-2) - q.unsqueeze(-3), metric)
        on_x, on_y = force.sum(-2), -force.sum(-3)
    else:
        # The slope is linear, so matrix products serve. Far from the origin they would cancel.
        centre = q.detach().sum(-2, keepdim=True) / max(q.shape[-2], 1)
        p, q = p - centre, q - centre
        on_x = slope(p * weights.sum(-1).unsqueeze(-1) - weights @ q, metric)
        on_y = slope(q * weights.sum(-2).unsqueeze(-1) - weights.mT @ p, metric)
    if metric == "cosine":
        on_x, on_y = pull_direction(x.double(), on_x), pull_direction(y.double(), on_y)
    return on_x.to(x.dtype), on_y.to(y.dtype)


class _Block(torch.autograd.Function):
    """The solver's own costs, so that a plan is the one that was certified, with their gradient."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, y: Tensor, metric: str) -> Tensor:
        return _pairwise(x.detach(), y.detach(), metric)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, str], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.metric = inputs[2]

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, Tensor, None]:
        x, y = ctx.saved_tensors
        return *pull_block(x, y, ctx.metric, weights), None


@composite("cost_block(Tensor x, Tensor y, str metric)", 1)
def cost_block(x: Tensor, y: Tensor, metric: str) -> Tensor:
    """The costs between two point sets that have the same batch shape."""
    return _Block.apply(x, y, metric) if differentiating(x, y) else _pairwise(x.detach(), y.detach(), metric)


def _rows(points: Tensor, index: Tensor) -> Tensor:
    index = index.unsqueeze(-1).expand(*index.shape, points.shape[-1])
    return widen(points, index.shape[:-2], 2).gather(-2, index)


def take(points: Tensor, index: Tensor, used: Tensor) -> Tensor:
    """Rows `index` of (..., n, d), as (..., K, d), with zeros where not `used`."""
    return _rows(points, index).where(used.unsqueeze(-1), 0)


def differences(x: Tensor, y: Tensor, rows: Tensor, cols: Tensor, used: Tensor) -> Tensor:
    """x − y at listed pairs, as (..., K, d), with zeros where not `used`."""
    return (_rows(x, rows) - _rows(y, cols)).where(used.unsqueeze(-1), 0)


def add_up(terms: Tensor, index: Tensor, count: int) -> Tensor:
    """The sums of the rows of (..., K, d) that share an index, as (..., count, d)."""
    total = terms.new_zeros((*terms.shape[:-2], count, terms.shape[-1]))
    return total.scatter_add(-2, index.unsqueeze(-1).expand(terms.shape), terms)


def filled(points: Tensor, good: Tensor) -> Tensor:
    """Points (..., n, d) with a good one in place of the others, which then get gradient 0."""
    if points.shape[-2] == 0:
        return points
    some = good.any(-1, keepdim=True)
    spare = take(points.detach(), good.to(torch.uint8).argmax(-1, keepdim=True), some)
    return points.where(good.unsqueeze(-1), spare.where(some.unsqueeze(-1), 1))
