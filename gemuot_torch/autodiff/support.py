"""Finds the pairs on which a sparse solution's optimality conditions hold with equality."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gemuot_torch.core.backend import load, on_fused_cpu
from gemuot_torch.core.operators import listing_operator
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.private import dynamic_size
from gemuot_torch.core.settings import METHODS, Settings
from gemuot_torch.core.status import has_failed
from gemuot_torch.core.tracing import full_precision, plain, transformed
from gemuot_torch.core.transfer import moved
from gemuot_torch.costs.base import Cost
from gemuot_torch.costs.sources.matrix import PairCosts
from gemuot_torch.problem.call import SCHEMA, Call
from gemuot_torch.problem.placement import on_host
from gemuot_torch.problem.screening import screen
from gemuot_torch.solution.result import SETTLED, Result
from gemuot_torch.solvers.engine import run

# A point whose mass underflowed is given up to this many of its pairs back ...
LOST_PAIRS = 4
# ... those whose u + v is within this many machine epsilons of their cost, and always the best.
TIGHT_ROUNDING = 8.0
# For η > 0, the relative gap at which the support has settled. At 1e-6 gradients can still be off by half.
FINISH_RTOL = 1e-9
# An entry is off the support if u + v falls short of its cost by this share. Rounding is far smaller.
REPAIR_SLACK = 1e-6


class Support(NamedTuple):
    """Where a sparse solution is linearised: at itself, or for GEM at the exact one nearby."""

    rows: Tensor  # (..., K), as are the next four
    cols: Tensor
    published: Tensor  # The plan that the user has.
    mass: Tensor  # The plan at which the optimality conditions hold.
    tight: Tensor  # Its entries, some of whose masses may have underflowed. A forest where η = 0.
    potentials: Tensor  # (..., n + m), and 0 at points that move nothing
    component: Tensor  # (..., n + m): one point of the connected part that each point is in
    leaves: Tensor  # (..., n + m): real points of weight 0, each with one tight entry to its best partner


def _flat(tensor: Tensor) -> Tensor:
    return tensor if tensor.ndim == 2 else tensor.reshape(math.prod(tensor.shape[:-1]), tensor.shape[-1])


def _batched(tensor: Tensor, batch: tuple[int, ...]) -> Tensor:
    return tensor if len(batch) == 1 else tensor.reshape(*batch, tensor.shape[1])


def _flat_optimum(result: Result) -> tuple[Pairs, Tensor]:
    """A result's plan and potentials, with one batch dimension and in float64."""
    plan = Pairs(_flat(result.rows), _flat(result.cols), _flat(result.mass).double())
    return plan, _flat(result.joined(result.u, result.v)).double()


def _finish(call: Call, result: Result, items: Tensor, method: str) -> Result:
    """The optimum of the marked items. The others are emptied, so they cost nothing."""
    a, b = (weights.where(items.unsqueeze(-1), 0) for weights in (call.a, call.b))
    left, right = (side.map(lambda own: own.where(items, 1)) for side in (call.penalty_a, call.penalty_b))
    cost, eta, settings = call.cost, torch.zeros_like(call.eta), Settings(method, check=False, inner=True)
    if method == "gem-uot":
        cost, a, b, eta = cost.in_float64(), a.double(), b.double(), call.eta.where(items, 1)
        settings = Settings(method, rtol=FINISH_RTOL, check=False, inner=True)
    finishing = Call(cost, a, b, eta, left, right, settings, call.weight_eps, call.batch, mass=call.mass)
    return run(finishing, result.start)


def _without_repairs(call: Call, plan: Pairs, uv: Tensor) -> Pairs:
    """Empty the entries that GEM added only to meet a marginal: at η > 0 the true ones have u + v > C."""
    rows, cols, mass = (_batched(field, call.batch) for field in plan)
    with torch.no_grad():
        costs = _flat(call.cost.pair_costs(rows, cols, mass > 0))
    slack = plan.with_values(costs).surplus(uv, call.a.shape[-1]) < -REPAIR_SLACK * costs.abs()
    return plan.with_values(plan.values.masked_fill(slack & (call.eta > 0).reshape(-1, 1), 0))


