"""The exact solver for η = 0 and points on a line. docs/simplex.md describes the method."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.threads import each_thread, parallel, thread_count
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import MOST_STEPS, Settings
from gemuot_torch.core.status import Status
from gemuot_torch.costs.base import SortedLine
from gemuot_torch.problem.certificate import certify
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.line.balanced import begin
from gemuot_torch.solvers.line.job import EPS, ITEM, NODE, Job
from gemuot_torch.solvers.line.search import allocate, search
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome, concatenate, verdict

# The steps of one slice, between which Python has its turn: about a twentieth of a second.
SLICE = 4_000_000
# A node's share of a balanced plan and of a search, in simple operations.
BALANCED_WORK, SEARCH_WORK = 100, 2000


def _new_job(line: SortedLine) -> Job:
    items, n, m, limits = line.sets.shape[1], line.x.shape[1], line.y.shape[1], np.finfo(line.x.dtype)
    # A distance may be the root of a square.
    underflow = float(limits.tiny) if line.squared else math.sqrt(limits.tiny)
    rounding, plan = (float(limits.eps), float(limits.smallest_subnormal), underflow), (items, n + m - 1)
    answer = np.empty(plan, np.int64), np.empty(plan, np.int64), np.empty(plan), np.empty((items, n + m))
    return Job(np.empty(items, ITEM), np.empty((items, n + m), NODE), line.squared, n, rounding, *answer)


def _search(job: Job, limit: int, monitor: Monitor) -> bool:
    """Returns whether there was time for every open item."""
    count, nodes, tickets = int(job.items["open"].sum()), job.nodes.shape[1], np.zeros(1, np.int64)
    rooms = [allocate(nodes) for _ in range(min(thread_count(count * nodes * SEARCH_WORK), count))]
    done = [False] * len(rooms)

    def run(thread: int) -> None:
        done[thread] = search(job, rooms[thread], tickets, limit, SLICE)

    while not all(done):
        if monitor.expired():
            return False
        each_thread(run, len(rooms))
        if monitor.visible:
            monitor.report(int(job.items["shots"].max()), math.nan, int(job.items["open"].sum()))
    return True


def _solve_sorted(problem: Problem, limit: int, monitor: Monitor) -> Outcome:
    line = problem.cost.line()
    job, reason = _new_job(line), np.full(len(problem), int(Status.STALLED))
    given = host(problem.goals), host(problem.side_penalty.packed())
    wide = line._replace(x=line.x.astype(np.float64, copy=False), y=line.y.astype(np.float64, copy=False))
    parallel(begin, len(problem), BALANCED_WORK * job.uv.size, job, wide, *given)
    in_time = _search(job, limit, monitor)
    unfinished, shots = job.items["open"] != 0, job.items["shots"].copy()
    reason[unfinished & (not in_time)] = Status.TIME_LIMIT
    reason[unfinished & (shots >= limit)] = Status.ITERATION_LIMIT
    plan = Pairs(*map(from_numpy, (job.rows, job.cols, job.mass)))
    with np.errstate(all="ignore"):
        candidate = Candidate(plan, from_numpy(job.uv.astype(line.x.dtype, copy=False)))
    proof = certify(problem, candidate)
    return Outcome(candidate, proof, verdict(proof, from_numpy(reason)), from_numpy(shots))


def _beyond_noise(problem: Problem, gap: Tensor) -> Tensor:
    """Whether the gap is more than a huge τ makes of the rounding of any plan's marginals."""
    rounding = torch.finfo(gap.dtype).eps + (problem.n + problem.m) * EPS
    stiffest = problem.side_penalty.scale.nan_to_num(posinf=0).amax(1)
    return ~(gap <= stiffest * rounding**2 * problem.goals.sum(1))


def solve(
    general: Callable[[Problem, None], Outcome], problem: Problem, settings: Settings, monitor: Monitor
) -> Outcome:
    """`general` is the simplex for any cost. It tries the items that stall, as where the costs underflow."""
    found = _solve_sorted(problem, MOST_STEPS if settings.max_iter is None else settings.max_iter, monitor)
    if int(Status.STALLED) not in found.status.tolist():
        return found
    stalled = (found.status == int(Status.STALLED)) & _beyond_noise(problem, found.certificate.gap)
    if not stalled.any():
        return found
    items = stalled.nonzero()[:, 0]
    second = general(problem.select(items), None)
    stalled[items] = better = second.certificate.improves_on(found.certificate.select(items))
    kept = (~stalled).nonzero()[:, 0]
    return concatenate([(items[better], second.select(better.nonzero()[:, 0])), (kept, found.select(kept))])
