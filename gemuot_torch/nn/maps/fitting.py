"""From a solve to a `Fitted` for each of its items. This runs on the host, in float64."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.core.ragged import present
from gemuot_torch.core.status import has_failed
from gemuot_torch.core.tensors import widen
from gemuot_torch.core.tracing import default_device, plain
from gemuot_torch.costs.clouds.cells import cell_order
from gemuot_torch.costs.clouds.metrics import Metric
from gemuot_torch.nn.maps.fitted import Fitted, cheapest, entries_for, neighbours, positions, probed
from gemuot_torch.nn.maps.queries import block_size
from gemuot_torch.nn.maps.smoothing import FEWEST_NEIGHBOURS, smoothed
from gemuot_torch.problem.call import Call
from gemuot_torch.problem.penalties.base import Penalty
from gemuot_torch.solution import Solution
from gemuot_torch.solution.sparse_plan import SparsePlan
from gemuot_torch.solvers.large.merging import equal_points

# A marginal within this share of its weight from a bound is at that bound, whatever the weights' rounding.
TRACE = 1e-6
# An outlying target's potential is as high as its cost from the sources. It would draw new points from as far
# away, though the first trace of their mass would lower it. So it is capped where it asks for this share of
# the target's weight, or for the second if a fitted source's `kept` depends on it.
STARVED, STARVED_MATCH = 1e-4, 1e-30
# A kink is at least this many roundings of a potential wide, and this share of one: a state keeps 48 bits.
ROUNDINGS, NARROWEST = 100, 1e-9
# A point with next to no weight can move any multiple of it, but float32 must hold the result.
GREATEST_SHARE = 1e30
# At η > 0, a new source may use this many times as many targets as the fitted one that uses the most.
SPARE_PARTNERS = 2


class Item(NamedTuple):
    """One problem and its solution."""

    x: Tensor
    y: Tensor
    a: Tensor
    b: Tensor
    real: Tensor  # (m,): the targets that count even with no weight
    u: Tensor
    v: Tensor
    multiplier: Tensor
    eta: Tensor
    failed: bool
    plan: SparsePlan  # With no padding.
    penalty_a: Penalty
    penalty_b: Penalty


def _items(call: Call, solution: Solution) -> list[Item]:
    count, (n, m), result = math.prod(call.batch), call.cost.shape, solution._result

    def flat(tensor: Tensor, tail: int) -> Tensor:
        tensor = tensor.detach().cpu()
        tensor = widen(tensor.double() if tensor.is_floating_point() else tensor, call.batch, tail)
        return tensor.reshape(count, *tensor.shape[tensor.ndim - tail :])

    real = present(call.cost.sizes[1], m, call.b.device) & (not call.settings.padding)
    fields = [flat(points, 2) for points in call.cost.tensors]
    fields += [flat(own, 1) for own in (call.a, call.b, real, result.u, result.v)]
    fields += [flat(own, 0) for own in (result.multiplier, call.eta)]
    rows, cols, mass = (flat(own, 1) for own in (result.rows, result.cols, result.mass))
    sides = [side.map(lambda own: flat(own, 0)) for side in (call.penalty_a, call.penalty_b)]
    items = []
    for k, failed in enumerate(has_failed(result.status).flatten().tolist()):
        used = (mass[k] > 0) & (not failed)
        plan = SparsePlan(rows[k, used], cols[k, used], mass[k, used], used[used], n, m)
        left, right = (side.over([own[k] for own in side.tensors]) for side in sides)
        items.append(Item._make([*(field[k] for field in fields), failed, plan, left, right]))
    return items


def _kinked(penalty: Penalty) -> bool:
    """Whether the marginal is level between kinks, so that the potentials have room to move."""
    return bool(penalty.exact or not penalty.stairs(torch.ones((), dtype=torch.float64))[2].isnan())


def _headroom(item: Item, call: Call) -> Tensor:
    """How far u can rise while v + λ falls, with both still optimal.

    A solver may stop anywhere in that range, for instance at the price of the first outlier that it left out.
    A new source would meet the top of it.
    """
    left, right, (p, q) = item.penalty_a, item.penalty_b, item.plan.marginals()
    if not (_kinked(left) and (call.mass is not None or _kinked(right))):
        return item.u.new_zeros(())
    trace = min(max(TRACE, call.weight_eps * max(len(p), len(q))), 0.5)
    rooms = [(left.potential_for(item.a, p - trace * item.a) - item.u)[(item.a > 0) & (p > trace * item.a)]]
    if call.mass is None:
        rooms.append((item.v - right.potential_for(item.b, q + trace * item.b))[(item.b > 0) | (q > 0)])
    return torch.cat([*rooms, item.u.new_full((1,), math.inf)]).min().nan_to_num(0, 0, 0).clamp(min=0)


def _in_cell_order(points: Tensor, chosen: Tensor) -> Tensor:
    """The numbers of the chosen points."""
    return chosen.nonzero()[:, 0][from_numpy(cell_order(host(points[chosen])))]


def _targets(item: Item, call: Call, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """The numbers of the targets that a new source may use, and all the potentials that it would meet.

    `chosen` marks the targets that are some source's heaviest.
    """
    penalty = item.penalty_b
    least = torch.full_like(item.b, STARVED).masked_fill_(chosen, STARVED_MATCH) * item.b
    potentials = (item.v - _headroom(item, call)).fmin(penalty.potential_for(item.b, least)) + item.multiplier
    live = (item.b > 0) | (item.real & ~penalty.exact & penalty.receives)
    return _in_cell_order(item.y, live & potentials.isfinite() & (not item.failed)), potentials


def _kink_width(item: Item, anchors: Tensor, u: Tensor, potentials: Tensor, eps: float) -> float:
    """About how much the potential changes from one source to the next: the fit can place no finer edge."""
    if len(anchors) == 0 or not _kinked(item.penalty_a):
        return 0.0
    near = neighbours(anchors, anchors, min(FEWEST_NEIGHBOURS + 1, len(anchors)))
    change = (u[near] - u.unsqueeze(1)).abs().amax(1).median()
    rounding = max(ROUNDINGS * eps, NARROWEST) * (u.abs().median() + potentials.abs().median())
    return max(float(change), float(rounding), torch.finfo(torch.float32).tiny)


def _fit(item: Item, call: Call, metric: Metric, smoothing: int | None, dtype: torch.dtype) -> Fitted:
    plan, (p, q) = item.plan, item.plan.marginals()
    chosen = (plan.matches() + 1).bincount(minlength=plan.m + 1)[1:] > 0
    cols, potentials = _targets(item, call, chosen)
    targets, potentials = item.y[cols], potentials[cols]

    # Copies of a source become one, since a map must send them to one place.
    live = ((item.a > 0) | (p > 0)).nonzero()[: None if len(cols) else 0, 0]
    points = positions(item.x[live].to(dtype), metric).double()
    groups, first = map(from_numpy, equal_points(host(points)))
    points, labels = points[first], torch.zeros(plan.n, dtype=torch.int64).index_put_((live,), groups)
    weights = item.a[live].where(item.a[live] > 0, item.a[item.a > 0].mean().nan_to_num(1))
    totals, mass, copies = (groups.bincount(own).double() for own in (weights, p[live], None))
    merged = plan._replace(rows=labels[plan.rows], n=len(points))
    shares = (mass / totals).clamp(max=GREATEST_SHARE)
    images, matches = merged.averages(item.y)[0], merged.matches()
    matches = torch.zeros(plan.m + 1, dtype=torch.int64).index_put_((cols,), torch.arange(len(cols)))[matches]
    if len(points) and not mass.any():  # The penalty is far below the costs, but still ranks the targets.
        blocks = points.split(block_size(entries_for(points, targets, metric, 1)))
        found = [cheapest(block, targets, potentials, metric, 1) for block in blocks]
        costs, matches = (torch.cat(parts)[:, 0] for parts in zip(*found, strict=True))
        images, mass = targets[matches], totals.where(costs < math.inf, 0)
        chosen[cols[matches]] = True

    moving, resting = _in_cell_order(points, mass > 0), _in_cell_order(points, mass == 0)
    order, anchors = torch.cat([moving, resting]), points[moving]
    images, reaches, slope = smoothed(anchors, images[moving], mass[moving], smoothing, not callable(metric))
    served = item.y[chosen | (q > STARVED * item.b)] if len(moving) else item.y.new_zeros(1, item.y.shape[1])
    most = math.nan if item.failed else max([1.0, *shares.topk(min(len(shares), 1)).values.tolist()])
    width = _kink_width(item, anchors, item.u[live[first[moving]]], potentials, torch.finfo(call.a.dtype).eps)
    busiest = int(plan.rows.bincount(minlength=1).max())
    return Fitted(
        sources=points[order],
        weights=(totals / copies)[order],
        shares=shares[order],
        images=images,
        reaches=reaches,
        matches=matches[moving],
        targets=targets,
        potentials=potentials,
        slope=slope,
        box=torch.stack(served.aminmax(dim=0)),
        probe=probed(points[order], targets, metric),
        terms=item.u.new_tensor([item.eta, most, width, *item.penalty_a.tensors]),
        partners=min(SPARE_PARTNERS * max(busiest, 1) if item.eta > 0 else 1, len(targets)),
    )


def _from_host(metric: Callable[[Tensor, Tensor], Tensor], like: Tensor) -> Metric:
    """A callable runs only on the user's device, and in the dtype of the user's points."""

    def called(x: Tensor, y: Tensor) -> Tensor:
        with default_device(like.device):
            return metric(*(points.to(like.dtype).to(like.device) for points in (x, y))).cpu()

    return called


@plain
def fit_items(
    call: Call, solution: Solution, metric: Metric, smoothing: int | None, dtype: torch.dtype
) -> list[Fitted]:
    """`dtype` is that in which the points came. Nothing in the result shares their memory."""
    metric = _from_host(metric, call.a) if callable(metric) else metric
    return [_fit(item, call, metric, smoothing, dtype) for item in _items(call, solution)]
