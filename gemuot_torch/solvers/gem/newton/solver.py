"""Runs the kernel on a batch: an item at a time on each thread, in slices between which it is certified."""

import time
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.threads import each_thread, thread_count
from gemuot_torch.core.compiled.words import as_words
from gemuot_torch.core.memory import room
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.precision import round_up
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.status import Status
from gemuot_torch.costs.base import Cost
from gemuot_torch.problem.certificate import certify
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.gem.newton.batch import lay_out, run_items
from gemuot_torch.solvers.gem.newton.state import DRIFT, GENERAL_POINT, GOING, MET, POINT, PROGRESS, Array
from gemuot_torch.solvers.loop import Solver, iterate
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome
from gemuot_torch.solvers.recovery import recovered

# A step costs about as much as this many simple operations for each point, and one for each pair.
WORK_PER_POINT = 1000
# The work of one item between two certificates, about a tenth of a second, and the range of its steps.
SLICE, FEWEST_STEPS, MOST_STEPS = 200_000_000, 4, 200
# Enough steps for most items, and the work that a slow machine does in a second.
USUAL_STEPS, WORK_PER_SECOND = 30, 1e9
# A thread takes as many items at once as have this work in a step.
CHUNK = 200_000
# The first level, as a share of GEM-RUOT's; and the last as a share of that, below the rounding of the costs.
FIRST_LEVEL, LEAST_LEVEL = 0.5, 1e-17
FIRST_DAMPING = 0.03
# Between stages the marginals miss by far more than GEM's do, so rounding the plan to its targets pays from a
# τ this many times smaller.
SOONER_ROUNDED = 300.0
# What a step holds for each listed pair, with its linear system and the list that will replace this one.
PAIR_BYTES = 160


def _held(cost: Cost) -> tuple[Array, ...]:
    """The first four parts of the kernel's job. From a device, only the items in use are copied."""
    if (matrices := cost.matrices()) is not None:
        (data, which), places = matrices, []
    else:
        lists = cost.lists()
        assert lists is not None
        data, which, places = lists.values[:, None], lists.which, [lists.rows, lists.cols]
    if not data.is_cpu:
        used, which = which.unique(return_inverse=True)
        data, places = data[used], [own[used] for own in places]
    rows, cols = [host(own).ravel() for own in places] or [np.empty(0, np.int64)] * 2
    return as_words(host(data)), rows, cols, host(which)


def _blank_plan(count: int, width: int) -> tuple[Array, ...]:
    """Rows, columns, surpluses and masses."""
    return tuple(np.zeros((count, width), kind) for kind in (np.int64, np.int64, np.float64, np.float64))


def _penalties(problem: Problem) -> Array:
    """The two sides', (B, 2). A wall is moved in to where the potentials' dtype can stand exactly on it."""
    if problem.plain:
        return host(problem.side_penalty.packed(problem.goals))
    curves = problem.packed.copy()
    curves["wall"] = -host(round_up(from_numpy(-curves["wall"]), problem.weights.dtype))
    return curves


def _set_terms(own: Array, problem: Problem, penalties: Array, uv: Tensor) -> None:
    """What an item's PROGRESS says of its penalties and its mass."""
    softness, own["mass"], own["plain"] = penalties, np.nan, problem.plain
    if problem.plain:
        fixed = penalties == 0
    else:
        softness = penalties["softness"]
        fixed = (penalties["tau"] == np.inf) & (penalties["low"] == penalties["high"])
    (own["row_penalty"], own["col_penalty"]), own["balanced"] = softness.T, fixed.all(1)
    if problem.mass is not None:  # A side whose marginal is fixed has the mass already.
        own["mass"] = np.where(fixed.any(1), np.nan, host(problem.mass) / own["unit"])
        own["row_multiplier"], own["col_multiplier"] = host(problem.multipliers(uv)).T


def _first_progress(problem: Problem, level: Array) -> Array:
    own = np.zeros(len(problem), PROGRESS)
    own["unit"] = np.ldexp(0.5, np.frexp(host(problem.goals).max(1))[1])
    own["two_eta"] = 2 * host(problem.eta) * own["unit"]
    own["level"], own["least"], own["margin"] = level, LEAST_LEVEL * level, 2 * level
    own["widening"], own["lowering"], own["damping"], own["best"] = 1, 1, FIRST_DAMPING, np.inf
    each = PAIR_BYTES * min(len(problem), torch.get_num_threads())
    own["room"] = room(torch.device("cpu"), each * problem.cost.pair_count()) / each
    return own


