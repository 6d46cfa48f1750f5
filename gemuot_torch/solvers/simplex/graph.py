"""Numba kernels on a list of candidate pairs, grouped by the node at one end.

Nodes are numbered as in `layout`, but x holds u and v as they are. Exponents and logarithms are to base 2.
"""

from typing import NamedTuple

import numpy as np

from gemuot_torch.kernels.jit import REORDER, kernel
from gemuot_torch.kernels.scalars import greater, lesser
from gemuot_torch.solvers.simplex.layout import ARC, NEAR, Array
from gemuot_torch.solvers.simplex.smooth import F, exp2, log2

# Between two weighings a potential moves by at most this many blurs, since the links are right only nearby.
REACH = F(12)
# The rows of `duals`: how far each potential has moved, in blurs; 2 to that power; and its last correction.
STEP, SCALING, MISS = range(3)


class Fans(NamedTuple):
    """Node i has the arcs from `starts[i]` to `starts[i + 1]`. Their `row` is i, even if i is a column."""

    arcs: Array
    starts: Array


class Links(NamedTuple):
    """The arcs of one side's fans that carry mass. Node i has those from `spans[i, 0]` to `spans[i, 1]`."""

    spans: Array
    partners: Array
    shares: Array  # of the node's target, before scaling
    arcs: Array  # their places in the fans

    @staticmethod
    def for_fans(fans: Fans) -> "Links":
        room, spans = len(fans.arcs), np.empty((len(fans.starts), 2), np.uint32)
        return Links(spans, np.empty(room, np.uint32), np.empty(room, F), np.empty(room, np.uint32))


@kernel(_nrt=False)
def _group(arcs: Array, flip: bool, fans: Fans, seen: Array) -> None:
    """A counting sort that drops repeats. `fans.starts` has a spare entry; it and `seen` start at zero."""
    out, starts = fans
    for arc in arcs:
        starts[(arc.column if flip else arc.row) + 2] += 1
    for i in range(2, len(starts)):
        starts[i] += starts[i - 1]
    for arc in arcs:
        i, j = (arc.column, arc.row) if flip else (arc.row, arc.column)
        slot = out[starts[i + 1]]
        slot.row, slot.column, slot.cost = i, j, arc.cost
        starts[i + 1] += 1
    count = first = 0
    for i in range(len(seen)):
        for arc in out[first : starts[i + 1]]:
            slot = out[count]
            slot.row, slot.column, slot.cost = i, arc.column, arc.cost
            count += seen[arc.column] != i + 1
            seen[arc.column] = i + 1
        first, starts[i + 1] = starts[i + 1], count


def fan_out(arcs: Array, nodes: int, flip: bool = False) -> Fans:
    """Each distinct arc once, grouped by row, or with `flip` by column."""
    out, starts = fans = Fans(np.empty(len(arcs), ARC), np.zeros(nodes + 2, np.int64))
    _group(arcs, flip, fans, np.zeros(nodes, np.uint32))
    return Fans(out[: starts[nodes]], starts[:-1])


@kernel(_nrt=False)
def tighten(fans: Fans, x: Array, above: float, below: float, first: int, start: int, stop: int) -> None:
    """Move the potentials of the nodes from `first` on to within these distances of their c-transforms."""
    for i in range(first + start, first + stop):
        best = np.inf
        for arc in fans.arcs[fans.starts[i] : fans.starts[i + 1]]:
            best = lesser(best, arc.cost - x[arc.column])
        x[i] = lesser(greater(x[i], best - below), best + above)


@kernel(_nrt=False, fastmath=REORDER)
def weigh(
    fans: Fans, x: Array, logs: Array, blur: float, links: Links, first: int, start: int, stop: int
) -> None:
    """List the links. A tight pair has the whole target of its lighter end; `logs` are the targets'."""
    count = low = fans.starts[first + start]
    sharpness = 1 / blur
    for i in range(first + start, first + stop):
        links.spans[i, 0] = count
        for k in range(fans.starts[i], fans.starts[i + 1]):
            arc = fans.arcs[k]
            exponent = (x[i] + x[arc.column] - arc.cost) * sharpness
            links.partners[count], links.arcs[count] = arc.column, k
            links.shares[count] = exponent + lesser(logs[arc.column] - logs[i], F(0))
            count += exponent > -NEAR
        links.spans[i, 1] = count
    shares = links.shares[low:count]
    for k in range(len(shares)):
        shares[k] = exp2(shares[k])


@kernel(_nrt=False, fastmath=REORDER)
def sweep(links: Links, duals: Array, damping: F, overshoot: F, first: int, start: int, stop: int) -> None:
    """Sinkhorn's update of the nodes from `first` on.

    A small update is over-relaxed, by less than would lower the dual value.
    """
    low, high = first + start, first + stop
    steps, own, misses = duals[STEP, low:high], duals[SCALING, low:high], duals[MISS, low:high]
    scaling, spans = duals[SCALING], links.spans[low:high]
    for i in range(len(steps)):
        total = F(1e-9)
        k, end = np.uintp(spans[i, 0]), np.uintp(spans[i, 1])
        while k < end:
            total += links.shares[k] * scaling[links.partners[k]]
            k += np.uintp(1)
        misses[i] = total
    for i in range(len(steps)):
        misses[i] = miss = -log2(misses[i]) * damping - steps[i]
        step = steps[i] + miss + overshoot * miss / (F(1) + abs(miss) / F(2))
        steps[i] = lesser(greater(step, -REACH), REACH)
        own[i] = exp2(steps[i])


@kernel(_nrt=False)
def _carry(fans: Fans, links: Links, targets: Array, scaling: Array, arcs: Array, flows: Array) -> None:
    count = 0
    for i in range(len(targets)):
        for k in range(links.spans[i, 0], links.spans[i, 1]):
            arcs[count] = fans.arcs[links.arcs[k]]
            flows[count] = targets[i] * scaling[i] * links.shares[k] * scaling[links.partners[k]]
            count += 1


def carried(fans: Fans, links: Links, targets: Array, scaling: Array) -> tuple[Array, Array]:
    """The smoothed plan's arcs and flows, from the rows' links and targets."""
    count = int(np.diff(links.spans[: len(targets)]).sum())
    arcs, flows = np.empty(count, ARC), np.empty(count)
    _carry(fans, links, targets, scaling, arcs, flows)
    return arcs, flows
