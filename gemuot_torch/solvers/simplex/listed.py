"""The simplex on a cost that has no matrix to read: it runs on a list of pairs, which searches extend.

Items are taken one at a time. Each is annealed first, and its plan untangled into the first forest.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gemuot_torch.core.backend import host
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.precision import ROUNDING, round_down
from gemuot_torch.core.status import Status
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.problem.certificate import Certificate, certify
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.large.groups import Restriction, live_in_order
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome, concatenate, verdict
from gemuot_torch.solvers.recovery import recover
from gemuot_torch.solvers.simplex.arcs import OnArcs, job_on_arcs
from gemuot_torch.solvers.simplex.batch import answer, slices
from gemuot_torch.solvers.simplex.mending import mended, untangled
from gemuot_torch.solvers.simplex.warmup.listed import Annealing, HostPlan, as_arcs
from gemuot_torch.solvers.simplex.warmup.listed_curves import CurvedAnnealing
from gemuot_torch.solvers.simplex.warmup.untangle import untangle
from gemuot_torch.solvers.simplex.workspace import CHOOSE, STIFFEN

# The most violated pairs that a search adds for each point.
ENTERING = 4
# After a certificate that failed, the next waits until the estimated gap has fallen by this factor.
RETRY = 0.5


class Budget(NamedTuple):
    limit: int  # on sweeps and pivots together
    early: bool  # whether to stop at the problem's tolerance, short of the optimum
    monitor: Monitor


class Pivoting(OnArcs):
    """For a problem as in `Annealing`, whose list of arcs grows by searches."""

    def __init__(self, problem: Problem, forest: HostPlan, uv: Tensor, annealing: Annealing) -> None:
        job = job_on_arcs(host(problem.goals), problem.packed, host(uv), host(uv).dtype)
        arcs, slack = annealing.fans[ROWS].arcs, float(problem.cost_size)
        super().__init__(job, problem.n, forest.arcs, arcs, slack, annealing.blur, annealing.shares())
        self.problem = problem
        self.priced: tuple[float, ...] | None = None  # The progress at the last pricing.
        self.untried: list[int] = []  # The phases that could still change the forest that was priced.

    def _potentials(self) -> Tensor:
        """Without the offset of unequal masses, which would take up their digits."""
        pot, n = self.space.pot[: self.state["nodes"]], self.problem.n
        u, v = (torch.as_tensor(part[None]).to(self.problem.weights) for part in (pot[:n], -pot[n:]))
        return torch.cat([round_down(u), v], 1)

    @property
    def progress(self) -> tuple[float, ...]:
        return self.state["iterations"], self.state["soft_a"], self.state["soft_b"], self.state["longest"]

    def price(self) -> Candidate:
        """List the most violated pairs of the whole cost. Returns the solution so far, made feasible."""
        problem, pot, uv = self.problem, self.space.pot, self._potentials()
        tight = problem.tightened(uv, COLS)
        # Only the columns that the c-transform has lowered need a second search.
        noise = ROUNDING / 2 * torch.finfo(uv.dtype).eps * (uv.abs() + uv.abs().median())
        suspects = uv - tight > noise
        arcs = self.space.arcs[:0]
        if suspects.any():
            suspects[:, : problem.n] = True
            arcs = as_arcs(problem.cost.nearest(uv.where(suspects, -math.inf), ENTERING, 0.0), problem.n)
        u, v = pot[arcs["row"]], pot[arcs["column"]]
        violated = arcs[u - v - arcs["cost"] > self.state["tolerance"] * (np.abs(u) + np.abs(v))]
        if len(violated):
            self.list_arcs(self.space.arcs, violated)
        self.priced, self.untried = self.progress, [CHOOSE, STIFFEN] if len(violated) else [STIFFEN]
        if offset := float(self.state["offset"]):
            tight = round_down(tight + offset * problem.direction)
        return Candidate(answer(self.job, uv.device).plan, tight if problem.plain else problem.raised(tight))

    def resume(self) -> bool:
        """Go on with the new pairs, or if none could enter, with a stiffer τ. False if both were tried."""
        if not self.untried:
            return False
        self.state["item"], self.state["phase"] = 0, self.untried.pop(0)
        return True


class Attempt:
    """The solve of one item, which keeps the best of its certified results."""

    def __init__(self, problem: Problem, budget: Budget, waiting: int) -> None:
        self.problem, self.budget, self.waiting = problem, budget, waiting
        self.best: Outcome | None = None
        self.iterations, self.reason, self.gap = 0, int(Status.STALLED), math.nan

    def _report(self, iterations: int) -> None:
        self.iterations = iterations
        self.budget.monitor.report(iterations, self.gap, self.waiting)

    def _out_of_budget(self) -> bool:
        if self.iterations >= self.budget.limit:
            self.reason = Status.ITERATION_LIMIT
        elif self.budget.monitor.expired():
            self.reason = Status.TIME_LIMIT
        return self.reason != Status.STALLED

    def _outcome(self, candidate: Candidate, proof: Certificate) -> Outcome:
        reason, iterations = torch.tensor([[self.reason], [self.iterations]], device=candidate.uv.device)
        return Outcome(candidate, proof, verdict(proof, reason), iterations)

    def _certified(self, candidate: Candidate) -> Outcome:
        return self._outcome(candidate, certify(self.problem, candidate))

    def _mended(self, rough: Candidate) -> Outcome:
        """As a forest with feasible potentials, and exact marginals unless forbidden pairs bar them."""
        plan, uv = recover(self.problem, *rough)
        return self._certified(Candidate(untangled(self.problem, plan), uv))

    def _offer(self, found: Outcome) -> bool:
        """Returns whether the solve can stop."""
        if self.best is None or found.certificate.improves_on(self.best.certificate):
            self.best = found
        return self.budget.early and bool(found.certificate.converged)

    def _anneal(self, annealing: Annealing) -> bool:
        """Returns whether the solve is over."""
        bar, tolerance = math.inf, 0.0
        for _ in annealing.stages(self.budget.limit):
            if self.budget.early or self.budget.monitor.visible:
                self.gap, tolerance, _ = annealing.estimate()
            self._report(annealing.sweeps)
            if self._out_of_budget():
                self._offer(self._mended(annealing.candidate()))
                return True
            if self.budget.early and self.gap < min(bar, tolerance):
                if self._offer(self._mended(annealing.candidate())):
                    return True
                bar = RETRY * self.gap
        return False

    def _reaches_optimum(self, pivoting: Pivoting, sweeps: int) -> bool:
        """Run the kernel to the optimum over the listed pairs, unless a limit comes first."""
        limit, _, monitor = self.budget
        for pivots, _ in slices(pivoting.job, [pivoting.space], limit - sweeps, monitor):
            self._report(sweeps + pivots)
        self.iterations = sweeps + int(pivoting.state["iterations"])
        self.reason = int(pivoting.state["reason"])
        return self.reason not in (Status.ITERATION_LIMIT, Status.TIME_LIMIT)

    def _pivot(self, pivoting: Pivoting, start: Candidate) -> None:
        sweeps, latest = self.iterations, None
        while self._reaches_optimum(pivoting, sweeps):
            if latest is None or pivoting.progress != pivoting.priced:
                latest = self._certified(pivoting.price())
                self.gap = float(latest.certificate.gap)
            if (self.budget.early and latest.certificate.converged) or not pivoting.resume():
                self.best = latest
                return
        self._salvage(start, answer(pivoting.job, start.uv.device).plan, latest)

    def _salvage(self, start: Candidate, plan: Pairs, latest: Outcome | None) -> None:
        """Short of the optimum, a forest's own potentials are often worse than those of the start."""
        annealed = self._mended(start)
        self._offer(annealed)
        if self.problem.has_limits:  # The forest may be one for a finite τ.
            self._offer(self._mended(Candidate(plan, start.uv)))
            return
        for found in filter(None, (annealed, latest)):
            self._offer(self._certified(Candidate(plan, found.candidate.uv)))

    def run(self, start: Candidate) -> Outcome:
        problem = self.problem
        if self._out_of_budget():
            self._offer(self._mended(start))
        elif not self._anneal(annealing := (Annealing if problem.plain else CurvedAnnealing)(problem, start)):
            start = annealing.candidate()
            forest = HostPlan(*untangle(*annealing.plan, annealing.nodes))
            pivoting = Pivoting(problem, forest, start.uv, annealing)
            del annealing
            self._pivot(pivoting, start)
        assert self.best is not None
        candidate, proof, status, *_ = self.best
        return self._outcome(*mended(problem, candidate, proof, status != Status.INFEASIBLE))


def _solve_item(problem: Problem, init: Candidate | None, budget: Budget, waiting: int) -> Outcome:
    live = Restriction(problem, live_in_order(problem))
    inner = live.problem()
    start = init and live.restrict(init)
    start = start or Candidate(Pairs.empty(inner.weights), inner.feasible(inner.origin))
    return live.lift_outcome(Attempt(inner, budget, waiting).run(start))


def solve_listed(problem: Problem, init: Candidate | None, budget: Budget) -> Outcome:
    parts = []
    for done, item in enumerate(torch.arange(len(problem), device=problem.weights.device).split(1)):
        start = init and init.select(item)
        parts.append((item, _solve_item(problem.select(item), start, budget, len(problem) - done)))
    return concatenate(parts)
