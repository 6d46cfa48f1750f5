"""Shots: the staircase that follows from the potentials of one cell.

A cell's potentials give its two nodes their masses. The lighter one is used up, and the next node of its side
gets the potential that makes the new cell tight. A higher u makes all later rows lighter and all later
columns heavier, so a shot is *high* if it runs out of rows first, and *low* if it runs out of columns. A low
shot and a high one from the same cell bracket the optimum.
"""

import math
from typing import NamedTuple

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.solvers.line.job import FLOOR, MASS_EXPONENT, Array, Record

# More than either side's mass, which no node exceeds at the optimum. A node's mass stays under CEILING.
TOTAL = 2.0 ** (MASS_EXPONENT + 1)
CEILING = 4 * TOTAL

Cell = tuple[int, int]


class Course(NamedTuple):
    """One item, as far as the cell `end`."""

    nodes: Array
    squared: bool
    soft_a: float
    soft_b: float
    end: Cell
    tally: Record  # Counts `shots`, and the `steps` of all walks.


class Shot(NamedTuple):
    i: int
    j: int
    u: float
    v: float
    row: float  # The mass that row i has left.
    column: float


@subroutine(forceinline=True)
def cost(course: Course, i: int, j: int) -> float:
    distance = abs(course.nodes[i].place - course.nodes[j].place)
    return distance * distance if course.squared else distance


@subroutine(forceinline=True)
def _mass(weight: float, potential: float, softness: float) -> tuple[float, float]:
    """A node's target, and the most that its whole side would ask for at this potential."""
    half = math.exp(-0.5 * potential * softness)  # Its square alone could overflow.
    return lesser(greater(weight * half * half, FLOOR), CEILING), TOTAL * half * half


@subroutine()
def aim(course: Course, i: int, j: int, u: float, v: float) -> Shot:
    """The start of a tree. The smaller potential is kept, since it has more digits, and the other follows."""
    u, v = (u, cost(course, i, j) - u) if abs(u) < abs(v) else (cost(course, i, j) - v, v)
    row, column = (
        _mass(course.nodes[i].weight, u, course.soft_a),
        _mass(course.nodes[j].weight, v, course.soft_b),
    )
    return Shot(i, j, u, v, row[0], column[0])


@subroutine(forceinline=True)
def descends(shot: Shot) -> bool:
    """Whether the next cell is in the next row."""
    return shot.row <= shot.column


@subroutine(forceinline=True)
def leaves(course: Course, shot: Shot, down: bool) -> bool:
    return shot.i == course.end[0] if down else shot.j == course.end[1]


@subroutine(forceinline=True)
def _step(course: Course, shot: Shot, down: bool) -> tuple[Shot, bool]:
    """The next cell, and whether the node that stays has more mass than all further partners will take."""
    (i, j, u, v, row, column), nodes = shot, course.nodes
    if down:
        i, column, u = i + 1, column - row, cost(course, i + 1, j) - v
        row, most = _mass(nodes[i].weight, u, course.soft_a)
        stuck = column > most + len(nodes) * FLOOR and nodes[i].place >= nodes[j].place
    else:
        j, row, v = j + 1, row - column, cost(course, i, j + 1) - u
        column, most = _mass(nodes[j].weight, v, course.soft_b)
        stuck = row > most + len(nodes) * FLOOR and nodes[j].place >= nodes[i].place
    return Shot(i, j, u, v, row, column), stuck


@subroutine()
def step(course: Course, shot: Shot, down: bool) -> Shot:
    return _step(course, shot, down)[0]


@subroutine()
def is_high(course: Course, shot: Shot) -> bool:
    first, stuck = shot.i + shot.j, False
    while True:
        down = descends(shot)
        if leaves(course, shot, down):
            break
        shot, stuck = _step(course, shot, down)
        if stuck:
            break
    course.tally.shots += 1
    course.tally.steps += shot.i + shot.j - first + 1
    return down


@subroutine()
def parting(course: Course, low: Shot, high: Shot) -> tuple[Shot, Shot, float, float]:
    """Two shots at the last cell that they share, and each one's log of row mass over column mass."""
    first, moved_low, moved_high = low.i + low.j, 0.0, 0.0
    while descends(low) == descends(high) and not leaves(course, low, descends(low)):
        down = descends(low)
        moved_low, moved_high = (
            moved_low + lesser(low.row, low.column),
            moved_high + lesser(high.row, high.column),
        )
        low, high = step(course, low, down), step(course, high, down)
    course.tally.steps += 2 * (low.i + low.j - first)
    surplus_low = math.log(moved_low + low.row) - math.log(moved_low + low.column)
    surplus_high = math.log(moved_high + high.row) - math.log(moved_high + high.column)
    return low, high, surplus_low, surplus_high


@subroutine()
def blend(low: Shot, high: Shot, of_low: float, of_high: float) -> Shot:
    """The two shares sum to 1. Both are given, since either may be tiny."""
    return Shot(
        low.i, low.j, _between(low.u, high.u, of_low, of_high), _between(low.v, high.v, of_low, of_high),
        _between(low.row, high.row, of_low, of_high), _between(low.column, high.column, of_low, of_high),
    )  # fmt: skip


@subroutine(forceinline=True)
def _between(p: float, q: float, of_p: float, of_q: float) -> float:
    return p + of_q * (q - p) if of_q < of_p else q + of_p * (p - q)


@subroutine(forceinline=True)
def shares(low: float, high: float, wanted: float) -> tuple[float, float]:
    """The shares of a blend in which a number that differs between two shots has the `wanted` value."""
    return (wanted - high) / (low - high), (low - wanted) / (low - high)