def _merged(plan: Pairs, result: Result) -> Pairs:
    """A list that begins with the result's pairs, with later copies of them folded in to save work."""
    own = result.mass.shape[-1]
    if plan.rows.shape[1] == own or not on_fused_cpu(plan.values):
        return plan
    return load("autodiff.support_cpu").merged(plan, own)


def _optimum(call: Call, result: Result) -> tuple[Pairs, Tensor]:
    """The optimal plan, listed after the result's own entries, and its potentials in the result's dtype.

    A small gap does not make GEM's support the optimal one, and the derivatives hinge on it:
    at η = 0 its cycles make the conditions singular, and at η > 0 each extra one adds a term of size 1/η.
    """
    plan, uv = _flat_optimum(result)
    if (result.method % SETTLED == METHODS.index("simplex")).all():
        return plan, uv.to(result.u.dtype)
    solved, smooth = ~has_failed(result.status), call.eta > 0
    rough = not (result.method >= SETTLED).all()
    for method, items in (("simplex", solved & ~smooth), ("gem-uot", solved & smooth & rough)):
        if items.any():
            entries, potentials = _flat_optimum(_finish(call, result, items, method))
            plan = plan.with_values(plan.values.where(~items.reshape(-1, 1), 0)).joined(entries)
            uv = potentials.where(items.reshape(-1, 1), uv)
    plan = _merged(plan, result)
    return _without_repairs(call, plan, uv) if rough else plan, uv.to(result.u.dtype)


def _lost_pairs(cost: Cost, uv: Tensor, lost: Tensor) -> Pairs:
    """The tight pairs of the `lost` points, which the plan lacks. Values are 1, or 0 in padding."""
    count = min(LOST_PAIRS, cost.n, cost.m)
    near = cost.nearest(uv, count)
    u, v = near.ends(uv, cost.n)
    surplus = (u + v - near.values).nan_to_num(-math.inf, math.inf, -math.inf).view(*lost.shape, count)
    rounding = TIGHT_ROUNDING * torch.finfo(uv.dtype).eps * (u.abs() + v.abs()).view(surplus.shape)
    tight = (surplus >= -rounding).scatter_(2, surplus.argmax(2, keepdim=True), True)
    keep = (tight & surplus.isfinite() & lost.unsqueeze(2)).flatten(1)
    return near.with_values(keep.to(uv.dtype)).filtered(keep).coalesced(cost.m)


def _flat_cost(call: Call) -> Cost:
    return screen(call._replace(settings=Settings(check=False), real=())).problem.cost


def _with_empty(plan: Pairs, tight: Tensor, extra: Pairs, used: Tensor) -> tuple[Pairs, Tensor]:
    """The plan and its tight entries, with more pairs that have no mass and are tight where `used`."""
    return plan.joined(extra.with_values(torch.zeros_like(extra.values))), torch.cat([tight, used], 1)


def _leaves(call: Call, result: Result) -> Tensor:
    """The real points of weight 0 that would move a finite share of their first weight."""
    return _flat(result.paired() & result.joined(*call.weightless()))


def _leaf_pairs(cost: Cost, uv: Tensor, leaves: Tensor) -> tuple[Pairs, Tensor]:
    """Each leaf's best pair with its cost, and uv with the leaves' c-transforms. uv is −inf at the leaves."""
    sources = torch.arange(uv.shape[1], device=uv.device) < cost.n
    # One side at a time, since a leaf is no partner for another.
    searches = (cost.nearest(uv.masked_fill(leaves & side, 0), 1) for side in (sources, ~sources))
    best = Pairs(*(left.where(sources, right) for left, right in zip(*searches, strict=True)))
    transform = -best.surplus(uv.masked_fill(leaves, 0), cost.n)
    return best.filtered(leaves, math.inf), transform.where(leaves, uv)


