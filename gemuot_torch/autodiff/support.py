"""Finds the pairs on which a sparse solution's optimality conditions hold with equality."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gemuot_torch.autodiff import pieces
from gemuot_torch.autodiff.completion import LOST_PAIRS, Graph
from gemuot_torch.core.backend import load, on_fused_cpu
from gemuot_torch.core.operators import listing_operator
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.private import dynamic_size
from gemuot_torch.core.settings import METHODS, Settings
from gemuot_torch.core.status import has_failed
from gemuot_torch.core.tensors import cast
from gemuot_torch.core.tracing import full_precision, plain, transformed
from gemuot_torch.core.transfer import moved
from gemuot_torch.costs.base import DIRTY, Cost
from gemuot_torch.costs.sources.matrix import PairCosts
from gemuot_torch.problem.call import SCHEMA, Call
from gemuot_torch.problem.placement import on_host
from gemuot_torch.solution.result import SETTLED, Result
from gemuot_torch.solvers.engine import run

# For η > 0, the relative gap at which the support has settled. At 1e-6 gradients can still be off by half.
FINISH_RTOL = 1e-9
# An entry is off the support if u + v falls short of its cost by this share. Rounding is far smaller.
REPAIR_SLACK = 1e-6


class Support(NamedTuple):
    """Where a sparse solution is linearised: at itself, or for GEM at the exact one nearby."""

    rows: Tensor  # (..., K), as are the next five
    cols: Tensor
    published: Tensor  # The plan that the user has.
    mass: Tensor  # The plan at which the optimality conditions hold.
    tight: Tensor  # Its entries, some of whose masses may have underflowed. A forest where η = 0.
    used: Tensor  # The entries that have mass, or can gain some.
    potentials: Tensor  # (..., n + m), and 0 at points that move nothing
    component: Tensor  # (..., n + m): one point of the connected part that each point is in
    leaves: Tensor  # (..., n + m): real points of weight 0, each with one tight entry to its best partner
    pieces: Tensor  # (..., n + m): see `Penalty.stairs`. This and the next are empty for a plain call.
    border: Tensor  # (..., n + m): see `saddle.solve_with_mass`
    multiplier: Tensor  # (..., 1)


def _flat(tensor: Tensor) -> Tensor:
    return tensor if tensor.ndim == 2 else tensor.reshape(math.prod(tensor.shape[:-1]), tensor.shape[-1])


def _batched(tensor: Tensor, batch: tuple[int, ...]) -> Tensor:
    return tensor if len(batch) == 1 else tensor.reshape(*batch, tensor.shape[1])


class _Optimum(NamedTuple):
    """With one batch dimension."""

    plan: Pairs  # In float64.
    uv: Tensor  # In the result's dtype, as is the next.
    multiplier: Tensor  # (B, 1)

    def priced(self, uv: Tensor, n: int, sign: int = 1) -> Tensor:
        """Potentials with the multiplier added to the sources', so that u ⊕ v compares with C."""
        return torch.cat([uv[:, :n] + sign * self.multiplier, uv[:, n:]], 1)


def _flat_optimum(result: Result, dtype: torch.dtype) -> _Optimum:
    plan = Pairs(_flat(result.rows), _flat(result.cols), _flat(result.mass).double())
    uv, multiplier = _flat(result.joined(result.u, result.v)), result.multiplier.reshape(-1, 1)
    return _Optimum(plan, cast(uv, dtype), cast(multiplier, dtype))


def _finish(call: Call, result: Result, items: Tensor, smooth: bool) -> Result:
    """The optimum of the marked items. The others are emptied, so they cost nothing."""
    a, b = (weights.where(items.unsqueeze(-1), 0) for weights in (call.a, call.b))
    left, right = (side.map(lambda own: own.where(items, 1)) for side in (call.penalty_a, call.penalty_b))
    mass = None if call.mass is None else call.mass.where(items, 0)
    # Points of weight 0 take part only if they can receive mass.
    real = tuple(own & items.unsqueeze(-1) for own in call.real if left.receives or right.receives)
    cost, eta = call.cost, torch.zeros_like(call.eta)
    settings = Settings("simplex", check=False, padding=not real, inner=True)
    if smooth:
        cost, a, b, eta = cost.in_float64(), a.double(), b.double(), call.eta.where(items, 1)
        settings = replace(settings, method="gem-uot", rtol=FINISH_RTOL)
    finishing = Call(cost, a, b, eta, left, right, settings, call.weight_eps, call.batch)
    return run(finishing._replace(real=real, mass=mass), result.start)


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


