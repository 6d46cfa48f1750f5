"""Finds the pairs on which a sparse solution's optimality conditions hold with equality."""

import math
from dataclasses import replace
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
from gemuot_torch.core.backend import host, load
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.status import Status
from gemuot_torch.core.tracing import full_precision, operator
from gemuot_torch.costs.base import Cost
from gemuot_torch.costs.clouds.metrics import Metric
from gemuot_torch.costs.gradients.pairs import pair_costs
from gemuot_torch.costs.sources.build import unexpanded
from gemuot_torch.problem.screening import screen
from gemuot_torch.solvers.engine import Result, WarmStart

# A point whose mass underflowed is given up to this many of its pairs back ...
LOST_PAIRS = 4
# ... those whose u + v is within this many machine epsilons of their cost, and always the best.
TIGHT_ROUNDING = 8.0
# For η > 0, the relative gap at which the support has settled. At 1e-6 gradients can still be off by half.
FINISH_RTOL = 1e-9
# An entry is off the support if u + v falls short of its cost by this share, far more than the above leaves.
REPAIR_SLACK = 1e-6


def _flat(tensor: Tensor) -> Tensor:
    return tensor.reshape(math.prod(tensor.shape[:-1]), tensor.shape[-1])


def _plan(result: Result) -> Pairs:
    return Pairs(_flat(result.rows), _flat(result.cols), _flat(result.mass))


def _in_float64(operands: Operands, metric: Metric | None) -> tuple[Operands, Metric | None]:
    x, y, a, b, *numbers = operands
    points = unexpanded(x).double(), None if y is None else unexpanded(y).double()
    wide = Operands(*points, a.double(), b.double(), *numbers)
    return wide, (lambda p, q: metric(p.to(x.dtype), q.to(x.dtype))) if callable(metric) else metric


def _finish(
    operands: Operands, metric: Metric | None, weight_eps: float, result: Result, items: Tensor, method: str
) -> tuple[Pairs, Tensor]:
    """The optimal plan and potentials of the marked items. The others are emptied, so they cost nothing."""
    x, y, a, b, tau_a, tau_b, eta = operands
    a, b = (weights.where(items.unsqueeze(-1), 0) for weights in (a, b))
    eta = torch.zeros_like(eta) if method == "simplex" else eta.where(items, 1)
    operands = Operands(x, y, a, b, tau_a.where(items, 1), tau_b.where(items, 1), eta)
    settings = Settings(method, check=False)
    if method == "gem-uot":
        (operands, metric), settings = _in_float64(operands, metric), replace(settings, rtol=FINISH_RTOL)
    start = WarmStart(result.u, result.v, result.rows, result.cols, result.mass)
    finished = run_directly(operands, metric, weight_eps, settings, start)[0]
    return _plan(finished), _flat(joined(finished.u, finished.v, result))


def _optimum(
    operands: Operands, metric: Metric | None, weight_eps: float, result: Result, exact: bool
) -> tuple[Pairs, Tensor]:
    """The optimal plan, listed after the result's own entries, and its potentials, in float64.

    A small gap does not make GEM's support the optimal one, and the derivatives hinge on it:
    at η = 0 its cycles make the conditions singular, and at η > 0 each extra one adds a term of size 1/η.
    """
    plan, x = _plan(result), _flat(joined(result.u, result.v, result)).double()
    plan = plan.with_values(plan.values.double())
    solved, smooth = result.status < int(Status.INFEASIBLE), operands.eta > 0
    rough = result.gap > FINISH_RTOL * result.transport_cost.abs()
    unfinished = {} if exact else {"simplex": solved & ~smooth, "gem-uot": solved & smooth & rough}
    for method, items in unfinished.items():
        if items.any():
            entries, potentials = _finish(operands, metric, weight_eps, result, items, method)
            plan = plan.with_values(plan.values.where(~items.reshape(-1, 1), 0)).joined(entries)
            x = potentials.where(items.reshape(-1, 1), x)
    return plan, x


def _is_repair(operands: Operands, metric: Metric | None, plan: Pairs, x: Tensor) -> Tensor:
    """Which entries GEM added only to meet a marginal: at η > 0 the true ones have u + v > C."""
    shape = (*operands.eta.shape, plan.rows.shape[1])
    rows, cols, mass = (field.reshape(shape) for field in plan)
    with torch.no_grad():
        costs = _flat(pair_costs(operands.x, operands.y, metric, rows, cols, mass > 0))
    surplus = plan.with_values(costs).surplus(x, operands.a.shape[-1])
    return (surplus < -REPAIR_SLACK * costs.abs()) & (operands.eta > 0).reshape(-1, 1)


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
    kept, component = (
        tight.to("cpu", copy=True),
        torch.empty((len(tight), size), dtype=torch.int64, device="cpu"),
    )
    arguments = (plan.rows, plan.cols + n, kept, acyclic, component)
    load("solvers.linear.forest_cpu").connect(*map(host, arguments))
    return kept.to(tight.device), component.to(tight.device)


def _find(
    operands: Operands, metric: Metric | None, weight_eps: float, result: Result, exact: bool
) -> Support:
    batch, n, m = result.value.shape, result.u.shape[-1], result.v.shape[-1]
    live = _flat(moving_points(operands, result)[0] > 0)
    plan, x = _optimum(operands, metric, weight_eps, result, exact)
    tight = plan.values > 0
    if not exact:
        tight &= ~_is_repair(operands, metric, plan, x)
    plan, x = plan.with_values(plan.values.where(tight, 0).to(result.mass.dtype)), x.to(result.u.dtype)
    lost = live & (plan.with_values(tight.long()).sums(n, m) == 0)
    if lost.any():
        cost = screen(
            detached_inputs(operands, metric, weight_eps), tuple(batch), Settings(check=False)
        ).problem.cost
        extra = _lost_pairs(cost, x.where(live, -math.inf), lost)
        plan = plan.joined(extra.with_values(torch.zeros_like(extra.values)))
        tight = torch.cat([tight, extra.values > 0], 1)
    tight, component = _connect(plan, tight, (operands.eta == 0).reshape(-1), n, n + m)
    published = torch.nn.functional.pad(_flat(result.mass), (0, tight.shape[1] - result.mass.shape[-1]))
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
    # On the CPU, "auto" is the simplex for a batch with η = 0 throughout.
    exact = method == "simplex" or (method == "auto" and operands.x.is_cpu and not operands.eta.any())
    with full_precision(operands.x):
        support = _find(operands, metric, weight_eps, result, exact)
    return tuple(field.clone(memory_format=torch.contiguous_format) for field in support)


def find_support(operands: Operands, recipe: Recipe, result: Result) -> Support:
    """The support to differentiate on. Where GEM ran, this finishes its solve."""
    if recipe.support is not None:
        return recipe.support
    if recipe.settings.group is not None:  # Only the value has a gradient then, which needs the plan alone.
        mass = result.mass
        return Support(result.rows, result.cols, mass, mass, mass > 0, result.u, result.rows)
    plain = for_operator(operands, tuple(result.value.shape))
    if callable(recipe.metric):
        return _find(Operands(*plain), recipe.metric, recipe.weight_eps, result, recipe.method == "simplex")  # type: ignore[arg-type]
    return Support(*_support(*plain, *result, recipe.metric, recipe.weight_eps, recipe.method))
