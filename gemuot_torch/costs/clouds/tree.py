"""Bounds on the surplus S = u + v − C over boxes of points, which let a search skip nearly all of them.

The points are in k-d order, so every aligned run of them is a compact cell. A leaf is one panel of points;
above it stand levels of panels of boxes, each box around one panel of the level below. A box carries a plane
that lies above its points' potentials. The plane matters: potentials slope as steeply as the cost does at the
optimum, so a bound from their maximum alone would rule out little.

A panel of boxes is (3d + 1, lanes): the lower corner, the upper corner, the plane's slope, and its height at
the lower corner, which is −inf for an empty box.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import exceeding, greater, lesser, magnitude, root
from gemuot_torch.core.compiled.memory import load, width_of, zeros
from gemuot_torch.costs.clouds.metrics import EUCLIDEAN, L1, SQUARED

# A share of the box's variance. It keeps the fitted slope small in directions where the points do not spread.
RIDGE = 1e-9


@subroutine()
def _enclose(points: Array, v: Array, box: Array, system: Array) -> None:
    """Set the corners, and the normal equations (d + 1, d + 2) of the least-squares plane: constant first."""
    d, origin = points.shape[1], -1
    for p in range(d + 1):
        for q in range(d + 2):
            system[p, q] = 0
    for j in range(len(v)):
        if v[j] == -math.inf:
            continue
        origin = j if origin < 0 else origin
        rise = np.float64(v[j] - v[origin])
        system[0, 0] += 1
        system[0, d + 1] += rise
        for p in range(d):
            box[p] = points[j, p] if j == origin else lesser(box[p], points[j, p])
            box[d + p] = points[j, p] if j == origin else greater(box[d + p], points[j, p])
            run = np.float64(points[j, p] - points[origin, p])
            system[0, p + 1] += run
            system[p + 1, d + 1] += run * rise
            for q in range(p, d):
                system[p + 1, q + 1] += run * (points[j, q] - points[origin, q])


@subroutine()
def _solve_slope(system: Array, limit: float, slope: Array) -> None:
    """Gaussian elimination on the upper triangle. Any slope gives a true bound, so a wild one is just cut."""
    size, ridge = len(system), 0.0
    for p in range(1, size):
        ridge += RIDGE * system[p, p]
    for p in range(size):
        system[p, p] += ridge if p else 0.0
        for q in range(p + 1, size):
            factor = system[p, q] / system[p, p]
            for r in range(q, size + 1):
                system[q, r] -= factor * system[p, r]
    for p in range(size - 1, 0, -1):
        total = system[p, size]
        for q in range(p + 1, size):
            total -= system[p, q] * slope[q - 1]
        total /= system[p, p]
        slope[p - 1] = total
        slope[p - 1] = greater(-limit, lesser(total, limit)) if magnitude(slope[p - 1]) < math.inf else 0.0


@subroutine()
def _height(points: Array, v: Array, box: Array, rounding: float) -> float:
    """The least height at which the box's plane is above every potential, with room for rounding."""
    d, top = points.shape[1], -math.inf
    for j in range(len(v)):
        if v[j] > -math.inf:
            height = v[j] + rounding * magnitude(v[j])
            for k in range(d):
                rise = box[2 * d + k] * np.float64(points[j, k] - box[k])
                height += rounding * magnitude(rise) - rise
            top = greater(top, lesser(height, math.inf))
    return top


@kernel(_nrt=False)
def fit(
    points: Array, v: Array, span: int, metric: int, rounding: float, system: Array, boxes: Array
) -> None:
    """Fill one level: `boxes[c]`, zeroed, is for the points from c · span on. Removed points do not count."""
    d = points.shape[1]
    for cell in range(len(boxes)):
        own, potentials = points[cell * span : (cell + 1) * span], v[cell * span : (cell + 1) * span]
        _enclose(own, potentials, boxes[cell], system)
        _solve_slope(system, 1.0 if metric == L1 else math.inf, boxes[cell, 2 * d : 3 * d])
        boxes[cell, 3 * d] = _height(own, potentials, boxes[cell], rounding)


@subroutine(forceinline=True)
def ceilings(x: Array, i: int, u: float, boxes: Array, panel: int, metric: int, margins: Array) -> Any:
    """For each box of a panel, a number that no computed surplus between point i and a point in it exceeds.

    Also the bits of the boxes that are not empty. `margins` allow for rounding: relative, then absolute.
    """
    d, width, zero = x.shape[1], width_of(x), zeros(x)
    start = panel * (3 * d + 1) * width
    distance = floor = size = zero
    if metric == EUCLIDEAN:
        for k in range(d):
            low = load(boxes, start + k * width) - x[i, k]
            high = load(boxes, start + (d + k) * width) - x[i, k]
            step = greater(low, lesser(high, zero))
            distance = distance + step * step
        distance = 1 / (root(distance) + margins[1])
    for k in range(d):
        low, high = load(boxes, start + k * width) - x[i, k], load(boxes, start + (d + k) * width) - x[i, k]
        slope = load(boxes, start + (2 * d + k) * width)
        # `step` is the difference in this coordinate at which the cost less the plane is lowest.
        if metric == SQUARED:
            step = greater(low, lesser(high, slope * 0.5))
            cost = step * step
            floor = floor + cost - slope * (step - low)
        elif metric == L1:
            step = greater(low, lesser(high, zero))
            cost = magnitude(step)
            floor = floor + cost - slope * (step - low)
        else:  # The distance is at least the component along the direction of the box's nearest point.
            unit = greater(low, lesser(high, zero)) * distance
            cost = magnitude(low) + magnitude(high)
            floor = floor + lesser(unit * low, unit * high - slope * (high - low))
        size = size + cost + magnitude(slope) * (magnitude(low) + magnitude(high))
    height = load(boxes, start + 3 * d * width)
    ceiling = (height + u) - floor + (size + magnitude(u)) * margins[0] + margins[1]
    # A NaN from an overflow rules nothing out.
    return lesser(ceiling, math.inf), exceeding(height, -math.inf)
