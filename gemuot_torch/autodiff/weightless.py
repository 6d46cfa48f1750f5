"""Keeps the one-sided derivative in a weight of 0 finite, and refuses it where it is not known."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.operators import operator
from gemuot_torch.core.status import has_failed
from gemuot_torch.problem.call import Call
from gemuot_torch.problem.penalties.base import Penalty
from gemuot_torch.solution.result import Fields, Result

# The log of the most mass that a unit of new weight counts as moving. It is past every limit below, and
# leaves float64 room for products.
LARGEST_LOG_SHARE = 400.0
# The steepest slope, by the weights' machine epsilon. Optimisers add up squares of gradients, and those stay
# finite. float16 has no room for that. bfloat16 has float32's range.
STEEPEST = {torch.finfo(torch.float64).eps: 2.0**500, torch.finfo(torch.float16).eps: 2.0**14}
STEEPEST_FLOAT32 = 2.0**52

_ADVICE = "use the gradient of value, detach the other outputs, or keep the weights above 0"
INFINITE = (
    "with padding=False, a weight of 0 has an infinite derivative here (the other side's mass has no other "
    f"partner, or an exact side's point has none), and only value stands in a finite one: {_ADVICE}"
)
ENTROPIC = (
    "with padding=False, Sinkhorn has only the first derivative of value in a weight of 0, and none of that "
    f"point's potential: {_ADVICE}"
)


def steepest(call: Call) -> float:
    return STEEPEST.get(call.weight_eps, STEEPEST_FLOAT32)


def bounded(penalty: Penalty, potential: Tensor) -> Tensor:
    """A float64 potential, raised as far as keeps its target finite."""
    lowest = -LARGEST_LOG_SHARE * penalty.scale.detach()
    return potential.double().where(potential > -math.inf, 0).clamp(min=lowest)


def finite_slope(call: Call, slope: Tensor, potential: Tensor, penalty: Penalty) -> Tensor:
    """The value's slope in weights of 0, cut off, and with a stand-in of its sign where it is infinite.

    The stand-in has the size of an ordinary slope, so that an optimiser's step stays ordinary. On an exact
    side only the differences between slopes may matter, so there it lies beyond all the others.
    """
    unit = call.penalty_a.scale.minimum(call.penalty_b.scale).detach().unsqueeze(-1)
    if call.settings.reference == "ones":
        unit = unit.clamp(max=call.settings.reg)
    unit = unit.nan_to_num(posinf=1)
    if slope.shape[-1]:
        bound = (penalty.scale == math.inf) & potential.isfinite()
        unit = unit + slope.detach().where(bound, 0).abs().amax(-1, keepdim=True)
    slope = torch.where(_is_infinite(potential, penalty), unit * potential.detach().sign(), slope)
    return slope.clamp(-steepest(call), steepest(call))


def _is_infinite(potential: Tensor, penalty: Penalty) -> Tensor:
    """Whether the first weight would draw no end of mass; or has no partner, and may not be abandoned."""
    drawing = potential == -math.inf
    if not (penalty.exponential or penalty.receives):
        drawing = drawing | (potential < penalty.lowest)
    floor, _ = penalty.limits(torch.ones_like(penalty.scale))
    return drawing | ((potential == math.inf) & (floor > 0))


@operator("refuse(Tensor mask, str reason)", 1, lambda mask, _: mask.new_empty(mask.shape))
def _refuse(mask: Tensor, reason: str) -> Tensor:
    """Raises if the mask holds anywhere. As an operator, it does so in compiled code and under `vmap` too."""
    if mask.any():
        raise RuntimeError(reason)
    return mask.new_zeros(mask.shape)


class _Guarded(torch.autograd.Function):
    """The identity, whose gradient goes through `guard(gradient, *masks)`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor, first: Tensor, second: Tensor, guard: Callable[..., Tensor]) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:3])
        ctx.guard = inputs[3]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.guard(gradient, *ctx.saved_tensors), None, None, None


def guarded(linearise: Callable[[Call, Result], Fields], call: Call, result: Result) -> Fields:
    """`linearise(call, result)`, with no derivative at a weight of 0 that is infinite, or 0 by default."""
    if not call.real:
        return linearise(call, result)
    entropic, limit = call.settings.entropic, steepest(call)
    valid = ~has_failed(result.status).unsqueeze(-1)

    def on_weights(gradient: Tensor, weightless: Tensor, unknown: Tensor) -> Tensor:
        gradient = gradient.clamp(-limit, limit).where(weightless, gradient)
        return gradient.masked_fill(_refuse(weightless & unknown, ENTROPIC if entropic else INFINITE), 0)

    def on_potentials(gradient: Tensor, weightless: Tensor, finite: Tensor) -> Tensor:
        return gradient.masked_fill(_refuse(weightless & finite & (gradient != 0), ENTROPIC), 0)

    def guard(weights: Tensor, penalty: Penalty, potential: Tensor, weightless: Tensor) -> Tensor:
        unknown = _is_infinite(potential, penalty.map(lambda own: own.unsqueeze(-1)))
        unknown = unknown | potential.isfinite() if entropic else unknown
        return _Guarded.apply(weights.expand(potential.shape), weightless, unknown, on_weights)

    empty_a, empty_b = (own & valid for own in call.weightless())
    a, b = guard(call.a, call.penalty_a, result.u, empty_a), guard(call.b, call.penalty_b, result.v, empty_b)
    fields = linearise(call._replace(a=a, b=b), result)
    if not entropic:
        return fields
    u = _Guarded.apply(fields.u, empty_a, result.u.isfinite(), on_potentials)
    return fields._replace(u=u, v=_Guarded.apply(fields.v, empty_b, result.v.isfinite(), on_potentials))
