"""From a problem to a certified outcome."""

import math

import torch
from torch import Tensor

from gemuot_torch.core.settings import Settings
from gemuot_torch.costs.dense.cost import DenseCost
from gemuot_torch.problem.certificate import Certificate, certify
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome, verdict
from gemuot_torch.solvers.simplex.batch import answer, solve_stored
from gemuot_torch.solvers.simplex.listed import Budget, solve_streamed

# The default `max_iter`, per node: over a hundred times what the hardest problems measured need.
ITERATIONS_PER_NODE = 10_000
LONGEST = 1 << 62


def _without_false_bounds(problem: Problem, certificate: Certificate, reason: Tensor) -> Certificate:
    """Until a solve with two exact sides ends, its plan misses one marginal, and its value bounds nothing."""
    unmet = problem.tau.isinf().all(1) & (reason != 0) & ~certificate.converged
    return certificate._replace(gap=certificate.gap.masked_fill(unmet, math.inf))


def solve(problem: Problem, settings: Settings, init: Candidate | None, monitor: Monitor) -> Outcome:
    cost, device = problem.cost, problem.weights.device
    limit = ITERATIONS_PER_NODE * (cost.n + cost.m)
    if settings.max_iter is not None:
        limit = min(int(settings.max_iter), LONGEST)
    if not isinstance(cost, DenseCost):
        early = settings.rtol is not None or settings.atol is not None
        return solve_streamed(problem, init, Budget(limit, early, monitor))
    job = solve_stored(problem, cost, init, limit, monitor)
    candidate = answer(job, device)
    certificate = certify(problem, candidate)
    reason, iterations = (torch.as_tensor(job.report[row], device=device) for row in range(2))
    if problem.exact:
        certificate = _without_false_bounds(problem, certificate, reason)
    return Outcome(candidate, certificate, verdict(certificate, reason), iterations)
