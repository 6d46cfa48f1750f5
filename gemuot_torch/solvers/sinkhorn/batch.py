"""Runs the compiled iteration on a batch: over threads, and in rounds between which Python has its turn."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy import ndarray as Array
from torch import from_numpy

from gemuot_torch.core.backend import host, load
from gemuot_torch.core.compiled.board import CLOSED
from gemuot_torch.core.compiled.threads import each_thread, thread_count
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import Settings
from gemuot_torch.problem.certificate import Certificate
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.loop import PROGRESS, REFUSALS
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome, verdict
from gemuot_torch.solvers.sinkhorn.iteration import Sinkhorn, priced
from gemuot_torch.solvers.sinkhorn.machine import ASSIST, EXPIRED, STALLED, take_items
from gemuot_torch.solvers.sinkhorn.workspace import (
    BEST,
    BEST_EXPONENTS,
    BEST_MARGINALS,
    ITEM,
    UV,
    Job,
    Rules,
    Workspace,
    allocate,
    part_count,
)

# A step costs about as much as a sweep of its pairs and of this many more for each point.
PAIRS_PER_POINT = 64
# A round sweeps about this many pairs, in a fiftieth of a second. But an item's kernel is filled anew in
# each round, so a round has at least this many steps.
ROUND_PAIRS, ROUND_STEPS = 200_000_000, 20
# The kernels of a batch take this many bytes at most, unless one alone takes more.
KERNEL_BYTES = 1 << 28
# Fresh memory takes as long as ten steps. So workspaces whose kernels take up to this many bytes in all,
# and that have up to this many points, are kept for later calls of the last two shapes.
REUSED_BYTES, REUSED_POINTS = 1 << 24, 8192
# The fields that a `Certificate` and an ITEM share: four numbers, then two flags.
PROOF = Certificate._fields[:-1]


def new_job(
    problem: Sequence[Array], settings: Settings, tolerances: tuple[float, ...], start: Array | None = None
) -> Job:
    """`problem` is the fields of `Job` up to `stranded`."""
    limit = Sinkhorn.max_iter if settings.max_iter is None else settings.max_iter
    form = settings.reg, settings.reference == "product", settings.accelerate, start is not None
    rules = Rules._make((*form, *tolerances[:2], limit, PROGRESS, Sinkhorn.interval, Sinkhorn.patience))
    count, size = problem[2].shape
    points = np.zeros((count, BEST_EXPONENTS + 1, size))
    if start is not None:
        points[:, UV] = start
    state = np.empty((count, size)), np.zeros(count, ITEM), points, np.zeros(1, np.int64)
    return Job._make((*problem, *state, rules))


@lru_cache(maxsize=2)
def _spare_workspaces(n: int, m: int, dtype: np.dtype) -> list[Workspace]:
    """A solve takes from this list, so that no other thread's can use the same workspace."""
    return []


def _take(spare: list[Workspace], n: int, m: int, dtype: np.dtype) -> Workspace:
    try:
        return spare.pop()
    except IndexError:
        return allocate(n, m, dtype)


def _round(job: Job, spaces: list[Workspace], helpers: int, steps: int) -> int:
    """Each workspace has a thread, and `helpers` more threads assist those. Counts the items that go on."""
    shared, rules = job[:-1], tuple(job.rules)
    job.tickets[0] = 0
    if len(spaces) + helpers == 1:
        return take_items(shared, rules, tuple(spaces[0]), steps)
    running = [0] * (len(spaces) + helpers)

    def run(thread: int) -> None:
        own = tuple(spaces[thread % len(spaces)])
        running[thread] = take_items(shared, rules, own, steps if thread < len(spaces) else ASSIST)

    for space in spaces if helpers else ():
        space.board[CLOSED] = 0
    each_thread(run, len(running))
    return sum(running)


def run(job: Job, running: int, limited: bool, monitor: Monitor) -> None:
    """Run the items that are not done, `running` in number, until they are. Some may be `limited`."""
    (_, n, m), dtype = job.costs.shape, job.costs.dtype
    pairs, size = n * m + PAIRS_PER_POINT * (n + m), n * m * dtype.itemsize
    spare = _spare_workspaces(n, m, dtype) if size <= REUSED_BYTES and n + m <= REUSED_POINTS else []
    spaces: list[Workspace] = []
    while running:
        threads = thread_count(ROUND_STEPS * running * pairs)
        owners = min(threads, running, KERNEL_BYTES // size or 1)
        while len(spaces) < owners:
            spaces.append(_take(spare, n, m, dtype))
        helpers = min(threads, owners * part_count(n, m)) - owners if threads > owners else 0
        steps = EXPIRED if monitor.expired() else max(ROUND_PAIRS // (running * pairs), ROUND_STEPS)
        running = _round(job, spaces[:owners], helpers, steps)
        if monitor.visible:
            monitor.report(int(job.items["steps"].max()), float(job.items["gap"].max()), running)
    spare += spaces
    del spare[REUSED_BYTES // size :]
    if limited:
        load("solvers.sinkhorn.pricing").price(job)


def _outcome(job: Job, problem: Problem) -> Outcome:
    """Its status is the reason for stopping, whether or not the item has converged."""
    items, dtype = job.items, job.costs.dtype
    with np.errstate(over="ignore"):
        numbers = [items[name].astype(dtype) for name in PROOF[:4]]
        uv, marginals = (job.points[:, row].astype(dtype) for row in (BEST, BEST_MARGINALS))
    uv[job.weights == 0] = -math.inf
    *flags, reason, steps = (from_numpy(items[name].copy()) for name in (*PROOF[4:], "reason", "steps"))
    proof = Certificate._make([*map(from_numpy, numbers), *flags, from_numpy(marginals)])
    return Outcome(Candidate(Pairs.empty(problem.weights), from_numpy(uv)), proof, reason, steps)


def conclude(job: Job, problem: Problem, settings: Settings, monitor: Monitor) -> Outcome:
    """Of a job that has run. An item that an exact side's price keeps from converging goes on again."""
    candidate, proof, reason, steps, _ = _outcome(job, problem)
    for refusals in range(REFUSALS + 1):
        if not job.items["unpriced"].any():
            break
        ending = from_numpy(job.items["unpriced"].copy())
        hoped = ending & proof.converged & (reason == STALLED)
        proof = priced(problem, candidate.uv, proof, ending, job.rules.reg, settings.reference)
        refused = hoped & ~proof.converged
        if refusals == REFUSALS or not refused.any():
            break
        for name, field in zip(PROOF, proof, strict=False):
            job.items[name] = field.numpy()
        job.items["done"], job.items["unpriced"] = ~refused.numpy(), False
        run(job, int(refused.sum()), True, monitor)
        candidate, proof, reason, steps, _ = _outcome(job, problem)
    return Outcome(candidate, proof, verdict(proof, reason), steps)


def solve(problem: Problem, settings: Settings, init: Candidate | None, monitor: Monitor) -> Outcome:
    matrices = problem.cost.matrices()
    assert matrices is not None
    arrays = [host(own) for own in (*matrices, problem.weights.double(), problem.goals)]
    arrays += [problem.packed, host(problem.cost_size), host(problem.stranded)]
    job = new_job(arrays, settings, problem.tolerances, init and host(init.uv.where(problem.live, 0)))
    run(job, len(problem), problem.has_limits, monitor)
    return conclude(job, problem, settings, monitor)
