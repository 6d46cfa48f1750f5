"""The kernels of `listed`: Sinkhorn's iteration on candidate pairs, grouped by the node at one end.

Nodes are numbered as in `workspace`, but uv holds u and v as they are. Powers and logs are to base 2.
"""

from typing import NamedTuple

import numpy as np

from gemuot_torch.core.compiled.jit import REORDER, kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import F, exp2
from gemuot_torch.solvers.simplex.warmup.stored import correction
from gemuot_torch.solvers.simplex.workspace import ARC, NEAR, Array

# Between two weighings a potential moves by at most this many blurs, or other pairs would begin to matter.
REACH = F(12)
# The rows of `duals`: how far each potential has moved, in blurs; 2 to that power; and its last correction.
STEP, SCALING, MISS = range(3)
# Kernels run on ranges of tasks, each of this many nodes: few enough to stay in the first-level cache.
TASK = 512

Span = tuple[int, int]  # of nodes: the first, and the one after the last


class Fans(NamedTuple):
    """Node i has the arcs from `starts[i]` to `starts[i + 1]`. Their `row` is i, even if i is a column."""

    arcs: Array
    starts: Array


class Links(NamedTuple):
    """The arcs of one side's fans that carry mass. Task t has those from `spans[t, 0]` to `spans[t, 1]`."""

    spans: Array
    owners: Array
    partners: Array
    shares: Array  # of the owner's target, before scaling
    arcs: Array  # their places in the fans

    @staticmethod
    def room(fans: Fans, span: Span) -> "Links":
        owners, partners, arcs = np.empty((3, len(fans.arcs)), np.uint32)
        return Links(np.empty((tasks(span), 2), np.int64), owners, partners, np.empty(len(arcs), F), arcs)


def tasks(span: Span) -> int:
    return -((span[0] - span[1]) // TASK)


@subroutine(forceinline=True)
def _nodes(span: Span, task: int) -> Span:
    return span[0] + task * TASK, lesser(span[0] + (task + 1) * TASK, span[1])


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
def tighten(fans: Fans, uv: Array, above: float, below: float, span: Span, start: int, stop: int) -> None:
    """Move one side's potentials to within these distances of their c-transforms."""
    for i in range(_nodes(span, start)[0], _nodes(span, stop - 1)[1]):
        best = np.inf
        for arc in fans.arcs[fans.starts[i] : fans.starts[i + 1]]:
            best = lesser(best, arc.cost - uv[arc.column])
        uv[i] = lesser(greater(uv[i], best - below), best + above)


@kernel(_nrt=False, fastmath=REORDER)
def weigh(
    fans: Fans, uv: Array, logs: Array, blur: float, links: Links, span: Span, start: int, stop: int
) -> None:
    """List the links. A tight pair has the whole target of its lighter end; `logs` are the targets'."""
    sharpness = 1 / blur
    for task in range(start, stop):
        low, high = _nodes(span, task)
        count = first = fans.starts[low]
        for k in range(first, fans.starts[high]):
            arc, slot = fans.arcs[np.uintp(k)], np.uintp(count)
            exponent = (uv[arc.row] + uv[arc.column] - arc.cost) * sharpness
            links.owners[slot], links.partners[slot], links.arcs[slot] = arc.row, arc.column, k
            links.shares[slot] = exponent + lesser(logs[arc.column] - logs[arc.row], F(0))
            count += exponent > -NEAR
        links.spans[task, 0], links.spans[task, 1] = first, count
        shares = links.shares[first:count]
        for k in range(len(shares)):
            shares[k] = exp2(shares[k])


@subroutine(forceinline=True)
def add_up(owners: Array, partners: Array, shares: Array, scaling: Array, sums: Array) -> None:
    """One loop over all the links, since a processor cannot predict where a node's few end."""
    # From four places in turn, so that an addition seldom waits for the one before it.
    quarter = len(owners) // 4
    for step in range(quarter):
        for part in range(4):
            k = np.uintp(part * quarter + step)
            sums[owners[k]] += shares[k] * scaling[partners[k]]
    for rest in range(4 * quarter, len(owners)):
        sums[owners[rest]] += shares[rest] * scaling[partners[rest]]


@subroutine(forceinline=True, fastmath=REORDER)
def relax(duals: Array, low: int, high: int, damping: F, overshoot: F) -> None:
    """Sinkhorn's update from the sums in MISS. It overshoots, by less than would lower the dual value."""
    steps, own, misses = duals[STEP, low:high], duals[SCALING, low:high], duals[MISS, low:high]
    for i in range(len(steps)):
        misses[i] = miss = correction(misses[i], damping, steps[i])
        step = steps[i] + miss + overshoot * miss / (F(1) + abs(miss) / F(2))
        steps[i] = lesser(greater(step, -REACH), REACH)
        own[i] = exp2(steps[i])


@kernel(_nrt=False, fastmath=REORDER)
def fit_side(links: Links, duals: Array, damping: F, overshoot: F, span: Span, start: int, stop: int) -> None:
    for task in range(start, stop):
        low, high = _nodes(span, task)
        misses, own = duals[MISS, low:high], slice(links.spans[task, 0], links.spans[task, 1])
        for i in range(len(misses)):
            misses[i] = 0
        add_up(links.owners[own], links.partners[own], links.shares[own], duals[SCALING], duals[MISS])
        relax(duals, low, high, damping, overshoot)


@kernel(_nrt=False)
def _carry(fans: Fans, links: Links, targets: Array, scaling: Array, arcs: Array, flows: Array) -> None:
    count = 0
    for task in range(len(links.spans)):
        for k in range(links.spans[task, 0], links.spans[task, 1]):
            arcs[count] = arc = fans.arcs[links.arcs[k]]
            flows[count] = targets[arc.row] * scaling[arc.row] * links.shares[k] * scaling[arc.column]
            count += 1


def carried(fans: Fans, links: Links, targets: Array, scaling: Array) -> tuple[Array, Array]:
    """The smoothed plan's arcs and flows, from the rows' links and targets."""
    count = int(np.diff(links.spans).sum())
    arcs, flows = np.empty(count, ARC), np.empty(count)
    _carry(fans, links, targets, scaling, arcs, flows)
    return arcs, flows
