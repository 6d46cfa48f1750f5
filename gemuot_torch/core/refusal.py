"""A gradient that does not exist raises an error, where PyTorch would silently give 0."""

from typing import Any

import torch
from torch import Tensor


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(reason: str, *tensors: Any) -> Tensor:
        return tensors[0].new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.reason = inputs[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> None:
        raise RuntimeError(ctx.reason)


def refusal(reason: str, *tensors: Any) -> Tensor:
    """A zero that depends on the tensors, and raises an error with this reason instead of their gradient."""
    return _Refusal.apply(reason, *tensors)
