"""What the kernels hold of one item, and the few operations that all of them share.

Rows are the points `0 .. n-1` and columns the points `n .. n+m-1`. A pair's surplus S = u + v − C is kept,
and moved with the potentials. Computed afresh it would have their rounding, which can exceed all of 2ηX.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.precision import MACHINE_EPS

Array = np.ndarray
Record = Any  # one element of a structured array
EPS = MACHINE_EPS["d"]
# Beside a heaviest weight of about 1, a smaller mass counts as none. That keeps all products in range.
LEAST_MASS = 1e-140
# A point's size is raised once its target is this many times as large.
OUTGROWN = 4.0
# A kept surplus gives way to a fresh one if they differ by more than this share of the potentials.
DRIFT = 64 * EPS
# A miss of this share of a target is the noise of the sum. Chasing it would hide the misses of light points.
NOISE = 3 * EPS
# A part is rigid if its targets' curvature is under this share of a point's pairs'.
RIGID = 1e-6
# What is left to do on an item: more steps; nothing; or a repair, since its misses have stopped shrinking.
GOING, MET, STILL = range(3)

_POINT = [
    ("x", "f8"),  # the potential, or −inf at a removed point
    ("listed_at", "f8"),  # what it was when the pairs were listed
    ("weight", "f8"),
    ("penalty", "f8"),  # see `Penalty.packed`
    ("target", "f8"),
    ("size", "f8"),  # about the target, but kept still, since the conductances depend on it
    ("flow", "f8"),  # the plan's marginal
    ("links", "f8"),  # the conductance of its active pairs together
    ("move", "f8"),  # in a full Newton step
    ("start", "u4"),  # its listed pairs are `incident[start:stop]`
    ("stop", "u4"),
    ("next", "u4"),  # in the ring of its part
]
# In a general problem, `penalty` is the curve's softness, and a point also has these.
_ON_CURVE = [
    ("held", "u4"),  # whether it stays at its kink in Newton's step
    ("give", "f8"),  # the slope of a linear target
    ("origin", "f8"),  # its side's share of a given mass's multiplier
    ("lower", "f8"),  # the potentials of a staircase's kinks, which may be one and the same
    ("upper", "f8"),
    ("most", "f8"),  # its targets below, between and above those
    ("middle", "f8"),
    ("least", "f8"),
    ("goal", "f8"),  # the target, with its share of its part's rounding
    ("pull", "f8"),  # how fast the dual improves as it rises
    ("aim", "f8"),  # `move`, if there were no kinks
    ("listed_move", "f8"),  # `move` when the pairs were listed
]
# If one record began with the other, Numba would take it for a subtype, and warn.
POINT, GENERAL_POINT = np.dtype(_POINT, align=True), np.dtype(_ON_CURVE + _POINT, align=True)
# A connected part of the active pairs, kept at its heaviest point.
PART = np.dtype(
    [
        ("rows", "f8"),  # the targets of its rows together, and of its columns
        ("cols", "f8"),
        ("excess", "f8"),  # their difference, without their rounding
        ("slack", "f8"),  # of the nearest pair that leads out of it
        ("nearest", "u4"),  # that pair's other end
        ("status", "u4"),
        ("bend", "f8"),  # for a general problem, as are the rest: the curvature of its targets together
        ("allowed", "f8"),  # the excess that is mere rounding
        ("shared", "f8"),  # such an excess, as a share of all its targets
        ("held", "u4"),  # whether a held point keeps it from shifting
    ],
    align=True,
)
# A listed pair carries the mass conductance · max(surplus, 0).
PAIR = np.dtype(
    [("row", "u4"), ("col", "u4"), ("cost", "f8"), ("surplus", "f8"), ("conductance", "f8")], align=True
)
# An entry of the plan, as it leaves the kernel.
ENTRY = np.dtype([("row", "u4"), ("col", "u4"), ("surplus", "f8"), ("mass", "f8")], align=True)

_REALS = (
    "unit",  # of mass: a power of two near the heaviest weight
    "two_eta", "row_penalty", "col_penalty",
    "mass",  # of the plan, or NaN if it is free
    "row_multiplier", "col_multiplier",  # the two shares of its multiplier
    "mass_pull", "mass_move",  # the first one's `pull` and `move`
    "rounding",  # the share of its target by which an exact marginal may be missed
    "level", "least",  # of the smoothing, now and at the end: about what a point's surpluses add up to
    "lowering",  # the factor that the last stage put on it
    "margin", "widening",  # pairs with less slack are listed; and the factor that the next list puts on that
    "clearance",  # the least slack of an unlisted pair when the list was made
    "energy",  # Σ X · S
    "radius",  # the margin or a typical surplus: the scale of a step
    "damping",
    "decrement",  # what the last step promised, as a share of the energy
    "length",  # of the last step
    "best",  # the least error of this stage
    "room",  # the most pairs that memory allows
)  # fmt: skip
_COUNTS = (
    "steps", "stage_steps",
    "idle_steps",  # since `best` fell
    "entries",  # of its plan
    "measured",  # whether nothing has moved since `measure`
    "verdict",
    "plain",  # see `Problem.plain`
    "balanced",  # whether no target ever changes
    "anchor",  # a row of the part that carries the multiplier, or −1
)  # fmt: skip
# What an item keeps between two calls, apart from its potentials and its plan.
PROGRESS = np.dtype([*((name, "f8") for name in _REALS), *((name, "i8") for name in _COUNTS)], align=True)


class Item(NamedTuple):
    n: int
    kind: Any  # The rows' penalty. Its type, float or CURVE, picks the subroutines: see `by_type`.
    own: Record  # PROGRESS
    points: Array
    parts: Array
    leaders: Array  # The union-find forest of the parts.
    order: Array  # The live points, lightest first.
    pairs: Array  # By rows.
    incident: Array
    scratch: Array  # Room for the place of each pair.


@subroutine(forceinline=True)
def conductance(own: Record, left: Record, right: Record) -> float:
    """1/2η, unless the lighter end would then have a surplus far below the level."""
    return 1 / greater(own.two_eta, own.level / lesser(left.size, right.size))


@subroutine(forceinline=True)
def largest_surplus(own: Record, mass: float) -> float:
    """A bound on what any pair needs to carry this mass, once the sizes of its ends are right."""
    return greater(OUTGROWN * own.level, own.two_eta * mass)


@subroutine()
def measure(item: Item) -> None:
    """Each point's flow and links, and the item's energy and radius."""
    if item.own.measured:
        return
    points, moved, energy, item.own.measured = item.points, 0.0, 0.0, True
    for point in points:
        point.flow = point.links = 0.0
    for pair in item.pairs:
        on = pair.conductance * (pair.surplus > 0)
        row, col, mass = points[pair.row], points[pair.col], on * pair.surplus
        row.flow, row.links = row.flow + mass, row.links + on
        col.flow, col.links = col.flow + mass, col.links + on
        moved, energy = moved + mass, energy + mass * pair.surplus
    item.own.energy, item.own.radius = energy, greater(energy / moved, item.own.margin)


@subroutine()
def clearance(item: Item, length: float) -> float:
    """A lower bound on the slack of every unlisted pair, after a step of that length.

    A long way in any direction uses a little of it too, since the kept surpluses then carry its rounding.
    """
    rows, cols, far = -math.inf, -math.inf, 0.0
    for k in item.order:
        point = item.points[k]
        rise = (point.x - point.listed_at) + length * point.move
        rows, cols = (greater(rows, rise), cols) if k < item.n else (rows, greater(cols, rise))
        far = greater(far, abs(rise))
    return item.own.clearance - greater(rows + cols, far / 64)
