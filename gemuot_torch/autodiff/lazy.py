"""Connects the plan, the marginals, the potentials and the transport cost to the inputs, when one is read."""

from typing import Any

import torch
from torch import Tensor

from gemuot_torch.autodiff import entropic, sparse
from gemuot_torch.autodiff.support import Support, find_support
from gemuot_torch.autodiff.weightless import guarded
from gemuot_torch.core.operators import composite
from gemuot_torch.core.private import under_torch_func, versions
from gemuot_torch.core.refusal import refusal
from gemuot_torch.core.tracing import (
    differentiating,
    full_precision,
    increment,
    replayed,
    traced,
    transformed,
)
from gemuot_torch.core.transfer import carried
from gemuot_torch.problem.call import SCHEMA, Call
from gemuot_torch.problem.placement import carried_to_host, goes_to_host
from gemuot_torch.solution.entropic_plan import EntropicPlan
from gemuot_torch.solution.result import Fields, Result
from gemuot_torch.solution.sparse_plan import SparsePlan

STALE = (
    "an input of this Solution was modified by an inplace operation (an optimiser's step, say) after the "
    "solve, so its gradient is lost: solve again"
)
SHARDED = "with group, only the first derivatives of value are available: detach the other outputs"
# A call and its result, as the arguments of an operator.
SOLVED = f"Tensor[] result, Tensor[] support, {SCHEMA}"


def _through_host(call: Call, result: Result) -> Fields:
    """`linearised` on the host, where its kernels are compiled and there is float64."""
    there, copies = carried_to_host(call, result)
    plan, *others = linearised(there, Result(*copies))
    assert isinstance(plan, SparsePlan)
    rows, cols, mass, used, *back = carried([*plan[:4], *others], call.a.device)  # type: ignore[list-item]
    return Fields(plan._replace(rows=rows, cols=cols, mass=mass, used=used), *back)


def linearised(call: Call, result: Result) -> Fields:
    """The result's outputs as differentiable functions of the call's tensors."""
    if call.settings.group is not None:
        return _refused(call, result, None, SHARDED)
    # A graph keeps to one device if it can.
    if goes_to_host(call) and (call.a.is_mps or not transformed()):
        return _through_host(call, result)
    with full_precision(result.value):
        return guarded((entropic if call.settings.entropic else sparse).linearise, call, result)


def packed(call: Call, result: Result) -> tuple[Any, ...]:
    """The values for SOLVED.

    With `torch.func` inside it, the compiler must learn the size of the support before anything uses it.
    """
    early = traced() and under_torch_func() and not call.settings.entropic
    return result.listed(), list(find_support(call, result)) if early else [], *call.arguments()


def unpacked(fields: list[Tensor], support: list[Tensor], *arguments: Any) -> tuple[Call, Result]:
    call, result = Call.from_arguments(*arguments), Result.from_listed(fields)
    if not support:
        return call, result
    # vmap cannot trace a gather from a tensor that it does not map over, by an index of unknown length.
    zero = result.status.new_zeros(1, dtype=torch.bool)
    call = call.over([(tensor.unsqueeze(-1) + zero).squeeze(-1) for tensor in call.tensors()])
    return call._replace(support=Support(*support)), result


@composite(f"sparse_fields({SOLVED})", 10)
def _sparse_fields(*solved: Any) -> tuple[Any, ...]:
    call, result = unpacked(*solved)
    # An exported program learns only here that it needs no gradient, and so no search for the support.
    fields = linearised(call, result) if differentiating(*call.tensors()) else result.fields(None)
    return *fields.plan[:4], *fields[1:5], fields.transport_cost, fields.multiplier


@composite(f"entropic_fields({SOLVED})", 5)
def _entropic_fields(*solved: Any) -> tuple[Any, ...]:
    return linearised(*unpacked(*solved))[1:6]


def _in_graph(call: Call, result: Result) -> Fields:
    """`linearised`, as one operator."""
    if call.settings.entropic:
        marginal_a, marginal_b, u, v, multiplier = _entropic_fields(*packed(call, result))
        plan = entropic.plan_at(call, u, v, multiplier)
        return Fields(plan, marginal_a, marginal_b, u, v, multiplier, None)
    rows, cols, mass, used, *others, spent, multiplier = _sparse_fields(*packed(call, result))
    return Fields._make([SparsePlan(rows, cols, mass, used, *call.cost.shape), *others, multiplier, spent])


def _refused(call: Call, result: Result, kept: EntropicPlan | None, reason: str) -> Fields:
    """The outputs of the solve, whose gradients raise an error that gives the reason."""
    zero = refusal(reason, *call.tensors())
    result = Result._make(field + zero if field.is_floating_point() else field for field in result)
    return result.fields(kept and kept._replace(f=kept.f + zero))


class LazyOutputs:
    """Most callers want only `value`, so the rest costs nothing until it is read."""

    def __init__(self, call: Call, result: Result, kept: EntropicPlan | None) -> None:
        eager = not transformed()
        self.versions = versions(call.tensors()) if eager else None
        # Copies stand in where a change cannot be seen; autograd could not save a tensor from inference mode
        # either. In an exported graph, they cut off the gradient of a solve that is under `no_grad`.
        if self.versions is None and (eager or replayed()):
            call = call.over([tensor.clone() for tensor in call.tensors()])
        self.call, self.result, self.kept = call, result, kept
        self.built: Fields | None = None

    def fields(self) -> Fields:
        if self.versions is not None and not transformed() and self.versions != versions(self.call.tensors()):
            return _refused(self.call, self.result, self.kept, STALE)
        if self.built is None:
            # Only an eager solve has a group or a support of its own, and no operator takes those.
            whole = traced() and self.call.support is None and self.call.settings.group is None
            self.built = (_in_graph if whole else linearised)(self.call, self.result)
        return self.built

    def multiplier(self) -> Tensor:
        return self.result.multiplier if self.call.mass is None else self.fields().multiplier

    def transport_cost(self) -> Tensor:
        fields = self.fields()
        if fields.transport_cost is not None:
            return fields.transport_cost
        assert isinstance(fields.plan, EntropicPlan)
        cost = self.result.transport_cost + increment(fields.plan.transport_cost(), self.result.value)
        self.built = fields._replace(transport_cost=cost)
        return cost
