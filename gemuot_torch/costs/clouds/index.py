"""One set of points, arranged for the searches of `search`."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.lanes import LANE_BYTES
from gemuot_torch.core.compiled.memory import aligned_zeros
from gemuot_torch.core.compiled.threads import parallel, thread_count
from gemuot_torch.core.memory import require_listable
from gemuot_torch.costs.clouds import search, sieve, tree
from gemuot_torch.costs.clouds.cells import cell_order
from gemuot_torch.costs.clouds.metrics import L1
from gemuot_torch.costs.clouds.metrics_cpu import COORDINATES_PER_ENTRY, as_panels
from gemuot_torch.costs.clouds.search import GROUP, Findings, Scene
from gemuot_torch.costs.clouds.streamed import TREE_DIMENSIONS

# Python sees Ctrl-C between calls. This many entries take about a tenth of a second if the tree skips none.
WORK_PER_CALL = 1 << 29
# Room for each query's partners in the first search for all of them. Queries that have more are run again.
FIRST_SLOTS = 32
# Below this share of live partners it pays to pack them anew.
FEW_LIVE = 0.8


class Queries(NamedTuple):
    x: Array  # (queries, d): the points that look for partners
    u: Array  # (queries,): their potentials, which are finite
    v: Array  # The potentials of all the partners.


def _walk_tree(scene: Scene, found: Findings, boxes: tuple[Array, ...], start: int, stop: int) -> None:
    depth = len(boxes[1])
    # Far larger than needed, so that two threads never write to one cache line.
    waiting = np.zeros(depth + LANE_BYTES, np.int64)
    tops = aligned_zeros((depth, scene.panels.shape[2]), scene.x.dtype)
    search.walk_tree(scene, found, boxes, (tops, waiting), start, stop)


def _shifted(kernel: Any, arguments: tuple[Any, ...], offset: int, start: int, stop: int) -> None:
    kernel(*arguments, offset + start, offset + stop)


class PointIndex:
    """The points (count, d) of one side, with a metric's code. What a search needs is built on first use."""

    def __init__(self, points: Array, metric: int) -> None:
        self.points, self.metric = points, metric
        self.width = LANE_BYTES // points.itemsize
        self.has_tree = 0 < points.shape[1] <= TREE_DIMENSIONS

    @cached_property
    def order(self) -> Array:
        return cell_order(self.points, self.width) if self.has_tree else np.arange(len(self.points))

    @cached_property
    def _ordered(self) -> Array:
        return self.points.take(self.order, 0)

    @cached_property
    def _panels(self) -> Array:
        return as_panels(self._ordered)

    def live(self, potentials: Array) -> Array:
        """The points that are not removed, with neighbours together: that keeps a search in the cache."""
        return self.order[potentials[self.order] > -math.inf]

    def among(self, v: Array) -> "PointIndex":
        """The index to search under these potentials. Without a tree, removed points take their full time."""
        if self.has_tree or not 0 < len(live := self.live(v)) < FEW_LIVE * len(v):
            return self
        fewer = PointIndex(self.points, self.metric)
        fewer.order = live
        return fewer

    def _tree(self, v: Array) -> tuple[Array, ...]:
        """The tree of `search.walk_tree`, for potentials in this index's order."""
        (count, d), info = self.points.shape, np.finfo(v.dtype)
        # Twice the worst relative error of the sums in a cost and in its bound; and what underflow can lose.
        margins = np.array([4 * (d + 4) * info.eps, math.sqrt(info.tiny * d)], v.dtype)
        levels: list[Array] = []
        while not levels or len(levels[0]) > 1:
            span = self.width ** (len(levels) + 1)
            boxes = np.zeros((-(-count // (span * self.width)) * self.width, 3 * d + 1), v.dtype)
            tree.fit(self._ordered, v, span, self.metric, float(margins[0]), np.empty((d + 1, d + 2)), boxes)
            levels.insert(0, boxes.reshape(-1, self.width, 3 * d + 1))
        starts = np.cumsum([0, *map(len, levels[:-1])])
        return as_panels(np.concatenate(levels).reshape(-1, 3 * d + 1)), starts, margins

    def _method(self, scene: Scene) -> tuple[Any, ...]:
        """The fastest kernel for a scene, and what it needs besides."""
        if self.has_tree:
            return _walk_tree, self._tree(scene.v[: len(self.points)])
        if self.metric != L1 and (scaled := sieve.build(scene, self._ordered)):
            return sieve.sift, scaled
        return (search.scan,)

    def _run(self, queries: Queries, found: Findings) -> None:
        (x, u, v), (count, d) = queries, self._ordered.shape
        scene = Scene(x, u, self._panels, as_panels(v[self.order, None], -math.inf).ravel(), self.metric)
        kernel, *extras = self._method(scene)
        work = count * (COORDINATES_PER_ENTRY + d) // COORDINATES_PER_ENTRY
        step = max(GROUP, WORK_PER_CALL // work) * thread_count(work * len(x))
        for first in range(0, len(x), step):
            size = min(step, len(x) - first)
            parallel(_shifted, size, size * work, kernel, (scene, found, *extras), first)

    def best(self, queries: Queries, k: int, floor: float) -> tuple[Array, Array]:
        """Each query's k largest surpluses over `floor` and their partners: each (queries, k).

        Where they run out, the surplus is `floor`.
        """
        x = queries.x
        surpluses, partners = np.full((len(x), k), floor, x.dtype), np.zeros((len(x), k), np.int64)
        bars, starts = np.full(len(x), floor, x.dtype), np.arange(len(x) + 1) * k
        counts = np.zeros(len(x), np.int64)
        self._run(queries, Findings(True, bars, starts, partners.ravel(), surpluses.ravel(), counts))
        return surpluses, self.order[partners]

    def positive(self, queries: Queries, slots: Array) -> Findings:
        """Count and sum each query's positive surpluses, and list as many partners as it has `slots`."""
        x, starts = queries.x, np.concatenate([[0], slots.cumsum()])
        bars, sums = np.zeros((2, len(x)), x.dtype)
        found = Findings(False, bars, starts, np.full(starts[-1], -1), sums, np.zeros(len(x), np.int64))
        self._run(queries, found)
        return found

    def positive_pairs(self, queries: Queries) -> tuple[Array, Array]:
        """The query and the partner of every pair with a positive surplus, in no order."""
        found = self.positive(queries, np.full(len(queries.x), FIRST_SLOTS))
        require_listable(int(found.counts.sum()))
        crowded = np.flatnonzero(found.counts > FIRST_SLOTS)
        table = found.partners.reshape(-1, FIRST_SLOTS)
        table[crowded] = -1
        owners, slots = np.nonzero(table >= 0)
        partners = table[owners, slots]
        if len(crowded):
            counts, again = found.counts[crowded], Queries(queries.x[crowded], queries.u[crowded], queries.v)
            owners = np.concatenate([owners, crowded.repeat(counts)])
            partners = np.concatenate([partners, self.positive(again, counts).partners])
        return owners, self.order[partners]
