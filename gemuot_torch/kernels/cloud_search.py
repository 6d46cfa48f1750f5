"""Numba kernels that find, for each query point, the partners whose surplus S = u + v − C is over a bar.

The c-transform, the nearest pairs, the sweep and the pairs above are all this one search. It keeps either a query's
best few partners, and raises its bar as it goes, or all of them.
"""

from typing import Any, NamedTuple

from numba.cpython.unsafe.numbers import trailing_zeros
from numpy import ndarray as Array

from gemuot_torch.kernels.cloud_costs import TILE, tile_costs, tile_rows
from gemuot_torch.kernels.cloud_tree import ceilings
from gemuot_torch.kernels.jit import kernel, subroutine
from gemuot_torch.kernels.lanes import exceeding, lane, least, load, store, width_of

# This many queries share each pass over the panels, so that a panel is read from memory once for all of them.
GROUP = 64


class Scene(NamedTuple):
    x: Array  # (queries, d)
    u: Array  # (queries,), finite
    panels: Array  # (panels, d, lanes): the partners
    v: Array  # (panels · lanes,), −inf at removed points and padding
    metric: int


class Findings(NamedTuple):
    """Query i owns the slots from `starts[i]` to `starts[i + 1]`."""

    only_best: bool
    bars: Array  # (queries,)
    starts: Array  # (queries + 1,)
    partners: Array  # (slots,)
    surpluses: Array  # If `only_best`, (slots,), falling within a query. Else their sums, (queries,).
    counts: Array  # (queries,): how many passed the bar, with a slot or without


@subroutine()
def _keep(found: Findings, i: int, surplus: Any, first_partner: int) -> None:
    """Record the lanes of `surplus` that are over the query's bar."""
    first, stop, bits = found.starts[i], found.starts[i + 1], exceeding(surplus, found.bars[i])
    while bits:
        position = trailing_zeros(bits)
        bits &= bits - 1
        value, slot = lane(surplus, position), first + found.counts[i]
        if found.only_best:
            slot = least(slot, stop - 1)
            while slot > first and found.surpluses[slot - 1] < value:
                found.surpluses[slot] = found.surpluses[slot - 1]
                found.partners[slot] = found.partners[slot - 1]
                slot -= 1
            found.surpluses[slot] = value
            found.bars[i] = found.surpluses[stop - 1]
            bits &= exceeding(surplus, found.bars[i])
        else:
            found.surpluses[i] += value
        if slot < stop:
            found.partners[slot] = first_partner + position
        found.counts[i] += 1


@subroutine(forceinline=True)
def _offer(scene: Scene, found: Findings, i: int, panel: int, costs: Any) -> None:
    first = panel * width_of(scene.x)
    surplus = (load(scene.v, first) + scene.u[i]) - costs
    if exceeding(surplus, found.bars[i]):
        _keep(found, i, surplus, first)


@kernel(_nrt=False)
def scan(scene: Scene, found: Findings, start: int, stop: int) -> None:
    """Try every pair."""
    for first in range(start, stop, GROUP):
        last = least(first + GROUP, stop)
        for panel in range(len(scene.panels)):
            for i in range(first, last, TILE):
                c0, c1, c2, c3 = tile_costs(scene.x, tile_rows(i, last), scene.panels, panel, scene.metric)
                _offer(scene, found, i, panel, c0)
                if i + 1 < last:
                    _offer(scene, found, i + 1, panel, c1)
                if i + 2 < last:
                    _offer(scene, found, i + 2, panel, c2)
                if i + 3 < last:
                    _offer(scene, found, i + 3, panel, c3)


@subroutine(forceinline=True)
def _highest(values: Array, bits: int) -> int:
    best = trailing_zeros(bits)
    while bits:
        position = trailing_zeros(bits)
        best = position if values[position] > values[best] else best
        bits &= bits - 1
    return best


@kernel(_nrt=False)
def descend(
    scene: Scene, found: Findings, tree: tuple[Array, ...], path: tuple[Array, ...], start: int, stop: int
) -> None:
    """Walk the tree depth first, most promising box first, and skip the boxes that cannot pass the bar.

    `tree` holds the panels of boxes, the first panel of each level from the root down, and the margins for rounding.
    `path` is room for each level's ceilings and the bits of its boxes that wait for a visit.
    """
    (boxes, levels, margins), (tops, waiting), width = tree, path, width_of(scene.x)
    for i in range(start, stop):
        level, panel, entering = 0, 0, True
        while level >= 0:
            if entering:
                top, waiting[level] = ceilings(
                    scene.x, i, scene.u[i], boxes, levels[level] + panel, scene.metric, margins
                )
                store(tops, level * width, top)
            bits = waiting[level] & exceeding(load(tops, level * width), found.bars[i])
            if bits == 0:
                level, panel, entering = level - 1, panel // width, False
                continue
            position = _highest(tops[level], bits) if found.only_best else trailing_zeros(bits)
            waiting[level] = bits ^ (1 << position)
            child, entering = panel * width + position, level + 1 < len(levels)
            if entering:
                level, panel = level + 1, child
            else:
                costs = tile_costs(scene.x, (i, i, i, i), scene.panels, child, scene.metric)[0]
                _offer(scene, found, i, child, costs)
