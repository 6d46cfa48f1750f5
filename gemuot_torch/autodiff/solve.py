"""Runs the engine, and makes its result a differentiable function of the inputs.

`attach` gives the value's gradient at once, and `lazy` connects every other output when it is first read.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.autodiff.attach import attach_value
from gemuot_torch.autodiff.entropic import plan_at
from gemuot_torch.autodiff.hosted import hosted_solution, solve_on_host
from gemuot_torch.autodiff.lazy import LazyOutputs
from gemuot_torch.autodiff.support import on_support
from gemuot_torch.core.operators import listing_operator
from gemuot_torch.core.private import dynamic_size
from gemuot_torch.core.tensors import broadcasts_to, unexpanded, widen
from gemuot_torch.core.tracing import (
    differentiating,
    full_precision,
    keeping_gradients,
    plain,
    refuse_jit_trace,
    transformed,
)
from gemuot_torch.problem.call import SCHEMA, Call
from gemuot_torch.problem.placement import goes_to_host, with_eta_known
from gemuot_torch.solution import Solution
from gemuot_torch.solution.result import Result, Start
from gemuot_torch.solvers.engine import run

_run_directly = plain(run)


def start_fault(init: Solution, call: Call) -> str | None:
    """Why `init` cannot start this problem, if it cannot."""
    result, batch = init._result, call.batch
    sizes, own = call.cost.shape, result.value.shape
    if (result.u.shape[-1], result.v.shape[-1]) != sizes:
        return (
            f"init solves a problem of {result.u.shape[-1]} × {result.v.shape[-1]} points, "
            f"but this one has {sizes[0]} × {sizes[1]}"
        )
    if not broadcasts_to(own, batch):
        return f"init has the batch shape {tuple(own)}, which does not broadcast to this problem's, {batch}"
    return None


def _checked_start(init: Any, call: Call) -> Start:
    if not isinstance(init, Solution):
        hint = ": use Solution.from_state_dict" if isinstance(init, dict) else ""
        raise TypeError(f"init must be a Solution, got {type(init).__name__}{hint}")
    fault = start_fault(init, call)
    if fault is not None:
        raise ValueError(fault)
    # A solver may hand its start back as the result, and autograd cannot save a tensor from inference mode.
    if goes_to_host(call):
        return [field.clone() if field.is_cpu else field for field in init._result.start]
    return [field.to(call.a.device, copy=True) for field in init._result.start]


def _shapes(start: Start, *arguments: Any) -> tuple[Tensor, ...]:
    call = Call.from_arguments(*arguments)
    u, v, value = (call.a.new_empty(shape) for shape in (call.a.shape, call.b.shape, call.batch))
    mass = call.a.new_empty((*call.batch, dynamic_size()))
    index, count = mass.long(), value.long()
    likes = u, v, index, index, mass, u, v, count, value, value, value, value, count, count, value
    return tuple(map(torch.empty_like, likes))


@listing_operator(
    f"solve(Tensor[] start, {SCHEMA})", len(Result._fields), _shapes, Result._fields.index("mass")
)
def _run(start: Start, *arguments: Any) -> tuple[Tensor, ...]:
    call = Call.from_arguments(*arguments)
    with full_precision(call.a):
        result = run(call.detached(), start)
    # The compiler may write into outputs, so each needs storage of its own.
    result = result._replace(method=torch.full_like(result.status, int(result.method)))
    return tuple(field.clone(memory_format=torch.contiguous_format) for field in result.listed())


def _result(call: Call, start: Start) -> Result:
    """Directly in eager code, and as one opaque operator under the compiler and `torch.func`."""
    if not transformed():
        return _run_directly(call.detached(), start)
    if call.settings.group is not None:
        raise ValueError("group cannot be used under torch.func or in a graph compiled with fullgraph=True")
    if goes_to_host(call) and call.settings.method == "auto" and call.unregularised:
        call = call._replace(settings=replace(call.settings, method="simplex"))  # Or it would have to read η.
    start = [widen(field, call.batch, 1) for field in start]
    return Result.from_listed(_run(start, *call.widened(call.batch).arguments()))


def _snapshot(tensor: Tensor) -> Tensor:
    """A copy that an optimiser's next step cannot change. An expanded batch dimension stays shared."""
    return (tensor if transformed() else unexpanded(tensor)).detach().clone()


def differentiable_solve(call: Call, init: Solution | None = None, whole: bool = True) -> Solution:
    """Solve, with autocast off, and attach gradients to the result.

    Unless `whole`, the solution may serve only for its `value` and as a warm start.
    """
    refuse_jit_trace()
    eager = not transformed()
    call = with_eta_known(call) if eager else call
    settings, tracked = call.settings, differentiating(*call.tensors())
    with full_precision(call.a):
        a, b = call.real or (call.a, call.b)  # The points that a callable metric must see.
        cost = call.cost.prepared(a, b, math.prod(call.batch), settings, tracked)
        call = call if cost is call.cost else call._replace(cost=cost)
        start, kept = () if init is None else _checked_start(init, call), None
        if eager and goes_to_host(call):
            there, result = solve_on_host(call, start)
            if not cost.needs_autograd(tracked):
                return hosted_solution(call, there, result, whole)
            result = result.to(call.a.device)
        else:
            result = _result(call, start)
        if settings.entropic:
            frozen = call._replace(cost=cost.map(_snapshot), a=call.a.detach(), b=call.b.detach())
            kept = plan_at(frozen, result.u, result.v, result.multiplier)
        if cost.needs_autograd(tracked):
            call, result = on_support(call, result)
    if not (tracked or differentiating(*call.cost.tensors)):
        return Solution(result.value, result, settings.method, kept)
    outputs = LazyOutputs(call, result, kept)
    value = attach_value(outputs.call, result)
    return Solution(value, result, settings.method, kept, outputs if keeping_gradients() else None)
