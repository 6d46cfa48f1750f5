"""Narrowing a bracket of two shots, and moving it on past the cell where they part."""

import math

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.solvers.line.job import EPS, FLOOR
from gemuot_torch.solvers.line.shots import (
    Course,
    Shot,
    aim,
    blend,
    cost,
    descends,
    is_high,
    leaves,
    parting,
    shares,
    step,
)

# Once two shots' potentials differ by under this many τ, a blend of them is a shot too, up to rounding.
LINEAR = 1e-8
# Across this many τ, masses overflow and underflow, and say nothing of where a tree ends.
VAST = 1e4
# The mass that two shots carry into their first cell is narrowed until it differs by under this factor.
SAME_SIZE = 64.0

Bracket = tuple[Shot, Shot]  # low, high


@subroutine()
def widest(course: Course, n: int) -> Bracket:
    """At either end, the first node of one side asks for more than the whole other side."""
    nodes, mass, whole = course.nodes, 0.0, cost(course, 0, n)
    for k in range(n):
        mass += nodes[k].weight
    softness, first = course.soft_a + course.soft_b, np.int64(0)
    u = (math.log(nodes[0].weight) - math.log(mass) - 1) / softness
    v = (math.log(nodes[n].weight) - math.log(mass) - 1) / softness
    return aim(course, first, n, u, whole - u), aim(course, first, n, whole - v, v)


@subroutine()
def _with(course: Course, low: Shot, high: Shot, shot: Shot) -> Bracket:
    return (low, shot) if is_high(course, shot) else (shot, high)


@subroutine()
def _inside(course: Course, low: Shot, high: Shot, u: float, v: float) -> tuple[Shot, bool]:
    """The start of a tree, and whether it lies strictly between two others."""
    shot = aim(course, low.i, low.j, u, v)
    return shot, low.u < shot.u < high.u or high.v < shot.v < low.v


@subroutine()
def _along(course: Course, low: Shot, high: Shot, of_low: float, of_high: float) -> tuple[Shot, bool]:
    between = blend(low, high, of_low, of_high)
    return _inside(course, low, high, between.u, between.v)


@subroutine()
def _by_magnitude(course: Course, low: Shot, high: Shot, by_u: bool) -> tuple[Shot, bool]:
    """Halfway on a logarithmic scale: at a tiny τ, one of the potentials is often tiny too."""
    (p, q), softness = (low.u, high.u) if by_u else (low.v, high.v), course.soft_a + course.soft_b
    own = math.sinh((math.asinh(p * softness) + math.asinh(q * softness)) / 2) / softness
    other = cost(course, low.i, low.j) - own
    return _inside(course, low, high, own if by_u else other, other if by_u else own)


@subroutine()
def narrow_potentials(course: Course, low: Shot, high: Shot) -> Bracket:
    """For the start of a tree. By turns, try if it ends where the two shots part, and halve the bracket."""
    softness, halve = course.soft_a + course.soft_b, False
    while True:
        small_u = abs(low.u) + abs(high.u) < abs(low.v) + abs(high.v)
        width = (high.u - low.u if small_u else low.v - high.v) * softness
        if not width > LINEAR:
            return low, high
        if halve:
            shot, inside = _along(course, low, high, 0.5, 0.5)
            if not inside:
                return low, high
            low, high = _with(course, low, high, shot)
        elif width > VAST:
            shot, inside = _by_magnitude(course, low, high, small_u)
            low, high = _with(course, low, high, shot) if inside else (low, high)
        else:
            _, _, surplus_low, surplus_high = parting(course, low, high)
            of_low, of_high = shares(surplus_low, surplus_high, 0.0)  # The surplus is linear in u.
            margin = greater(LINEAR / 4 / width, EPS)
            under, inside = _along(course, low, high, of_low + margin, of_high - margin)
            over, also = _along(course, low, high, of_low - margin, of_high + margin)
            if inside and is_high(course, under):
                high = under
            else:
                low = under if inside else low
                low, high = _with(course, low, high, over) if also else (low, high)
        halve = not halve


@subroutine()
def narrow_mass(course: Course, low: Shot, high: Shot, down: bool) -> Bracket:
    """Within a tree, after a step `down` or across. The mass that is carried over may be of any size."""
    factor = 0.5
    while True:
        p, q = (low.column, high.column) if down else (low.row, high.row)
        small, large = lesser(p, q), greater(p, q)
        if not large > greater(SAME_SIZE * small, FLOOR):
            return (low, high) if factor < 0.5 else _with(course, low, high, blend(low, high, 0.5, 0.5))
        wanted = math.sqrt(small) * math.sqrt(large) if small > 0 else greater(large * factor, FLOOR)
        of_low, of_high = shares(p, q, wanted)
        low, high = _with(course, low, high, blend(low, high, of_low, of_high))
        factor = greater(factor * factor, 1e-100)


@subroutine()
def _after_tie(course: Course, tie: Shot, down: bool) -> tuple[Shot, bool]:
    """A step from a cell whose two nodes run out together, and whether that shot is high."""
    if leaves(course, tie, down):
        return tie, down
    shot = step(course, tie, down)
    return shot, is_high(course, shot)


@subroutine()
def turn(course: Course, low: Shot, high: Shot) -> Bracket:
    """The next bracket, from two shots at the cell where they part.

    Some blend of them ties there, and may step either way. If one way is low and the other high, the tree
    ends, and the next begins with potentials between those two. Else the tree goes on, one way.
    """
    of_low, of_high = shares(low.row - low.column, high.row - high.column, 0.0)
    tie = blend(low, high, of_low, of_high)
    tie, way = Shot(tie.i, tie.j, tie.u, tie.v, 0.0, 0.0), descends(low)
    first, first_is_high = _after_tie(course, tie, way)
    if first_is_high:
        return step(course, low, way), first
    second, second_is_high = _after_tie(course, tie, not way)
    if not second_is_high:
        return second, step(course, high, not way)
    return step(course, first, not way), step(course, second, way)
