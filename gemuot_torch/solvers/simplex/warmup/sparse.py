"""Brings one item of a sparse cost close to its optimum, with Sinkhorn's iteration at a falling blur.

Where the pattern keeps mass from its place, the potentials spread over far more than the costs do, up to τ.
Sweeps move them by a few blurs, so the blur is first raised until they come to rest. Only the speed of a
solve depends on this file, since `Graph.starves` is a proof whatever the potentials.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gemuot_torch.core.compiled.scalars import F
from gemuot_torch.problem.problem import MASK_RATIO, MASK_SAMPLE
from gemuot_torch.solvers.simplex.graph import Graph
from gemuot_torch.solvers.simplex.warmup import bends, sparse_cpu
from gemuot_torch.solvers.simplex.warmup.listed import BLUR_PER_TAU, THIN, HostPlan
from gemuot_torch.solvers.simplex.workspace import ARC, Array

# Each constant is about the best measured over the kinds and sizes of `benchmarks.sparse`.

# Where the arcs times the graph's width are fewer than this, pivots alone are sooner.
LEAST_WORK = 200_000
# The first blur, in slacks: typical reduced costs. One under ROUNDED of its cost counts as 0.
FIRST_BLUR, ROUNDED = 0.4, 1e-12
# While a stage moves the potentials by RESTLESS blurs, the blur grows by this factor, at most so many times.
RESTLESS, HEAT, HEATINGS = 1.5, 4.0, 24
# Two exact sides that have no plan never come to rest. Their blur stays under this many of the largest cost.
HOTTEST = 100.0
# Then it falls by this factor a stage. Before the first, potentials move to within so many new blurs above
# and below their c-transforms, so that every point keeps its links.
SHRINK, ABOVE, BELOW = 0.5, 2.0, 4.0
# A pivot's work grows with the graph's width, and so does the effort that is worth spending here. The next
# figures hold at this width.
WIDTH = 300
# The simplex takes over once the blur is under LOW slacks, and in any case under HIGH, and a stage has
# removed fewer links than FEW_REMOVED for each node; or else after so many stages.
LOW, HIGH, FEW_REMOVED, MOST_STAGES = 0.05, 0.11, 0.4, 64
# A small given mass needs a lower blur, down to this share of that.
LOWEST = 1e-3
# A stage has SWEEPS times nodes^GROWTH sweeps; or a share of those, while the plan is far from a forest.
SWEEPS, GROWTH, THICK_SHARE, FEWEST_SWEEPS = 1.5, 0.3, 0.45, 4
# A stage's overshoot falls short of 1 by this over its number of sweeps.
DAMPING = 2.0
# An earlier plan is left to the simplex if its error is under this many slacks over the number of nodes.
# Otherwise the first blur is WARM_BLUR times that error, and at least LEAST_BLUR slacks.
STALE, WARM_BLUR, LEAST_BLUR = 2.0, 4.0, 1e-6


def _typical_slack(sample: Array, uv: Array) -> float:
    """The geometric mean of the positive reduced costs, without masks, as `Problem.mask_level` tells them."""
    sizes = np.abs(sample["cost"])
    positive = np.sort(sizes[sizes > 0])
    small = float(positive[len(positive) // 10]) if len(positive) else 1.0
    with np.errstate(all="ignore"):
        slacks = sample["cost"] - uv[sample["row"]] - uv[sample["column"]]
    slacks = slacks[(ROUNDED * sizes < slacks) & (slacks < MASK_RATIO * small)]
    return math.exp(np.log(slacks).sum() / len(slacks)) if len(slacks) else small


class Annealing:
    """`weights` and the potentials `uv` are over the graph's nodes. `softness` is the two sides' 1/τ."""

    def __init__(self, graph: Graph, weights: Array, softness: Array, uv: Array) -> None:
        self.graph, self.log_weights, self.softness, self.uv = graph, np.log2(weights), softness, uv
        self.penalty: Any = softness
        self.nodes, self.sweeps, self.links, size = len(uv), 0, 0, len(graph.arcs)
        self.scratch = np.empty((4, self.nodes), F), np.empty((3, size), np.uint32), np.empty((2, size), F)
        self.weights, self.infeasible = weights, False  # Whether two exact sides are proved to have no plan.
        self._tighten(0.0, 0.0)
        total = float(softness[0] + softness[1])
        self.highest = BLUR_PER_TAU / total if total else math.inf
        self.slack = _typical_slack(graph.arcs[:: size // MASK_SAMPLE | 1], uv)
        self.blur = min(FIRST_BLUR * self.slack, self.highest)

    def _tighten(self, above: float, below: float) -> None:
        sparse_cpu.tighten(self.graph.arcs, self.graph.starts, self.uv, np.empty(self.nodes), above, below)

    def _targets(self, marginals: Array, mass: float) -> Array:
        """What the points ask for, as shares of a plan's mass, given its marginals as such."""
        n, targets = self.graph.n, np.empty(self.nodes)
        for span, softness in zip((slice(n), slice(n, None)), self.softness, strict=True):
            logs = self.log_weights[span] * math.log(2) - softness * self.uv[span]
            targets[span] = np.exp(logs - logs.max())
            targets[span] /= targets[span].sum()
        return targets

    def _is_sharp(self, low: float) -> bool:
        return True

    def _starves(self) -> bool:
        return not self.softness.any() and self.graph.starves(self.weights, self.uv)

    def _error(self, plan: HostPlan) -> float:
        """About what a unit of the plan's mass costs too much: by its pairs, and by its marginals."""
        rows, cols, flows = plan.arcs["row"], plan.arcs["column"], plan.flows / plan.flows.sum()
        misses = np.bincount(rows, flows, self.nodes) + np.bincount(cols, flows, self.nodes)
        misses -= self._targets(misses, float(plan.flows.sum()))
        slacks = plan.arcs["cost"] - self.uv[rows] - self.uv[cols]
        return float((flows * slacks).sum() + self.slack * np.abs(misses).sum())

    def suffices(self, earlier: HostPlan) -> bool:
        """Whether the simplex can start from an earlier plan. Fits the blur to that plan's error."""
        with np.errstate(all="ignore"):
            error = self._error(earlier) if len(earlier.flows) else math.inf
        if error < math.inf:
            self.blur = min(self.blur, max(WARM_BLUR * error, LEAST_BLUR * self.slack))
        return error * self.nodes <= STALE * self.slack

    def _run(self, sweeps: float, limit: int) -> float:
        """Returns how far the potentials moved, in blurs."""
        count = min(max(int(sweeps), FEWEST_SWEEPS), limit - self.sweeps)
        arrays = self.graph.arcs, self.graph.n, self.log_weights, self.penalty, self.uv, *self.scratch
        self.links, moved = sparse_cpu.run(*arrays, self.blur, count, max(1 - DAMPING / count, 0.0))
        self.sweeps += count
        return moved

    def _heat(self, sweeps: float, limit: int) -> Iterator[None]:
        highest = self.highest
        if not self.softness.any():
            highest = HOTTEST * max(float(np.abs(self.graph.arcs["cost"]).max()), self.slack)
        for heatings in range(HEATINGS + 1):
            yield
            restless = self._run(sweeps, limit) > RESTLESS
            self.infeasible = restless and heatings > 0 and self._starves()
            if self.infeasible or not restless or heatings == HEATINGS or HEAT * self.blur > highest:
                return
            self.blur *= HEAT
            self.slack = max(self.slack, self.blur)  # Reduced costs spread as far as the potentials do.

    def stages(self, limit: int) -> Iterator[None]:
        """Pauses before each stage. The caller stops once there have been `limit` sweeps."""
        if len(self.graph.arcs) * self.graph.width < LEAST_WORK:
            return
        effort = math.sqrt(self.graph.width / WIDTH)
        thin, low = (
            SWEEPS * (self.nodes * effort) ** GROWTH,
            min(LOW / effort, HIGH) * min(self.slack, self.highest),
        )
        yield from self._heat(THICK_SHARE * thin, limit)
        earlier = self.uv.copy()
        for stage in range(0 if self.infeasible else MOST_STAGES):
            yield
            links, self.blur = self.links, SHRINK * self.blur
            sparse_cpu.extrapolate(self.uv, earlier, SHRINK)
            if stage == 0:
                self._tighten(ABOVE * self.blur, BELOW * self.blur)
            self._run(thin * (1 if links < THIN * self.nodes else THICK_SHARE), limit)
            if (
                self.blur < low
                and (links - self.links) * effort < FEW_REMOVED * self.nodes
                and self._is_sharp(low)
            ):
                return

    def plan(self) -> HostPlan:
        """The smoothed plan of the last stage, with a mass of about 1."""
        plan = HostPlan(np.empty(self.links, ARC), np.empty(self.links))
        sparse_cpu.carry(self.graph.arcs, *self.scratch, *plan)
        return plan


class CurvedAnnealing(Annealing):
    """For penalties that are curves."""

    def __init__(self, graph: Graph, weights: Array, curves: Array, uv: Array) -> None:
        penalty = bends.Bends.of(curves, weights)
        super().__init__(graph, weights, penalty.softness(graph.n), uv)
        self.penalty = penalty
        bends.centre(penalty, graph.n, uv, np.zeros(self.nodes))

    def _targets(self, marginals: Array, mass: float) -> Array:
        targets = marginals * mass
        self.penalty.shares[:] = targets / self.weights
        bends.centre(self.penalty, self.graph.n, self.uv, targets)
        return targets / mass

    def _is_sharp(self, low: float) -> bool:
        """Ties keep a plan blurred at any blur."""
        return self.blur < LOWEST * low or not self.penalty.is_blurred()

    def _starves(self) -> bool:
        return False
