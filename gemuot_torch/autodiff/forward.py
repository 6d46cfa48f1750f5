"""Runs the engine: directly in eager code, and as one opaque operator under the compiler and `torch.func`."""

from typing import Any

import torch
from torch import Tensor

from gemuot_torch.autodiff.call import OPERAND_SCHEMA, Operands, detached_inputs, for_operator
from gemuot_torch.core.settings import METHODS, Settings
from gemuot_torch.core.tracing import full_precision, operator, widen
from gemuot_torch.costs.clouds.metrics import Metric
from gemuot_torch.solvers.engine import Result, WarmStart, run

SCHEMA = (
    f"solve({OPERAND_SCHEMA}, Tensor? init_u, Tensor? init_v, Tensor? init_rows, Tensor? init_cols, "
    "Tensor? init_mass, str? metric, float weight_eps, str method, str schedule, float? rtol, float? atol, "
    "int? max_iter, float? time_limit, bool check, bool progress, float? reg, str reference, bool accelerate"
    f") -> ({', '.join(['Tensor'] * (len(Result._fields) + 1))})"
)


def run_directly(
    operands: Operands, metric: Metric | None, weight_eps: float, settings: Settings, init: WarmStart | None
) -> tuple[Result, str]:
    inputs = detached_inputs(operands, metric, weight_eps)
    if not callable(metric):
        return run(inputs, settings, init)
    with torch.no_grad():  # A callable may have parameters of its own.
        return run(inputs, settings, init)


def _shapes(x: Tensor, y: Tensor | None, a: Tensor, b: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    batch = a.shape[:-1]
    entries = (*batch, torch.library.get_ctx().new_dynamic_size())
    floats = (batch, batch, entries, a.shape, b.shape, a.shape, b.shape)
    return (
        *(a.new_empty(shape) for shape in floats),
        *(a.new_empty(entries, dtype=torch.int64) for _ in range(2)),
        *(a.new_empty(batch) for _ in range(2)),
        *(a.new_empty(batch, dtype=torch.int64) for _ in range(3)),
    )


@operator(SCHEMA, _shapes)
def _solve(*args: Any) -> tuple[Tensor, ...]:
    operands, init, (metric, weight_eps, *options) = Operands(*args[:7]), args[7:12], args[12:]
    with full_precision(operands.x):
        start = None if init[0] is None else WarmStart(*init)
        result, method = run_directly(operands, metric, weight_eps, Settings(*options), start)
    # The compiler may write into outputs, so each needs storage of its own.
    fields = [field.clone(memory_format=torch.contiguous_format) for field in result]
    return *fields, torch.full_like(fields[-1], METHODS.index(method))


def run_as_operator(
    operands: Operands,
    metric: Metric | None,
    weight_eps: float,
    settings: Settings,
    init: WarmStart | None,
    batch: tuple[int, ...],
) -> tuple[Result, Tensor]:
    """The result, and each item's method as its place in METHODS."""
    if settings.group is not None:
        raise ValueError("group cannot be used under torch.func or in a graph compiled with fullgraph=True")
    start = [None] * 5 if init is None else [widen(field, batch, 1) for field in init]
    s = settings
    *fields, method = _solve(
        *for_operator(operands, batch), *start, metric, weight_eps, s.method, s.schedule, s.rtol, s.atol,
        s.max_iter, s.time_limit, s.check, s.progress, s.reg, s.reference, s.accelerate,
    )  # fmt: skip
    return Result(*fields), method
