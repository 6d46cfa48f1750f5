"""Runs the engine, and makes its result a differentiable function of the inputs.

Gradients come from the solution alone, never through the iterations: `envelope` has that of the value, and
`graph` connects every other output, when it is first read.
"""

from typing import Any

import torch
from torch import Tensor

from gemuot_torch.autodiff.call import Operands, Recipe, entropic_plan, split
from gemuot_torch.autodiff.callables import has_gradient, listed, needs_storing, stored
from gemuot_torch.autodiff.forward import run_as_operator, run_directly
from gemuot_torch.autodiff.lazy import LazyGraph
from gemuot_torch.autodiff.value import attach_value
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.tracing import differentiating, full_precision, transformed
from gemuot_torch.costs.sources.build import unexpanded
from gemuot_torch.problem.call import Inputs, broadcasts_to
from gemuot_torch.solution import Solution
from gemuot_torch.solution.entropic_plan import EntropicPlan
from gemuot_torch.solvers.engine import Result, WarmStart


def start_fault(init: Solution, inputs: Inputs) -> str | None:
    """Why `init` cannot start this problem, if it cannot."""
    result, batch = init._result, inputs.batch_shape()
    sizes, own = (inputs.a.shape[-1], inputs.b.shape[-1]), result.value.shape
    if (result.u.shape[-1], result.v.shape[-1]) != sizes:
        return (
            f"init solves a problem of {result.u.shape[-1]} × {result.v.shape[-1]} points, "
            f"but this one has {sizes[0]} × {sizes[1]}"
        )
    if not broadcasts_to(own, batch):
        return f"init has the batch shape {tuple(own)}, which does not broadcast to this problem's, {batch}"
    return None


def _checked_start(init: Any, inputs: Inputs) -> WarmStart:
    if not isinstance(init, Solution):
        hint = ": use Solution.from_state_dict" if isinstance(init, dict) else ""
        raise TypeError(f"init must be a Solution, got {type(init).__name__}{hint}")
    fault = start_fault(init, inputs)
    if fault is not None:
        raise ValueError(fault)
    # A solver may hand its start back as the result, and autograd cannot save a tensor from inference mode.
    return WarmStart(*[field.to(inputs.a.device, copy=True) for field in init._warm_start()])


def _snapshot(tensor: Tensor) -> Tensor:
    """A detached copy, in which an expanded batch dimension stays shared."""
    return (tensor if transformed() else unexpanded(tensor)).detach().clone()


def _kept_plan(operands: Operands, recipe: Recipe, result: Result) -> EntropicPlan:
    """Sinkhorn's plan, on a copy of the cost that an optimiser's next step cannot change."""
    x, y, a, b, tau_a, tau_b, eta = operands
    kept = Operands(
        _snapshot(x), None if y is None else _snapshot(y), a.detach(), b.detach(), tau_a, tau_b, eta
    )
    return entropic_plan(kept, recipe, result.u, result.v)


def _solve(inputs: Inputs, settings: Settings, start: WarmStart | None) -> Solution:
    operands, metric = split(inputs)
    if callable(metric) and needs_storing(operands, metric, settings, inputs.batch_shape()):
        operands, metric = stored(operands, metric), None
    method: str | Tensor
    if transformed():
        result, method = run_as_operator(
            operands, metric, inputs.weight_eps, settings, start, inputs.batch_shape()
        )
        method = method if settings.method == "auto" else settings.method
    else:
        result, method = run_directly(operands, metric, inputs.weight_eps, settings, start)
    recipe = Recipe(metric, inputs.weight_eps, settings, method if isinstance(method, str) else "auto")
    entropic = None if settings.reg is None else _kept_plan(operands, recipe, result)
    if callable(metric) and has_gradient(operands, metric):
        operands, recipe, result = listed(operands, recipe, result)
    if not differentiating(*operands):
        return Solution(result.value, result, method, entropic)
    graph = LazyGraph(operands, recipe, result, entropic)
    value = attach_value(graph.operands, recipe, result)
    return Solution(value, result, method, entropic, graph if torch.is_grad_enabled() else None)


def differentiable_solve(inputs: Inputs, settings: Settings, init: Solution | None) -> Solution:
    """Solve, with autocast off, and attach gradients to the result."""
    start = None if init is None else _checked_start(init, inputs)
    with full_precision(inputs.a):
        return _solve(inputs, settings, start)
