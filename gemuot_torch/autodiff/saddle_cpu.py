"""The Numba twin of `saddle`, which also solves it where η = 0.

With z = sign · q, an entry carries the flow p from its head to its tail, and the conditions are

    z_head − z_tail − 2η p = drop          outflow + D z = supply

Leaves are eliminated one by one. That divides by neither η nor D, so a light point keeps its digits, and it
solves a forest. The *core* that is left, the cycles and the paths between them, is a Laplacian system.
A pinned point, whose D is +inf, is never stripped, and its z is 0.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import flat, host
from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.threads import parallel
from gemuot_torch.solvers.linear.forest_cpu import peel
from gemuot_torch.solvers.linear.krylov import warn_inexact
from gemuot_torch.solvers.linear.laplacian_cpu import solve_item

# The core is solved to RTOL, and again for what is left until its flows balance to within BALANCED of their
# size. That takes a second round only where they are far smaller than the drops, as for a loss on a marginal.
RTOL, BALANCED, ROUNDS = 1e-12, 1e-10, 4
# Flows that should be 0 never balance beside their own size. So they count as this share of the drops.
LEAST_SIZE = 1e-14
# Flows that end further from balance than this get a warning.
INEXACT = 1e-8
# A part whose 2ηD adds up to less than this is all but singular, so the Laplacian is tied down at its root.
LOOSE = 1e-9
# A source's entries come in a row. They are listed this far apart, so that no sum waits for the one before.
SPACING = 8
# In simple operations, for each entry: with no core, and with one.
FOREST_WORK, CORE_WORK = 100, 400


class Points(NamedTuple):
    """One item's points. Those that are left take on the curvature and supply of those that are stripped."""

    part: Array
    curvature: Array
    supply: Array
    z: Array
    degree: Array  # 0 outside the core
    edge: Array  # By which a point was stripped. In the core, its place there.
    order: Array


class Parts(NamedTuple):
    """The connected parts, each under the number of one of its points."""

    root: Array  # Its heaviest point, which is never stripped, and where rounding ends up.
    curvature: Array
    weight: Array
    excess: Array  # The sum of the supply as it was given. It only shifts z.
    left: Array  # What stripping has added to the sum of the supply.
    held: Array  # The curvature of its core.
    miss: Array  # How far its core's flows are from balance ...
    size: Array  # ... and the size of their terms.
    least: Array  # What that size counts as at least.
    moment: Array  # For any other sum over the part.


class Core(NamedTuple):
    """The points and entries that are left, numbered afresh. Flows and supplies are times 2η."""

    point: Array
    part: Array
    pinned: Array
    damping: Array  # 2ηD
    supply: Array
    z: Array
    diagonal: Array  # The Laplacian system's, as are the next two
    residual: Array
    step: Array
    entry: Array
    ends: Array
    flow: Array
    ones: Array


@subroutine()
def _begin(points: Points, parts: Parts, curvature: Array, weights: Array, sign: Array, right: Array) -> None:
    """Add up each part, choose its root, and take out of the supply what only shifts z."""
    for k, part in enumerate(points.part):
        parts.curvature[k] = parts.weight[k] = parts.excess[k] = parts.left[k] = parts.held[k] = 0.0
        parts.root[part] = k
    for k, part in enumerate(points.part):
        points.curvature[k], points.supply[k] = curvature[k], sign[k] * right[k] if weights[k] > 0 else 0.0
        parts.curvature[part] += curvature[k]
        parts.weight[part] += weights[k]
        parts.excess[part] += points.supply[k]
    for k, part in enumerate(points.part):
        share, total = (curvature, parts.curvature) if parts.curvature[part] > 0 else (weights, parts.weight)
        if 0 < total[part] < math.inf:
            points.supply[k] -= share[k] / total[part] * parts.excess[part]
        if share[k] > share[parts.root[part]]:
            parts.root[part] = k
    for k, part in enumerate(points.part):
        points.degree[k] = 2 if k == parts.root[part] or curvature[k] == math.inf else 0


@subroutine()
def _strip(points: Points, parts: Parts, heads: Array, tails: Array, drops: Array, two_eta: float) -> None:
    """Eliminate the leaves, and give each part's core the one z at which it takes up what they pass on."""
    for leaf in points.order:
        edge, own, supply = points.edge[leaf], points.curvature[leaf], points.supply[leaf]
        parent, drop = (tails[edge], drops[edge]) if leaf == heads[edge] else (heads[edge], -drops[edge])
        passed = 1 / (1 + two_eta * own)
        points.curvature[parent] += passed * own
        points.supply[parent] += passed * (supply - own * drop)
        parts.left[points.part[leaf]] -= passed * own * (drop + two_eta * supply)
    for k, part in enumerate(points.part):
        parts.held[part] += points.curvature[k] if points.degree[k] else 0.0
    for k, part in enumerate(points.part):
        points.z[k] = parts.left[part] / parts.held[part] if parts.held[part] > 0 else 0.0


