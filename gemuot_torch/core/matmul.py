"""A matrix product with all the digits of float32, whatever TF32 and autocast are set to.

Every other product in the package is in float64, which those settings do not reach.
"""

from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.operators import composite, operator
from gemuot_torch.core.private import shortens_products
from gemuot_torch.core.tracing import full_precision


def _shape(left: Tensor, right: Tensor) -> Tensor:
    return left.new_empty((*left.shape[:-1], right.shape[-1]))


@operator("product(Tensor left, Tensor right)", 1, _shape)
def _product(left: Tensor, right: Tensor) -> Tensor:
    """The settings belong to all threads, so they are read and not changed. float64 takes twice the time."""
    left, right = left.detach(), right.detach()
    if shortens_products(left):
        return (left.double() @ right.double()).to(left.dtype).contiguous()
    with full_precision(left):
        return (left @ right).contiguous()


class _Product(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(left: Tensor, right: Tensor) -> Tensor:
        return _product(left, right)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (left, right), needs = ctx.saved_tensors, ctx.needs_input_grad
        times = matmul if torch.is_grad_enabled() else _product
        return times(gradient, right.T) if needs[0] else None, times(left.T, gradient) if needs[1] else None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        left, right = ctx.saved_tensors
        return matmul(tangents[0], right) + matmul(left, tangents[1])


@composite("matmul(Tensor left, Tensor right)", 1)
def matmul(left: Tensor, right: Tensor) -> Tensor:
    """(n, d) @ (d, m), whose derivatives of every order keep their digits too."""
    return _Product.apply(left, right)
