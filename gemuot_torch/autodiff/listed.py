"""The linear system of `entropic` where P and Q are lists. Its solve has derivatives of every order."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.blocks import shares, totals
from gemuot_torch.core.operators import operator
from gemuot_torch.core.tracing import entry
from gemuot_torch.solution.factors import ALL
from gemuot_torch.solution.listed_plan import ListedPlan
from gemuot_torch.solvers.linear.krylov import gmres

Sides = tuple[Tensor, Tensor]


class Reduced(NamedTuple):
    """The matrix (1 + ridge) I − backᵀ · forth + column · rowᵀ over the targets, left by the sources."""

    rows: Tensor  # (..., K), as are the next three
    cols: Tensor
    forth: Tensor
    back: Tensor
    column: Tensor  # (..., m), as is the next
    row: Tensor

    def transposed(self) -> "Reduced":
        return Reduced(self.rows, self.cols, self.back, self.forth, self.row, self.column)

    def to_sources(self, z: Tensor, n: int) -> Tensor:
        return totals(self.forth * z.gather(-1, self.cols), self.rows, n)

    def to_targets(self, z: Tensor) -> Tensor:
        return totals(self.back * z.gather(-1, self.rows), self.cols, self.row.shape[-1])


_TENSORS = ", ".join(f"Tensor {name}" for name in (*Reduced._fields, "right"))


@operator(
    f"reduced(SymInt n, float ridge, float rtol, {_TENSORS})",
    1,
    lambda *args: args[-1].new_empty(args[-1].shape),
)
def _solve(n: int, ridge: float, rtol: float, *tensors: Tensor) -> Tensor:
    shape = tensors[-1].shape
    if shape.numel() == 0:
        return tensors[-1].new_zeros(shape)
    *fields, right = (own.detach().reshape(math.prod(shape[:-1]), own.shape[-1]) for own in tensors)
    matrix = Reduced(*fields)

    def product(z: Tensor) -> Tensor:
        image = (1 + ridge) * z - matrix.to_targets(matrix.to_sources(z, n))
        return image.addcmul_(matrix.column, (matrix.row * z).sum(1, keepdim=True))

    return gmres(product, right, rtol).reshape(shape).contiguous()


class _Solve(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(n: int, ridge: float, rtol: float, *tensors: Tensor) -> Tensor:
        return _solve(n, ridge, rtol, *tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.numbers = inputs[:3]
        ctx.save_for_backward(*inputs[3:-1], output)

    @staticmethod
    @entry
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (*fields, z), n = ctx.saved_tensors, ctx.numbers[0]
        matrix = Reduced(*fields)
        w = _Solve.apply(*ctx.numbers, *matrix.transposed(), gradient)
        on_forth = matrix.transposed().to_sources(w, n).gather(-1, matrix.rows) * z.gather(-1, matrix.cols)
        on_back = matrix.to_sources(z, n).gather(-1, matrix.rows) * w.gather(-1, matrix.cols)
        on_column = -w * (matrix.row * z).sum(-1, keepdim=True)
        return *[None] * 5, on_forth, on_back, on_column, None, w


class ListedConditionals:
    """P and Q on the pairs of the list."""

    def __init__(self, plan: ListedPlan) -> None:
        self.plan, self.layout, logs = plan, plan.layout(), plan.logs()
        rows, cols, n, m = self.layout
        self.by_row, self.by_column = shares(logs, rows, n), shares(logs, cols, m)

    def blocks(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        yield ALL, self.by_row.unsqueeze(-2), self.by_column.unsqueeze(-2)

    def solve(self, ridge: float, rtol: float, right: Sides, damping: Sides, gauge: Sides) -> Sides:
        """z_rows and z_cols."""
        rows, cols, n, _ = self.layout
        forth, back = damping[0].gather(-1, rows) * self.by_column, damping[1].gather(-1, cols) * self.by_row
        matrix = Reduced(rows, cols, forth, back, gauge[1], torch.ones_like(gauge[1]))
        own = damping[0] * right[0]
        arguments = n, ridge, rtol, *matrix, damping[1] * right[1] - matrix.to_targets(own)
        z_cols = _Solve.apply(*arguments) if torch.is_grad_enabled() else _solve(*arguments)
        return own - matrix.to_sources(z_cols, n), z_cols
