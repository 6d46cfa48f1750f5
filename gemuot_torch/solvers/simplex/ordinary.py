"""Solves an ordinary `HostProblem` on arrays, since a tensor operation costs as much as many pivots.

The kernels are those of the general way, and so are the result's bits. An answer that may need mending or a
warning rejoins that way, without being solved again.
"""

import math

import numpy as np
import torch
from torch import from_numpy

from gemuot_torch.core.precision import MACHINE_EPS
from gemuot_torch.core.settings import METHODS, Settings
from gemuot_torch.costs.dense.cpu_kernels import at
from gemuot_torch.problem.certificate import certify
from gemuot_torch.problem.certificate_cpu import certify_arrays
from gemuot_torch.problem.penalties.shift_cpu import multipliers
from gemuot_torch.problem.problem import Problem
from gemuot_torch.problem.screening_cpu import HostProblem
from gemuot_torch.solution.result import Result
from gemuot_torch.solvers.advice import STILL, advise, spends_little
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome, verdict
from gemuot_torch.solvers.publish import less_multiplier, publish
from gemuot_torch.solvers.simplex.batch import answer, iteration_limit, job_of_arrays, solve_stored
from gemuot_torch.solvers.simplex.mending import mended
from gemuot_torch.solvers.simplex.workspace import INFEASIBLE, Array, Job, is_curved

METHOD = "simplex"
CODE = METHODS.index(METHOD)
DTYPES = {"f": torch.float32, "d": torch.float64}


def conclude(problem: Problem, job: Job) -> Outcome:
    """Certify a job that has ended, and mend what misses an exact marginal."""
    device = problem.weights.device
    candidate = answer(job, device)
    reason, iterations = (from_numpy(row).to(device) for row in job.report)
    certificate = certify(problem, candidate)
    if problem.has_limits and not certificate.met.all():
        candidate, certificate = mended(problem, candidate, certificate, reason != INFEASIBLE)
    return Outcome(candidate, certificate, verdict(certificate, reason), iterations)


def _has_mass(job: Job) -> bool:
    return is_curved(job.penalty) and job.penalty["mass"].item(0) >= 0


def _sum_below(first: Array, second: Array, dtype: np.dtype) -> Array:
    """`publish.sum_below`, and then the largest numbers of this dtype that are not above it."""
    with np.errstate(invalid="ignore"):  # Of removed points.
        total = first + second
        part = total - first
        total = np.where(
            (first - (total - part)) + (second - part) < 0, np.nextafter(total, -math.inf), total
        )
    rounded = total.astype(dtype, copy=False)
    return np.where(rounded <= total, rounded, np.nextafter(rounded, dtype.type(-math.inf)))


def _publish(job: Job, proof: tuple[Array, ...], n: int, batch: tuple[int, ...]) -> Result:
    """`publish`, where every item has converged."""
    value, transport_cost, gap, tolerance, _, _, marginals = proof
    uv, multiplier = job.uv, np.zeros(len(job.uv), job.uv.dtype)
    if _has_mass(job):
        sides = multipliers(job.penalty, job.weights, uv, n)
        uv = _sum_below(uv, -np.repeat(sides, (n, uv.shape[1] - n), 1), uv.dtype)
        multiplier = _sum_below(sides[:, 0], sides[:, 1], uv.dtype)
    if not uv.item(uv.argmin()) > -math.inf:
        uv[uv == -math.inf] = 0
    mass = job.mass.astype(uv.dtype, copy=False)
    lists = uv[:, :n], uv[:, n:], job.rows, job.cols, mass, marginals[:, :n], marginals[:, n:]
    numbers = np.zeros(len(uv), np.int64), multiplier, value, transport_cost, gap, tolerance, job.report[1]
    if batch:
        fields = [np.ascontiguousarray(own).reshape(*batch, -1) for own in lists]
    else:
        fields = [own[0] for own in lists]
    fields += [own.reshape(batch) for own in numbers]
    return Result._make(map(from_numpy, [*fields, np.array(CODE, np.int64)]))


def published_if_plain(
    job: Job, costs: Array, size: Array, n: int, settings: Settings, batch: tuple[int, ...]
) -> Result | None:
    """The result, if it needs no mending and no warning. `costs` are those of the plan."""
    nothing, tolerances = np.zeros(len(size)), settings.tolerances(DTYPES[costs.dtype.char], METHOD)
    problem = job.weights, job.penalty, nothing, size, np.zeros((len(size), 2)), nothing
    proof = certify_arrays((job.uv, job.rows, job.cols, job.mass, costs), problem, n, tolerances)
    value, transport_cost, gap, _, converged, _, marginals = proof
    if is_curved(job.penalty):
        # A larger gap may have passed only because masks raised the tolerance.
        converged = converged & (gap <= math.sqrt(MACHINE_EPS[gap.dtype.char]) * np.abs(value))
        still = not _has_mass(job) and (marginals.sum(1) <= 2 * STILL * job.weights.sum(1)).any()
    else:
        still = spends_little(transport_cost.tolist(), value.tolist())
    if all(converged.tolist()) and not still:
        return _publish(job, proof, n, batch)
    return None


def solve(held: HostProblem, settings: Settings, batch: tuple[int, ...], monitor: Monitor) -> Result:
    job = job_of_arrays(held.costs, held.which, held.goals, held.penalty)
    solve_stored(job, iteration_limit(settings, held.goals.shape[1]), monitor)
    costs = np.empty(job.rows.shape, job.uv.dtype)
    at(held.costs, held.which, job.rows, job.cols, costs)
    if result := published_if_plain(job, costs, held.cost_size(), held.costs.shape[1], settings, batch):
        return result
    problem = held.as_problem()
    problem = problem if problem.plain else problem.without_masks()
    problem.tolerances = settings.tolerances(problem.weights.dtype, METHOD)
    outcome = conclude(problem, job)
    advise(problem, outcome, settings, batch)
    uv, multiplier, _ = less_multiplier(problem, outcome)
    return publish(outcome, uv, METHOD, problem.n, batch, multiplier)
