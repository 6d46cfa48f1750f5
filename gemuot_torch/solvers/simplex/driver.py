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
from gemuot_torch.solvers.simplex.batch import answer, solve_stored


def solve(problem: Problem, settings: Settings, init: Candidate | None, monitor: Monitor) -> Outcome:
    cost = problem.cost
    if not isinstance(cost, DenseCost):
        cost = DenseCost(cost.block(0, problem.n).contiguous(), torch.arange(len(problem)))
    limit = 10_000 * (problem.n + problem.m) if settings.max_iter is None else int(settings.max_iter)
    job = solve_stored(problem, cost, init, limit, monitor)
    device = problem.weights.device
    plan, x = answer(job, device)
    candidate = Candidate(plan, problem.tightened(x, COLS))
    certificate = certify(problem, candidate)
    reason, iterations = (torch.from_numpy(row).to(device) for row in job.report)
    return Outcome(candidate, certificate, verdict(certificate, reason), iterations)
