"""An eager call on a device that is solved on the host: one copy there, one back, and no wait after that.

The value's gradient in the cost follows from the plan, on the device. Its slopes in the other inputs need
float64 and dozens of small operations, so the host finds them, and they come back with the plan.
"""

from typing import Any

import torch
from torch import Tensor

from gemuot_torch.autodiff.attach import FIELDS, pull_value
from gemuot_torch.autodiff.lazy import LazyOutputs
from gemuot_torch.autodiff.value import Gradients, value_gradients
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.tracing import differentiating, entry, keeping_gradients, plain
from gemuot_torch.core.transfer import moved
from gemuot_torch.problem.call import Call
from gemuot_torch.problem.placement import on_host
from gemuot_torch.solution import Solution
from gemuot_torch.solution.result import Result, Start
from gemuot_torch.solvers.engine import run

PLAN = ("rows", "cols", "mass")
SLOPE = "slope in "  # Before an input's label, which may also be the name of a result's field.


@plain
def solve_on_host(call: Call, start: Start) -> tuple[Call, Result]:
    """The call and its result, both on the host."""
    there, start = on_host(call, start)
    return there, run(there, start)


def _slopes(call: Call, there: Call, result: Result) -> dict[str, Tensor]:
    """By label, the gradient of each item's value in those inputs after the cost that need one."""
    count = len(call.cost.labels)
    needs = [own.requires_grad for own in call.tensors()[count:]]
    if not any(needs):
        return {}
    wanted, ones = [False] * len(there.cost.labels) + needs, torch.ones_like(result.value)
    slopes = value_gradients(there.widened(call.batch), result.fields(None), result.status, ones, wanted)
    named = zip(call.labels()[count:], slopes[-len(needs) :], strict=True)
    return {SLOPE + label: slope for label, slope in named if slope is not None}


def _scaled(slope: Tensor, scale: Tensor, shape: torch.Size) -> Tensor:
    """A failed item has no slope, and adds nothing even where its scale is NaN."""
    scale = scale.to(slope.device)
    product = slope * (scale if scale.ndim == slope.ndim else scale.unsqueeze(-1))
    return product.masked_fill(slope == 0, 0).sum_to_size(shape)


@plain
def _pull(call: Call, result: Result, back: dict[str, Tensor], scale: Tensor, needs: Any) -> Gradients:
    if torch.is_grad_enabled():  # A second derivative may follow.
        return pull_value(call, result.to(call.a.device), scale, needs)
    count, plan = len(call.cost.labels), Pairs(*(back[name] for name in PLAN))
    on_cost = call.cost.pull_pairs(plan, plan.values.bool(), scale) if any(needs[:count]) else [None] * count
    rest = list(zip(call.labels(), call.tensors(), needs, strict=True))[count:]
    on_rest = (_scaled(back[SLOPE + label], scale, own.shape) if need else None for label, own, need in rest)
    return *on_cost, *on_rest


class _Value(torch.autograd.Function):
    """`result` is on the host. `back` has the value, the plan and the slopes, where they are used."""

    @staticmethod
    def forward(ctx: Any, call: Call, result: Result, back: dict[str, Tensor], *tensors: Tensor) -> Tensor:
        ctx.call, ctx.names = call, [name for name in back if name in PLAN or name not in Result._fields]
        ctx.save_for_backward(*result, *(back[name] for name in ctx.names), *tensors)
        return back["value"].clone()

    @staticmethod
    @entry
    def backward(ctx: Any, scale: Tensor) -> Gradients:
        saved, end = ctx.saved_tensors, FIELDS + len(ctx.names)
        call, back = ctx.call.over(saved[end:]), dict(zip(ctx.names, saved[FIELDS:end], strict=True))
        return None, None, None, *_pull(call, Result(*saved[:FIELDS]), back, scale, ctx.needs_input_grad[3:])


@plain
def hosted_solution(call: Call, there: Call, found: Result, whole: bool) -> Solution:
    """The solution on the call's device. Unless `whole`, all but `value` stays on the host."""
    tracked = differentiating(*call.tensors())
    names = Result._fields[:-1] if whole else ("value", *PLAN * tracked)
    back = {name: getattr(found, name) for name in names} | (_slopes(call, there, found) if tracked else {})
    staying = [SLOPE + name for name, own in zip(call.labels(), call.tensors(), strict=True) if own.is_cpu]
    going = [name for name in back if name not in staying]
    back.update(zip(going, moved([back[name] for name in going], call.a.device), strict=True))
    result = found._replace(**{name: back[name] for name in names}) if whole else found
    if not tracked:
        return Solution(back["value"], result, call.settings.method)
    outputs = LazyOutputs(call, result, None)
    value = _Value.apply(call.hollow(), found, back, *outputs.call.tensors())
    return Solution(
        value, result, call.settings.method, None, outputs if whole and keeping_gradients() else None
    )
