"""Runs the compiled solver on a batch: over threads, and in slices between which Python has its turn."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gemuot_torch.kernels.threads import each_thread, thread_count
from gemuot_torch.pairs import Pairs
from gemuot_torch.problem import Candidate, Problem
from gemuot_torch.solvers.simplex.layout import IDLE, Array, Workspace, allocate
from gemuot_torch.solvers.simplex.machine import advance

# The work of one slice: about a twentieth of a second.
SLICE = 20_000_000
D=dict(over=.8,blur=.05,stop=.6,tie=.9,sparse=.06,sweeps=10,tol=.01,shrink=.5,spent=1e3,block=.25,taub=.5,within=8,cand=40,few=.02)

def host(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True))


class Job(NamedTuple):
    """The arrays that all threads share: first what they read, then what they write."""

    costs: Array  # (Bc, n, m), or (1, 0, 0) for a streamed cost
    index: Array  # (B,)
    weights: Array  # (B, n + m)
    tau: Array  # (B, 2)
    guess: Array  # earlier potentials, (B, n + m) or (B, 0)
    old_rows: Array  # an earlier plan, (B, K)
    old_cols: Array
    old_mass: Array
    rows: Array  # (B, n + m - 1)
    cols: Array
    mass: Array
    x: Array  # (B, n + m)
    report: Array  # (2, B): why each item stopped, and its iterations
    tickets: Array  # (1,): the next item to hand out

    @staticmethod
    def of(problem: Problem, costs: Array, index: Array, init: Candidate | None) -> "Job":
        weights = host(problem.weights)
        batch, nodes = weights.shape
        if init is None:
            guess = old_mass = np.empty((batch, 0), weights.dtype)
            old_rows = old_cols = np.empty((batch, 0), np.int64)
        else:
            guess, old_rows, old_cols, old_mass = map(host, (init.x, *init.plan))
        plan = (batch, nodes - 1)
        return Job(
            costs, index, weights, host(problem.tau), guess, old_rows, old_cols, old_mass,
            np.empty(plan, np.int64), np.empty(plan, np.int64), np.empty(plan, weights.dtype),
            np.empty_like(weights), np.zeros((2, batch), np.int64), np.zeros(1, np.int64),
        )  # fmt: skip

    def answer(self) -> Candidate:
        rows, cols, mass, x = map(torch.from_numpy, (self.rows, self.cols, self.mass, self.x))
        return Candidate(Pairs(rows, cols, mass), x)


def run_batch(job: Job, limit: int, keep_going: Callable[[int, int], bool]) -> None:
    batch, (_, n, m) = len(job.index), job.costs.shape
    arcs = min(32 * (n + m), n * m + n + m) + job.old_mass.shape[1] + 1
    threads = min(thread_count(100 * batch * n * m), batch)
    spaces = [allocate(n, m, arcs, n >= 4) for _ in range(threads)]
    for s in spaces:
        s.state["n"] = n
        s.state["P"][0, :len(D)] = list(D.values())

    def work(thread: int) -> None:
        advance(*job, limit, SLICE, *spaces[thread])

    while True:
        each_thread(work, threads)
        running = [space.state[0] for space in spaces if space.state["phase"][0] != IDLE]
        waiting = max(batch - int(job.tickets[0]), 0)
        if not running and not waiting:
            return
        if not keep_going(max((int(s["iterations"]) for s in running), default=0), len(running) + waiting):
            limit = -1