@subroutine()
def _regrow(points: Points, heads: Array, tails: Array, drops: Array, two_eta: float, p: Array) -> None:
    """Give each leaf its z and its flow, from the core outwards."""
    for step in range(len(points.order) - 1, -1, -1):
        leaf = points.order[step]
        edge, own, supply = points.edge[leaf], points.curvature[leaf], points.supply[leaf]
        parent, sign = (tails[edge], 1.0) if leaf == heads[edge] else (heads[edge], -1.0)
        level, passed = points.z[parent] + sign * drops[edge], 1 / (1 + two_eta * own)
        points.z[leaf] = passed * (level + two_eta * supply)
        p[edge] = sign * passed * (supply - own * level)


@subroutine()
def _end(points: Points, parts: Parts, weights: Array, sign: Array, q: Array) -> None:
    """Shift z by the excess supply. Where both sides are exact, make its weighted mean 0."""
    for k in range(len(q)):
        parts.moment[k] = 0.0
    for k, part in enumerate(points.part):
        parts.moment[part] += weights[k] / parts.weight[part] * points.z[k] if weights[k] > 0 else 0.0
    for k, part in enumerate(points.part):
        total = parts.curvature[part]
        q[k] = sign[k] * (points.z[k] + (parts.excess[part] / total if total > 0 else -parts.moment[part]))


@subroutine()
def _list_points(core: Core, points: Points, parts: Parts, two_eta: float) -> None:
    place = 0
    for k, part in enumerate(points.part):
        if points.degree[k]:
            core.point[place], core.part[place], core.z[place], points.edge[k] = k, part, points.z[k], place
            pinned = core.pinned[place] = points.curvature[k] == math.inf
            core.damping[place] = 0.0 if pinned else two_eta * points.curvature[k]
            core.supply[place] = 0.0 if pinned else two_eta * points.supply[k]
            tied = pinned or (k == parts.root[part] and two_eta * parts.held[part] < LOOSE)
            core.diagonal[place] = core.damping[place] + tied
            place += 1


@subroutine()
def _list_entries(core: Core, points: Points, heads: Array, tails: Array, tight: Array, drops: Array) -> None:
    """Their flows are those for one z a part. One with a pinned end only ties down the other."""
    place = 0
    for edge in range(len(heads)):
        if tight[edge] and points.degree[heads[edge]] and points.degree[tails[edge]]:
            head, tail = points.edge[heads[edge]], points.edge[tails[edge]]
            core.ends[2 * place], core.ends[2 * place + 1] = head, tail
            core.entry[place], core.flow[place], core.ones[place] = edge, -drops[edge], 1.0
            if core.pinned[head] or core.pinned[tail]:
                core.ones[place] = 0.0
                core.diagonal[head] += 1.0
                core.diagonal[tail] += 1.0
            place = place + SPACING if place + SPACING < len(core.entry) else place % SPACING + 1


@subroutine()
def _imbalance(core: Core, parts: Parts) -> float:
    """Find each point's residual and each part's miss, and return the worst miss beside its size."""
    residual, size, miss = core.residual, parts.size, parts.miss
    for k, part in enumerate(core.part):
        residual[k], size[part], miss[part], parts.moment[part] = core.supply[k], parts.least[part], 0.0, 0.0
    for edge, flow in enumerate(core.flow):
        residual[core.ends[2 * edge]] -= flow
        residual[core.ends[2 * edge + 1]] += flow
        size[core.part[core.ends[2 * edge]]] += abs(flow)
    for k, part in enumerate(core.part):
        residual[k] -= core.damping[k] * core.z[k]
        size[part] += abs(core.supply[k]) + abs(core.damping[k] * core.z[k])
        parts.moment[part] += residual[k]
    for k, part in enumerate(core.part):
        if core.point[k] == parts.root[part]:  # Only rounding keeps a part's residuals from adding up to 0.
            residual[k] -= parts.moment[part]
        residual[k] = 0.0 if core.pinned[k] else residual[k]
        miss[part] += abs(residual[k])
    worst = 0.0
    for part in core.part:
        if miss[part] > worst * size[part]:
            worst = miss[part] / size[part]
    return worst


