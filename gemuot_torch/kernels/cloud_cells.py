"""The order of a k-d tree."""

import numpy as np
from numpy import ndarray as Array


def _halved(coordinates: Array, cells: Array, half: int) -> Array:
    """Rearrange each row of point numbers so that its first `half` lie below the rest along its widest axis."""
    with np.errstate(over="ignore", invalid="ignore"):
        extents = np.stack([np.ptp(axis[cells], axis=1) for axis in coordinates])
    keys = coordinates[extents.argmax(0)[:, None], cells]
    return np.take_along_axis(cells, keys.argpartition(half, axis=1), axis=1)


def cell_order(points: Array, smallest: int = 1) -> Array:
    """A permutation of points (count, d) in which each aligned run of 2^j ≥ `smallest` is a compact cell."""
    count, order = len(points), np.arange(len(points))
    coordinates = np.ascontiguousarray(points.T)
    half = 1 << (count - 1).bit_length() >> 1
    while half >= smallest and len(coordinates):
        whole = count - count % (2 * half)
        for run, size in ((order[:whole], 2 * half), (order[whole:], count - whole)):
            if len(run) > half:
                run[:] = _halved(coordinates, run.reshape(-1, size), half).ravel()
        half //= 2
    return order
