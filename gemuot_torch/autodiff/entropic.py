"""Gradients of Sinkhorn's potentials, by implicit differentiation of log(marginal) = log(target).

In logs, only the plan's rows and columns scaled to sum to 1 appear, so masses that underflow do no harm. Call
those matrices P and Q, and let k be the factor by which the penalty damps Sinkhorn's update. A gradient g in
the potentials then gives the multipliers

    z_rows = k_a (reg · g_rows − Q z_cols)          z_cols = k_b (reg · g_cols − Pᵀ z_rows)

A small plan is stored and these are solved directly. A large one is streamed, once for each step of GMRES.
`listed` solves them for a sparse cost.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.autodiff.listed import ListedConditionals
from gemuot_torch.core.pairs import signs
from gemuot_torch.core.tracing import entry, increment, transformed
from gemuot_torch.problem.call import Call
from gemuot_torch.problem.penalties.base import Penalty
from gemuot_torch.solution.entropic_plan import EntropicPlan, exponent, log_sums
from gemuot_torch.solution.listed_plan import ListedPlan, entropic_plan
from gemuot_torch.solution.result import Fields, Result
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
        logs = log_sums(self.plan.block(self.spans[0])[0], -2, -math.inf).unsqueeze(-2)
        for span in self.spans[1:]:
            logs = log_sums(torch.cat([logs, self.plan.block(span)[0]], -2), -2, -math.inf).unsqueeze(-2)
        self.log_columns = logs.where(logs > -math.inf, 0)

    def blocks(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        for rows in self.spans:
            logs = self.plan.block(rows)[0]
            yield rows, (logs - log_sums(logs, -1).unsqueeze(-1)).exp(), (logs - self.log_columns).exp()

    def substitute(self, right: Tensor, damping: Tensor, z_cols: Tensor) -> tuple[Tensor, Tensor]:
        """z_rows from z_cols by the first equation, and Pᵀ z_rows."""
        z_rows, back = torch.empty_like(right), torch.zeros_like(z_cols)
        for rows, by_row, by_column in self.blocks():
            z_rows[..., rows] = damping[..., rows] * (right[..., rows] - _times(by_column, z_cols))
            back += _times(by_row.mT, z_rows[..., rows])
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
        image = (1 + RIDGE) * z + damping[1] * conditionals.substitute(none, damping[0], z)[1]
        return (image + gauge[1] * z.sum(-1, keepdim=True)).reshape(flat.shape)

    _, back = conditionals.substitute(right[0], damping[0], torch.zeros_like(right[1]))
    reduced = damping[1] * (right[1] - back)
    z_cols = gmres(product, reduced.reshape(-1, shape[-1]), RTOL[conditionals.plan.like.dtype]).reshape(shape)
    return conditionals.substitute(right[0], damping[0], z_cols)[0], z_cols


def _multipliers(
    conditionals: _Conditionals | ListedConditionals,
    weights: Tensor,
    exact: Tensor,
    damping: Tensor,
    gradient: Tensor,
) -> Sides:
    plan = conditionals.plan
    n, m = plan.f.shape[-1], plan.g.shape[-1]
    # With both sides exact, (u + λ, v − λ) solves the problem too; the gradient keeps <a, u> − <b, v> fixed.
    mass = weights.detach().sum(-1, keepdim=True)
    gauge = (weights.detach() / mass).where(exact.all(-1, keepdim=True) & (mass > 0), 0)
    sign, gradient = signs(weights, n), gradient.where(weights > 0, 0)
    right = plan.reg * (gradient - gauge * sign * (sign * gradient).sum(-1, keepdim=True))
    sides = [(vector[..., :n], vector[..., n:]) for vector in (right, damping, gauge)]
    if isinstance(conditionals, ListedConditionals):
        return conditionals.solve(RIDGE, RTOL[plan.like.dtype], *sides)
    if transformed() or torch.is_grad_enabled() or plan.f.numel() * m <= STORED_ENTRIES:
        _, by_row, by_column = zip(*conditionals.blocks(), strict=True)
        return _solve_stored(torch.cat(by_row, -2), torch.cat(by_column, -2), *sides)
    return _solve_streamed(conditionals, *sides)


def potential_gradients(
    plan: EntropicPlan, reference: str, weights: Tensor, penalty: Penalty, uv: Tensor, gradient: Tensor
) -> tuple[Tensor | None, ...]:
    """From a gradient in the potentials, those in the weights, the cost's tensors and the penalty's."""
    conditionals = ListedConditionals(plan) if isinstance(plan, ListedPlan) else _Conditionals(plan)
    damping = penalty.proximal(torch.ones_like(uv), plan.reg)
    z_rows, z_cols = _multipliers(conditionals, weights, penalty.exact, damping, gradient)

    def weighed(rows: slice, by_row: Tensor, by_column: Tensor) -> tuple[slice, Tensor]:
        own = z_rows[..., rows, None].squeeze(-1)  # A bare slice of all rows is an alias, which vmap lacks.
        at_row, at_column = plan.layout(rows).ends(own, z_cols)
        return rows, (at_row * by_row + by_column * at_column) / plan.reg

    blocks = (weighed(*block) for block in conditionals.blocks())
    z = torch.cat([z_rows, z_cols], -1)
    # The product reference has the weights in the plan too. The system itself gives −(Q z_cols, Pᵀ z_rows).
    on_logs = z if reference == "ones" else z / damping - plan.reg * gradient
    on_weights = (on_logs / weights.where(weights > 0, 1)).where(weights > 0, 0)
    return on_weights, *plan.pull(conditionals.plan, blocks), *penalty.pull_log_target(uv, z)


def plan_at(call: Call, u: Tensor, v: Tensor) -> EntropicPlan:
    """Sinkhorn's plan at these potentials."""
    reg, reference = float(call.settings.reg or 0), call.settings.reference
    f, g = exponent(u, call.a, reg, reference), exponent(v, call.b, reg, reference)
    return entropic_plan(f, g, call.cost, reg)


