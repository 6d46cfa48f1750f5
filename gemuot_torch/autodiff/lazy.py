"""Connects the plan, the marginals, the potentials and the transport cost to the inputs, when one is read."""

from typing import Any

import torch
from torch import Tensor

from gemuot_torch.autodiff import entropic, sparse
from gemuot_torch.autodiff.weightless import guarded
from gemuot_torch.core.tracing import full_precision, increment, transformed
from gemuot_torch.problem.call import Call
from gemuot_torch.solution.entropic_plan import EntropicPlan
from gemuot_torch.solution.result import Fields, Result

STALE = (
    "an input of this Solution was modified by an inplace operation (an optimiser's step, say) after the "
    "solve, so its gradient is lost: solve again"
)
SHARDED = "with group, only the first derivatives of value are available: detach the other outputs"


def linearised(call: Call, result: Result) -> Fields:
    """The result's outputs as differentiable functions of the call's tensors."""
    if call.settings.group is not None:
        return _refused(call, result, None, SHARDED)
    with full_precision(result.value):
        return guarded((entropic if call.settings.entropic else sparse).linearise, call, result)


class _Refusal(torch.autograd.Function):
    """A zero that depends on some tensors, and raises instead of giving their gradient."""

    @staticmethod
    def forward(ctx: Any, reason: str, *tensors: Any) -> Tensor:
        ctx.reason = reason
        return tensors[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> None:
        raise RuntimeError(ctx.reason)


def _refused(call: Call, result: Result, kept: EntropicPlan | None, reason: str) -> Fields:
    """The outputs of the solve, whose gradients raise an error that gives the reason."""
    zero = _Refusal.apply(reason, *call.tensors())
    result = Result._make(field + zero if field.is_floating_point() else field for field in result)
    return result.fields(kept and kept._replace(f=kept.f + zero))


def _versions(call: Call) -> list[int]:
    return [tensor._version for tensor in call.tensors()]


class LazyOutputs:
    """Most callers want only `value`, so the rest costs nothing until it is read."""

    def __init__(self, call: Call, result: Result, kept: EntropicPlan | None) -> None:
        try:
            self.versions = None if transformed() else _versions(call)
        except RuntimeError:  # Tensors from inference mode have no version, and autograd cannot save them.
            call = call.over([own.clone() if own.is_inference() else own for own in call.tensors()])
            self.versions = _versions(call)
        self.call, self.result, self.kept = call, result, kept
        self.built: Fields | None = None

    def fields(self) -> Fields:
        if self.versions is not None and not transformed() and self.versions != _versions(self.call):
            return _refused(self.call, self.result, self.kept, STALE)
        if self.built is None:
            self.built = linearised(self.call, self.result)
        return self.built

    def transport_cost(self) -> Tensor:
        fields = self.fields()
        if fields.transport_cost is not None:
            return fields.transport_cost
        assert isinstance(fields.plan, EntropicPlan)
        cost = self.result.transport_cost + increment(fields.plan.transport_cost(), self.result.value)
        self.built = fields._replace(transport_cost=cost)
        return cost
