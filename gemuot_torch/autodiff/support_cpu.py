"""The compiled passes of `support` over a batch of lists of pairs."""

import numpy as np
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.scalars import scramble
from gemuot_torch.core.compiled.threads import parallel
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.solvers.linear.forest_cpu import connect

# Either pass costs about this many simple operations for each entry.
ENTRY_WORK = 30
# A hash table with at least this many slots for each entry seldom has to look at a second one.
SPARE_SLOTS = 4


@subroutine(forceinline=True)
def _slot(table: Array, rows: Array, cols: Array, row: int, col: int) -> int:
    """The slot that holds this pair's entry, or else the empty one where it belongs."""
    slot = scramble((row << 32) + col) & (len(table) - 1)
    while table[slot] >= 0 and (rows[table[slot]] != row or cols[table[slot]] != col):
        slot = (slot + 1) & (len(table) - 1)
    return slot


@kernel()
def _merge_items(
    rows: Array, cols: Array, mass: Array, own: int, slots: int, widths: Array, start: int, stop: int
) -> None:
    table = np.empty(slots, np.int64)
    for item in range(start, stop):
        row, col, amount, width = rows[item], cols[item], mass[item], own
        for slot in range(slots):
            table[slot] = -1
        for entry in range(own - 1, -1, -1):  # A pair's first entry wins, and not padding that looks like it.
            table[_slot(table, row, col, row[entry], col[entry])] = entry
        for entry in range(own, len(row)):
            moved, amount[entry] = amount[entry], 0.0
            if moved != 0:
                place = table[_slot(table, row, col, row[entry], col[entry])]
                if place < 0:
                    place, row[width], col[width] = width, row[entry], col[entry]
                    width += 1
                amount[place] += moved
        widths[item] = width


def merged(plan: Pairs, own: int) -> Pairs:
    """The plan, which is overwritten, with no pair of its first `own` entries listed again after them."""
    arrays, widths = list(map(host, plan)), np.empty(len(plan.rows), np.int64)
    slots = 1 << (SPARE_SLOTS * own).bit_length()
    parallel(_merge_items, len(widths), ENTRY_WORK * plan.rows.numel(), *arrays, own, slots, widths)
    width = int(widths.max(initial=own))
    return Pairs(*(from_numpy(array)[:, :width].contiguous() for array in arrays))


@kernel(_nrt=False)
def _connect_items(
    rows: Array, cols: Array, n: int, tight: Array, acyclic: Array, part: Array, linked: Array,
    start: int, stop: int,
) -> None:  # fmt: skip
    for item in range(start, stop):
        connect(rows[item], cols[item], n, tight[item], acyclic[item], part[item])
        for point, least in enumerate(part[item]):
            if least != point:
                linked[item, point] = linked[item, least] = True


def connected(plan: Pairs, tight: Tensor, acyclic: Tensor, n: int, m: int) -> list[Tensor]:
    """On the host: what `connect` leaves of `tight`, each point's part, and whether it has company there."""
    kept, shape = host(tight).copy(), (len(tight), n + m)
    part, linked = np.empty(shape, np.int64), np.zeros(shape, np.bool_)
    arguments = host(plan.rows), host(plan.cols), n, kept, host(acyclic).reshape(-1), part, linked
    parallel(_connect_items, len(kept), ENTRY_WORK * kept.size, *arguments)
    return list(map(from_numpy, (kept, part, linked)))
