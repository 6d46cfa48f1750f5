"""One set of points, arranged for the searches of `cloud_search`."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.kernels.cloud_cells import cell_order
from gemuot_torch.kernels import cloud_search, cloud_tree
from gemuot_torch.kernels.cloud import COORDINATES_PER_ENTRY, aligned_zeros
from gemuot_torch.kernels.cloud_search import GROUP, Findings, Scene
from gemuot_torch.kernels.lanes import LANE_BYTES
from gemuot_torch.kernels.threads import parallel, thread_count

# Up to this dimension the tree is faster than trying every pair.
TREE_DIMENSIONS = 8
# Python sees Ctrl-C between calls. This many entries take about a tenth of a second if the tree skips none.
WORK_PER_CALL = 1 << 29
# Room for each query's partners in the first search for all of them. Queries that have more are run again.
FIRST_SLOTS = 32


def _panels(rows: Array, width: int) -> Array:
    """(count, d) as (⌈count/width⌉, d, width), padded with zeros."""
    whole, rest = divmod(len(rows), width)
    panels = aligned_zeros((whole + bool(rest), rows.shape[1], width), rows.dtype)
    panels[:whole] = rows[: whole * width].reshape(whole, width, rows.shape[1]).swapaxes(1, 2)
    panels[whole:, :, :rest] = rows[whole * width :].T
    return panels


def _descend(scene: Scene, found: Findings, tree: tuple[Array, ...], start: int, stop: int) -> None:
    depth = len(tree[1])
    # Far larger than needed, so that two threads never write to one cache line.
    waiting = np.zeros(depth + LANE_BYTES, np.int64)
    tops = aligned_zeros((depth, scene.panels.shape[2]), scene.x.dtype)
    cloud_search.descend(scene, found, tree, (tops, waiting), start, stop)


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
        return self.points.take(self.order, 0) if self.has_tree else self.points

    @cached_property
    def _panels(self) -> Array:
        return _panels(self._ordered, self.width)

    def live(self, potentials: Array) -> Array:
        """The points that are not removed, with neighbours together: that keeps a search in the cache."""
        return self.order[potentials[self.order] > -math.inf]

    def _tree(self, v: Array) -> tuple[Array, ...]:
        """The tree of `cloud_search.descend`, for potentials in this index's order."""
        (count, d), info = self.points.shape, np.finfo(v.dtype)
        # Twice the worst relative error of the sums in a cost and in its bound; and what underflow can lose.
        margins = np.array([4 * (d + 4) * info.eps, math.sqrt(info.tiny * d)], v.dtype)
        levels: list[Array] = []
        while not levels or len(levels[0]) > 1:
            span = self.width ** (len(levels) + 1)
            boxes = np.zeros((-(-count // (span * self.width)) * self.width, 3 * d + 1), v.dtype)
            cloud_tree.fit(
                self._ordered, v, span, self.metric, float(margins[0]), np.empty((d + 1, d + 2)), boxes
            )
            levels.insert(0, boxes.reshape(-1, self.width, 3 * d + 1))
        starts = np.cumsum([0, *map(len, levels[:-1])])
        return _panels(np.concatenate(levels).reshape(-1, 3 * d + 1), self.width), starts, margins

    def _search(self, x: Array, u: Array, v: Array, found: Findings) -> None:
        count, d = self.points.shape
        padded = aligned_zeros((len(self._panels) * self.width,), v.dtype)
        padded[:count], padded[count:] = v[self.order], -math.inf
        scene = Scene(x, u, self._panels, padded, self.metric)
        kernel: Any = _descend if self.has_tree else cloud_search.scan
        arguments = (scene, found, self._tree(padded[:count])) if self.has_tree else (scene, found)
        work = count * (COORDINATES_PER_ENTRY + d) // COORDINATES_PER_ENTRY
        step = max(GROUP, WORK_PER_CALL // work) * thread_count(work * len(x))
        for first in range(0, len(x), step):
            queries = min(step, len(x) - first)
            parallel(_shifted, queries, queries * work, kernel, arguments, first)

    def best(self, x: Array, u: Array, v: Array, k: int, floor: float) -> tuple[Array, Array]:
        """For query points x, the k largest surpluses over `floor` and their partners: each (queries, k).

        Where they run out, the surplus is `floor`.
        """
        surpluses, partners = np.full((len(x), k), floor, x.dtype), np.zeros((len(x), k), np.int64)
        bars, starts = np.full(len(x), floor, x.dtype), np.arange(len(x) + 1) * k
        counts = np.zeros(len(x), np.int64)
        self._search(x, u, v, Findings(True, bars, starts, partners.ravel(), surpluses.ravel(), counts))
        return surpluses, self.order[partners]

    def positive(self, x: Array, u: Array, v: Array, slots: Array) -> Findings:
        """Count and sum each query's positive surpluses, and list as many partners as it has `slots`."""
        starts = np.concatenate([[0], slots.cumsum()])
        bars, sums = np.zeros((2, len(x)), x.dtype)
        found = Findings(False, bars, starts, np.full(starts[-1], -1), sums, np.zeros(len(x), np.int64))
        self._search(x, u, v, found)
        return found

    def positive_pairs(self, x: Array, u: Array, v: Array) -> tuple[Array, Array]:
        """The query and the partner of every pair with a positive surplus, in no order."""
        found = self.positive(x, u, v, np.full(len(x), FIRST_SLOTS))
        crowded = np.flatnonzero(found.counts > FIRST_SLOTS)
        table = found.partners.reshape(-1, FIRST_SLOTS)
        table[crowded] = -1
        queries, slots = np.nonzero(table >= 0)
        partners = table[queries, slots]
        if len(crowded):
            counts = found.counts[crowded]
            queries = np.concatenate([queries, crowded.repeat(counts)])
            partners = np.concatenate([partners, self.positive(x[crowded], u[crowded], v, counts).partners])
        return queries, self.order[partners]
