"""The forest simplex: the exact solver for η = 0. docs/simplex.md describes the method."""

import torch

from gemuot_torch.core.settings import Settings
from gemuot_torch.problem.certificate import certify
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome, verdict
from gemuot_torch.solvers.simplex.batch import answer, solve_stored
from gemuot_torch.solvers.simplex.listed import Budget, solve_listed
from gemuot_torch.solvers.simplex.mending import mended
from gemuot_torch.solvers.simplex.workspace import INFEASIBLE

# The default `max_iter`, per node: over a hundred times what the hardest problems measured need.
ITERATIONS_PER_NODE = 10_000
LONGEST = 1 << 62


def solve(problem: Problem, settings: Settings, init: Candidate | None, monitor: Monitor) -> Outcome:
    matrices, device = problem.cost.matrices(), problem.weights.device
    limit = ITERATIONS_PER_NODE * (problem.n + problem.m)
    if settings.max_iter is not None:
        limit = min(int(settings.max_iter), LONGEST)
    if matrices is None:
        early = settings.rtol is not None or settings.atol is not None
        return solve_listed(problem, init, Budget(limit, early, monitor))
    job = solve_stored(problem, matrices, init, limit, monitor)
    candidate = answer(job, device)
    reason, iterations = (torch.from_numpy(row).to(device) for row in job.report)
    certificate = certify(problem, candidate)
    if problem.has_exact_side and not certificate.met.all():
        candidate, certificate = mended(problem, candidate, certificate, reason != INFEASIBLE)
    return Outcome(candidate, certificate, verdict(certificate, reason), iterations)