def _connect(call: Call, plan: Pairs, tight: Tensor) -> list[Tensor]:
    """The tight entries, less any that close a cycle at η = 0; each point's part; and the linked points."""
    found = load("autodiff.support_cpu").connected(plan, tight, call.eta == 0, *call.cost.shape)
    return [field.to(tight.device) for field in found]


@plain
def _find(call: Call, result: Result) -> Support:
    """The call's tensors have the whole batch shape."""
    if call.a.is_mps:  # It has no float64.
        there, copies = on_host(call, result)
        return Support(*moved(_find(there, Result(*copies)), call.a.device))
    live = _flat(result.paired() & (result.joined(call.a, call.b) > 0))
    plan, uv = _optimum(call, result)
    tight, component, linked = _connect(call, plan, plan.values > 0)
    uv, listed = uv.where(live, -math.inf), plan
    if (lost := (uv > -math.inf) & ~linked).any():
        extra = _lost_pairs(_flat_cost(call), uv, lost)
        plan, tight = _with_empty(plan, tight, extra, extra.values > 0)
    leaves = _leaves(call, result) if call.real else torch.zeros_like(live)
    if call.real and leaves.any():
        extra, uv = _leaf_pairs(_flat_cost(call), uv, leaves)
        plan, tight = _with_empty(plan, tight, extra, extra.values < math.inf)
    if plan is not listed:
        tight, component, _ = _connect(call, plan, tight)
    published = pad(_flat(result.mass), (0, tight.shape[1] - result.mass.shape[-1]))
    mass, uv = plan.values.to(result.mass.dtype), uv.where(live | leaves, 0)
    fields = plan.rows, plan.cols, published, mass, tight, uv, component, leaves
    return Support(*(_batched(field, call.batch) for field in fields))


def _shapes(fields: list[Tensor], *_: Any) -> tuple[Tensor, ...]:
    result = Result(*fields)
    entries = (*result.value.shape, dynamic_size())
    points = (*result.value.shape, result.u.shape[-1] + result.v.shape[-1])
    rows, cols, published, mass = (like.new_empty(entries) for like in (*result[2:5], result.mass))
    tight, leaves = (rows.new_empty(shape, dtype=torch.bool) for shape in (entries, points))
    return rows, cols, published, mass, tight, mass.new_empty(points), rows.new_empty(points), leaves


@listing_operator(f"support(Tensor[] result, {SCHEMA})", len(Support._fields), _shapes, listed=0)
def _support(fields: list[Tensor], *arguments: Any) -> tuple[Tensor, ...]:
    call = Call.from_arguments(*arguments)
    with full_precision(call.a):
        support = _find(call.detached(), Result(*fields))
    return tuple(field.clone(memory_format=torch.contiguous_format) for field in support)


def find_support(call: Call, result: Result) -> Support:
    """The support to differentiate on. Where GEM ran, this finishes its solve, under settings of its own."""
    if call.support is not None:
        return call.support
    bare = call.widened(tuple(result.value.shape))._replace(settings=Settings())
    if not transformed():
        return _find(bare, result)
    return Support(*_support(list(result), *bare.arguments()))


def on_support(call: Call, result: Result) -> tuple[Call, Result]:
    """The same call with the costs of its support alone, computed again so that autograd sees them."""
    if call.settings.group is None:
        support = _find(call.widened(call.batch), result)
    else:  # Only the value has a gradient then, which needs the plan alone.
        support = Support(*result[2:5], result.mass, result.mass > 0, result.u, result.rows, result.rows)
    rows, cols, published = support[:3]
    cost = PairCosts([call.cost.pair_costs(rows, cols, support.tight | (published != 0))], None)
    return call._replace(cost=cost, support=support), result._replace(rows=rows, cols=cols, mass=published)