class _Potentials(torch.autograd.Function):
    """The potentials, (..., n + m) in float64, as a function of the weights, the cost and the penalty."""

    generate_vmap_rule = True

    @staticmethod
    def forward(call: Call, penalty: Penalty, uv: Tensor, *tensors: Tensor) -> Tensor:
        return uv.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.call, ctx.penalty = inputs[:2]
        ctx.save_for_backward(output, *inputs[3:])

    @staticmethod
    @entry
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (uv, weights, *tensors), call, count = ctx.saved_tensors, ctx.call, len(ctx.call.cost.labels)
        cost, penalty = call.cost.over(tensors[:count]), ctx.penalty.over(tensors[count:])
        a, b = weights.split(cost.shape, -1)
        plan = plan_at(call._replace(cost=cost, a=a, b=b), *uv.split(cost.shape, -1))
        gradients = potential_gradients(plan, call.settings.reference, weights, penalty, uv, gradient)
        return None, None, None, *gradients


def linearise(call: Call, result: Result) -> Fields:
    """The result's own outputs, with the gradients of the optimum."""
    n, (weights, penalty) = result.u.shape[-1], result.moving_points(call)
    known = result.joined(result.u, result.v).double().where(weights > 0, 0)
    tensors = weights, *call.cost.tensors, *penalty.tensors
    uv = _Potentials.apply(call.hollow(), penalty.over([]), known, *tensors)
    change, uv = increment(penalty.target(weights, uv), result.u), increment(uv, result.u)
    u, v = result.u + uv[..., :n], result.v + uv[..., n:]
    marginals = result.marginal_a + change[..., :n], result.marginal_b + change[..., n:]
    return Fields(plan_at(call, u, v), *marginals, u, v, result.multiplier, None)
