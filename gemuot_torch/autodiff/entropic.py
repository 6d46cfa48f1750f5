"""Gradients of Sinkhorn's potentials, by implicit differentiation of log(marginal) = log(target).

In logs, only the plan's rows and columns scaled to sum to 1 appear, so masses that underflow do no harm. With
P and Q for those two matrices, and k = 1/(1 + reg/τ), a gradient g in the potentials gives the multipliers

    z_rows = k_a (reg · g_rows − Q z_cols)          z_cols = k_b (reg · g_cols − Pᵀ z_rows)

A small plan is stored and these are solved directly. A large one is streamed, once for each step of GMRES.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.autodiff.call import (
    Operands,
    Recipe,
    entropic_plan,
    increment,
    joined,
    moving_points,
)
from gemuot_torch.core.pairs import signs
from gemuot_torch.core.tracing import transformed
from gemuot_torch.costs.gradients.blocks import pull_block
from gemuot_torch.solution import Fields
from gemuot_torch.solution.entropic_plan import EntropicPlan, exponent, log_sums
from gemuot_torch.solvers.engine import Result
from gemuot_torch.solvers.linear.krylov import gmres

# Up to this many entries, a factorisation takes less time than streaming, and under a few hundred megabytes.
STORED_ENTRIES = 2**22
# With both sides exact, a plan that falls apart into blocks leaves the system singular without this.
RIDGE = 1e-13
# The streamed solve's relative residual, by the cost's dtype.
RTOL = {torch.float32: 1e-7, torch.float64: 1e-11}


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


class _Conditionals:
    """P and Q, a block of rows at a time."""

    def __init__(self, plan: EntropicPlan) -> None:
        self.plan = plan.tidied()
        self.spans = self.plan.spans()
        parts = [log_sums(self.plan.block(*span)[0], -2, -math.inf) for span in self.spans[:1]]
        for span in self.spans[1:]:
            parts = [
                log_sums(torch.cat([torch.stack(parts, -2), self.plan.block(*span)[0]], -2), -2, -math.inf)
            ]
        self.log_columns = parts[0].where(parts[0] > -math.inf, 0).unsqueeze(-2)

    def blocks(self) -> Iterator[tuple[int, int, Tensor, Tensor]]:
        for start, stop in self.spans:
            logs = self.plan.block(start, stop)[0]
            yield (
                start,
                stop,
                (logs - log_sums(logs, -1).unsqueeze(-1)).exp(),
                (logs - self.log_columns).exp(),
            )

    def sweep(self, right: Tensor, damping: Tensor, z_cols: Tensor) -> tuple[Tensor, Tensor]:
        """z_rows from z_cols by the first equation, and Pᵀ z_rows."""
        z_rows, back = torch.empty_like(right), torch.zeros_like(z_cols)
        for start, stop, by_row, by_column in self.blocks():
            z_rows[..., start:stop] = damping[..., start:stop] * (
                right[..., start:stop] - _times(by_column, z_cols)
            )
            back += _times(by_row.mT, z_rows[..., start:stop])
        return z_rows, back


Sides = tuple[Tensor, Tensor]


def _solve_dense(matrix: Tensor, right: Tensor) -> Tensor:
    if not matrix.is_cpu:
        return torch.linalg.solve_ex(matrix, right)[0]  # The `_ex` form does not wait for the device.
    # With MKL, PyTorch's batched LU returns bad pivots once `torch.set_num_threads` has been called.
    q, r = torch.linalg.qr(matrix)
    return torch.linalg.solve_triangular(r, q.mT @ right, upper=True)


def _solve_stored(by_row: Tensor, by_column: Tensor, right: Sides, damping: Sides, gauge: Sides) -> Sides:
    """Eliminate the longer side, and factorise what is left."""
    if by_row.shape[-2] < by_row.shape[-1]:
        return _solve_stored(by_column.mT, by_row.mT, right[::-1], damping[::-1], gauge[::-1])[::-1]
    back = damping[1].unsqueeze(-1) * by_row.mT * damping[0].unsqueeze(-2)
    identity = torch.eye(back.shape[-2], dtype=back.dtype, device=back.device)
    matrix = (1 + RIDGE) * identity - back @ by_column + gauge[1].unsqueeze(-1)
    z_cols = _solve_dense(matrix, (damping[1] * right[1] - _times(back, right[0])).unsqueeze(-1))
    return damping[0] * (right[0] - (by_column @ z_cols).squeeze(-1)), z_cols.squeeze(-1)


def _solve_streamed(conditionals: _Conditionals, right: Sides, damping: Sides, gauge: Sides) -> Sides:
    shape, none = right[1].shape, torch.zeros_like(right[0])

    def product(flat: Tensor) -> Tensor:
        z = flat.reshape(shape)
        image = (1 + RIDGE) * z + damping[1] * conditionals.sweep(none, damping[0], z)[1]
        return (image + gauge[1] * z.sum(-1, keepdim=True)).reshape(flat.shape)

    reduced = damping[1] * (
        right[1] - conditionals.sweep(right[0], damping[0], torch.zeros_like(right[1]))[1]
    )
    z_cols = gmres(product, reduced.reshape(-1, shape[-1]), RTOL[conditionals.plan.x.dtype]).reshape(shape)
    return conditionals.sweep(right[0], damping[0], z_cols)[0], z_cols


def _multipliers(
    conditionals: _Conditionals, weights: Tensor, inverse_tau: Tensor, gradient: Tensor
) -> Sides:
    plan = conditionals.plan
    n, m = plan.f.shape[-1], plan.g.shape[-1]
    # With both sides exact, (u + λ, v − λ) solves the problem too; the gradient keeps <a, u> − <b, v> fixed.
    mass = weights.detach().sum(-1, keepdim=True)
    gauge = (weights.detach() / mass).where((inverse_tau == 0).all(-1, keepdim=True) & (mass > 0), 0)
    sign, gradient = signs(weights, n), gradient.where(weights > 0, 0)
    right = plan.reg * (gradient - gauge * sign * (sign * gradient).sum(-1, keepdim=True))
    sides = [
        (vector[..., :n], vector[..., n:]) for vector in (right, 1 / (1 + plan.reg * inverse_tau), gauge)
    ]
    if transformed() or torch.is_grad_enabled() or plan.f.numel() * m <= STORED_ENTRIES:
        _, _, by_row, by_column = zip(*conditionals.blocks(), strict=True)
        return _solve_stored(torch.cat(by_row, -2), torch.cat(by_column, -2), *sides)
    return _solve_streamed(conditionals, *sides)


class CostGradient:
    """Collects a cost's gradient from weights on one block of rows after another."""

    def __init__(self, tidy: EntropicPlan) -> None:
        self.plan = tidy
        self.parts: list[Tensor] = []
        self.on_y = tidy.x.new_zeros(())

    def add(self, start: int, stop: int, weights: Tensor) -> None:
        x, y = self.plan.x[..., start:stop, :], self.plan.y
        if y is None:
            self.parts.append(weights.sum_to_size(x.shape).to(x.dtype))
        else:
            on_x, on_y = pull_block(x, y, self.plan.metric, weights)
            self.parts.append(on_x)
            self.on_y = self.on_y + on_y

    def total(self, x: Tensor, y: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The gradients, of the shapes of `x` and `y`."""
        return torch.cat(self.parts, -2).sum_to_size(x.shape), None if y is None else self.on_y.sum_to_size(
            y.shape
        )


def potential_gradients(
    plan: EntropicPlan,
    reference: str,
    weights: Tensor,
    inverse_tau: Tensor,
    potentials: Tensor,
    gradient: Tensor,
) -> tuple[Tensor, Tensor | None, Tensor, Tensor]:
    """From a gradient in the potentials, those in the plan's `x` and `y`, the weights and 1/τ."""
    conditionals = _Conditionals(plan)
    z_rows, z_cols = _multipliers(conditionals, weights, inverse_tau, gradient)
    on_cost = CostGradient(conditionals.plan)
    for start, stop, by_row, by_column in conditionals.blocks():
        on_cost.add(
            start,
            stop,
            (z_rows[..., start:stop, None] * by_row + by_column * z_cols.unsqueeze(-2)) / plan.reg,
        )
    z = torch.cat([z_rows, z_cols], -1)
    # The product reference has the weights in the plan too. The system itself gives −(Q z_cols, Pᵀ z_rows).
    on_logs = z if reference == "ones" else z * (1 + plan.reg * inverse_tau) - plan.reg * gradient
    on_weights = (on_logs / weights.where(weights > 0, 1)).where(weights > 0, 0)
    return *on_cost.total(plan.x, plan.y), on_weights, -z * potentials


class _Potentials(torch.autograd.Function):
    """The potentials, (..., n + m) in float64, as a function of the cost, the weights and 1/τ."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        x: Tensor, y: Tensor | None, weights: Tensor, inverse_tau: Tensor, potentials: Tensor, recipe: Recipe
    ) -> Tensor:
        return potentials.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:4], output)
        ctx.recipe = inputs[5]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, y, weights, inverse_tau, potentials = ctx.saved_tensors
        reg, reference, n = float(ctx.recipe.settings.reg), ctx.recipe.settings.reference, x.shape[-2]
        logs = exponent(potentials, weights, reg, reference)
        plan = EntropicPlan(logs[..., :n], logs[..., n:], x, y, ctx.recipe.metric, reg)
        return *potential_gradients(plan, reference, weights, inverse_tau, potentials, gradient), None, None


def linearise(operands: Operands, recipe: Recipe, result: Result) -> Fields:
    """The result's own outputs, with the gradients of the optimum."""
    n = result.u.shape[-1]
    weights, inverse_tau = moving_points(operands, result)
    known = joined(result.u, result.v, result).double().where(weights > 0, 0)
    y = None if operands.y is None else operands.y.view(operands.y.shape)  # It may be `x` itself.
    x = _Potentials.apply(operands.x, y, weights, inverse_tau, known, recipe)
    marginals, x = increment(weights * (-x * inverse_tau).exp(), result.u), increment(x, result.u)
    u, v = result.u + x[..., :n], result.v + x[..., n:]
    plan = entropic_plan(operands, recipe, u, v)
    return Fields(plan, result.marginal_a + marginals[..., :n], result.marginal_b + marginals[..., n:], u, v)
