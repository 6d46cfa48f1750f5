"""Gradients of Sinkhorn's potentials, by implicit differentiation of log(marginal) = log(target).

In logs, only the plan's rows and columns scaled to sum to 1 appear, so masses that underflow do no harm. Call
those matrices P and Q, and let k be the factor by which the penalty damps Sinkhorn's update. A gradient g in
the potentials then gives the multipliers

    z_rows = k_a (reg · g_rows − Q z_cols)          z_cols = k_b (reg · g_cols − Pᵀ z_rows)

At a kink of the penalty k is 0. A given mass adds its multiplier as an unknown, and log ΣX = log(mass) as an
equation, which takes a second solve.

A small plan is stored and these are solved directly. A large one is streamed, once for each step of GMRES.
`listed` solves them for a sparse cost.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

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
    conditionals: _Conditionals | ListedConditionals, weights: Tensor, damping: Tensor, gradient: Tensor
) -> Sides:
    plan = conditionals.plan
    n, m = plan.f.shape[-1], plan.g.shape[-1]
    # With nothing damped, (u + λ, v − λ) solves the problem too; the gradient keeps <a, u> − <b, v> fixed.
    mass = weights.detach().sum(-1, keepdim=True)
    gauge = (weights.detach() / mass).where((damping == 1).all(-1, keepdim=True) & (mass > 0), 0)
    sign, gradient = signs(weights, n), gradient.where(weights > 0, 0)
    right = plan.reg * (gradient - gauge * sign * (sign * gradient).sum(-1, keepdim=True))
    sides = [(vector[..., :n], vector[..., n:]) for vector in (right, damping, gauge)]
    if isinstance(conditionals, ListedConditionals):
        return conditionals.solve(RIDGE, RTOL[plan.like.dtype], *sides)
    if transformed() or torch.is_grad_enabled() or plan.f.numel() * m <= STORED_ENTRIES:
        _, by_row, by_column = zip(*conditionals.blocks(), strict=True)
        return _solve_stored(torch.cat(by_row, -2), torch.cat(by_column, -2), *sides)
    return _solve_streamed(conditionals, *sides)


def marginals_of(plan: EntropicPlan) -> Tensor:
    """X1 and Xᵀ1 side by side, in float64."""

    def sums(logs: Tensor, _: Tensor, rows: slice) -> Tensor:
        entries, layout = logs.exp(), plan.layout(rows)
        return torch.cat([layout.row_sums(entries), layout.column_sums(entries)], -1)

    parts, m = list(plan.stream(sums)), plan.g.shape[-1]
    columns = reduce(torch.add, (own[..., own.shape[-1] - m :] for own in parts))
    return torch.cat([*(own[..., : own.shape[-1] - m] for own in parts), columns], -1)


def _crossed(conditionals: _Conditionals | ListedConditionals, z_rows: Tensor, z_cols: Tensor) -> Tensor:
    """Q z_cols and Pᵀ z_rows, side by side."""
    forth, back = [], torch.zeros_like(z_cols)
    for rows, by_row, by_column in conditionals.blocks():
        layout = conditionals.plan.layout(rows)
        at_row, at_column = layout.ends(z_rows[..., rows, None].squeeze(-1), z_cols)
        forth.append(layout.row_sums(by_column * at_column))
        back = back + layout.column_sums(at_row * by_row)
    return torch.cat([*forth, back], -1)


def _with_mass(
    z: Sides, each: Sides, damping: Sequence[Tensor], gradient: Tensor, reg: float
) -> tuple[Sides, Tensor]:
    """z under the mass's equation, and that equation's own multiplier, from the `gradient` in λ.

    `each` is the z of the marginals over the mass. An undamped side's bounds imply the equation.
    """
    moved, yielded = (torch.cat(own, -1).sum(-1, keepdim=True) for own in (z, each))
    free = (damping[0] < 1).any(-1, keepdim=True) & (damping[1] < 1).any(-1, keepdim=True) & (yielded != reg)
    own = (reg * (reg * gradient - moved) / (reg - yielded).where(free, 1)).where(free, 0)
    return (z[0] - own / reg * each[0], z[1] - own / reg * each[1]), own


def potential_gradients(
    plan: EntropicPlan,
    reference: str,
    weights: Tensor,
    penalty: Penalty,
    uv: Tensor,
    gradient: Tensor,
    on_multiplier: Tensor | None = None,
) -> tuple[Tensor | None, ...]:
    """From a gradient in the potentials, those in the weights, the cost's tensors and the penalty's.

    With a gradient in the multiplier of a given mass too, (..., 1), the last is that in the log of the mass.
    """
    conditionals = ListedConditionals(plan) if isinstance(plan, ListedPlan) else _Conditionals(plan)
    n, reg, live = plan.f.shape[-1], plan.reg, weights > 0
    plain = penalty.exponential and on_multiplier is None
    marginals, safe = weights if plain else marginals_of(plan), weights.where(live, 1)
    damping, by_log, *by_parameters = penalty.proximal_slopes(marginals.where(live, 1), safe, uv, reg)
    solve = partial(_multipliers, conditionals, weights, damping)
    (z_rows, z_cols), on_mass, spread = solve(gradient), [], torch.zeros_like(weights[..., n:])
    if on_multiplier is not None:
        total = marginals[..., :n].sum(-1, keepdim=True)
        shares = marginals / total.where(total > 0, 1)
        sides = damping.split(plan.shape[-2:], -1)
        (z_rows, z_cols), own = _with_mass((z_rows, z_cols), solve(shares), sides, on_multiplier, reg)
        on_mass, spread = [own], own * shares[..., n:]  # ΣX is the sum of the columns.

    def weighed(rows: slice, by_row: Tensor, by_column: Tensor) -> tuple[slice, Tensor]:
        own = z_rows[..., rows, None].squeeze(-1)  # A bare slice of all rows is an alias, which vmap lacks.
        at_row, at_column = plan.layout(rows).ends(own, z_cols + spread)
        return rows, (at_row * by_row + by_column * at_column) / reg

    blocks = (weighed(*block) for block in conditionals.blocks())
    # The gradient that reaches each update: its own, and what comes `through` the others and the multiplier.
    if plain:  # Where k > 0, the system itself gives it.
        on_updates = torch.cat([z_rows, z_cols], -1) / (reg * damping)
        through = reg * (on_updates - gradient)
    else:
        through = -_crossed(conditionals, z_rows, z_cols + spread) - pad(spread, (n, 0))
        on_updates = gradient + through / reg
    on_updates = on_updates.where(live, 0)
    # The product reference has the weights in the plan too.
    on_logs = on_updates * by_log if reference == "ones" else through + on_updates * (by_log - reg * damping)
    on_weights = (on_logs / safe).where(live, 0)
    on_parameters = (on_updates * slope for slope in by_parameters)
    return on_weights, *plan.pull(conditionals.plan, blocks), *on_parameters, *on_mass


def _with_receivers(call: Call) -> Call:
    """With the least weight at real points of weight 0 that can get mass, as the solver had."""
    if not call.real or call.settings.reference == "product":
        return call
    a, b = (
        w + torch.finfo(w.dtype).tiny * (empty & ~own.exact.unsqueeze(-1)).to(w.dtype) if own.receives else w
        for w, empty, own in zip(
            (call.a, call.b), call.weightless(), (call.penalty_a, call.penalty_b), strict=True
        )
    )
    return call._replace(a=a, b=b, real=())


def plan_at(call: Call, u: Tensor, v: Tensor, multiplier: Tensor) -> EntropicPlan:
    """Sinkhorn's plan at these potentials, as the penalties see them, and this multiplier, (...)."""
    call, reg, reference = _with_receivers(call), float(call.settings.reg or 0), call.settings.reference
    u = u if call.mass is None else u.double() + multiplier.unsqueeze(-1)
    f, g = exponent(u, call.a, reg, reference), exponent(v, call.b, reg, reference)
    return entropic_plan(f, g, call.cost, reg)


