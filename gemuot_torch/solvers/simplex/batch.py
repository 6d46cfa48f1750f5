"""Runs the compiled solver on a batch: over threads, and in slices between which Python has its turn."""

import time
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.board import CLOSED
from gemuot_torch.core.compiled.threads import each_thread, thread_count
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import Settings
from gemuot_torch.problem.certificate import certify
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.simplex.machine import ASSIST, advance
from gemuot_torch.solvers.simplex.workspace import FINISH, IDLE, Array, Job, Workspace, allocate, is_curved

# The default `max_iter`, per node: over a hundred times what the hardest problems measured need.
ITERATIONS_PER_NODE = 10_000
# The work of one slice: about a twentieth of a second.
SLICE = 30_000_000
# The room for candidates, per node.
CANDIDATES = 32
# A solve costs about as much as this many simple operations on each cost entry, and on each node.
WORK_PER_PAIR, WORK_PER_NODE = 30, 1000
# Workspaces of up to this many nodes, under 4 MB each, are kept for later calls of the same shape.
REUSED_NODES = 2048
# A progress bar's gaps may take this share of the time.
PROGRESS_SHARE = 0.1


def iteration_limit(settings: Settings, nodes: int) -> int:
    return ITERATIONS_PER_NODE * nodes if settings.max_iter is None else settings.max_iter


def job_of_arrays(
    costs: Array, index: Array, weights: Array, penalty: Array, start: Sequence[Array] = ()
) -> Job:
    """The arguments are the first fields of `Job`: `start` is those from `guess` to `old_mass`, or none."""
    items, nodes = weights.shape
    if not start:
        no_reals, no_places = np.empty((items, 0)), np.empty((items, 0), np.int64)
        start = no_reals, no_places, no_places, no_reals
    (guess, old_rows, old_cols, old_mass), plan = start, (items, nodes - 1)
    return Job(
        costs, index, weights, penalty, guess, old_rows, old_cols, old_mass,
        np.empty(plan, np.int64), np.empty(plan, np.int64), np.empty(plan),
        np.empty(weights.shape, costs.dtype), np.zeros((2, items), np.int64), np.zeros(1, np.int64),
    )  # fmt: skip


def new_job(problem: Problem, costs: Array, index: Array, init: Candidate | None) -> Job:
    start = () if init is None else [host(field) for field in (init.uv, *init.plan)]
    return job_of_arrays(costs, index, host(problem.goals), problem.packed, start)


def answer(job: Job, device: torch.device) -> Candidate:
    """What the kernel wrote. For a cost that is not stored, the potentials still need a c-transform."""
    fields = map(from_numpy, (job.rows, job.cols, job.mass, job.uv))
    rows, cols, mass, uv = fields if device.type == "cpu" else (field.to(device) for field in fields)
    return Candidate(Pairs(rows, cols, mass), uv)


def _running(spaces: list[Workspace]) -> list[Workspace]:
    return [space for space in spaces if space.state["phase"][0] != IDLE]


def slices(
    job: Job, spaces: list[Workspace], limit: int, monitor: Monitor, helpers: int = 0
) -> Iterator[tuple[int, int]]:
    """Run the job to its end. Between slices, yields the most iterations of an item, and the items left.

    Each workspace has a thread, and `helpers` more threads assist those.
    """
    done, shared = [False] * len(spaces), job.for_kernel()

    def run(thread: int) -> None:
        if thread < len(spaces):
            done[thread] = advance(shared, spaces[thread], allowed, SLICE)
        else:
            advance(shared, spaces[thread % len(spaces)], allowed, ASSIST)

    while True:
        allowed = -1 if monitor.expired() else limit
        for space in spaces if helpers else ():
            space.board[CLOSED] = 0
        each_thread(run, len(spaces) + helpers)
        if all(done):
            return
        counts = [int(space.state["iterations"][0]) for space in _running(spaces)]
        yield max(counts, default=0), len(counts) + max(len(job.matrix) - int(job.tickets[0]), 0)


def _present_gap(problem: Problem, job: Job, spaces: list[Workspace]) -> float:
    """The largest gap among the running items, from finishing a copy of each as it stands."""
    items = []
    for space in _running(spaces):
        copy = space._replace(state=space.state.copy(), pot=space.pot.copy())
        copy.state["phase"] = FINISH
        advance(job.for_kernel(), copy, 0, 1)
        items.append(int(copy.state["item"][0]))
    device = problem.weights.device
    running = torch.tensor(items, device=device)
    return certify(problem.select(running), answer(job, device).select(running)).gap.max().item()


@lru_cache(maxsize=4)
def _spare_workspaces(n: int, m: int, arcs: int, curved: bool) -> list[Workspace]:
    """A solve takes from this list, so that no other thread's can use the same workspace."""
    return []


def _take(spare: list[Workspace], n: int, m: int, arcs: int, curved: bool) -> Workspace:
    try:
        return spare.pop()
    except IndexError:
        return allocate(n, m, arcs, True, curved)


def solve_stored(job: Job, limit: int, monitor: Monitor, problem: Problem | None = None) -> None:
    """Run a job on matrices to its end. Progress is shown only with its `problem`, which gives the gaps."""
    items, (_, n, m) = len(job.matrix), job.costs.shape
    threads = thread_count(items * (WORK_PER_PAIR * n * m + WORK_PER_NODE * (n + m)))
    arcs = min(CANDIDATES * (n + m), n * m) + n + m + job.old_mass.shape[1]
    curved = is_curved(job.penalty)
    spare = _spare_workspaces(n, m, arcs, curved) if n + m <= REUSED_NODES else []
    spaces = [_take(spare, n, m, arcs, curved) for _ in range(min(threads, items))]
    helpers = min(threads, items * len(spaces[0].lines)) - len(spaces)
    due = 0.0
    for iterations, left in slices(job, spaces, limit, monitor, helpers):
        if monitor.visible and problem and (start := time.monotonic()) >= due and _running(spaces):
            monitor.report(iterations, _present_gap(problem, job, spaces), left)
            due = start + (time.monotonic() - start) / PROGRESS_SHARE
    spare += spaces
