"""Ties `value` to the inputs, in the form that eager code, `torch.func` or the compiler needs."""

from typing import Any

import torch
from torch import Tensor

from gemuot_torch.autodiff.entropic import plan_at
from gemuot_torch.autodiff.lazy import SOLVED, linearised, packed, unpacked
from gemuot_torch.autodiff.support import Support
from gemuot_torch.autodiff.value import Gradients, Needs, value_gradients
from gemuot_torch.core.operators import composite
from gemuot_torch.core.tracing import entry, plain, transformed
from gemuot_torch.problem.call import Call
from gemuot_torch.problem.placement import carried_to_host
from gemuot_torch.solution.result import Result

FIELDS, SAVED = len(Result._fields), Result._fields.index("value")


@plain
def pull_value(call: Call, result: Result, scale: Tensor, needs: Needs) -> Gradients:
    if call.a.is_mps and any(needs[len(call.cost.labels) :]):  # These gradients need float64.
        there, copies = carried_to_host(call, result)
        found = zip(pull_value(there, Result(*copies), scale.cpu(), needs), call.tensors(), strict=True)
        return [None if gradient is None else gradient.to(own.device) for gradient, own in found]
    if torch.is_grad_enabled():  # A second derivative may follow, and it needs those of the plan.
        fields = linearised(call, result)
    else:
        plan = plan_at(call, result.u, result.v, result.multiplier) if call.settings.entropic else None
        fields = result.fields(plan)
    return value_gradients(call, fields, result.status, scale, needs)


class _Value(torch.autograd.Function):
    """The form that `torch.func` and the compiler need. It takes the result, any support, and the call."""

    generate_vmap_rule = True

    @staticmethod
    def forward(call: Call, known: int, *tensors: Tensor) -> Tensor:
        return Result(*tensors[:FIELDS]).value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.call, ctx.known = inputs[:2]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    @entry
    def backward(ctx: Any, scale: Tensor) -> Gradients:
        saved, known = ctx.saved_tensors, ctx.known
        call, needs = ctx.call.over(saved[known:]), ctx.needs_input_grad[2 + known :]
        if known > FIELDS:
            call = call._replace(support=Support(*saved[FIELDS:known]))
        return *[None] * (2 + known), *pull_value(call, Result(*saved[:FIELDS]), scale, needs)


class _EagerValue(torch.autograd.Function):
    """Has no `setup_context`. With one, PyTorch binds a signature on each call, as slow as a small solve."""

    @staticmethod
    def forward(ctx: Any, call: Call, result: Result, *tensors: Tensor) -> Tensor:
        ctx.call, ctx.numbers = call, result[SAVED:]  # The value's gradient does not depend on these.
        ctx.save_for_backward(*result[:SAVED], *tensors)
        return result.value.clone()

    @staticmethod
    @entry
    def backward(ctx: Any, scale: Tensor) -> Gradients:
        saved = ctx.saved_tensors
        call, result = ctx.call.over(saved[SAVED:]), Result(*saved[:SAVED], *ctx.numbers)
        return None, None, *pull_value(call, result, scale, ctx.needs_input_grad[2:])


@composite(f"value({SOLVED})", 1)
def _value(*solved: Any) -> Tensor:
    call, result = unpacked(*solved)
    known = *result, *(call.support or ())
    return _Value.apply(call._replace(support=None).hollow(), len(known), *known, *call.tensors())


def attach_value(call: Call, result: Result) -> Tensor:
    """`result.value`, as a function of the call's tensors."""
    if transformed():
        return _value(*packed(call, result))
    return _EagerValue.apply(call.hollow(), result, *call.tensors())