class _Potentials(torch.autograd.Function):
    """The potentials and then the multiplier, (..., n + m + 1) in float64.

    They are a function of the weights, the cost, the penalty, and the mass, (..., 1), if that is given.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(call: Call, penalty: Penalty, known: Tensor, *tensors: Tensor) -> Tensor:
        return known.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.call, ctx.penalty = inputs[:2]
        ctx.save_for_backward(output, *inputs[3:])

    @staticmethod
    @entry
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (known, weights, mass, *tensors), call, count = ctx.saved_tensors, ctx.call, len(ctx.call.cost.labels)
        cost, penalty = call.cost.over(tensors[:count]), ctx.penalty.over(tensors[count:])
        a, b = weights.split(cost.shape, -1)
        uv, (u, v) = known[..., :-1], known[..., :-1].split(cost.shape, -1)
        plan = plan_at(call._replace(cost=cost, a=a, b=b, mass=mass), u, v, known[..., -1])
        arguments = plan, call.settings.reference, weights, penalty, uv, gradient[..., :-1]
        if mass is None:
            on_weights, *others = potential_gradients(*arguments)
            return None, None, None, on_weights, None, *others
        on_weights, *others, on_log = potential_gradients(*arguments, gradient[..., -1:])
        return None, None, None, on_weights, on_log / mass.where(mass > 0, 1), *others


def linearise(call: Call, result: Result) -> Fields:
    """The result's own outputs, with the gradients of the optimum."""
    call = _with_receivers(call)
    n, (weights, penalty) = result.u.shape[-1], result.moving_points(call)
    known = result.joined(result.u, result.v).double().where(weights > 0, 0)
    known = torch.cat([known, result.multiplier.double().unsqueeze(-1)], -1)
    mass = None if call.mass is None else call.mass.expand(result.value.shape).unsqueeze(-1)
    tensors = weights, mass, *call.cost.tensors, *penalty.tensors
    known = _Potentials.apply(call.hollow(), penalty.over([]), known, *tensors)
    moved = increment(known, result.u)
    u, v = result.u + moved[..., :n], result.v + moved[..., n:-1]
    multiplier = result.multiplier + moved[..., -1]
    plan = plan_at(call, u, v, multiplier)
    # At a kink the potential does not tell the marginal.
    change = increment(
        penalty.target(weights, known[..., :-1]) if call.plain else marginals_of(plan), result.u
    )
    marginals = result.marginal_a + change[..., :n], result.marginal_b + change[..., n:]
    return Fields(plan, *marginals, u, v, multiplier, None)
