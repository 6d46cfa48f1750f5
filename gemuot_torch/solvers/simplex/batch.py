"""Runs the compiled solver on a batch: over threads, and in slices between which Python has its turn."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from gemuot_torch.costs.dense import DenseCost
from gemuot_torch.kernels.threads import each_thread, thread_count
from gemuot_torch.pairs import Pairs
from gemuot_torch.problem import Candidate, Problem
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.simplex.layout import IDLE, Array, Job, Workspace, allocate
from gemuot_torch.solvers.simplex.machine import advance

# The work of one slice: about a twentieth of a second.
SLICE = 30_000_000
# The room for candidates, per node.
CANDIDATES = 32
# A solve costs about as much as this many simple operations on each cost entry.
WORK_PER_PAIR = 100
# Smoothing: the most sweeps in a stage, and the first blur in typical reduced costs.
STAGE_SWEEPS, FIRST_BLUR = 10, 0.05


def host(tensor: Tensor) -> Array:
    return tensor.contiguous().numpy(force=True)


def new_job(problem: Problem, costs: Array, index: Array, init: Candidate | None) -> Job:
    weights = host(problem.weights)
    items, nodes = weights.shape
    if init is None:
        guess = old_mass = np.empty((items, 0), weights.dtype)
        old_rows = old_cols = np.empty((items, 0), np.int64)
    else:
        guess, old_rows, old_cols, old_mass = map(host, (init.x, *init.plan))
    plan = (items, nodes - 1)
    return Job(
        costs, index, weights, host(problem.tau), guess, old_rows, old_cols, old_mass,
        np.empty(plan, np.int64), np.empty(plan, np.int64), np.empty(plan, weights.dtype),
        np.empty_like(weights), np.zeros((2, items), np.int64), np.zeros(1, np.int64),
    )  # fmt: skip


def answer(job: Job, device: torch.device) -> Candidate:
    """What the kernel wrote. The potentials are feasible only up to rounding."""
    rows, cols, mass, x = (torch.as_tensor(array, device=device) for array in job[8:12])
    return Candidate(Pairs(rows, cols, mass), x)


def slices(job: Job, spaces: list[Workspace], limit: int, monitor: Monitor) -> Iterator[tuple[int, int]]:
    """Run the job to its end. Between slices, yields the most iterations of an item, and the items left."""
    while True:
        allowed = -1 if monitor.expired() else limit
        each_thread(lambda k, allowed=allowed: advance(job, spaces[k], allowed, SLICE), len(spaces))
        states = (space.state[0] for space in spaces)
        running = [int(state["iterations"]) for state in states if state["phase"] != IDLE]
        left = len(running) + max(len(job.index) - int(job.tickets[0]), 0)
        if not left:
            return
        yield max(running, default=0), left


def solve_stored(problem: Problem, cost: DenseCost, init: Candidate | None, limit: int, monitor: Monitor) -> Job:
    n, m = cost.n, cost.m
    job = new_job(problem, host(cost.data), host(cost.index), init)
    items = len(job.index)
    arcs = min(CANDIDATES * (n + m), n * m + n + m) + job.old_mass.shape[1]
    spaces = [allocate(n, m, arcs, n >= 4) for _ in range(min(thread_count(WORK_PER_PAIR * items * n * m), items))]
    for space in spaces:
        space.state["stage_sweeps"], space.state["first_blur"] = STAGE_SWEEPS, FIRST_BLUR
    for iterations, left in slices(job, spaces, limit, monitor):
        monitor.report(iterations, math.nan, left)
    return job