def _optimum(call: Call, result: Result) -> _Optimum:
    """The optimal plan, listed after the result's own entries, and its potentials.

    A small gap does not make GEM's support the optimal one, and the derivatives hinge on it:
    at η = 0 its cycles make the conditions singular, and at η > 0 each extra one adds a term of size 1/η.
    """
    plan, uv, multiplier = optimum = _flat_optimum(result, result.u.dtype)
    if (result.method % SETTLED == METHODS.index("simplex")).all():
        return optimum
    solved, smooth = ~has_failed(result.status), call.eta > 0
    rough = not (result.method >= SETTLED).all()
    uv, multiplier = uv.double(), multiplier.double()
    for regularised, items in ((False, solved & ~smooth), (True, solved & smooth & rough)):
        if items.any():
            finished = _finish(call, result, items, regularised)
            found = _flat_optimum(finished, uv.dtype)
            done = (items & ~has_failed(finished.status)).reshape(-1, 1)
            plan = plan.with_values(plan.values.where(~done, 0)).joined(found.plan)
            uv, multiplier = found.uv.where(done, uv), found.multiplier.where(done, multiplier)
    plan = _merged(plan, result)
    if rough:
        plan = _without_repairs(call, plan, _Optimum(plan, uv, multiplier).priced(uv, call.a.shape[-1]))
    return _Optimum(plan, uv.to(result.u.dtype), multiplier.to(result.u.dtype))


def _flat_cost(call: Call) -> Cost:
    """With no NaN left at removed points."""
    cost = call.cost.build(call.batch)
    return cost.cleaned() if cost.survey(call.flat(call.a, call.b))[:, DIRTY].any() else cost


def _points(call: Call, result: Result, optimum: _Optimum, counted: Tensor) -> pieces.Points:
    """The points that move, and those that are `counted` too."""
    w, penalty = result.moving_points(call, _batched(counted, call.batch))
    marginals, uv = optimum.plan.sums(*call.cost.shape), optimum.uv.double().nan_to_num(0, 0, 0)
    return pieces.Points(penalty.map(_flat), _flat(w), marginals, uv)


def _with_partners(
    call: Call, result: Result, optimum: _Optimum, graph: Graph, waiting: Tensor, leaves: Tensor
) -> tuple[Graph, Tensor, Tensor]:
    """The graph and the potentials once the `waiting` leaves have a pair, and the partners that they wake.

    A partner that moves nothing, or is stranded, would meet the first mass at its last kink.
    """
    weighty = _flat((result.joined(call.a, call.b) > 0) & ~has_failed(result.status).unsqueeze(-1))
    penalty, w, p, _ = _points(call, result, optimum, weighty | leaves)
    (n, m), uv, last = call.cost.shape, optimum.uv, penalty.highest(w)
    asleep = weighty & (p == 0) & (last < math.inf)
    partners = last.to(uv.dtype).where(asleep, uv)
    graph, found, pairs = graph.with_leaves(_flat_cost(call), optimum.priced(partners, n), waiting)
    uv = optimum.priced(found, n, -1).where(waiting, uv)
    asking = torch.logical_or(*pairs.ends(waiting & (uv < last), n)) & (pairs.values < math.inf)
    woken = asleep & (pairs.with_values(asking.double()).sums(n, m) > 0)
    return graph, partners.where(woken, uv), woken


