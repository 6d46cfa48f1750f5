"""The simplex on a cost that is too large to store: it runs on a list of pairs, which searches extend.

Items are taken one at a time. Each is annealed first, and its plan untangled into the first forest.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.precision import MARGINAL_ROUNDING, ROUNDING
from gemuot_torch.core.status import Status
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.costs.clouds.streamed import StreamedCost
from gemuot_torch.costs.dense.reference import round_down
from gemuot_torch.problem.certificate import Certificate, certify
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome, concatenate, verdict
from gemuot_torch.solvers.recovery import recover
from gemuot_torch.solvers.simplex.batch import answer, host, new_job, slices
from gemuot_torch.solvers.simplex.warmup.listed import Annealing, Plan, as_arcs, as_plan
from gemuot_torch.solvers.simplex.warmup.untangle import untangle
from gemuot_torch.solvers.simplex.workspace import PIVOT, STIFFEN, Array, allocate

# The most violated pairs that a search adds for each point.
ENTERING = 4
# After a certificate that failed, the next waits until the estimated gap has fallen by this factor.
RETRY = 0.5


class Budget(NamedTuple):
    limit: int  # on sweeps and pivots together
    early: bool  # whether to stop at the problem's tolerance, short of the optimum
    monitor: Monitor


class Proved(NamedTuple):
    candidate: Candidate
    certificate: Certificate


def _forest(problem: Problem, plan: Plan) -> Plan:
    return Plan(*untangle(*plan, problem.n + problem.m))


def _proved(problem: Problem, rough: Candidate) -> Proved:
    """A forest with feasible potentials, and with the exact marginals if there are any."""
    plan, x = recover(problem, *rough)
    candidate = Candidate(_forest(problem, as_plan(problem, plan)).as_pairs(problem), x)
    proof, weights = certify(problem, candidate), problem.weights
    # Forbidden pairs can keep a plan from its marginals, and then its value bounds nothing.
    allowed = MARGINAL_ROUNDING * torch.finfo(x.dtype).eps * weights.sum()
    if problem.tau.isinf().all() and (proof.marginals - weights).abs().sum() > allowed:
        proof = proof._replace(gap=torch.full_like(proof.gap, math.inf))
    return Proved(candidate, proof)


class Pivoting:
    """The compiled simplex on a list of arcs, for a problem as in `Annealing`."""

    def __init__(self, problem: Problem, forest: Plan, x: Tensor, arcs: Array) -> None:
        self.problem, count = problem, len(forest.arcs)
        no_costs = np.empty((1, 0, 0), host(x).dtype)
        self.job = new_job(problem, no_costs, np.zeros(1, np.int64), None)._replace(guess=host(x))
        self.space = allocate(problem.n, problem.m, count, False)
        self.state, links = self.space.state[0], self.space.links
        links["row"], links["column"] = forest.arcs["row"], forest.arcs["column"]
        links["gibbs"], links["arc"] = 1, np.arange(count)
        self.state["links"], self.state["slack"] = count, float(problem.cost_size)
        self._list(forest.arcs, arcs)

    def _list(self, *parts: Array) -> None:
        self.space = self.space._replace(arcs=np.concatenate(parts))
        self.state["arcs"] = len(self.space.arcs)

    def _potentials(self) -> Tensor:
        """Without the offset of unequal masses, which would take up their digits."""
        pot, n = self.space.pot, self.problem.n
        u, v = (torch.as_tensor(part[None]).to(self.problem.weights) for part in (pot[:n], -pot[n:]))
        return torch.cat([round_down(u), v], 1)

    def price(self) -> tuple[Candidate, Array]:
        """The solution so far with feasible potentials, and the most violated pairs."""
        problem, pot, x = self.problem, self.space.pot, self._potentials()
        tight = problem.tightened(x, COLS)
        # Only the columns that the c-transform has lowered need a second search.
        noise = ROUNDING / 2 * torch.finfo(x.dtype).eps * (x.abs() + x.abs().median())
        suspects = x - tight > noise
        arcs = self.space.arcs[:0]
        if suspects.any():
            suspects[:, : problem.n] = True
            assert isinstance(problem.cost, StreamedCost)
            arcs = as_arcs(problem.cost.nearest(x.where(suspects, -math.inf), ENTERING, 0.0), problem.n)
        u, v = pot[arcs["row"]], pot[arcs["column"]]
        violated = arcs[u - v - arcs["cost"] > self.state["tolerance"] * (np.abs(u) + np.abs(v))]
        if offset := float(self.state["offset"]):
            tight = round_down(tight + offset * problem.direction)
        return Candidate(answer(self.job, x.device).plan, tight), violated

    def resume(self, violated: Array) -> None:
        """With these pairs; or if there are none, with τ nearer to its true value."""
        if len(violated):
            self._list(self.space.arcs, violated)
        self.state["item"], self.state["phase"] = 0, PIVOT if len(violated) else STIFFEN


class Attempt:
    """The solve of one item, which keeps the best of its certified results."""

    def __init__(self, problem: Problem, budget: Budget, waiting: int) -> None:
        self.problem, self.budget, self.waiting = problem, budget, waiting
        self.best: Proved | None = None
        self.iterations, self.reason, self.gap = 0, int(Status.CONVERGED), math.nan

    def _report(self, iterations: int) -> None:
        self.iterations = iterations
        self.budget.monitor.report(iterations, self.gap, self.waiting)

    def _out_of_budget(self) -> bool:
        if self.iterations >= self.budget.limit:
            self.reason = Status.ITERATION_LIMIT
        elif self.budget.monitor.expired():
            self.reason = Status.TIME_LIMIT
        return self.reason != Status.CONVERGED

    def _offer(self, proved: Proved) -> bool:
        """Returns whether the solve can stop."""
        converged = bool(proved.certificate.converged)
        if self.best is None or converged or proved.certificate.gap < self.best.certificate.gap:
            self.best = proved
        return converged and self.budget.early

    def _anneal(self, annealing: Annealing) -> bool:
        """Returns whether the solve is over."""
        problem, bar, tolerance = self.problem, math.inf, 0.0
        for _ in annealing.stages(self.budget.limit):
            if self.budget.early or self.budget.monitor.visible:
                self.gap, tolerance = annealing.estimate()
            self._report(annealing.sweeps)
            if self._out_of_budget():
                self._offer(_proved(problem, annealing.candidate()))
                return True
            if self.budget.early and self.gap < min(bar, tolerance):
                if self._offer(_proved(problem, annealing.candidate())):
                    return True
                bar = RETRY * self.gap
        return False

    def _pivot(self, pivoting: Pivoting, start: Candidate) -> None:
        problem, state, sweeps, monitor = self.problem, pivoting.state, self.iterations, self.budget.monitor
        violated, last, latest = pivoting.space.arcs, None, None
        while True:
            for pivots, _ in slices(pivoting.job, [pivoting.space], self.budget.limit - sweeps, monitor):
                self._report(sweeps + pivots)
            self.iterations, self.reason = sweeps + int(state["iterations"]), int(state["reason"])
            if self.reason in (Status.ITERATION_LIMIT, Status.TIME_LIMIT):
                self._salvage(start, answer(pivoting.job, start.x.device).plan, latest)
                return
            progress = self.iterations, state["soft_a"], state["soft_b"]
            if progress != last:
                candidate, violated = pivoting.price()
                latest = Proved(candidate, certify(problem, candidate))
                self.gap = float(latest.certificate.gap)
            elif len(violated):
                violated = violated[:0]  # They were refused as rounding errors.
            else:
                break
            if self.budget.early and latest is not None and latest.certificate.converged:
                break
            last = progress
            pivoting.resume(violated)
        self.best = latest

    def _salvage(self, start: Candidate, plan: Pairs, latest: Proved | None) -> None:
        """Short of the optimum, a forest's own potentials are often worse than those of the start."""
        annealed = _proved(self.problem, start)
        self._offer(annealed)
        if self.problem.exact:  # The forest may be one for a finite τ.
            self._offer(_proved(self.problem, Candidate(plan, start.x)))
            return
        for proved in filter(None, (annealed, latest)):
            candidate = Candidate(plan, proved.candidate.x)
            self._offer(Proved(candidate, certify(self.problem, candidate)))

    def run(self, start: Candidate) -> Outcome:
        problem = self.problem
        if self._out_of_budget():
            self._offer(_proved(problem, start))
        elif not self._anneal(annealing := Annealing(problem, start)):
            start = annealing.candidate()
            pivoting = Pivoting(problem, _forest(problem, annealing.plan), start.x, annealing.arcs)
            del annealing
            self._pivot(pivoting, start)
        assert self.best is not None
        reason, iterations = torch.tensor([[self.reason], [self.iterations]], device=start.x.device)
        return Outcome(*self.best, verdict(self.best.certificate, reason), iterations)


