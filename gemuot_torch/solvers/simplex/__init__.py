"""The forest simplex: the exact solver for η = 0. docs/simplex.md describes the method."""

from gemuot_torch.core.backend import host, load
from gemuot_torch.core.settings import Settings
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome
from gemuot_torch.solvers.simplex.batch import iteration_limit, new_job, solve_stored
from gemuot_torch.solvers.simplex.listed import Budget, solve_listed
from gemuot_torch.solvers.simplex.ordinary import conclude


def solve(problem: Problem, settings: Settings, init: Candidate | None, monitor: Monitor) -> Outcome:
    matrices, limit = problem.cost.matrices(), iteration_limit(settings, problem.n + problem.m)
    if (lists := problem.cost.lists()) is not None:
        return load("solvers.simplex.sparse").solve(problem, lists, init, limit, monitor)
    if matrices is None:
        early = settings.rtol is not None or settings.atol is not None
        return solve_listed(problem, init, Budget(limit, early, monitor))
    job = new_job(problem, host(matrices.data), host(matrices.which), init)
    solve_stored(job, limit, monitor, problem)
    return conclude(problem, job)