def _find_general(call: Call, result: Result, optimum: _Optimum, live: Tensor, leaves: Tensor) -> Support:
    """A dropped point gets its best pair, since its potential is a c-transform, unless that is at a kink."""
    (n, m), eta, share = call.cost.shape, call.eta.reshape(-1, 1), pieces.rounding(result.u.dtype)
    graph, _, linked = Graph(optimum.plan, optimum.plan.values > 0).connected(eta, n, m)
    uv = solved = optimum.uv.where(live | (leaves & linked), -math.inf)
    lost, waiting = live & ~linked, leaves & ~linked
    if waiting.any():
        graph, uv, woken = _with_partners(call, result, optimum._replace(uv=uv), graph, waiting, leaves)
        lost, leaves = lost & ~woken, leaves | (woken & ~live)
    points = _points(call, result, optimum._replace(uv=uv), leaves)
    guess = pieces.by_potential(points, pieces.reach(points, optimum.plan, eta, optimum.multiplier, share))
    if lost.any():
        slack = torch.zeros_like(points.uv).masked_fill_(guess % 2 == 0, math.inf)
        # At a mass of 0, the pair that would be first is tight only up to the multiplier's rounding.
        if call.mass is not None:
            slack += share * points.uv.abs().amax(1, keepdim=True) * ~linked.any(1, keepdim=True)
        most = LOST_PAIRS if points.penalty.exponential else 1
        graph = graph.with_lost(_flat_cost(call), optimum.priced(solved, n), lost, most, slack)
    graph, part, _ = graph.connected(eta, n, m)
    found, border = pieces.read(points, guess, part, n, eta == 0, call.mass is not None, share)
    idle = lost & (found % 2 == 0) & (points.penalty.highest(points.w) < math.inf)
    used = graph.tight & ~torch.logical_or(*graph.plan.ends(idle, n))
    general = found, cast(border, uv.dtype), optimum.multiplier
    return _assembled(result, graph, used, points.uv, part, leaves, *general)


def _find_plain(call: Call, result: Result, optimum: _Optimum, live: Tensor, leaves: Tensor) -> Support:
    first, part, linked = Graph(optimum.plan, optimum.plan.values > 0).connected(call.eta, *call.cost.shape)
    graph, uv = first, optimum.uv.where(live, -math.inf)
    if (lost := (uv > -math.inf) & ~linked).any():
        graph = graph.with_lost(_flat_cost(call), uv, lost, LOST_PAIRS)
    if call.real and leaves.any():
        graph, uv, _ = graph.with_leaves(_flat_cost(call), uv, leaves)
    if graph is not first:
        graph, part, _ = graph.connected(call.eta, *call.cost.shape)
    uv, unused = uv.where(live | leaves, 0), part[:, :0]
    return _assembled(result, graph, graph.tight, uv, part, leaves, unused, uv[:, :0], optimum.multiplier)


def _assembled(result: Result, graph: Graph, used: Tensor, uv: Tensor, *rest: Tensor) -> Support:
    (rows, cols, mass), dtype = graph.plan, result.mass.dtype
    published = pad(_flat(result.mass), (0, rows.shape[1] - result.mass.shape[-1]))
    entries = rows, cols, published, mass.to(dtype), graph.tight, used | published.bool()
    return Support(*(_batched(field, result.value.shape) for field in (*entries, cast(uv, dtype), *rest)))


@plain
def _find(call: Call, result: Result) -> Support:
    """The call's tensors have the whole batch shape."""
    if call.a.is_mps:  # It has no float64.
        there, copies = on_host(call, result)
        return Support(*moved(_find(there, Result(*copies)), call.a.device))
    paired = result.paired()
    live = _flat(paired & (result.joined(call.a, call.b) > 0))
    leaves = _flat(paired & result.joined(*call.weightless())) if call.real else torch.zeros_like(live)
    find = _find_plain if call.plain else _find_general
    return find(call, result, _optimum(call, result), live, leaves)


def _shapes(fields: list[Tensor], *arguments: Any) -> tuple[Tensor, ...]:
    result = Result(*fields)
    entries = (*result.value.shape, dynamic_size())
    points = (*result.value.shape, result.u.shape[-1] + result.v.shape[-1])
    rows, cols, published, mass = (like.new_empty(entries) for like in (*result[2:5], result.mass))
    tight, used, leaves = (rows.new_empty(shape, dtype=torch.bool) for shape in (entries, entries, points))
    read = (*points[:-1], 0) if Call.from_arguments(*arguments).plain else points
    general = rows.new_empty(read), mass.new_empty(read), mass.new_empty((*points[:-1], 1))
    return (
        rows,
        cols,
        published,
        mass,
        tight,
        used,
        mass.new_empty(points),
        rows.new_empty(points),
        leaves,
        *general,
    )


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
        used = result.mass > 0
        support = Support(*result[2:5], result.mass, used, used, *[result.u] * 6)
    rows, cols, published = support[:3]
    cost = PairCosts([call.cost.pair_costs(rows, cols, support.tight | (published != 0))], None)
    return call._replace(cost=cost, support=support), result._replace(rows=rows, cols=cols, mass=published)