@subroutine()
def _correct(core: Core, points: Points, parts: Parts) -> None:
    """Solve for the residual, and take that step less any shift of a whole part."""
    step = core.step
    # One part's terms can dwarf another's. One that is not finite sits out, and gets NaN from its miss.
    for k, part in enumerate(core.part):
        miss = parts.miss[part]
        core.residual[k], step[k] = core.residual[k] / miss if 0 < miss < math.inf else 0.0, 0.0
    solve_item(core.ends, core.ones, core.diagonal, core.residual, step, RTOL)
    for k, part in enumerate(core.part):
        step[k], parts.moment[part] = step[k] * parts.miss[part], 0.0
    for edge in range(len(core.flow)):
        core.flow[edge] += step[core.ends[2 * edge]] - step[core.ends[2 * edge + 1]]
    for k, part in enumerate(core.part):
        if 0 < parts.held[part] < math.inf:
            parts.moment[part] += points.curvature[core.point[k]] / parts.held[part] * step[k]
    for k, part in enumerate(core.part):
        core.z[k] += step[k] - parts.moment[part]


@subroutine()
def _solve_core(core: Core, points: Points, parts: Parts, two_eta: float, p: Array) -> float:
    """Fill in the core's z and p, and return how far its flows are from balance."""
    for part in core.part:
        parts.least[part] = 0.0
    worst = _imbalance(core, parts)
    for part in core.part:
        parts.least[part] = LEAST_SIZE * parts.size[part]
    for _ in range(ROUNDS):
        _correct(core, points, parts)
        worst = _imbalance(core, parts)
        if worst <= BALANCED:
            break
    for k, point in enumerate(core.point):
        points.z[point] = core.z[k]
    for edge, entry in enumerate(core.entry):
        p[entry] = core.flow[edge] / two_eta
    return worst


@subroutine()
def _core_size(points: Points, tight: Array) -> tuple[int, int]:
    """Its points and its entries."""
    size, count = 0, -len(points.order)
    for degree in points.degree:
        size += degree > 0
    for used in tight:
        count += used
    return size, count


@kernel()
def _empty_core(size: int, count: int) -> Core:
    whole, real, flows = np.empty((3, size), np.int64), np.empty((6, size)), np.empty((2, count))
    entries = np.empty(count, np.int64), np.empty(2 * count, np.int64), flows[0], flows[1]
    return Core(whole[0], whole[1], whole[2], real[0], real[1], real[2], real[3], real[4], real[5], *entries)


@kernel()
def _solve_items(
    system: Any, on_entries: Array, on_points: Array, p: Array, q: Array, worst: Any, start: int, stop: int
) -> None:
    """`worst` is None if every η is 0, and then the code for cores is not compiled."""
    whole, real = np.empty((4, q.shape[1]), np.int64), np.empty((12, q.shape[1]))
    parts = Parts(whole[0], real[0], real[1], real[2], real[3], real[4], real[5], real[6], real[7], real[8])
    for item in range(start, stop):
        heads, tails, tight = system.heads[item], system.tails[item], system.tight[item]
        weights, sign, two_eta = system.weights[item], system.sign[item], 2 * system.eta[item, 0]
        points = Points(system.component[item], real[9], real[10], real[11], whole[1], whole[2], whole[3])
        _begin(points, parts, system.curvature[item], weights, sign, on_points[item])
        stripped = peel(heads, tails, tight, points.degree, points.edge, points.order)
        points, drops = Points(*points[:-1], points.order[:stripped]), on_entries[item]
        _strip(points, parts, heads, tails, drops, two_eta)
        if worst is not None:
            core = _empty_core(*_core_size(points, tight))
            if two_eta > 0 and len(core.entry):
                _list_points(core, points, parts, two_eta)
                _list_entries(core, points, heads, tails, tight, drops)
                worst[item] = _solve_core(core, points, parts, two_eta, p[item])
        _regrow(points, heads, tails, drops, two_eta, p[item])
        _end(points, parts, weights, sign, q[item])


def solve(system: Any, on_entries: Tensor, on_points: Tensor) -> tuple[Tensor, Tensor]:
    """p and q on the host, for a `saddle.System` on any device."""
    arrays = system._make(flat(host(field), 1) for field in system)
    p, q, items = np.zeros(on_entries.shape), np.empty(on_points.shape), len(arrays.eta)
    worst = np.zeros(items) if arrays.eta.any() else None
    sides = (flat(side, 1) for side in (host(on_entries), host(on_points), p, q))
    parallel(
        _solve_items, items, p.size * (FOREST_WORK if worst is None else CORE_WORK), arrays, *sides, worst
    )
    if worst is not None and worst.max() > INEXACT:
        warn_inexact(from_numpy(worst))
    return from_numpy(p), from_numpy(q)
