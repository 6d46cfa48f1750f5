"""The memory of a batch on a line, and reading one item into it.

An item's nodes are its live sources in order, `0 .. n-1`, then its live targets in order. A cell (i, j) is a
pair of nodes. A staircase of cells passes each diagonal at most once, so a cell has the slot i + j − n.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import add_exactly
from gemuot_torch.costs.base import SortedLine
from gemuot_torch.problem.penalties.kl_cpu import scale, unit_masses

Array = np.ndarray
Record = Any  # one element of a structured array

EPS = float(np.finfo(np.float64).eps)
# Both sides are scaled to a mass just under 2^MASS_EXPONENT, which leaves room below a weight of 1e-300.
MASS_EXPONENT = 900
# No node has less mass than this, so that a staircase is still defined where masses would underflow.
FLOOR = 1e-290
# 1/τ stays under this, so that it is finite.
SOFTEST = 1e300
# The row of a slot that the staircase skips, where one tree ends and the next begins.
SKIPPED = -1

ITEM = np.dtype(
    [
        ("n", "i8"),  # live sources
        ("nodes", "i8"),
        ("soft_a", "f8"),  # 1/τ
        ("soft_b", "f8"),
        ("offset", "f8"),  # what scaling the masses took out of the potentials
        ("shrink", "f8", 2),  # two factors that scale the plan back; their product may underflow
        ("open", "i8"),  # whether the balanced plan is not the answer
        ("shots", "i8"),
    ],
    align=True,
)
NODE = np.dtype(
    [
        ("place", "f8"),
        ("weight", "f8"),
        ("point", "i8"),  # its number in the problem, among all n + m
        ("row", "i8"),  # of the cell in the slot with this number, or SKIPPED
        ("flow", "f8"),  # of that cell
        ("high", "f8"),  # The potential is high + low, ...
        ("low", "f8"),
        ("error", "f8"),  # ... within this of a number that is feasible in exact arithmetic.
    ],
    align=True,
)


class Job(NamedTuple):
    items: Array  # (B,) of ITEM
    nodes: Array  # (B, n + m) of NODE
    squared: bool
    sources: int  # The problem's n.
    rounding: tuple[float, float, float]  # See `potentials.write`.
    rows: Array  # The answer: (B, n + m − 1), as are the next two
    cols: Array
    mass: Array
    uv: Array  # (B, n + m), in float64


@subroutine()
def _gather(
    nodes: Array, count: int, places: Array, order: Array, weights: Array, first: int
) -> tuple[int, float]:
    """Append one side's live points. Returns the number of nodes, and the side's mass."""
    total = lost = 0.0
    for point in order:
        weight = weights[first + point]
        if weight > 0:
            node = nodes[count]
            node.place, node.weight, node.point = places[point], weight, first + point
            total, lost = add_exactly(total, lost, weight)
            count += 1
    return count, total + lost


@subroutine()
def _factors(mass: float) -> tuple[float, float]:
    """Two powers of 2 that together bring a mass to the working size, and change no digit of a weight."""
    exponent = MASS_EXPONENT - math.frexp(mass)[1]
    return 2.0 ** np.float64(exponent // 2), 2.0 ** np.float64(exponent - exponent // 2)


@subroutine()
def load(item: Record, nodes: Array, line: SortedLine, number: int, weights: Array, penalty: Array) -> None:
    """Give both sides one mass, which only moves the potentials and scales the plan."""
    p, q, start = line.sets[0, number], line.sets[1, number], np.int64(0)
    item.n, alpha = _gather(nodes, start, line.x[p], line.x_order[p], weights, start)
    item.nodes, beta = _gather(nodes, item.n, line.y[q], line.y_order[q], weights, line.x.shape[1])
    item.soft_a, item.soft_b = lesser(1 / scale(penalty[0]), SOFTEST), lesser(1 / scale(penalty[1]), SOFTEST)
    item.offset, total = unit_masses(item.soft_a, item.soft_b, alpha, beta)
    total = beta if item.soft_a > 0 and item.soft_b == 0 else total
    first, second = _factors(alpha)
    item.shrink[0], item.shrink[1] = total / alpha / first, 1 / second
    for k in range(item.nodes):
        node = nodes[k]
        node.weight = greater(node.weight * first * (1.0 if k < item.n else alpha / beta) * second, FLOOR)


@subroutine()
def write_plan(job: Job, number: int) -> None:
    item, nodes = job.items[number], job.nodes[number]
    rows, cols, mass, count = job.rows[number], job.cols[number], job.mass[number], 0
    for slot in range(item.nodes - 1):
        i, flow = nodes[slot].row, nodes[slot].flow * item.shrink[1] * item.shrink[0]
        if i != SKIPPED and flow > 0:
            rows[count], cols[count] = nodes[i].point, nodes[item.n + slot - i].point - job.sources
            mass[count], count = flow, count + 1
    for k in range(count, len(mass)):
        rows[k], cols[k], mass[k] = 0, 0, 0
