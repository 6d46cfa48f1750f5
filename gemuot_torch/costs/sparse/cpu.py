"""The functions of `reference`, as Numba kernels. A task is one item."""

import math
from typing import Any

import numpy as np
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.jit import kernel
from gemuot_torch.core.compiled.lanes import lesser
from gemuot_torch.core.compiled.threads import HEAVY, parallel
from gemuot_torch.core.pairs import Pairs, partner_pairs
from gemuot_torch.core.precision import MACHINE_EPS
from gemuot_torch.costs.base import DIRTY, EMPTY, FORBIDDEN, INVALID, NEGATIVE, SIZE
from gemuot_torch.costs.dense.cpu_kernels import DEPTH
from gemuot_torch.costs.listed import Lists
from gemuot_torch.costs.sparse import reference

# The first four fields of `Lists`. A plain tuple is passed sooner.
Arrays = tuple[Array, Array, Array, Array]
# PyTorch's vectorised exponential beats a loop over a list.
softmin = reference.softmin


def as_arrays(lists: Lists) -> Arrays:
    return host(lists.rows), host(lists.cols), host(lists.values), host(lists.which)


def _run(body: Any, lists: Arrays, *arguments: Any) -> None:
    rows, _, _, which = lists
    parallel(body, len(which), HEAVY * len(which) * rows.shape[1], lists, *arguments)


@kernel(_nrt=False)
def _survey(lists: Arrays, live: Array, n: int, lonely: Array, out: Array, start: int, stop: int) -> None:
    for item in range(start, stop):
        own, alive, result = lists[3][item], live[item], out[item]
        rows, cols, values = lists[0][own], lists[1][own], lists[2][own]
        sources = targets = allowed = invalid = 0
        size = 0.0
        for point in range(len(alive)):
            sources, targets = sources + (alive[point] & (point < n)), targets + (alive[point] & (point >= n))
        for k in range(len(values)):
            cost, counts = values[k], alive[np.uintp(rows[k])] & alive[np.uintp(n + cols[k])]
            if counts and cost < 0:
                result[NEGATIVE], result[DEPTH] = 1, max(-cost, result[DEPTH])
            if not cost > -math.inf:
                result[DIRTY], invalid = 1, invalid + counts
            elif counts and cost < math.inf:
                size, allowed = size + abs(cost), allowed + 1
                lonely[item, np.uintp(rows[k])] = lonely[item, np.uintp(n + cols[k])] = False
        result[SIZE], result[EMPTY] = size / max(allowed, 1), allowed == 0
        result[FORBIDDEN], result[INVALID] = allowed + invalid < sources * targets, invalid > 0


def survey_arrays(lists: Arrays, n: int, weights: Array) -> tuple[Array, Array]:
    """`survey` with the further column DEPTH, and the live points that have no allowed live partner."""
    out, lonely = np.zeros((len(weights), DEPTH + 1)), weights > 0
    _run(_survey, lists, lonely.copy(), n, lonely, out)
    return out, lonely


def survey(lists: Lists, weights: Tensor) -> Tensor:
    return from_numpy(survey_arrays(as_arrays(lists), lists.n, host(weights))[0][:, :DEPTH])


@kernel()
def _at(lists: Arrays, rows: Array, cols: Array, n: int, out: Array, start: int, stop: int) -> None:
    ends = np.empty(n + 1, np.int64)
    for item in range(start, stop):
        own = lists[3][item]
        listed, partners, values = lists[0][own], lists[1][own], lists[2][own]
        for i in range(n + 1):
            ends[i] = 0
        for k in range(len(listed)):
            ends[np.uintp(listed[k] + 1)] = k + 1
        for i in range(n):
            ends[i + 1] = max(ends[i + 1], ends[i])
        for k in range(rows.shape[1]):
            i, j = rows[item, k], cols[item, k]
            if not 0 <= i < n:
                raise IndexError("a pair lies outside the cost")
            low, left = ends[i], ends[i + 1] - ends[i]
            while left > 1:  # A search without branches, which ends at the first entry that is not too early.
                half = left >> 1
                low, left = low + half * (partners[np.uintp(low + half - 1)] < j), left - half
            out[item, k] = values[low] if left and partners[low] == j else math.inf


def at_arrays(lists: Arrays, n: int, rows: Array, cols: Array) -> Array:
    out = np.empty(rows.shape, lists[2].dtype)
    _run(_at, lists, rows, cols, n, out)
    return out


def at(lists: Lists, rows: Tensor, cols: Tensor) -> Tensor:
    return from_numpy(at_arrays(as_arrays(lists), lists.n, host(rows), host(cols)))


@kernel(_nrt=False)
def _minima(lists: Arrays, others: Array, first: int, eps: Any, out: Array, start: int, stop: int) -> None:
    """The lists' first field has the points of the wanted side. Their partners begin at `first`."""
    for item in range(start, stop):
        own, potentials, least = lists[3][item], others[item], out[item]
        owners, partners, values = lists[0][own], lists[1][own], lists[2][own]
        for point in range(len(least)):
            least[point] = math.inf
        for k in range(len(values)):
            owner = np.uintp(owners[k])
            least[owner] = lesser(values[k] - potentials[np.uintp(first + partners[k])], least[owner])
        for point in range(len(least)):
            if least[point] < math.inf:
                least[point] -= abs(least[point]) * eps


def c_transform_arrays(lists: Arrays, n: int, uv: Array, side: int) -> Array:
    out = np.empty((len(uv), uv.shape[1] - n if side else n), uv.dtype)
    turned = (lists[1], lists[0], lists[2], lists[3]) if side else lists
    _run(_minima, turned, uv, 0 if side else n, uv.dtype.type(MACHINE_EPS[uv.dtype.char]), out)
    return out


def c_transform(lists: Lists, uv: Tensor, side: int) -> Tensor:
    return from_numpy(c_transform_arrays(as_arrays(lists), lists.n, host(uv), side))


@kernel(_nrt=False)
def _nearest(
    lists: Arrays, uv: Array, n: int, out: tuple[Array, Array, Array], start: int, stop: int
) -> None:
    """`out` has each point's best surpluses in falling order, with their partners and costs."""
    surpluses, partners, costs = out
    last = surpluses.shape[2] - 1
    for item in range(start, stop):
        own = lists[3][item]
        for k in range(lists[0].shape[1]):
            i, j, cost = lists[0][own, k], lists[1][own, k], lists[2][own, k]
            surplus = (uv[item, i] + uv[item, n + j]) - cost
            for point, partner in ((i, j), (n + j, i)):
                best, with_, at_cost = surpluses[item, point], partners[item, point], costs[item, point]
                if surplus > best[last]:
                    place = last
                    while place > 0 and surplus > best[place - 1]:
                        best[place], with_[place] = best[place - 1], with_[place - 1]
                        at_cost[place], place = at_cost[place - 1], place - 1
                    best[place], with_[place], at_cost[place] = surplus, partner, cost


def nearest(lists: Lists, uv: Tensor, k: int) -> Pairs:
    points = host(uv)
    shape = (*points.shape, k)
    partners, costs = np.zeros(shape, np.int64), np.full(shape, np.inf, points.dtype)
    _run(_nearest, as_arrays(lists), points, lists.n, (-costs, partners, costs))
    return Pairs(*partner_pairs(from_numpy(partners), lists.n), from_numpy(costs).flatten(1))
