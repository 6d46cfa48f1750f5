"""The order of a k-d tree, and its cells."""

import numpy as np
from numpy import ndarray as Array

# A tree is too shallow to split more axes than this.
MOST_AXES = 8


def _main_axes(points: Array) -> Array:
    """The coordinates that spread most, as (axes, count)."""
    if points.shape[1] > MOST_AXES and len(points):
        with np.errstate(over="ignore", invalid="ignore"):
            points = points[:, points.var(0).argsort(kind="stable")[-MOST_AXES:]]
    return np.ascontiguousarray(points.T)


def _halved(coordinates: Array, cells: Array, half: int) -> Array:
    """Order each row of point numbers so that its first `half` lie below the rest on its widest axis."""
    with np.errstate(over="ignore", invalid="ignore"):
        extents = np.stack([np.ptp(axis[cells], axis=1) for axis in coordinates])
    keys = coordinates[extents.argmax(0)[:, None], cells]
    return np.take_along_axis(cells, keys.argpartition(half, axis=1), axis=1)


def cell_order(points: Array, smallest: int = 1) -> Array:
    """A permutation of points (count, d) in which each aligned run of 2^j ≥ `smallest` is a compact cell."""
    count, order = len(points), np.arange(len(points))
    coordinates = _main_axes(points)
    half = 1 << (count - 1).bit_length() >> 1
    while half >= smallest and len(coordinates):
        whole = count - count % (2 * half)
        for run, size in ((order[:whole], 2 * half), (order[whole:], count - whole)):
            if len(run) > half:
                run[:] = _halved(coordinates, run.reshape(-1, size), half).ravel()
        half //= 2
    return order


def _cell_starts(coordinates: Array, cells: int) -> Array:
    """Split the tree's widest box until there are this many."""
    # Each position but the first is the middle of one box.
    sizes, low, high, half = np.full(coordinates.shape[1], np.inf), coordinates, coordinates, 1
    while half < len(sizes):
        pairs = np.arange(0, low.shape[1], 2)
        low, high = np.minimum.reduceat(low, pairs, 1), np.maximum.reduceat(high, pairs, 1)
        middles = sizes[half :: 2 * half]
        middles[:] = np.square(high - low).sum(0)[: len(middles)]
        half *= 2
    return np.sort(np.argsort(-sizes, kind="stable")[:cells])


def cluster(points: Array, weights: Array, cells: int) -> tuple[Array, Array]:
    """Each point's cell, and each cell's point that is nearest to its centre of mass.

    The cells have about one width, not one number of points, so that outliers stay alone.
    """
    order = cell_order(points)
    coordinates, weights = _main_axes(points)[:, order].astype(np.float64), weights[order].astype(np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        starts = _cell_starts(coordinates, cells)
        own = np.arange(len(starts)).repeat(np.diff(starts, append=len(order)))
        centres = np.add.reduceat(coordinates * weights, starts, 1) / np.add.reduceat(weights, starts)
        distances = np.square(coordinates - centres[:, own]).sum(0)
    labels = np.empty_like(own)
    labels[order] = own
    return labels, order[np.lexsort((distances, own))[starts]]
