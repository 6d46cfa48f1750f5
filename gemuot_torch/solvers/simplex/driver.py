"""From a problem to a certified outcome."""

import math

import torch

from gemuot_torch.costs.base import COLS
from gemuot_torch.costs.dense import DenseCost
from gemuot_torch.objective import certify
from gemuot_torch.problem import Candidate, Problem
from gemuot_torch.settings import Settings
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome, verdict
from gemuot_torch.solvers.simplex.batch import Job, host, run_batch


def solve(problem: Problem, settings: Settings, init: Candidate | None, monitor: Monitor) -> Outcome:
    cost = problem.cost
    if not isinstance(cost, DenseCost):
        cost = DenseCost(cost.block(0, problem.n).contiguous(), torch.arange(len(problem)))
    job = Job.of(problem, host(cost.data), host(cost.index), init)

    def keep_going(iterations: int, remaining: int) -> bool:
        monitor.report(iterations, math.nan, remaining)
        return not monitor.expired()

    limit = 10_000 * (problem.n + problem.m) if settings.max_iter is None else int(settings.max_iter)
    run_batch(job, limit, keep_going)
    plan, x = job.answer()
    device = problem.weights.device
    candidate = Candidate(type(plan)(*(f.to(device) for f in plan)), problem.tightened(x.to(device), COLS))
    certificate = certify(problem, candidate)
    reason, iterations = (torch.from_numpy(row).to(device) for row in job.report)
    return Outcome(candidate, certificate, verdict(certificate, reason), iterations)
