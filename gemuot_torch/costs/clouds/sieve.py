"""A float32 matrix product that rules out nearly all pairs in high dimension, far sooner than their costs.

It gives a lower bound of each squared distance, ‖x‖² + ‖y‖² − 2 x·y less an allowance for rounding. The pairs
that it lets through are evaluated as everywhere else, so it changes no result.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import exceeding, greater, lesser, magnitude, plus_product, root
from gemuot_torch.core.compiled.memory import load, width_of
from gemuot_torch.costs.clouds.metrics import EUCLIDEAN
from gemuot_torch.costs.clouds.metrics_cpu import as_panels
from gemuot_torch.costs.clouds.search import GROUP, Findings, Scene, visit

EPS = float(np.finfo(np.float32).eps)
# With coordinates scaled to at most 1, this is more than underflow can lose in float32.
UNDERFLOW = 1e-15


class Sieve(NamedTuple):
    """A scene in float32, centred and scaled. Its potentials are rounded up and its norms down."""

    x: Array  # (queries, d), times −2
    x_norms: Array
    u: Array  # in float64
    panels: Array  # (panels, d, lanes)
    y_norms: Array
    v: Array
    unit: float  # What costs were multiplied by.


def _shrunk_norms(points: Array) -> Array:
    """Squared norms, lowered by twice the rounding error of the product, the points and the true cost."""
    norms = np.einsum("ij,ij->i", points, points)
    return norms * np.float32(1 - 4 * (points.shape[1] + 8) * EPS)


def build(scene: Scene, y: Array) -> Sieve | None:
    """The sieve for a scene whose partners are y; or None, if its numbers are too extreme to be scaled."""
    live = scene.v[: len(y)] > -math.inf
    if not (live.any() and len(scene.x)):
        return None
    with np.errstate(all="ignore"):
        centre = y.mean(0, where=live[:, None])
        x, y = scene.x - centre, np.subtract(y, centre, out=np.zeros_like(y), where=live[:, None])
        size = float(max(x.max(), -x.min(), y.max(), -y.min()))
        if not np.finfo(y.dtype).tiny ** 0.25 < size < np.finfo(y.dtype).max ** 0.25:
            return None
        scale = 2.0 ** -math.frexp(size)[1]
        unit = scale if scene.metric == EUCLIDEAN else scale**2
        x, y = (np.multiply(points, scale, out=np.empty(points.shape, np.float32)) for points in (x, y))
        # A common level of the potentials would take up all the digits of float32.
        own = scene.v[: len(y)][live].astype(np.float64)
        level, eps = np.median(own), np.finfo(scene.v.dtype).eps
        v = np.full(len(y), -math.inf, np.float32)
        v[live] = (own - level + 4 * (EPS * np.abs(own - level) + eps * np.abs(own))) * unit
        u = (scene.u + level + 4 * eps * (np.abs(scene.u) + abs(level))) * unit + UNDERFLOW
    if not (np.isfinite(v[live]).all() and np.isfinite(u).all()):
        return None
    y_norms, v = as_panels(_shrunk_norms(y)[:, None]).ravel(), as_panels(v[:, None], -math.inf).ravel()
    return Sieve(-2 * x, _shrunk_norms(x), u, as_panels(y), y_norms, v, unit)


@subroutine(forceinline=True)
def _survivors(sieve: Sieve, bars: Array, i: int, first: int, products: Any, metric: int) -> int:
    """The bits of the points from `first` on whose surplus with query i may be over its bar."""
    cost = products + sieve.x_norms[i]
    if metric == EUCLIDEAN:
        cost = root(greater(cost, 0))
    needed = bars[i] * sieve.unit - sieve.u[i]
    return exceeding(load(sieve.v, first) - cost, needed - 4 * EPS * magnitude(needed))


@subroutine(forceinline=True)
def _two_rows(sieve: Sieve, bars: Array, row: int, other: int, panel: int, metric: int) -> tuple[int, int]:
    """The survivors of two queries, in a loop that keeps its sums in registers as `metrics_cpu`'s does."""
    x, (_, d, width) = sieve.x, sieve.panels.shape
    i0, i1, k, first = np.uintp(row), np.uintp(other), np.uintp(0), panel * width
    p0 = p1 = load(sieve.y_norms, first)
    place, stop = first * d, (first + width) * d
    while place < stop:
        y = load(sieve.panels, place)
        p0, p1 = plus_product(p0, y, x[i0, k]), plus_product(p1, y, x[i1, k])
        place, k = place + width, k + np.uintp(1)
    return _survivors(sieve, bars, i0, first, p0, metric), _survivors(sieve, bars, i1, first, p1, metric)


@subroutine()
def _visit_survivors(scene: Scene, found: Findings, i: int, first: int, bits: int) -> None:
    """The bits are of the points from `first` on, which in float64 fill two of the scene's panels."""
    width = width_of(scene.x)
    while bits:
        if bits & ((1 << width) - 1):
            visit(scene, found, i, first // width)
        bits, first = bits >> width, first + width


@kernel(_nrt=False)
def sift(scene: Scene, found: Findings, sieve: Sieve, start: int, stop: int) -> None:
    """`search.scan`, for the panels that hold a survivor."""
    for first in range(start, stop, GROUP):
        last = lesser(first + GROUP, stop)
        for panel in range(len(sieve.panels)):
            for i in range(first, last, 2):
                bits = _two_rows(sieve, found.bars, i, lesser(i + 1, last - 1), panel, scene.metric)
                if bits[0] | bits[1]:
                    for row in range(lesser(2, last - i)):
                        if bits[row]:
                            _visit_survivors(scene, found, i + row, panel * width_of(sieve.x), bits[row])
