"""Finds the pairs on which a sparse solution's optimality conditions hold with equality."""

import math
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.autodiff.call import (
    OPERAND_SCHEMA,
    Operands,
    Recipe,
    Support,
    detached_inputs,
    for_operator,
    joined,
    moving_points,
)
from gemuot_torch.autodiff.forward import run_directly
from gemuot_torch.costs.base import Cost
from gemuot_torch.costs.metrics import Metric
from gemuot_torch.engine import Result, WarmStart
from gemuot_torch.pairs import Pairs
from gemuot_torch.screening import screen
from gemuot_torch.settings import Settings
from gemuot_torch.status import Status
from gemuot_torch.tracing import full_precision, operator

# A point whose mass underflowed is given up to this many of its pairs back ...
LOST_PAIRS = 4
# ... those whose u + v is within this many machine epsilons of their cost, and always the best.
TIGHT_ROUNDING = 8.0


def _flat(tensor: Tensor) -> Tensor:
    return tensor.reshape(math.prod(tensor.shape[:-1]), tensor.shape[-1])


def _plan(result: Result) -> Pairs:
    return Pairs(_flat(result.rows), _flat(result.cols), _flat(result.mass))


def _finish(
    operands: Operands, metric: Metric | None, weight_eps: float, result: Result, items: Tensor
) -> Result:
    """The simplex's solution of the marked items. The others are emptied, so they cost nothing."""
    x, y, a, b, tau_a, tau_b, eta = operands
    a, b = (weights.where(items.unsqueeze(-1), 0) for weights in (a, b))
    emptied = Operands(x, y, a, b, tau_a.where(items, 1), tau_b.where(items, 1), torch.zeros_like(eta))
    start = WarmStart(result.u, result.v, result.rows, result.cols, result.mass)
    return run_directly(emptied, metric, weight_eps, Settings("simplex", check=False), start)[0]


def _lost_pairs(cost: Cost, x: Tensor, lost: Tensor) -> Pairs:
    """The tight pairs of the `lost` points, which the plan lacks. Values are 1, or 0 in padding."""
    count = min(LOST_PAIRS, cost.n, cost.m)
    near = cost.nearest(x, count)
    u, v = near.ends(x, cost.n)
    surplus = (u + v - near.values).nan_to_num(-math.inf, math.inf, -math.inf).view(*lost.shape, count)
    rounding = TIGHT_ROUNDING * torch.finfo(x.dtype).eps * (u.abs() + v.abs()).view(surplus.shape)
    tight = (surplus >= -rounding).scatter_(2, surplus.argmax(2, keepdim=True), True)
    keep = (tight & surplus.isfinite() & lost.unsqueeze(2)).flatten(1)
    return near.with_values(keep.to(x.dtype)).filtered(keep).coalesced(cost.m)


def _connect(plan: Pairs, tight: Tensor, acyclic: Tensor, n: int, size: int) -> tuple[Tensor, Tensor]:
    from gemuot_torch.kernels.cpu_forest import connect  # On first use, since it imports Numba.

    kept, component = (
        tight.to("cpu", copy=True),
        torch.empty((len(tight), size), dtype=torch.int64, device="cpu"),
    )
    arguments = (plan.rows, plan.cols + n, kept, acyclic, component)
    connect(*(tensor.cpu().contiguous().numpy() for tensor in arguments))
    return kept.to(tight.device), component.to(tight.device)


def _find(
    operands: Operands, metric: Metric | None, weight_eps: float, result: Result, exact: bool
) -> Support:
    batch, n, m = result.value.shape, result.u.shape[-1], result.v.shape[-1]
    live = _flat(moving_points(operands, result)[0] > 0)
    x, plan = _flat(joined(result.u, result.v, result)), _plan(result)
    published = plan.values
    acyclic = (operands.eta == 0) & (result.status < int(Status.INFEASIBLE))
    if not exact and acyclic.any():  # GEM's support has cycles, on which the conditions are singular.
        finished, items = _finish(operands, metric, weight_eps, result, acyclic), acyclic.reshape(-1, 1)
        x = _flat(joined(finished.u, finished.v, result)).where(items, x)
        plan = plan.with_values(plan.values.where(~items, 0)).joined(_plan(finished))
    tight = plan.values > 0
    lost = live & (plan.sums(n, m) == 0)
    if lost.any():
        cost = screen(
            detached_inputs(operands, metric, weight_eps), tuple(batch), Settings(check=False)
        ).problem.cost
        extra = _lost_pairs(cost, x.where(live, -math.inf), lost)
        plan = plan.joined(extra.with_values(torch.zeros_like(extra.values)))
        tight = torch.cat([tight, extra.values > 0], 1)
    tight, component = _connect(plan, tight, acyclic.reshape(-1), n, n + m)
    published = torch.nn.functional.pad(published, (0, tight.shape[1] - published.shape[1]))
    fields = (plan.rows, plan.cols, published, plan.values, tight, x.where(live, 0), component)
    return Support(*(field.reshape(*batch, field.shape[1]) for field in fields))


def _shapes(*args: Any) -> tuple[Tensor, ...]:
    result = Result(*args[7:-3])
    entries = (*result.value.shape, torch.library.get_ctx().new_dynamic_size())
    points = (*result.value.shape, result.u.shape[-1] + result.v.shape[-1])
    return (
        *(like.new_empty(entries) for like in (result.rows, result.cols, result.mass, result.mass)),
        result.rows.new_empty(entries, dtype=torch.bool),
        result.u.new_empty(points),
        result.rows.new_empty(points),
    )


@operator(
    f"support({OPERAND_SCHEMA}, {', '.join(f'Tensor {name}' for name in Result._fields)}, "
    f"str? metric, float weight_eps, str method) -> ({', '.join(['Tensor'] * len(Support._fields))})",
    _shapes,
)
def _support(*args: Any) -> tuple[Tensor, ...]:
    operands, result, (metric, weight_eps, method) = Operands(*args[:7]), Result(*args[7:-3]), args[-3:]
    # "auto" is never GEM for a whole batch at η = 0 on the CPU.
    exact = method == "simplex" or (method == "auto" and operands.x.is_cpu and not operands.eta.any())
    with full_precision(operands.x):
        support = _find(operands, metric, weight_eps, result, exact)
    return tuple(field.clone(memory_format=torch.contiguous_format) for field in support)


def find_support(operands: Operands, recipe: Recipe, result: Result) -> Support:
    """The support to differentiate on. Where GEM ran at η = 0, this runs the simplex from its result."""
    if recipe.support is not None:
        return recipe.support
    if recipe.settings.group is not None:  # Only the value has a gradient then, which needs the plan alone.
        mass = result.mass
        return Support(result.rows, result.cols, mass, mass, mass > 0, result.u, result.rows)
    plain = for_operator(operands, tuple(result.value.shape))
    if callable(recipe.metric):
        return _find(Operands(*plain), recipe.metric, recipe.weight_eps, result, recipe.method == "simplex")  # type: ignore[arg-type]
    return Support(*_support(*plain, *result, recipe.metric, recipe.weight_eps, recipe.method))
