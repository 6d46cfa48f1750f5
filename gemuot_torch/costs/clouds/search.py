"""Numba kernels that find, for each query point, the partners whose surplus S = u + v − C is over a bar.

The c-transform, the nearest pairs, the sweep and the pairs above are all this one search. It keeps either a
query's best few partners, and raises its bar as it goes, or all of them.
"""

from typing import Any, NamedTuple

from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import exceeding, greater, lane, lane_sum, lesser
from gemuot_torch.core.compiled.memory import load, store, width_of
from gemuot_torch.core.compiled.scalars import count_bits, trailing_zeros
from gemuot_torch.costs.clouds.metrics_cpu import TILE, tile_costs, tile_rows
from gemuot_torch.costs.clouds.tree import ceilings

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
    counts: Array  # (queries,): unless `only_best`, how many passed the bar, with a slot or without


@subroutine(forceinline=True)
def _keep_all(found: Findings, i: int, surplus: Any, bits: int, first_partner: int) -> None:
    slot = found.starts[i] + found.counts[i]
    found.counts[i] += count_bits(bits)
    found.surpluses[i] += lane_sum(greater(surplus, 0))
    while bits and slot < found.starts[i + 1]:
        found.partners[slot] = first_partner + trailing_zeros(bits)
        slot, bits = slot + 1, bits & (bits - 1)


@subroutine(forceinline=True)
def _keep_best(found: Findings, i: int, surplus: Any, bits: int, first_partner: int) -> None:
    first, last = found.starts[i], found.starts[i + 1] - 1
    while bits:
        position, slot = trailing_zeros(bits), last
        value = lane(surplus, position)
        while slot > first and found.surpluses[slot - 1] < value:
            found.surpluses[slot] = found.surpluses[slot - 1]
            found.partners[slot] = found.partners[slot - 1]
            slot -= 1
        found.surpluses[slot], found.partners[slot] = value, first_partner + position
        found.bars[i] = found.surpluses[last]
        bits &= (bits - 1) & exceeding(surplus, found.bars[i])


@subroutine(forceinline=True)
def offer(scene: Scene, found: Findings, i: int, panel: int, costs: Any) -> None:
    """Record those of a panel's points whose surplus with query i is over its bar."""
    first = panel * width_of(scene.x)
    surplus = (load(scene.v, first) + scene.u[i]) - costs
    bits = exceeding(surplus, found.bars[i])
    if bits and found.only_best:
        _keep_best(found, i, surplus, bits, first)
    elif bits:
        _keep_all(found, i, surplus, bits, first)


@subroutine(forceinline=True)
def visit(scene: Scene, found: Findings, i: int, panel: int) -> None:
    offer(scene, found, i, panel, tile_costs(scene.x, (i, i, i, i), scene.panels, panel, scene.metric)[0])


@kernel(_nrt=False)
def scan(scene: Scene, found: Findings, start: int, stop: int) -> None:
    """Try every pair."""
    for first in range(start, stop, GROUP):
        last = lesser(first + GROUP, stop)
        for panel in range(len(scene.panels)):
            for i in range(first, last, TILE):
                costs = tile_costs(scene.x, tile_rows(i, last), scene.panels, panel, scene.metric)
                for row in range(lesser(TILE, last - i)):
                    offer(scene, found, i + row, panel, costs[row])


@subroutine(forceinline=True)
def _highest(values: Array, bits: int) -> int:
    best = trailing_zeros(bits)
    while bits:
        position = trailing_zeros(bits)
        best = position if values[position] > values[best] else best
        bits &= bits - 1
    return best


@kernel(_nrt=False)
def walk_tree(
    scene: Scene, found: Findings, tree: tuple[Array, ...], path: tuple[Array, ...], start: int, stop: int
) -> None:
    """Walk the tree depth first, most promising box first, and skip the boxes that cannot pass the bar.

    `tree` holds the panels of boxes, each level's first panel from the root down, and margins for rounding.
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
                visit(scene, found, i, child)
