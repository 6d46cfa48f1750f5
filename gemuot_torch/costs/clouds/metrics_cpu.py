"""The Numba twin of `metrics`: the cost between points, from direct differences.

A panel is one vector's worth of points, stored by coordinate: (d, lanes). Every kernel adds up a pair's terms
in the order of the coordinates, so all of them give the same bits for it.
"""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import flat, host
from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import LANE_BYTES, lesser, magnitude, plus_product, root
from gemuot_torch.core.compiled.memory import aligned_zeros, load, store_first, width_of, zeros
from gemuot_torch.core.compiled.scalars import take_ticket
from gemuot_torch.core.compiled.threads import each_thread, parallel, thread_count
from gemuot_torch.costs.clouds.metrics import CODES, EUCLIDEAN, L1

# The rows of a tile.
TILE = 4
# The panels in use at once should stay in the first-level cache. Where even one does not, more of them save
# passes over the rows, and should stay in the second-level cache.
PANEL_BYTES, WIDE_PANEL_BYTES = 1 << 14, 1 << 18
# This many coordinates add about as much time to a pair as storing its cost does.
COORDINATES_PER_ENTRY = 16
# Threads end together if each has about this many tasks. A band of fewer rows would not repay its panels.
TASKS, LEAST_BAND = 16, 64


@subroutine(forceinline=True)
def tile_rows(first: int, stop: int) -> tuple[int, ...]:
    """A tile's rows. The last one repeats where they run out."""
    return first, lesser(first + 1, stop - 1), lesser(first + 2, stop - 1), lesser(first + 3, stop - 1)


@subroutine(forceinline=True)
def _plus_square(total: Any, step: Any) -> Any:
    return plus_product(total, step, step)


@subroutine(forceinline=True)
def _two_rows(x: Array, first: int, second: int, panels: Array, panel: int, metric: int) -> tuple[Any, Any]:
    """Two rows keep the arithmetic units busy. The sums of four would not fit AVX2's registers."""
    _, d, width = panels.shape
    i0, i1, k = np.uintp(first), np.uintp(second), np.uintp(0)
    c0 = c1 = zeros(x)
    place, stop = panel * d * width, (panel + 1) * d * width
    if metric == L1:
        for j in range(d):
            y = load(panels, place + j * width_of(x))
            c0, c1 = c0 + magnitude(y - x[i0, j]), c1 + magnitude(y - x[i1, j])
        return c0, c1
    # A step that the compiler does not know keeps it from unrolling this loop, which would spill the sums.
    while place < stop:
        y = load(panels, place)
        c0, c1 = _plus_square(c0, y - x[i0, k]), _plus_square(c1, y - x[i1, k])
        place, k = place + width, k + np.uintp(1)
    if metric == EUCLIDEAN:
        return root(c0), root(c1)
    return c0, c1


@subroutine(forceinline=True)
def tile_costs(x: Array, rows: tuple[int, ...], panels: Array, panel: int, metric: int) -> tuple[Any, ...]:
    """The costs of four rows of x against one of the panels, as four vectors."""
    c0, c1 = _two_rows(x, rows[0], rows[1], panels, panel, metric)
    c2, c3 = _two_rows(x, rows[2], rows[3], panels, panel, metric)
    return c0, c1, c2, c3


@kernel(_nrt=False)
def _fill(
    x: Array, y: Array, sets: Array, metric: int, out: Array, rooms: Array, parts: int, tickets: Array,
    thread: int,
) -> None:  # fmt: skip
    """`out[b]` gets the costs between `x[sets[0, b]]` and `y[sets[1, b]]`.

    A task is one of `parts` bands of an item's rows, against as many columns as a thread's room holds panels
    of. Threads take tasks as they go, since a thread may start a good share of the whole time late.
    """
    (items, n, m), room, width = out.shape, rooms[thread], width_of(x)
    span = len(room) * width
    strips = (m + span - 1) // span
    while True:
        task = take_ticket(tickets)
        if task >= items * strips * parts:
            return
        item, left, part = task // (strips * parts), task // parts % strips * span, task % parts
        first, last, columns = n * part // parts, n * (part + 1) // parts, lesser(span, m - left)
        source, target = x[sets[0, item]], y[sets[1, item]]
        for j in range(columns):
            column, panel, lane = np.uintp(left + j), np.uintp(j // width), np.uintp(j % width)
            for k in range(room.shape[1]):
                room[panel, k, lane] = target[column, k]
        for i in range(first, last, 2):
            below = lesser(i + 1, last - 1)
            for j in range(0, columns, width):
                c0, c1 = _two_rows(source, i, below, room, j // width, metric)
                corner = item * n * m + left + j
                store_first(out, corner + i * m, c0, columns - j)
                store_first(out, corner + below * m, c1, columns - j)


@kernel(_nrt=False)
def _at(x: Array, y: Array, rows: Array, cols: Array, metric: int, out: Array, start: int, stop: int) -> None:
    """The costs of listed pairs of one item."""
    for slot in range(start, stop):
        i, j = rows[slot], cols[slot]
        if not (0 <= i < len(x) and 0 <= j < len(y)):
            raise IndexError("a pair lies outside the cost")
        total = x.dtype.type(0)
        for k in range(x.shape[1]):
            step = y[j, k] - x[i, k]
            total = total + magnitude(step) if metric == L1 else plus_product(total, step, step)
        out[slot] = root(total) if metric == EUCLIDEAN else total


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


def pairwise(x: Tensor, y: Tensor, metric: str) -> Tensor:
    source, target = host(x), host(y)
    (n, d), m = source.shape[-2:], target.shape[-2]
    batch, sets = _broadcast(source.shape[:-2], target.shape[:-2])
    items = sets.shape[1]
    out = np.empty((items, n, m), source.dtype)
    work = out.size * (COORDINATES_PER_ENTRY + d) // COORDINATES_PER_ENTRY
    threads, width = thread_count(work), LANE_BYTES // out.itemsize
    size = LANE_BYTES * max(d, 1)
    panels = max(1, min(PANEL_BYTES // size or WIDE_PANEL_BYTES // size, -(-m // width)))
    strips = max(1, items * -(-m // (panels * width)))
    parts = max(1, min(TASKS * (threads - 1) // strips, n // LEAST_BAND))
    rooms, tickets = aligned_zeros((threads, panels, d, width), out.dtype), np.zeros(1, np.int64)
    points = flat(source, 2), flat(target, 2)
    each_thread(partial(_fill, *points, sets, CODES[metric], out, rooms, parts, tickets), threads)
    return from_numpy(out.reshape(*batch, n, m))


def at(x: Array, y: Array, rows: Array, cols: Array, metric: int, out: Array) -> None:
    """The costs of listed pairs of one item."""
    work = len(rows) * (COORDINATES_PER_ENTRY + x.shape[1])
    parallel(_at, len(rows), work, x, y, rows, cols, metric, out)