class Newton(Solver):
    """Its state is arrays on the host, whatever the problem's device."""

    max_iter = 5_000
    patience = 2 * MOST_STEPS

    def __init__(self, problem: Problem, uv: Tensor, level: Tensor, given: Candidate | None) -> None:
        super().__init__(problem)
        count, first = len(problem), FIRST_LEVEL * host(level)[:, 0].astype(np.float64)
        self.given, self.items = given, np.arange(count)
        self.taken, self.met = np.zeros(count, np.int64), np.zeros(count, bool)  # These keep all items.
        self.x, self.noise = host(uv).astype(np.float64), DRIFT * first[:, None]
        self.progress, self.plan = _first_progress(problem, first), _blank_plan(count, 0)
        self.penalties = _penalties(problem)
        _set_terms(self.progress, problem, self.penalties, uv)
        *self.cost, self.which = _held(problem.cost)
        self.work = problem.cost.pair_count() + WORK_PER_POINT * (problem.n + problem.m)
        self.interval = min(max(SLICE // self.work, FEWEST_STEPS), MOST_STEPS)

    def select(self, items: Tensor) -> "Newton":
        kept, self.problem = host(items), self.problem.select(items)
        self.items, self.x, self.progress, self.which, self.penalties = (
            own[kept] for own in (self.items, self.x, self.progress, self.which, self.penalties)
        )
        self.plan = tuple(field[kept] for field in self.plan)
        return self

    def step(self) -> None:
        self.advance(1, Monitor(Settings()))

    def advance(self, steps: int, monitor: Monitor) -> int:
        """Threads take a few items at a time. Once time is up, the rest take no step."""
        if steps == 0 and self.given is not None:
            return 0
        problem, count, found = self.problem, len(self.problem), []
        terms, like = (
            (host(problem.goals), self.penalties),
            np.empty(0, POINT if problem.plain else GENERAL_POINT),
        )
        job = *self.cost, self.which, problem.n, *terms, self.x, self.progress, *self.plan[:3], like
        size = max(CHUNK // self.work, 1)
        waiting = list(reversed(range(0, count, size)))
        threads = min(thread_count(count * steps * self.work), len(waiting))
        waiting[:0] = [-1] * threads  # Each thread stops at one of these.

        def run(_: int) -> None:
            try:
                while (start := waiting.pop()) >= 0:
                    span = start, min(start + size, count)
                    found.append((run_items(job, 0 if monitor.expired() else steps, *span), span))
            except BaseException:  # After an interrupt, the other threads stop too.
                waiting.extend([-1] * threads)
                raise

        each_thread(run, threads)
        self.plan, self.given = _blank_plan(count, self.progress["entries"].max()), None
        for entries, span in found:
            lay_out(entries, self.progress, self.plan, *span)
        counts, verdicts = self.progress["steps"], self.progress["verdict"]
        taken = int((counts - self.taken[self.items]).max())
        self.taken[self.items], self.met[self.items] = counts, verdicts == MET
        return taken if taken and (verdicts == GOING).any() else steps

    def _potentials(self) -> Tensor:
        """Rounded down to the problem's dtype, since a surplus that is too large widens the gap far more."""
        problem, like = self.problem, self.problem.weights
        uv = from_numpy(self.x.copy()).to(like.device)
        if problem.unregularised:  # Where the optimum is 0, the tolerance allows for no noise in them.
            shifted = problem.shifted(uv) if problem.plain else uv  # That would move points off their kinks.
            noise = from_numpy(self.noise[self.items]).to(like.device)
            uv = shifted.where(shifted.abs() > noise, 0).where(problem.eta[:, None] == 0, uv)
        return uv if like.dtype == uv.dtype else -round_up(-uv, like.dtype)

    def propose(self) -> Candidate:
        if self.given is not None:
            return self.given
        problem, own, uv, (rows, cols, _, mass) = self.problem, self.progress, self._potentials(), self.plan

        def there(array: Array) -> Tensor:
            return from_numpy(array).to(uv.device)

        plan = Pairs(there(rows), there(cols), there(mass))
        rough = np.flatnonzero((own["verdict"] != MET) | (own["two_eta"] == 0))
        if len(rough) == 0:
            return Candidate(plan, uv)
        going = own["verdict"] == GOING
        if (smoothed := going & (own["level"] > own["least"])).any():  # Feasible ones give a better bound.
            uv = problem.feasible(uv).where(there(smoothed[:, None]), uv)
        problem = replace(problem, cost_size=problem.cost_size / there(np.where(going, SOONER_ROUNDED, 1.0)))
        return recovered(problem, Candidate(plan, uv), there(rough))


def finish(
    problem: Problem, uv: Tensor, level: Tensor, given: Candidate | None, limit: int | None, monitor: Monitor
) -> Outcome:
    """Solve from the potentials uv, with a first smoothing of `level`. What is `given` is certified first."""
    solver = Newton(problem, uv, level, given)
    limit, outcome = Newton.max_iter if limit is None else limit, None
    seconds = USUAL_STEPS * len(problem) * solver.work / WORK_PER_SECOND
    if len(problem) > 1 and monitor.deadline - time.monotonic() < seconds:
        solver.interval = FEWEST_STEPS  # The time may not reach the last items, so all go forward together.
    if given is None:  # Most solves end in their first slice, and need none of the driver's records.
        limit -= solver.advance(min(solver.interval, limit), monitor)
        solver.given = solver.propose()
        if (proof := certify(problem, solver.given)).converged.all():
            status = torch.full_like(proof.converged, int(Status.CONVERGED), dtype=torch.int64)
            outcome = Outcome(solver.given, proof, status, status)
    outcome = outcome or iterate(solver, limit, monitor, warm=True)
    settled = bool(solver.met.all() and outcome.certificate.converged.all())
    return outcome._replace(iterations=from_numpy(solver.taken).to(uv.device), settled=settled)
