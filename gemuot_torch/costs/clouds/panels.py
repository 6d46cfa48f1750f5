"""Numba kernels for the cost between points, from direct differences.

A panel is one vector's worth of points, stored by coordinate: (d, lanes). Every kernel adds up a pair's terms
in the order of the coordinates, so all of them give the same bits for it.
"""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import (
    LANE_BYTES,
    least,
    load,
    magnitude,
    plus_square,
    root,
    store_first,
    width_of,
    zeros,
)

SQUARED, EUCLIDEAN, L1 = 0, 1, 2
# The rows of a tile.
TILE = 4


@subroutine(forceinline=True)
def tile_rows(first: int, stop: int) -> tuple[int, ...]:
    """A tile's rows. The last one repeats where they run out."""
    return first, least(first + 1, stop - 1), least(first + 2, stop - 1), least(first + 3, stop - 1)


@subroutine(forceinline=True)
def tile_costs(x: Array, rows: tuple[int, ...], panels: Array, panel: int, metric: int) -> tuple[Any, ...]:
    """The costs of four rows of x against one of the panels, as four vectors."""
    d, width = panels.shape[1], width_of(x)
    i0, i1, i2, i3 = np.uintp(rows[0]), np.uintp(rows[1]), np.uintp(rows[2]), np.uintp(rows[3])
    c0 = c1 = c2 = c3 = zeros(x)
    if metric == L1:
        for k in range(d):
            y = load(panels, (panel * d + k) * width)
            c0, c1 = c0 + magnitude(y - x[i0, k]), c1 + magnitude(y - x[i1, k])
            c2, c3 = c2 + magnitude(y - x[i2, k]), c3 + magnitude(y - x[i3, k])
        return c0, c1, c2, c3
    for k in range(d):
        y = load(panels, (panel * d + k) * width)
        c0, c1 = plus_square(c0, y - x[i0, k]), plus_square(c1, y - x[i1, k])
        c2, c3 = plus_square(c2, y - x[i2, k]), plus_square(c3, y - x[i3, k])
    if metric == EUCLIDEAN:
        return root(c0), root(c1), root(c2), root(c3)
    return c0, c1, c2, c3


@kernel(_nrt=False)
def fill(
    x: Array, y: Array, sets: Array, metric: int, out: Array, room: Array, parts: int, start: int, stop: int
) -> None:
    """`out[b]` gets the costs between `x[sets[0, b]]` and `y[sets[1, b]]`.

    A task is one of `parts` bands of an item's rows. `room` holds the panels of the columns in use.
    """
    n, m, d, width = out.shape[1], out.shape[2], room.shape[1], width_of(x)
    for task in range(start, stop):
        item, part = task // parts, task % parts
        first, last = n * part // parts, n * (part + 1) // parts
        source, target = x[sets[0, item]], y[sets[1, item]]
        left = 0
        while left < m:
            columns = least(len(room) * width, m - left)
            for j in range(columns):
                for k in range(d):
                    room[j // width, k, j % width] = target[np.uintp(left + j), k]
            for i in range(first, last, TILE):
                rows = tile_rows(i, last)
                for j in range(0, columns, width):
                    c0, c1, c2, c3 = tile_costs(source, rows, room, j // width, metric)
                    corner = item * n * m + left + j
                    store_first(out, corner + rows[0] * m, c0, columns - j)
                    store_first(out, corner + rows[1] * m, c1, columns - j)
                    store_first(out, corner + rows[2] * m, c2, columns - j)
                    store_first(out, corner + rows[3] * m, c3, columns - j)
            left += columns


@kernel(_nrt=False)
def at(x: Array, y: Array, rows: Array, cols: Array, metric: int, out: Array, start: int, stop: int) -> None:
    """The costs of listed pairs of one item."""
    for slot in range(start, stop):
        i, j = rows[slot], cols[slot]
        if not (0 <= i < len(x) and 0 <= j < len(y)):
            raise IndexError("a pair lies outside the cost")
        total = x.dtype.type(0)
        for k in range(x.shape[1]):
            difference = y[j, k] - x[i, k]
            total = total + magnitude(difference) if metric == L1 else plus_square(total, difference)
        out[slot] = root(total) if metric == EUCLIDEAN else total


@kernel(_nrt=False)
def misalignment(memory: Array) -> np.intp:
    """The bytes to skip to reach a vector boundary. NumPy takes microseconds to tell an address."""
    return -np.intp(memory.ctypes.data) % LANE_BYTES
