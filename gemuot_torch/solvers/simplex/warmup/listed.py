"""Brings one large problem close to its optimum with Sinkhorn's iteration on a short list of candidate pairs.

The blur is halved in stages, each run until the marginals are right, and the list is searched anew while that
still finds better pairs. Only the speed of a solve depends on this file.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.scalars import F
from gemuot_torch.core.compiled.threads import parallel
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.problem.certificate import PairTerms, assemble
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.simplex.warmup import links
from gemuot_torch.solvers.simplex.warmup.links import Links, fan_out
from gemuot_torch.solvers.simplex.workspace import ARC, Array

# The partners that a search lists for each point.
PARTNERS = 8
# The first blur is at most this share of the typical range of their costs, so that few others matter ...
FIRST_BLUR = 0.25
# ... and this share of τ, so that a step changes the targets by little.
BLUR_PER_TAU = 0.25
# A start whose error is below this share of that blur is left to the simplex.
GOOD_START = 1e-3
# The potentials are kept within these many blurs of their c-transforms, so that every point has a link.
ABOVE, BELOW = 2.0, 6.0
# A stage is repeated if the search after it lowers the c-transforms by this many blurs on average. Otherwise
# the next search would find nothing.
MISSED = 0.4
# It is also repeated while wrong marginals cost more than this many blurs, times the number of its runs.
MARGINAL_ERROR = 0.01
# A stage is repeated at most this often; half as often after one that failed.
REPEATS = 12
# Every third repeat begins with a search, in case the list leaves some mass with nowhere to go.
SEARCH_PERIOD = 3
# The simplex takes over once a halving removes fewer links than this: the rest are ties or nearly a forest.
# It waits for the first few halvings, and takes over after the last in any case.
FEW_REMOVED, FIRST_HALVINGS, LAST_HALVING = 2000, 3, 20
# A stage computes the links' weights this many times, and ends with a few sweeps that do not overshoot.
WEIGHINGS, PLAIN_SWEEPS = 3, 4
# Visiting a node takes about as long as this many simple operations.
NODE_WORK = 50
# Masses stay below e to this power, so that their sums and products are finite.
LARGEST_LOG = 650.0


class Pace(NamedTuple):
    sweeps: int  # between two weighings
    overshoot: float


# With fewer than THIN links a node the plan is nearly a forest. Sweeps then gain less, so there are more.
THICK_PACE, THIN_PACE, THIN = Pace(30, 0.9), Pace(50, 0.96), 2.5

# Where a point's best partners nearly tie, as along the rays of a Euclidean cost, their range is no guide to
# the blur. That shows in a start whose error is so many blurs, and a first stage whose error is so many.
FAR_START, HOPELESS = 16, 20
# The blur then starts at this many times the start's error, where at most so many searches fill the list. It
# falls until a stage's error is this many blurs.
TIED_BLUR, TIED_SEARCHES, TIED_ERROR, TIED_PACE = 1.0, 8, 2.0, Pace(15, 0.9)


class HostPlan(NamedTuple):
    """One item's plan on the host, with its costs."""

    arcs: Array
    flows: Array

    def as_pairs(self, problem: Problem) -> Pairs:
        like, (rows, cols) = problem.weights, (self.arcs[end].astype(np.int64) for end in ("row", "column"))
        i, j = (torch.as_tensor(end[None], device=like.device) for end in (rows, cols - problem.n))
        return Pairs(i, j, torch.as_tensor(self.flows[None], device=like.device))


def as_arcs(costs: Pairs, n: int) -> Array:
    """The allowed pairs in one item's list of costs."""
    rows, cols, values = (host(field[0]) for field in costs)
    allowed = values < math.inf
    arcs = np.empty(np.count_nonzero(allowed), ARC)
    arcs["row"], arcs["column"], arcs["cost"] = rows[allowed], cols[allowed] + n, values[allowed]
    return arcs


def as_plan(problem: Problem, plan: Pairs) -> HostPlan:
    costs = problem.cost.at(plan.rows, plan.cols).where((plan.values > 0) & plan.values.isfinite(), math.inf)
    flows = host(plan.values[costs < math.inf]).astype(np.float64)
    return HostPlan(as_arcs(plan.with_values(costs), problem.n), flows)


def _masses(logs: Array) -> Array:
    """Rough potentials can ask for any mass at a small τ."""
    return np.exp(logs.clip(max=LARGEST_LOG))