def _solve_item(problem: Problem, init: Candidate | None, budget: Budget, waiting: int) -> Outcome:
    """Solve on the live points alone, numbered so that neighbours are close in memory."""
    cost, n = problem.cost, problem.n
    assert isinstance(cost, StreamedCost)
    orders = (cost.order(side) for side in (ROWS, COLS))
    alive = problem.live.split([n, problem.m], 1)
    rows, cols = (order[live.gather(1, order)][None] for order, live in zip(orders, alive, strict=True))
    points = torch.cat([rows, cols + n], 1)
    inner = replace(problem, cost=cost.part(rows, cols), weights=problem.weights.gather(1, points))
    if init is None:
        start = Candidate(Pairs.empty(inner.weights), inner.feasible(inner.origin))
    else:
        places = torch.cat([torch.arange(side.shape[1], device=side.device) for side in (rows, cols)])
        places = torch.zeros_like(init.x, dtype=torch.int64).scatter_(1, points, places[None])
        start = Candidate(Pairs(*init.plan.ends(places, n), init.plan.values), init.x.gather(1, points))
    (plan, x), proof, status, iterations = Attempt(inner, budget, waiting).run(start)
    plan = Pairs(rows.gather(1, plan.rows), cols.gather(1, plan.cols), plan.values)
    x = problem.origin.scatter(1, points, x)
    if callable(cost.metric):  # It may round differently on other shapes.
        x = problem.tightened(x, COLS)
        proof = certify(problem, Candidate(plan, x))
    else:
        proof = proof._replace(marginals=torch.zeros_like(x).scatter_(1, points, proof.marginals))
    return Outcome(Candidate(plan, x), proof, verdict(proof, status), iterations)


def solve_streamed(problem: Problem, init: Candidate | None, budget: Budget) -> Outcome:
    parts = []
    for done, item in enumerate(torch.arange(len(problem), device=problem.weights.device).split(1)):
        start = init and init.select(item)
        parts.append((item, _solve_item(problem.select(item), start, budget, len(problem) - done)))
    return concatenate(parts)
