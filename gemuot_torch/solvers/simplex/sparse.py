"""The simplex on a sparse cost, all of whose allowed pairs are its candidates.

Items are taken one at a time, on arrays. Each is annealed, and its plan untangled into the first forest.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.precision import SUM_ROUNDING
from gemuot_torch.core.settings import Settings
from gemuot_torch.costs.base import COLS, FORBIDDEN, ROWS, SIZE
from gemuot_torch.costs.listed import Lists
from gemuot_torch.costs.sparse.cpu import Arrays, as_arrays, at_arrays, c_transform_arrays, survey_arrays
from gemuot_torch.problem.certificate import certify
from gemuot_torch.problem.penalties.curves import least_potentials
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.problem.screening_cpu import screen_numbers
from gemuot_torch.solution.result import Result
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome
from gemuot_torch.solvers.recovery import recover
from gemuot_torch.solvers.simplex.arcs import OnArcs, job_on_arcs
from gemuot_torch.solvers.simplex.batch import answer, iteration_limit, new_job, slices
from gemuot_torch.solvers.simplex.graph import Graph, as_graph
from gemuot_torch.solvers.simplex.mending import untangled
from gemuot_torch.solvers.simplex.ordinary import conclude, published_if_plain
from gemuot_torch.solvers.simplex.stiffness import SOFTEST
from gemuot_torch.solvers.simplex.warmup.listed import HostPlan
from gemuot_torch.solvers.simplex.warmup.sparse import Annealing, CurvedAnnealing
from gemuot_torch.solvers.simplex.warmup.untangle import untangle
from gemuot_torch.solvers.simplex.workspace import (
    ARC,
    INFEASIBLE,
    ITERATION_LIMIT,
    TIME_LIMIT,
    Array,
    Job,
    is_curved,
)

# With more pairs than this, the general way adds little to the time of a solve.
MOST_ORDINARY = 1 << 17


class Start(NamedTuple):
    """Where the pivots of one item begin."""

    graph: Graph
    forest: HostPlan
    uv: Array
    slack: float
    blur: float
    sweeps: int
    shares: Array | None  # See `Network`.


class Run:
    """Fills in a job for these lists of costs."""

    def __init__(self, job: Job, lists: Arrays, n: int, limit: int, monitor: Monitor) -> None:
        self.job, self.lists, self.n, self.limit, self.monitor = job, lists, n, limit, monitor
        self.cut_short: dict[int, Start] = {}
        self.old_costs = (
            at_arrays(lists, n, job.old_rows, job.old_cols) if job.old_mass.size else job.old_mass
        )
        job.uv[:] = -math.inf
        for item in range(len(job.weights)):
            if (start := self._warm_up(item)) is None:
                job.rows[item] = job.cols[item] = job.mass[item] = job.uv[item, job.weights[item] > 0] = 0
                job.report[0, item] = INFEASIBLE
                continue
            self._pivot(item, start)
            if job.report[0, item] in (ITERATION_LIMIT, TIME_LIMIT):
                self.cut_short[item] = start
        self._make_feasible()

    def _tighten(self, side: int, least: Array | float = -math.inf) -> bool:
        """Make one side the c-transform of the other, but at least `least`. Returns whether any was less."""
        span = slice(self.n, None) if side == COLS else slice(self.n)
        best, live = c_transform_arrays(self.lists, self.n, self.job.uv, side), self.job.weights[:, span] > 0
        self.job.uv[:, span] = np.where(live, np.maximum(best, least), -math.inf)
        return isinstance(least, Array) and bool((best < least).any())

    def _make_feasible(self) -> None:
        """Make v the c-transform of u as the user gets it. For the rest see `Problem.raised`."""
        if not is_curved(self.job.penalty):
            self._tighten(COLS)
            return
        least_u, least_v = least_potentials(self.job.penalty, self.job.uv.dtype).T[..., None]
        if self._tighten(COLS, least_v):
            self._tighten(ROWS, least_u)
            self._tighten(COLS, least_v)

    def _annealing(self, item: int, graph: Graph) -> Annealing:
        job = self.job
        weights, penalty = job.weights[item, graph.points], job.penalty[item]
        uv = job.guess[item, graph.points].astype(np.float64) if job.guess.size else None
        if is_curved(penalty):
            return CurvedAnnealing(graph, weights, penalty, np.zeros(len(weights)) if uv is None else uv)
        softness = 1 / np.maximum(penalty, 1 / SOFTEST)
        return Annealing(graph, weights, softness, _origin(weights, graph.n, softness) if uv is None else uv)

    def _report(self, item: int, iterations: int) -> None:
        self.monitor.report(iterations, math.nan, len(self.job.weights) - item)

    def _earlier_plan(self, item: int, graph: Graph) -> HostPlan:
        job, used = self.job, self.job.old_mass[item] > 0
        arcs = np.empty(np.count_nonzero(used), ARC)
        arcs["row"] = graph.nodes[job.old_rows[item, used]]
        arcs["column"] = graph.nodes[self.n + job.old_cols[item, used]]
        arcs["cost"] = self.old_costs[item, used]
        return HostPlan(arcs, job.old_mass[item, used].astype(np.float64))

    def _warm_up(self, item: int) -> Start | None:
        """None if the item is proved infeasible."""
        job, (rows, cols, values, which) = self.job, self.lists
        own = which[item]
        graph = as_graph(rows[own], cols[own], values[own], job.weights[item] > 0, self.n)
        annealing = self._annealing(item, graph)
        plan, uv = self._earlier_plan(item, graph) if job.guess.size else None, annealing.uv
        if plan is None or not annealing.suffices(plan):
            for _ in annealing.stages(self.limit):
                self._report(item, annealing.sweeps)
                if annealing.sweeps >= self.limit or self.monitor.expired():
                    break
            if annealing.infeasible:
                return None
            plan = annealing.plan() if annealing.sweeps or plan is None else plan
        forest = HostPlan(*untangle(*plan, len(uv))) if len(plan.flows) else plan
        shares = annealing.penalty.shares if is_curved(job.penalty) else None
        return Start(graph, forest, uv, annealing.slack, annealing.blur, annealing.sweeps, shares)

    def _pivot(self, item: int, start: Start) -> None:
        job, (graph, forest, uv, slack, blur, sweeps, shares) = self.job, start
        own = job_on_arcs(
            job.weights[item, graph.points][None], job.penalty[item][None], uv[None], job.uv.dtype
        )
        solver = OnArcs(own, graph.n, forest.arcs, graph.arcs, slack, blur, shares)
        solver.state["whole"] = True
        for pivots, _ in slices(own, [solver.space], self.limit - sweeps, self.monitor):
            self._report(item, sweeps + pivots)
        _write_plan(
            job, item, graph.points[own.rows[0]], graph.points[graph.n + own.cols[0]] - self.n, own.mass[0]
        )
        job.uv[item, graph.points] = own.uv[0]
        job.report[:, item] = own.report[0, 0], sweeps + own.report[1, 0]


def _origin(weights: Array, n: int, softness: Array) -> Array:
    """Potentials with u ⊕ v = 0 at which both sides ask for the same mass."""
    uv, total = np.zeros(len(weights)), float(softness[0] + softness[1])
    if total and abs(log_ratio := math.log(weights[:n].sum()) - math.log(weights[n:].sum())) > SUM_ROUNDING:
        uv[:n], uv[n:] = log_ratio / total, -log_ratio / total
    return uv


def _write_plan(job: Job, item: int, *fields: Array) -> None:
    for whole, own in zip((job.rows, job.cols, job.mass), fields, strict=True):
        whole[item, : len(own)], whole[item, len(own) :] = own, 0


def _salvage(problem: Problem, job: Job, item: int, start: Start) -> None:
    """Short of the optimum, the forest is often worse than the start. The job gets the better of the two."""
    device, points, (arcs, flows) = problem.weights.device, start.graph.points, start.forest
    number = torch.tensor([item], device=device)
    part, uv = problem.select(number), np.full_like(job.uv[item], -math.inf)
    with np.errstate(over="ignore"):
        uv[points] = np.nan_to_num(start.uv.astype(uv.dtype), posinf=0, neginf=0)
    fields = points[arcs["row"]], points[arcs["column"]] - problem.n, flows, uv
    *plan, guess = (from_numpy(own[None]).to(device) for own in fields)
    found = recover(part, Pairs(*plan), part.shifted(guess))
    found = found._replace(plan=untangled(part, found.plan))
    if certify(part, found).improves_on(certify(part, answer(job, device).select(number))):
        _write_plan(job, item, *(host(field[0]) for field in found.plan))
        job.uv[item] = host(found.uv[0])


def solve(problem: Problem, lists: Lists, init: Candidate | None, limit: int, monitor: Monitor) -> Outcome:
    arrays = as_arrays(lists)
    job = new_job(problem, np.empty((1, 0, 0), arrays[2].dtype), arrays[3], init)
    for item, start in Run(job, arrays, problem.n, limit, monitor).cut_short.items():
        _salvage(problem, job, item, start)
    return conclude(problem, job)


def solve_ordinary(
    lists: Arrays,
    shape: tuple[int, ...],
    sides: Sequence[Any],
    eps: float,
    settings: Settings,
    monitor: Monitor,
) -> Result | None:
    """As `ordinary.solve`, for the arguments of `screen_numbers`. None if the call must go the general way.

    That way solves it anew, so this is only for a short solve without limits.
    """
    (n, m), dtype = shape[-2:], lists[2].dtype
    if lists[2].shape[1] > MOST_ORDINARY or settings.has_limits:
        return None

    def survey(weights: Array) -> Array:
        found, lonely = survey_arrays(lists, n, weights)
        found[:, FORBIDDEN] = lonely.any(1)  # Here, forbidden pairs are odd only if they strand a point.
        return found

    goals, penalty, found, ordinary = screen_numbers(survey, shape, dtype, sides, eps)
    if not ordinary:
        return None
    job = job_on_arcs(goals, penalty, np.empty((len(goals), 0)), dtype)
    Run(job, lists, n, iteration_limit(settings, n + m), monitor)
    costs = at_arrays(lists, n, job.rows, job.cols)
    return published_if_plain(job, costs, found[:, SIZE].copy(), n, settings, shape[:-2])
