"""The balanced plan on a line: the mass of both sides is matched in order, by the north-west-corner rule."""

import numpy as np

from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.costs.base import SortedLine
from gemuot_torch.solvers.line.job import EPS, SKIPPED, Array, Job, Record, load, write_plan
from gemuot_torch.solvers.line.potentials import centre, tighten, write

# Two nodes run out together if what is left of them differs by under this share of the lighter one.
TIE = 8 * EPS
# Where no |u|/τ is larger, τ changes a mass by no more than rounding, and the balanced plan is the answer.
STIFF = 8 * EPS


@subroutine(forceinline=True)
def _put(nodes: Array, n: int, p: int, q: int, flow: float) -> None:
    slot = nodes[p + q - n]
    slot.row, slot.flow = lesser(p, q), flow


@subroutine()
def _match(nodes: Array, n: int, p: int, q: int, step: int, heaviest: int, last: int) -> tuple[int, float]:
    """Walk from the cell of p and q until p is the heaviest node. Returns q, and what is left of it.

    q does not pass `last`, whatever the weights are.
    """
    own, other = nodes[p].weight, nodes[q].weight
    while p != heaviest:
        _put(nodes, n, p, q, lesser(own, other))
        spare, tie = own - other, TIE * lesser(nodes[p].weight, nodes[q].weight)
        own, other = spare, -spare
        if spare >= -tie and q != last:
            q += step
            other = nodes[q].weight
            if spare > tie:
                continue
        p += step
        own = nodes[p].weight
    return q, other


@subroutine()
def _staircase(item: Record, nodes: Array) -> None:
    """Walk in from both ends, so that the heaviest node takes the rounding errors."""
    n, heaviest = item.n, 0
    for k in range(item.nodes):
        nodes[k].row = SKIPPED
        heaviest = k if nodes[k].weight > nodes[heaviest].weight else heaviest
    rows, columns = (np.int64(0), n - 1), (n, item.nodes - 1)
    own, others = (rows, columns) if heaviest < n else (columns, rows)
    first, head = _match(nodes, n, own[0], others[0], np.int64(1), heaviest, others[1])
    last, tail = _match(nodes, n, own[1], others[1], np.int64(-1), heaviest, first)
    for q in range(first, last + 1):
        _put(nodes, n, heaviest, q, head if q == first else tail if q == last else nodes[q].weight)
    if first == last:
        _put(nodes, n, heaviest, first, greater(head - (nodes[first].weight - tail), 0.0))


@subroutine()
def _want_halves(item: Record, nodes: Array, squared: bool) -> None:
    """A tree's first cell shares its cost evenly. A leaf takes all of it, since it may lie far out."""
    previous = SKIPPED
    for slot in range(item.nodes - 1):
        i = nodes[slot].row
        if i != SKIPPED and previous == SKIPPED:
            j, following = item.n + slot - i, nodes[slot + 1].row
            distance = abs(nodes[i].place - nodes[j].place)
            cost = distance * distance if squared else distance
            nodes[i].high = cost / 2 if following == SKIPPED else cost if following > i else 0.0
            nodes[j].high = cost - nodes[i].high
        previous = i


@kernel(_nrt=False)
def begin(job: Job, line: SortedLine, weights: Array, penalties: Array, start: int, stop: int) -> None:
    """Read the items, and answer each with its balanced plan. That stands if the search is cut short."""
    for number in range(start, stop):
        item, nodes = job.items[number], job.nodes[number]
        load(item, nodes, line, number, weights[number], penalties[number])
        _staircase(item, nodes)
        _want_halves(item, nodes, job.squared)
        tighten(item, nodes, job.squared)
        pull = centre(item, nodes)
        item.open, item.shots = pull > STIFF, 0
        write(job, number, lesser(1 / pull, 1.0))
        write_plan(job, number)
