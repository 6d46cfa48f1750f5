"""Connects the plan, the marginals, the potentials and the transport cost to the inputs, when one is read."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from gemuot_torch.autodiff import entropic, sparse
from gemuot_torch.autodiff.call import Operands, Recipe, increment
from gemuot_torch.core.tracing import full_precision, transformed
from gemuot_torch.solution import Fields, plain_fields
from gemuot_torch.solution.entropic_plan import EntropicPlan
from gemuot_torch.solvers.engine import Result

STALE = (
    "an input of this Solution was modified by an inplace operation (an optimiser's step, say) after the "
    "solve, so its gradient is lost: solve again"
)
SHARDED = "with group, only the first derivatives of value are available: detach the other outputs"


class Linearised(NamedTuple):
    fields: Fields
    transport_cost: (
        Tensor | None
    )  # None where it takes a pass over a dense plan, which waits until it is read.


def linearised(operands: Operands, recipe: Recipe, result: Result) -> Linearised:
    """The result's outputs as differentiable functions of the operands."""
    if recipe.settings.group is not None:
        return _refused(operands, result, None, SHARDED)
    with full_precision(result.value):
        if recipe.method == "sinkhorn":
            return Linearised(entropic.linearise(operands, recipe, result), None)
        return Linearised(*sparse.linearise(operands, recipe, result))


class _Refusal(torch.autograd.Function):
    """A zero that depends on the operands, and raises instead of giving their gradient."""

    @staticmethod
    def forward(ctx: Any, reason: str, *operands: Any) -> Tensor:
        ctx.reason = reason
        return operands[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> None:
        raise RuntimeError(ctx.reason)


def _refused(operands: Operands, result: Result, kept: EntropicPlan | None, reason: str) -> Linearised:
    """The outputs of the solve, whose gradients raise an error that gives the reason."""
    zero = _Refusal.apply(reason, *operands)
    plan, *vectors = plain_fields(result, kept)
    plan = (
        plan._replace(f=plan.f + zero)
        if isinstance(plan, EntropicPlan)
        else plan._replace(mass=plan.mass + zero)
    )
    return Linearised(Fields(plan, *(vector + zero for vector in vectors)), result.transport_cost + zero)


def _versions(operands: Operands) -> list[int]:
    return [tensor._version for tensor in operands if tensor is not None]


class LazyGraph:
    """Most callers want only `value`, so the rest costs nothing until it is read."""

    def __init__(self, operands: Operands, recipe: Recipe, result: Result, kept: EntropicPlan | None) -> None:
        self.recipe, self.result, self.kept = recipe, result, kept
        self.built: Linearised | None = None
        try:
            self.versions = None if transformed() else _versions(operands)
        except RuntimeError:  # Tensors from inference mode have no version, and autograd cannot save them.
            operands = Operands(*[t.clone() if t is not None and t.is_inference() else t for t in operands])  # type: ignore[arg-type]
            self.versions = _versions(operands)
        self.operands = operands

    def _current(self) -> Linearised:
        if self.versions is not None and not transformed() and self.versions != _versions(self.operands):
            return _refused(self.operands, self.result, self.kept, STALE)
        if self.built is None:
            self.built = linearised(self.operands, self.recipe, self.result)
        return self.built

    def fields(self) -> Fields:
        return self._current().fields

    def transport_cost(self) -> Tensor:
        fields, cost = self._current()
        if cost is None:
            assert isinstance(fields.plan, EntropicPlan)
            cost = self.result.transport_cost + increment(fields.plan.transport_cost(), self.result.value)
            self.built = Linearised(fields, cost)
        return cost
