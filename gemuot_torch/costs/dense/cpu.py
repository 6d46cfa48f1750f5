"""The CPU backend: the functions of `reference`, as fused and threaded Numba kernels."""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.scalars import LOG2_E
from gemuot_torch.core.compiled.threads import HEAVY, parallel
from gemuot_torch.core.memory import require_listable
from gemuot_torch.core.pairs import Pairs, partner_pairs
from gemuot_torch.costs.dense import cpu_kernels
from gemuot_torch.costs.dense.cpu_kernels import ALLOWED, DEPTH
from gemuot_torch.costs.listed import Compact

# A band of rows is worth a thread from this many entries. The bands depend on n and m alone, so that
# neither the batch nor the thread count changes a result's bits.
BAND_ENTRIES = 1 << 18
MAX_BANDS = 64
# A band of the survey leaves only a few numbers, so bands can be small, which shares them out evenly.
SURVEY_ENTRIES = 1 << 15


def _bands(data: Tensor, index: Tensor) -> tuple[cpu_kernels.Bands, int, int, int]:
    """The cost as the kernels take it, the bands in an item, the number of tasks, and the work in all."""
    (_, n, m), (items,) = data.shape, index.shape
    parts = max(1, min(n * m // BAND_ENTRIES, MAX_BANDS, n // 8))
    return (data.numpy(), index.numpy(), parts), parts, items * parts, items * n * m


def survey_arrays(data: Array, index: Array, weights: Array) -> Array:
    """`survey`, with the further columns DEPTH and ALLOWED."""
    (_, n, m), items = data.shape, len(index)
    parts = max(1, min(n * m // SURVEY_ENTRIES, MAX_BANDS, n))
    bands, out = np.zeros((items * parts, ALLOWED + 1)), np.zeros((items, ALLOWED + 1))
    work = items * n * m * data.itemsize // 4  # It waits for memory.
    parallel(cpu_kernels.survey, len(bands), work, (data, index, parts), weights, bands)
    cpu_kernels.join_surveys(bands, out)
    return out


def survey(data: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    return from_numpy(survey_arrays(data.numpy(), index.numpy(), host(weights))[:, :DEPTH])


def at(data: Tensor, index: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    costs, places = data.numpy(), host(rows)
    out = np.empty(places.shape, costs.dtype)
    cpu_kernels.at(costs, index.numpy(), places, host(cols), out)
    return from_numpy(out)


def sweep(data: Tensor, index: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
    (_, n, m), (bands, parts, tasks, work) = data.shape, _bands(data, index)
    points = host(uv)
    out = np.zeros((2, len(points), n + parts * m), points.dtype)
    parallel(cpu_kernels.sweep, tasks, work, bands, points, out)
    if parts > 1:
        out = np.concatenate([out[:, :, :n], out[:, :, n:].reshape(2, -1, parts, m).sum(2)], 2)
    return from_numpy(out[0]), from_numpy(out[1])


def sparse_sweep(costs: Pairs, uv: Tensor, n: int) -> tuple[Tensor, Tensor]:
    points, work = host(uv), HEAVY * costs.rows.numel()
    out = np.zeros((2, *points.shape), points.dtype)
    parallel(cpu_kernels.sparse_sweep, len(points), work, *map(host, costs), points, n, out)
    return from_numpy(out[0]), from_numpy(out[1])


def _minima(data: Tensor, index: Tensor, uv: Tensor, side: int, eps: float) -> Tensor:
    (_, n, m), (bands, parts, tasks, work) = data.shape, _bands(data, index)
    points = host(uv)
    out = np.empty((len(points), parts * m if side else n), points.dtype)
    minima = cpu_kernels.column_minima if side else cpu_kernels.row_minima
    parallel(minima, tasks, work, bands, points, eps, out)
    return from_numpy(out.reshape(-1, parts, m).min(1) if side and parts > 1 else out)


def c_transform(data: Tensor, index: Tensor, uv: Tensor, side: int) -> Tensor:
    return _minima(data, index, uv, side, torch.finfo(uv.dtype).eps)


def softmin(data: Tensor, index: Tensor, uv: Tensor, reg: Tensor, side: int) -> Tensor:
    (_, n, m), (bands, parts, tasks, work) = data.shape, _bands(data, index)
    least = _minima(data, index, uv, side, 0.0).nan_to_num_(posinf=0)
    out = uv.new_zeros((uv.shape[0], parts * m if side else n))
    sums = cpu_kernels.column_exponentials if side else cpu_kernels.row_exponentials
    parallel(sums, tasks, HEAVY * work, bands, host(uv), host(least), 1 / host(reg) * LOG2_E, host(out))
    totals = out.view(-1, parts, m).sum(1) if side and parts > 1 else out
    return torch.addcmul(least, reg[:, None], totals.log_(), value=-1)


def above(data: Tensor, index: Tensor, uv: Tensor) -> Pairs:
    (_, n, m), (bands, parts, tasks, work) = data.shape, _bands(data, index)
    items = index.shape[0]
    marks, found = np.empty((items, n, -(-m // 64)), np.uint64), np.empty(tasks, np.int64)
    parallel(cpu_kernels.mark_above, tasks, work, bands, host(uv), marks, found)
    shape = (items, found.reshape(-1, parts).sum(1).max(initial=0))
    require_listable(items * int(shape[1]))
    pairs = (np.empty(shape, np.int64), np.empty(shape, np.int64), np.empty(shape, bands[0].dtype))
    parallel(cpu_kernels.list_marked, tasks, HEAVY * pairs[0].size, bands, marks, found, pairs)
    return Pairs(*map(from_numpy, pairs))


def nearest(data: Tensor, index: Tensor, uv: Tensor, k: int) -> Pairs:
    _, n, m = data.shape
    points = host(uv)
    shape = (len(points), n + m, k)
    surpluses, partners = np.full(shape, -np.inf, points.dtype), np.zeros(shape, np.int64)
    work = HEAVY * m * int((points[:, :n] > -np.inf).sum())
    parallel(cpu_kernels.nearest, len(points), work, data.numpy(), index.numpy(), points, surpluses, partners)
    rows, cols = partner_pairs(from_numpy(partners), n)
    missing = from_numpy(surpluses == -np.inf).flatten(1)
    return Pairs(rows, cols, at(data, index, rows, cols).masked_fill_(missing, math.inf))


def for_sweep_item(cost: Compact, n: int, m: int) -> tuple[Any, int]:
    """The cost as `cpu_kernels.sweep_item` takes it, and the work of sweeping all its items."""
    work = HEAVY * cost.rows.numel() if isinstance(cost, Pairs) else len(cost[1]) * n * m
    return type(cost)(*map(host, cost)), work  # type: ignore[arg-type]
