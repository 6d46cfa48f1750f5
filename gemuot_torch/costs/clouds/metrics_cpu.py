"""Prepares the arrays of the Numba kernels for point sets."""

import math
from functools import lru_cache

import numpy as np
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.compiled.lanes import LANE_BYTES
from gemuot_torch.core.compiled.threads import parallel, thread_count
from gemuot_torch.costs.clouds import panels as cloud_costs

CODES = {"sqeuclidean": cloud_costs.SQUARED, "euclidean": cloud_costs.EUCLIDEAN, "l1": cloud_costs.L1}
# The panels in use at once should stay in the first-level cache.
PANEL_BYTES = 1 << 14
# This many coordinates add about as much time to a pair as storing its cost does.
COORDINATES_PER_ENTRY = 16


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """An array whose vectors do not straddle cache lines."""
    memory = np.zeros(math.prod(shape) * dtype.itemsize + LANE_BYTES, np.uint8)
    return np.ndarray(shape, dtype, memory, cloud_costs.misalignment(memory))


def as_panels(rows: Array, padding: float = 0.0) -> Array:
    """(count, d) as (⌈count/lanes⌉, d, lanes)."""
    width = LANE_BYTES // rows.itemsize
    whole, rest = divmod(len(rows), width)
    panels = aligned_zeros((whole + bool(rest), rows.shape[1], width), rows.dtype)
    panels[:whole] = rows[: whole * width].reshape(whole, width, rows.shape[1]).swapaxes(1, 2)
    panels[whole:, :, :rest], panels[whole:, :, rest:] = rows[whole * width :].T, padding
    return panels


@lru_cache(maxsize=64)
def _broadcast(left: tuple[int, ...], right: tuple[int, ...]) -> tuple[tuple[int, ...], Array]:
    """The common batch shape, and each item's set on either side, (2, B)."""
    sets = np.broadcast_arrays(*(np.arange(math.prod(shape)).reshape(shape) for shape in (left, right)))
    return sets[0].shape, np.stack(sets).reshape(2, sets[0].size).copy()


def _flat(points: Array) -> Array:
    return np.ascontiguousarray(points).reshape(math.prod(points.shape[:-2]), *points.shape[-2:])


def _fill(
    x: Array, y: Array, sets: Array, metric: int, out: Array, parts: int, start: int, stop: int
) -> None:
    _, m, d = y.shape
    width = LANE_BYTES // y.itemsize
    panels = max(1, min(PANEL_BYTES // (LANE_BYTES * max(d, 1)), -(-m // width)))
    cloud_costs.fill(x, y, sets, metric, out, aligned_zeros((panels, d, width), y.dtype), parts, start, stop)


def pairwise(x: Tensor, y: Tensor, metric: str) -> Tensor:
    source, target = x.numpy(), y.numpy()
    (n, d), m = source.shape[-2:], target.shape[-2]
    batch, sets = _broadcast(source.shape[:-2], target.shape[:-2])
    items = sets.shape[1]
    out = np.empty((items, n, m), source.dtype)
    work = out.size * (COORDINATES_PER_ENTRY + d) // COORDINATES_PER_ENTRY
    threads = thread_count(work)
    parts = threads // math.gcd(threads, items) if items < 4 * threads else 1
    parallel(_fill, items * parts, work, _flat(source), _flat(target), sets, CODES[metric], out, parts)
    return from_numpy(out.reshape(*batch, n, m))


def at(x: Array, y: Array, rows: Array, cols: Array, metric: int, out: Array) -> None:
    """The costs of listed pairs of one item."""
    work = len(rows) * (COORDINATES_PER_ENTRY + x.shape[1])
    parallel(cloud_costs.at, len(rows), work, x, y, *map(np.ascontiguousarray, (rows, cols)), metric, out)
