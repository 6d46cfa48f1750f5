"""The gradient of `value`. At the optimum it needs only the plan and the potentials, and no linear solve."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.autodiff.entropic import plan_at
from gemuot_torch.autodiff.lazy import linearised
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.status import has_failed
from gemuot_torch.core.tracing import distinct, transformed
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.problem.call import Call
from gemuot_torch.solution.entropic_plan import EntropicPlan
from gemuot_torch.solution.result import Fields, Result

Gradients = Sequence[Tensor | None]
Needs = Sequence[bool]
FIELDS, SAVED = len(Result._fields), Result._fields.index("value")


def _cost_gradients(call: Call, fields: Fields, status: Tensor, scale: Tensor) -> Gradients:
    plan = fields.plan
    if not isinstance(plan, EntropicPlan):
        return call.cost.pull_pairs(Pairs(plan.rows, plan.cols, plan.mass), plan.used, scale)
    tidy, scale = plan.tidied(), scale.where(~has_failed(status), 0)[..., None, None]
    return plan.pull(tidy, ((rows, tidy.block(rows)[0].exp() * scale) for rows in tidy.spans()))


def _side_gradients(
    call: Call, fields: Fields, side: int, scale: Tensor, valid: Tensor, wanted: Call
) -> Gradients:
    """The gradients in one side's weights, then in its penalty's parameters."""
    given, other, penalty = (call.b, call.a, call.penalty_b) if side else (call.a, call.b, call.penalty_a)
    marginal, potential = (fields.marginal_b, fields.v) if side else (fields.marginal_a, fields.u)
    weights, marginal = given.where(valid, 0), marginal.where(valid, 0)
    own = penalty.map(lambda parameter: parameter.unsqueeze(-1)).only_at(valid)
    gradients: list[Tensor | None] = [None] * (1 + len(penalty.tensors))
    if wanted.b if side else wanted.a:
        slope = own.weight_slope(weights, potential)
        if isinstance(fields.plan, EntropicPlan) and call.settings.reference == "product":
            other_mass = other.where(valid, 0).sum(-1, keepdim=True)
            slope = slope + fields.plan.reg * (other_mass - marginal / weights.where(weights > 0, 1))
        slope = scale.unsqueeze(-1) * slope.where(weights > 0, 0)
        gradients[0] = slope.sum_to_size(given.shape).to(given.dtype)
    if any((wanted.penalty_b if side else wanted.penalty_a).tensors):
        slopes = zip(own.parameter_slopes(marginal.double(), weights.double()), penalty.tensors, strict=True)
        gradients[1:] = [(scale * slope.sum(-1)).sum_to_size(like.shape) for slope, like in slopes]
    return gradients


def value_gradients(call: Call, fields: Fields, status: Tensor, scale: Tensor, needs: Needs) -> Gradients:
    """The gradients of Σ scale · value in those tensors that `needs` marks. A failed item adds nothing."""
    count = len(call.cost.labels)
    on_cost = _cost_gradients(call, fields, status, scale) if any(needs[:count]) else [None] * count
    if not any(needs[count:]):
        return *on_cost, *[None] * (len(needs) - count)
    wanted, valid = call.over(needs), ~has_failed(status)
    scale, valid = scale.where(valid, 0), valid.unsqueeze(-1)
    on_a, *on_penalty_a = _side_gradients(call, fields, ROWS, scale, valid, wanted)
    on_b, *on_penalty_b = _side_gradients(call, fields, COLS, scale, valid, wanted)
    on_eta = None
    if wanted.eta and not isinstance(fields.plan, EntropicPlan):
        on_eta = (scale * fields.plan.mass.double().square().sum(-1)).sum_to_size(call.eta.shape)
    return *on_cost, on_a, on_b, on_eta, *on_penalty_a, *on_penalty_b


def _backward(call: Call, result: Result, scale: Tensor, needs: Needs) -> Gradients:
    if torch.is_grad_enabled():  # A second derivative may follow, and it needs those of the plan.
        fields = linearised(call, result)
    else:
        fields = result.fields(plan_at(call, result.u, result.v) if call.settings.entropic else None)
    return value_gradients(call, fields, result.status, scale, needs)


class _Value(torch.autograd.Function):
    """The form that `torch.func` and the compiler need. It takes the result's fields, then the call's."""

    generate_vmap_rule = True

    @staticmethod
    def forward(call: Call, *tensors: Tensor) -> Tensor:
        return Result(*tensors[:FIELDS]).value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> Gradients:
        saved, needs = ctx.saved_tensors, ctx.needs_input_grad[1 + FIELDS :]
        gradients = _backward(ctx.call.over(saved[FIELDS:]), Result(*saved[:FIELDS]), scale, needs)
        return *[None] * (1 + FIELDS), *gradients


class _EagerValue(torch.autograd.Function):
    """Has no `setup_context`. With one, PyTorch binds a signature on each call, as slow as a small solve."""

    @staticmethod
    def forward(ctx: Any, call: Call, result: Result, *tensors: Tensor) -> Tensor:
        ctx.call, ctx.numbers = call, result[SAVED:]  # The value's gradient does not depend on these.
        ctx.save_for_backward(*result[:SAVED], *tensors)
        return result.value.clone()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> Gradients:
        saved = ctx.saved_tensors
        call, result = ctx.call.over(saved[SAVED:]), Result(*saved[:SAVED], *ctx.numbers)
        return None, None, *_backward(call, result, scale, ctx.needs_input_grad[2:])


def attach_value(call: Call, result: Result) -> Tensor:
    """`result.value`, as a function of the call's tensors."""
    if transformed():
        return _Value.apply(call.hollow(), *result, *distinct(call.tensors()))
    return _EagerValue.apply(call.hollow(), result, *call.tensors())
