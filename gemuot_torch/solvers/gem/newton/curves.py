"""One point of a general problem: where it stands on its curve of targets, and how it moves along it.

A target is exponential, linear or a staircase. A linear one goes on below 0, which changes no optimum, since
no marginal can follow it there. At a kink of a staircase the target is the point's flow, as far as the
kink's range allows.
"""

import math
from typing import Any

from gemuot_torch.core.compiled.jit import by_type, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.problem.penalties.curve_cpu import Curve, staircase
from gemuot_torch.problem.penalties.kl_cpu import lowest_potential, moved_target
from gemuot_torch.solvers.gem.newton.state import DRIFT, EPS, LEAST_MASS, Item, Record

# Stands for an unbounded target, and keeps sums of them finite.
ENDLESS = 1e200
# A step that ends within this share of a kink was meant to end on it.
SNAP = 4 * EPS
# A flow is inside a kink's range if it clears both ends by this share. Noise alone must not hold a point,
# which would then have to take its whole part's rounding.
INSIDE = 16 * EPS
# A point that could take any mass counts as being this heavy, like the heaviest weight.
LARGEST_SIZE = 2.0


@subroutine(forceinline=True)
def _nothing(kind: float, item: Item, number: float) -> None:
    pass


def if_general(hook: Any) -> Any:
    """A subroutine of `Item.kind`, the item and a number, which a plain problem's kernels leave out."""
    return by_type(_nothing, hook)


@subroutine(forceinline=True)
def is_stepped(point: Record) -> bool:
    return point.penalty + point.give == 0


@subroutine(forceinline=True)
def at_kink(point: Record) -> bool:
    return (point.x == point.lower) | (point.x == point.upper)


@subroutine()
def ahead(point: Record, way: float, distance: float) -> tuple[float, float]:
    """The target just after a move by way · distance, and the distance of the first kink after that."""
    step = way * distance
    if point.penalty > 0:
        target = moved_target(
            point.penalty, point.weight, (point.x - point.origin) + step, point.target, step
        )
        return greater(target, LEAST_MASS**2), math.inf
    if point.give > 0:
        return point.target - step * point.give, math.inf
    first, second = way * (point.lower - point.x), way * (point.upper - point.x)
    if distance < lesser(first, second):
        return point.most if way > 0 else point.least, lesser(first, second)
    if distance < greater(first, second):
        return point.middle, greater(first, second)
    return point.least if way > 0 else point.most, math.inf


@subroutine()
def settle(point: Record) -> bool:
    """Read a staircase's target. Returns whether the point is at a kink whose range has its flow."""
    if not is_stepped(point):
        return False
    x, lower, upper = point.x, point.lower, point.upper
    least = point.least if x >= upper else point.middle if x >= lower else point.most
    most = point.most if x <= lower else point.middle if x <= upper else point.least
    point.target = lesser(greater(point.flow, least), most)
    return (least * (1 + INSIDE) <= point.flow) & (point.flow < most * (1 - INSIDE))


@subroutine(forceinline=True)
def _move_plain(kind: float, point: Record, step: float) -> None:
    point.x += step
    point.target = moved_target(point.penalty, point.weight, point.x, point.target, step)


@subroutine()
def _move_general(kind: Curve, point: Record, step: float) -> None:
    before, x = point.x, point.x + step
    if point.penalty > 0:
        point.x, point.target = (
            x,
            moved_target(point.penalty, point.weight, x - point.origin, point.target, step),
        )
    elif point.give > 0:  # The kept target has more digits than a fresh one, unless it has come a long way.
        kept, fresh = point.target - step * point.give, point.weight - x * point.give
        kept = kept if abs(kept) > SNAP * abs(point.target) else 0.0
        near = abs(kept - fresh) <= DRIFT * (point.weight + abs(x * point.give))
        point.x, point.target = x, kept if near else fresh
    else:
        kink = point.lower if abs(x - point.lower) < abs(x - point.upper) else point.upper
        x = kink if before != kink and abs(x - kink) <= SNAP * (abs(step) + abs(x)) else x
        point.x = greater(x, point.lower) if point.most == ENDLESS else x
        point.held = at_kink(point) & ((point.x != before) | (point.held > 0))
        settle(point)


# Moves a potential, and its target with it. A point that arrives at a kink is held there.
move_point = by_type(_move_plain, _move_general)


@subroutine()
def move_multiplier(item: Item, side: int, step: float) -> None:
    """Move one side's share of the mass's multiplier, and so its curves. The potentials stay."""
    for k in item.order:
        point = item.points[k]
        if (k >= item.n) != (side > 0):
            continue
        before, origin = point.origin, point.origin + step
        point.origin = origin
        if point.penalty > 0:
            point.target = moved_target(point.penalty, point.weight, point.x - origin, point.target, -step)
        elif origin != before:
            point.lower = point.upper = origin
            point.held = (point.x != before) & (abs(point.x - origin) <= SNAP * (abs(step) + abs(origin)))
            point.x = origin if point.held else point.x
            settle(point)


@subroutine(forceinline=True)
def _place_plain(softness: float, item: Item, k: int, x: float) -> None:
    point = item.points[k]
    point.x = greater(x, lowest_potential(softness))
    point.target = moved_target(softness, point.weight, point.x, 0.0, math.inf)


@subroutine()
def _place_general(curve: Curve, item: Item, k: int, x: float) -> None:
    point, own = item.points[k], item.own
    w, origin = point.weight, own.row_multiplier if k < item.n else own.col_multiplier
    least, middle, most, upper, lower = staircase(curve)
    point.least, point.middle, point.most = least * w, middle * w, lesser(most * w, ENDLESS)
    if upper == math.inf:
        point.middle = point.least
    elif lower == -math.inf:
        lower = upper
    point.lower, point.upper, point.origin = lower + origin, upper + origin, origin
    point.give, point.flow, point.held = curve.give / own.unit, 0.0, False
    point.x = greater(x, origin + lowest_potential(point.penalty))
    point.target = moved_target(point.penalty, w, point.x - origin, 0.0, math.inf) - point.x * point.give
    _move_general(curve, point, 0.0)


# Puts a live point, which has its weight and its softness, on its side's curve.
place_point = by_type(_place_plain, _place_general)


@subroutine(forceinline=True)
def _blur_plain(kind: float, point: Record) -> float:
    return 4 * LEAST_MASS


@subroutine(forceinline=True)
def _blur_general(kind: Curve, point: Record) -> float:
    return 4 * LEAST_MASS + (2 * DRIFT * point.weight if point.give > 0 else 0.0)


# A miss that is none, however small the target. A linear target has the rounding of the whole weight.
blur = by_type(_blur_plain, _blur_general)


@subroutine(forceinline=True)
def _heft_plain(kind: float, point: Record) -> float:
    return point.size


@subroutine(forceinline=True)
def _heft_general(kind: Curve, point: Record) -> float:
    return point.target


# How much of its part's rounding a point can bear. At a kink its size may be far above its mass.
heft = by_type(_heft_plain, _heft_general)


@subroutine(forceinline=True)
def _size_plain(kind: float, own: Record, point: Record) -> float:
    return point.target


@subroutine()
def _size_general(kind: Curve, own: Record, point: Record) -> float:
    if point.penalty > 0:
        return point.target
    size = ahead(point, -1.0, 0.0)[0] if is_stepped(point) else greater(point.weight, point.give * own.level)
    return greater(lesser(own.mass, lesser(size if size > 0 else point.weight, LARGEST_SIZE)), point.target)


# The mass by which to smooth a point's pairs: its target, or what it would take just below its potential.
wanted_size = by_type(_size_plain, _size_general)
