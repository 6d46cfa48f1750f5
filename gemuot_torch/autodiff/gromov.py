"""The gradient of a Gromov-Wasserstein value. The plan is stationary, so it can be held fixed."""

from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.backend import load
from gemuot_torch.core.refusal import refusal
from gemuot_torch.core.tensors import widen
from gemuot_torch.core.tracing import default_device, differentiating, full_precision
from gemuot_torch.problem.gromov import GromovCall
from gemuot_torch.solution.alignment import Aligned, Alignment
from gemuot_torch.solution.sparse_plan import SparsePlan

NO_PLAN_GRADIENT = (
    "the plan of gromov_wasserstein has no gradient, only its value has: to hold the plan fixed, read it "
    "from result.detach()"
)
NO_SECOND = "gromov_wasserstein has no second derivative, since its plan has no gradient"


class _Search(torch.autograd.Function):
    """Runs the solver on plain tensors, whatever `torch.func` has wrapped them in."""

    @staticmethod
    def forward(call: list[GromovCall], init: Tensor | None, *tensors: Tensor) -> tuple[Tensor, ...]:
        (own,), tensors = call, tuple(tensor.detach() for tensor in tensors)
        own = own._replace(structures=tensors[:2], linear=own.linear.over(tensors[2:]), init=init)
        with default_device("cpu"):
            aligned, slopes = load("solvers.gromov.batch").run(own)
        return *aligned, *slopes

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(*_: Any) -> Any:
        raise ValueError(
            "vmap cannot map over gromov_wasserstein: pass its arguments with their batch dimensions"
        )

    @staticmethod
    def jvp(*_: Any) -> Any:
        raise RuntimeError(
            "gromov_wasserstein has no forward-mode derivative: use backward or torch.func.grad"
        )


def _structure_gradient(own: Tensor, other: Tensor, plan: SparsePlan, scale: Tensor) -> Tensor:
    """2 (A ∘ ppᵀ − X B Xᵀ), times the scale. A point that moves nothing may have NaN in the structures."""
    p = plan.marginals()[0]
    weights = p.unsqueeze(-1) * p.unsqueeze(-2)
    gradient = weights.mul_(own).masked_fill_(weights.isnan(), 0)
    gradient = gradient.sub_(plan.apply(plan.apply(other.mT).mT))
    return (gradient * (2 * scale[..., None, None])).sum_to_size(own.shape)


class _Value(torch.autograd.Function):
    """The value, as a function of the two structures and of tensors whose slopes are known."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, *_: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        rows, cols, mass, slopes, linear, left, right = ctx.saved_tensors
        plan = SparsePlan(rows, cols, mass, mass > 0, left.shape[-1], right.shape[-1])
        turned, needs = SparsePlan(cols, rows, mass, plan.used, plan.m, plan.n), ctx.needs_input_grad[-3:]
        with torch.no_grad(), full_precision(scale):
            gradients = [
                slopes * scale.unsqueeze(-1) if needs[0] else None,
                _structure_gradient(left, right, plan, scale) if needs[1] else None,
                _structure_gradient(right, left, turned, scale) if needs[2] else None,
            ]
        if torch.is_grad_enabled():
            zero = refusal(NO_SECOND, scale, linear, left, right)
            gradients = [own if own is None else own + zero for own in gradients]
        return None, None, None, None, None, *gradients


def differentiable_alignment(call: GromovCall) -> Alignment:
    linear, shape = call.linear, call.linear.cost.shape
    with full_precision(linear.a):
        *fields, on_weights, on_tau = _Search.apply([call], call.init, *call.structures, *linear.tensors())
        aligned, batch = Aligned._make(fields), linear.batch
        plan = aligned.plan(*shape)
        tau = [
            own.tensors[0].to(linear.a.dtype).to(linear.a.device)
            for own in (linear.penalty_a, linear.penalty_b)
        ]
        parts, slopes = [linear.a, linear.b, *(own.unsqueeze(-1) for own in tau)], [on_weights, on_tau]
        if (
            call.fused and torch.is_grad_enabled()
        ):  # Only this tells whether a callable metric has parameters.
            parts.append(linear.cost.pair_costs(plan.rows, plan.cols, plan.used))
            slopes.append(plan.mass)
        if not differentiating(*call.structures, *parts):
            return Alignment(aligned, shape)
        inputs = torch.cat([widen(own, batch, 1) for own in parts], -1), *call.structures
        value = _Value.apply(aligned.value, plan.rows, plan.cols, plan.mass, torch.cat(slopes, -1), *inputs)
        return Alignment(
            aligned._replace(value=value, mass=plan.mass + refusal(NO_PLAN_GRADIENT, *inputs)), shape
        )
