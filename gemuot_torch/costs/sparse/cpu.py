"""The functions of `reference`, as Numba kernels. A task is one item."""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.jit import kernel
from gemuot_torch.core.compiled.lanes import lesser
from gemuot_torch.core.compiled.threads import HEAVY, parallel
from gemuot_torch.core.pairs import Pairs, partner_pairs
from gemuot_torch.costs.base import DIRTY, EMPTY, FORBIDDEN, INVALID, NEGATIVE, SIZE
from gemuot_torch.costs.sparse import reference
from gemuot_torch.costs.sparse.reference import Lists

# The first four fields of `Lists`. A plain tuple is passed sooner.
Arrays = tuple[Array, Array, Array, Array]
# PyTorch's vectorised exponential beats a loop over a list.
softmin = reference.softmin


def _run(body: Any, lists: Lists, *arguments: Any) -> None:
    arrays = rows, _, _, which = tuple(field.numpy() for field in lists[:4])
    parallel(body, len(which), HEAVY * len(which) * rows.shape[1], arrays, *arguments)


@kernel(_nrt=False)
def _survey(lists: Arrays, live: Array, n: int, out: Array, start: int, stop: int) -> None:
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
                result[NEGATIVE] = 1
            if not cost > -math.inf:
                result[DIRTY], invalid = 1, invalid + counts
            elif counts and cost < math.inf:
                size, allowed = size + abs(cost), allowed + 1
        result[SIZE], result[EMPTY] = size / max(allowed, 1), allowed == 0
        result[FORBIDDEN], result[INVALID] = allowed + invalid < sources * targets, invalid > 0


def survey(lists: Lists, weights: Tensor) -> Tensor:
    out = np.zeros((len(weights), 6))
    _run(_survey, lists, host(weights) > 0, lists.n, out)
    return from_numpy(out)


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


def at(lists: Lists, rows: Tensor, cols: Tensor) -> Tensor:
    out = lists.values.new_empty(rows.shape)
    _run(_at, lists, host(rows), host(cols), lists.n, out.numpy())
    return out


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


def c_transform(lists: Lists, uv: Tensor, side: int) -> Tensor:
    points = host(uv)
    out = np.empty((len(points), lists.m if side else lists.n), points.dtype)
    turned = lists._replace(rows=lists.cols, cols=lists.rows) if side else lists
    _run(_minima, turned, points, 0 if side else lists.n, out.dtype.type(torch.finfo(uv.dtype).eps), out)
    return from_numpy(out)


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
    _run(_nearest, lists, points, lists.n, (-costs, partners, costs))
    return Pairs(*partner_pairs(from_numpy(partners), lists.n), from_numpy(costs).flatten(1))
