"""The gradient of `value`. At the optimum it needs only the plan and the potentials, and no linear solve."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.autodiff.call import Operands, Recipe, distinct, entropic_plan
from gemuot_torch.autodiff.entropic import CostGradient
from gemuot_torch.autodiff.lazy import linearised
from gemuot_torch.core.backend import load, on_fused_cpu
from gemuot_torch.core.status import Status
from gemuot_torch.core.tracing import transformed
from gemuot_torch.costs.clouds.metrics import CODES
from gemuot_torch.costs.gradients.pairs import pull_matrix, pull_points
from gemuot_torch.problem.penalty import KL
from gemuot_torch.solution import Fields, plain_fields
from gemuot_torch.solution.entropic_plan import EntropicPlan
from gemuot_torch.solution.sparse_plan import SparsePlan
from gemuot_torch.solvers.engine import Result

Gradients = tuple[Tensor | None, ...]


def _can_fuse(x: Tensor, y: Tensor, recipe: Recipe, mass: Tensor, scale: Tensor) -> bool:
    if torch.is_grad_enabled() or transformed() or not on_fused_cpu(scale):
        return False
    batch = scale.shape
    return (
        torch._C._has_storage(scale)  # Not so with is_grads_batched=True.
        and recipe.metric in CODES
        and mass.numel() * x.shape[-1] > 0
        and x.shape[:-2] == batch[len(batch) + 2 - x.ndim :]
        and y.shape[:-2] == batch[len(batch) + 2 - y.ndim :]
    )


def _sparse_cost_gradient(operands: Operands, recipe: Recipe, plan: SparsePlan, scale: Tensor) -> Gradients:
    x, y, (rows, cols, mass, used, _, _) = operands.x, operands.y, plan
    if y is not None and _can_fuse(x, y, recipe, mass, scale):
        return load("costs.gradients.pairs_cpu").pull_points(x, y, recipe.metric, rows, cols, mass, scale)
    weights = (mass * scale.unsqueeze(-1)).where(used, 0)
    if y is None:
        return weights if recipe.support is not None else pull_matrix(x, rows, cols, weights), None
    return pull_points(x, y, recipe.metric, rows, cols, used, weights)


def _entropic_cost_gradient(plan: EntropicPlan, scale: Tensor) -> Gradients:
    """Streams the plan, so that points cost no n × m tensor."""
    tidy = plan.tidied()
    gradient = CostGradient(tidy)
    for start, stop in tidy.spans():
        gradient.add(start, stop, tidy.block(start, stop)[0].exp() * scale[..., None, None])
    return gradient.total(plan.x, plan.y)


def _side_gradients(
    own: tuple[Tensor, Tensor, Tensor, Tensor],
    other_weights: Tensor,
    recipe: Recipe,
    scale: Tensor,
    valid: Tensor,
    needs: Sequence[bool],
) -> Gradients:
    """The gradients in one side's weights and τ, from those and its marginal and potential."""
    weights, tau, marginal, potential = own
    on_weights = on_tau = None
    live = weights.where(valid, 0)
    marginal = marginal.where(valid, 0)
    if needs[0]:
        slope = KL(tau.unsqueeze(-1)).only_at(valid).weight_slope(live, potential).where(live > 0, 0)
        reg = recipe.settings.reg
        if reg is not None and recipe.settings.reference == "product":
            other_mass = other_weights.where(valid, 0).sum(-1, keepdim=True)
            slope = slope + reg * (other_mass - marginal / live.where(live > 0, 1)).where(live > 0, 0)
        on_weights = (scale.unsqueeze(-1) * slope).sum_to_size(weights.shape).to(weights.dtype)
    if needs[1]:
        on_tau = (
            scale * KL(tau.unsqueeze(-1)).parameter_slopes(marginal.double(), live.double())[0].sum(-1)
        ).sum_to_size(tau.shape)
    return on_weights, on_tau


def value_gradients(
    operands: Operands, recipe: Recipe, fields: Fields, status: Tensor, scale: Tensor, needs: Sequence[bool]
) -> Gradients:
    """The gradients of Σ scale · value in those operands that `needs` marks. A failed item adds nothing."""
    plan = fields.plan
    on_cost: Gradients = (None, None)
    if needs[0] or needs[1]:
        if isinstance(plan, EntropicPlan):
            on_cost = _entropic_cost_gradient(plan, scale.where(status < int(Status.INFEASIBLE), 0))
        else:
            on_cost = _sparse_cost_gradient(operands, recipe, plan, scale)
    if not any(needs[2:7]):
        return *on_cost, None, None, None, None, None
    valid = status < int(Status.INFEASIBLE)
    scale, valid = scale.where(valid, 0), valid.unsqueeze(-1)
    _, _, a, b, tau_a, tau_b, eta = operands
    sources, targets = (a, tau_a, fields.marginal_a, fields.u), (b, tau_b, fields.marginal_b, fields.v)
    on_a, on_tau_a = _side_gradients(sources, b, recipe, scale, valid, (needs[2], needs[4]))
    on_b, on_tau_b = _side_gradients(targets, a, recipe, scale, valid, (needs[3], needs[5]))
    on_eta = None
    if needs[6] and isinstance(plan, SparsePlan):
        on_eta = (scale * plan.mass.double().square().sum(-1)).sum_to_size(eta.shape)
    return *on_cost, on_a, on_b, on_tau_a, on_tau_b, on_eta


def _backward(ctx: Any, scale: Tensor) -> Gradients:
    saved, recipe = ctx.saved_tensors, ctx.recipe
    operands, result = Operands(*saved[:7]), Result(*saved[7:])
    if torch.is_grad_enabled():  # A second derivative may follow, and it needs those of the plan.
        fields = linearised(operands, recipe, result).fields
    elif recipe.method == "sinkhorn":
        fields = plain_fields(result, entropic_plan(operands, recipe, result.u, result.v))
    else:
        fields = plain_fields(result, None)
    return value_gradients(operands, recipe, fields, result.status, scale, ctx.needs_input_grad)


class _Value(torch.autograd.Function):
    """The form that `torch.func` and the compiler need."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*args: Any) -> Tensor:
        return args[7].clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:-1])
        ctx.recipe = inputs[-1]

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> Gradients:
        return *_backward(ctx, scale), *[None] * (len(Result._fields) + 1)


class _EagerValue(torch.autograd.Function):
    """Without `setup_context`, with which every call binds a signature, at the price of a small solve."""

    @staticmethod
    def forward(ctx: Any, *args: Any) -> Tensor:
        result, ctx.recipe = args[7:]
        ctx.save_for_backward(*args[:7], *result)
        return result.value.clone()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> Gradients:
        return *_backward(ctx, scale), None, None


def attach_value(operands: Operands, recipe: Recipe, result: Result) -> Tensor:
    """`result.value`, as a function of the operands."""
    if transformed():
        return _Value.apply(*distinct(operands), *result, recipe)
    return _EagerValue.apply(*operands, result, recipe)
