"""Blocks of rows of a cost with their gradient, for plans that are dense but never stored.

A cost is given as in `costs.paired`. Points are finite: the caller has replaced padding.
"""

from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.tracing import differentiating, full_precision, operator
from gemuot_torch.costs.clouds.metrics import Metric, pairwise
from gemuot_torch.costs.gradients.pairs import direction, pull_direction, slope


def _pairwise_shape(x: Tensor, y: Tensor, metric: str) -> Tensor:
    return x.new_empty((*x.shape[:-1], y.shape[-2]))


@operator("pairwise(Tensor x, Tensor y, str metric) -> Tensor", _pairwise_shape)
def _pairwise(x: Tensor, y: Tensor, metric: str) -> Tensor:
    with full_precision(x):
        return pairwise(x.detach(), y.detach(), metric).contiguous()


def pull_block(x: Tensor, y: Tensor, metric: Metric | None, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients in x and y of Σ weights · cost, for a named metric and `weights` (..., n, m)."""
    p, q, weights = x.double(), y.double(), weights.double()
    if metric == "cosine":
        p, q = direction(p), direction(q)
    if metric in ("euclidean", "l1"):
        force = weights.unsqueeze(-1) * slope(p.unsqueeze(-2) - q.unsqueeze(-3), metric)
        on_x, on_y = force.sum(-2), -force.sum(-3)
    else:
        # The slope is linear, so matrix products serve. Far from the origin they would cancel.
        centre = q.detach().mean(-2, keepdim=True)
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
        return _pairwise(x, y, metric)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, str], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.metric = inputs[2]

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, Tensor, None]:
        x, y = ctx.saved_tensors
        return *pull_block(x, y, ctx.metric, weights), None


def cost_block(x: Tensor, y: Tensor | None, metric: Metric | None, start: int, stop: int) -> Tensor:
    """Rows `start:stop` of the cost. Both point sets have the same batch shape."""
    x = x[..., start:stop, :]
    if y is None or metric is None:
        return x
    if callable(metric):
        with full_precision(x), torch.no_grad():  # One whose gradient is wanted has been stored.
            return metric(x, y).to(x.dtype)
    if differentiating(x, y):
        return _Block.apply(x, y, metric)
    return _pairwise(x.detach(), y.detach(), metric)