class Annealing:
    """For a problem with one item, all of whose points are live. Vectors are arrays over its nodes."""

    repeats = REPEATS

    def __init__(self, problem: Problem, start: Candidate) -> None:
        self.problem, self.nodes, self.sweeps = problem, problem.n + problem.m, 0
        self.ends = (0, problem.n), (problem.n, self.nodes)
        self.spans = [slice(*ends) for ends in self.ends]
        self.softness = self._read_penalty()
        self.uv = host(start.uv[0]).astype(np.float64)
        self.earlier: Array | None = None  # uv at twice the blur
        self.plan = as_plan(problem, start.plan)
        self.blur = FIRST_BLUR * self._search()
        self.uv = (self.uv + self._c_transforms()) / 2  # Feasible, with both sides moved alike.
        self.highest = BLUR_PER_TAU / self.softness.sum() if self.softness.any() else math.inf
        self.blur = min(self.blur, self.highest)

    def _read_penalty(self) -> Array:
        """Returns the two sides' 1/τ."""
        problem = self.problem
        # The problem in float64 on the host, to be asked about its penalty.
        weights, sides = problem.weights.cpu().double(), problem.side_penalty.map(Tensor.cpu)
        self.wide = replace(
            problem, weights=weights, unrounded=None, side_penalty=sides, has_exact_side=False
        )
        return host(sides.softness(weights)[0])

    def shares(self) -> Array | None:
        """See `Network`."""
        return None

    def _tensor(self, uv: Array) -> Tensor:
        return torch.as_tensor(uv[None]).to(self.problem.weights)

    def _on_side(self, kernel: Callable[..., None], side: int, *arguments: object) -> None:
        first, stop = ends = self.ends[side]
        parallel(kernel, links.tasks(ends), NODE_WORK * (stop - first), *arguments, ends)

    def _search(self) -> float:
        """List the plan's pairs and each point's best partners. Returns the typical range of surplus."""
        uv, n = self._tensor(self.uv), self.problem.n
        near = self.problem.cost.nearest(uv, PARTNERS)
        surpluses = near.surplus(uv, n).view(-1, PARTNERS)
        ranges = (surpluses.amax(1, keepdim=True) - surpluses).nan_to_num_(0, 0).amax(1)
        ranges = ranges[ranges > 0]
        rows = fan_out(np.concatenate([self.plan.arcs, as_arcs(near, n)]), self.nodes)
        self.fans = rows, fan_out(rows.arcs, self.nodes, flip=True)
        return float(ranges.median()) if len(ranges) else 0.0

    def _c_transforms(self) -> Array:
        """Each side's c-transform of the other, over the listed pairs."""
        parts = self.uv.copy(), self.uv.copy()
        for side, uv in enumerate(parts):
            self._on_side(links.tighten, side, self.fans[side], uv, 0.0, 0.0)
        return np.concatenate([uv[span] for uv, span in zip(parts, self.spans, strict=True)])

    def _search_again(self) -> float:
        """Returns how far the new pairs lower the c-transforms, in blurs."""
        before = self._c_transforms()
        self._search()
        logs = self._log_targets(self.uv)
        return float(np.average(before - self._c_transforms(), weights=np.exp(logs - logs.max()))) / self.blur

    def _log_targets(self, uv: Array) -> Array:
        return host(self.wide.penalty.log_target(self.wide.log_weights, torch.from_numpy(uv)))[0]

    def _shift(self, uv: Array) -> None:
        """Give both sides' targets the same mass, unless they differ by rounding, which τ magnifies."""
        shift = float(self.wide.best_shift(torch.from_numpy(uv[None])))
        if abs(shift) * self.softness.sum() > np.finfo(F).eps:
            uv[self.spans[ROWS]] += shift
            uv[self.spans[COLS]] -= shift

    def _sharpened(self) -> Array:
        """The potentials extrapolated to a blur of 0, and made feasible on the list."""
        uv = self.uv.copy() if self.earlier is None else 2 * self.uv - self.earlier
        for side in (ROWS, COLS):
            self._on_side(links.tighten, side, self.fans[side], uv, 0.0, 0.0)
        self._shift(uv)
        return uv

    def candidate(self) -> Candidate:
        return Candidate(self.plan.as_pairs(self.problem), self._tensor(self._sharpened()))

    def _marginals(self) -> Array:
        (arcs, flows), marginals = self.plan, np.zeros(self.nodes)
        for end in ("row", "column"):
            marginals += np.bincount(arcs[end], flows, self.nodes)
        return marginals

    def estimate(self) -> tuple[float, float, float]:
        """The gap of `candidate` were no unlisted pair violated, its tolerance, and the targets' mass."""
        (arcs, flows), uv, marginals = self.plan, self._sharpened(), self._marginals()
        spent = float((flows * arcs["cost"]).sum())
        slack = spent - float((marginals * uv).sum())
        like = self.problem.eta
        terms = PairTerms(*like.new_tensor([[spent], [0], [slack], [abs(spent)]]))
        sums, met = like.new_tensor(marginals[None]), torch.ones_like(like, dtype=torch.bool)
        proof = assemble(self.problem, like.new_tensor(uv[None]), sums, terms, met)
        miss, mass = self._miss(uv, marginals)
        # Mending an exact marginal costs about as much as any other transport.
        return float(proof.gap) + float(self.problem.cost_size) * miss, float(proof.tolerance), mass

    def _miss(self, uv: Array, marginals: Array) -> tuple[float, float]:
        """How much mass a repair must move, and the targets' mass."""
        targets = _masses(self._log_targets(uv))
        return float(np.abs(marginals - targets)[host(self.wide.penalty.exact[0])].sum()), float(
            targets.sum()
        ) / 2

    def _run_stage(self, limit: int, thick: Pace = THICK_PACE) -> float:
        """Returns what the error of the marginals costs for a unit of mass."""
        thin = self.earlier is not None and len(self.plan.arcs) < THIN * self.nodes
        pace = THIN_PACE if thin else thick
        total = min(WEIGHINGS * pace.sweeps, limit - self.sweeps)
        logs, misses = self._sweep(pace, total)
        self.sweeps += total
        price = 1 / max(self.softness[COLS], 1 / max(float(self.problem.cost_size), self.blur))
        return (
            price / 2 * float(np.average(np.square(math.log(2) * misses), weights=np.exp(logs - logs.max())))
        )

    def _keep_linked(self) -> None:
        for side in (ROWS, COLS):
            self._on_side(links.tighten, side, self.fans[side], self.uv, ABOVE * self.blur, BELOW * self.blur)

    def _sweep(self, pace: Pace, total: int) -> tuple[Array, Array]:
        """Set the plan. Returns the logs of the columns' masses, and their last corrections in blurs."""
        uv, blur, n = self.uv, self.blur, self.problem.n
        linked, duals = list(map(Links.room, self.fans, self.ends)), np.empty((3, self.nodes), F)
        damping = (1 / (1 + blur * self.softness / math.log(2))).astype(F)
        for first in range(0, total, pace.sweeps):
            self._keep_linked()
            self._shift(uv)
            logs = self._log_targets(uv)
            relative = ((logs - logs.max()) / math.log(2)).clip(min=np.finfo(F).min).astype(F)
            for side in (ROWS, COLS):
                self._on_side(links.weigh, side, self.fans[side], uv, relative, blur, linked[side])
            duals[links.STEP], duals[links.SCALING] = 0, 1
            for sweep in range(first, min(first + pace.sweeps, total)):
                overshoot = F(pace.overshoot if sweep < total - PLAIN_SWEEPS else 0)
                for side in (ROWS, COLS):
                    self._on_side(links.fit_side, side, linked[side], duals, damping[side], overshoot)
            uv += blur * duals[links.STEP].astype(np.float64)
        targets = _masses(logs[:n])
        self.plan = HostPlan(*links.carried(self.fans[ROWS], linked[ROWS], targets, duals[links.SCALING]))
        return logs[n:], duals[links.MISS, n:]

    def _halve(self) -> None:
        trend = 0.0 if self.earlier is None else self.uv - self.earlier
        self.uv, self.earlier, self.blur = self.uv + trend / 2, self.uv, self.blur / 2

    def _through_ties(self, error: float, limit: int) -> Iterator[None]:
        """Start from a blur as large as the start's error, and halve it for as long as the sweeps keep up."""
        self.blur, missed, carrying = min(TIED_BLUR * error, self.highest), math.inf, math.inf
        for _ in range(TIED_SEARCHES):
            self._run_stage(limit, TIED_PACE)
            yield
            if (missed := self._search_again()) <= MISSED:
                break
        for halvings in range(1, LAST_HALVING + 1):
            self._halve()
            error = self._run_stage(limit, TIED_PACE)
            yield
            if halvings == 1 and missed <= MISSED:
                self._search()
            removed, carrying = carrying - len(self.plan.arcs), len(self.plan.arcs)
            if halvings > FIRST_HALVINGS and (removed < FEW_REMOVED or error > TIED_ERROR * self.blur):
                return

    def stages(self, limit: int) -> Iterator[None]:
        """Pauses after each stage. The caller stops once there have been `limit` sweeps."""
        if not self.blur > 0:
            return
        gap, _, mass = self.estimate()
        if gap <= GOOD_START * self.blur * mass:
            return
        far = FAR_START * self.blur * mass < gap < math.inf
        start = self.uv.copy()
        self.blur = min(self.blur, gap / mass)
        missed, patience, carrying = math.inf, self.repeats, math.inf
        for halvings in range(LAST_HALVING + 1):
            for repeat in range(1, patience + 1):
                error = self._run_stage(limit)
                yield
                if far and error > HOPELESS * self.blur:
                    self.uv = start
                    yield from self._through_ties(gap / mass, limit)
                    return
                far = False
                settled = error < MARGINAL_ERROR * repeat * self.blur
                if missed > MISSED or (not settled and repeat % SEARCH_PERIOD == 0):
                    missed = self._search_again()
                if settled and missed <= MISSED:
                    break
            else:
                patience = max(patience // 2, 1)
            if halvings >= FIRST_HALVINGS and carrying - len(self.plan.arcs) < FEW_REMOVED:
                return
            carrying = len(self.plan.arcs)
            self._halve()
