"""Solves an ordinary `HostProblem` on arrays, since a tensor operation costs as much as several steps.

The kernels are those of the general way, and so are the result's bits. An answer that may need a repair or a
warning rejoins that way, without being solved again.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.compiled.jit import kernel
from gemuot_torch.core.settings import METHODS, Settings
from gemuot_torch.core.status import Status
from gemuot_torch.costs.base import FORBIDDEN
from gemuot_torch.problem.problem import Problem
from gemuot_torch.problem.screening_cpu import HostProblem, screen, screen_numbers
from gemuot_torch.solution.entropic_plan import exponent
from gemuot_torch.solution.result import Result
from gemuot_torch.solvers.advice import SPENT, advise
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.publish import publish, shown_potentials
from gemuot_torch.solvers.repair.entropic import shown
from gemuot_torch.solvers.sinkhorn.batch import conclude, new_job, run
from gemuot_torch.solvers.sinkhorn.workspace import BEST, BEST_EXPONENTS, BEST_MARGINALS, BEST_SEEN, Job

METHOD = "sinkhorn"
CODE, CONVERGED = METHODS.index(METHOD), int(Status.CONVERGED)


@kernel(_nrt=False)
def _lay_out(
    items: Array, points: Array, row: int, n: int, vectors: Array, fg: Array, numbers: Array, counts: Array
) -> bool:
    """Write the outputs, if all are final and need no warning. A vector has all items' sources first.

    `row` is that of the potentials.
    """
    count, m = len(items), points.shape[2] - n
    for k in range(count):
        item = items[k]
        if not item.converged or item.unpriced or item.transport_cost < SPENT * item.value:
            return False
        numbers[0, k], numbers[1, k] = item.value, item.transport_cost
        numbers[2, k], numbers[3, k], numbers[4, k] = item.gap, item.tolerance, item.multiplier
        counts[0, k], counts[1, k] = CONVERGED, item.steps
        for point in range(n + m):
            place = k * n + point if point < n else count * n + k * m + point - n
            vectors[0, place], vectors[1, place] = points[k, row, point], points[k, BEST_MARGINALS, point]
            fg[place] = points[k, BEST_EXPONENTS, point]
    return True


@lru_cache(maxsize=16)
def _constants(batch: tuple[int, ...], dtype: np.dtype) -> tuple[Tensor, ...]:
    """The empty list of pairs and the method's code, which results can share since no user writes to them."""
    arrays = np.empty((*batch, 0), np.int64), np.empty((*batch, 0), dtype), np.array(CODE, np.int64)
    with torch.inference_mode(False):
        return tuple(map(from_numpy, arrays))


def _published_if_final(job: Job, batch: tuple[int, ...]) -> tuple[Result, Tensor, Tensor] | None:
    count, n, dtype, size = len(job.items), job.costs.shape[1], job.costs.dtype, job.goals.size
    vectors, fg = np.empty((2, size), dtype), np.empty(size)
    numbers, counts = np.zeros((5, count), dtype), np.empty((2, count), np.int64)
    row = BEST if job.penalty.dtype.names is None else BEST_SEEN
    if not _lay_out(job.items, job.points, row, n, vectors, fg, numbers, counts):
        return None
    cut, (places, mass, method) = count * n, _constants(batch, dtype)
    sides = vectors[0, :cut], vectors[0, cut:], vectors[1, :cut], vectors[1, cut:], fg[:cut], fg[cut:]
    u, v, left, right, f, g = map(from_numpy, [own.reshape(*batch, -1) for own in sides] if batch else sides)
    numbers, counts = numbers.reshape((5, *batch)), counts.reshape((2, *batch))
    proof = numbers[0, ...], numbers[1, ...], numbers[2, ...], numbers[3, ...]
    rest = counts[0, ...], numbers[4, ...], *proof, counts[1, ...]
    return Result._make((u, v, places, places, mass, left, right, *map(from_numpy, rest), method)), f, g


def _all_paired(held: HostProblem) -> bool:
    """Whether forbidden pairs leave every point a partner, and no item has to meet two exact marginals."""
    n, live = held.costs.shape[1], held.goals > 0
    allowed = (held.costs < math.inf)[held.which] & live[:, :n, None] & live[:, None, n:]
    paired = np.concatenate([allowed.any(2), allowed.any(1)], 1)
    return bool((paired == live).all() and held.penalty.min(1).max() < math.inf)


def _screen(
    costs: Array, which: Array, sides: Sequence[Any], eps: float, batch: tuple[int, ...]
) -> HostProblem:
    """Forbidden pairs are ordinary for KL, if they leave nothing to set aside."""
    a, b, left, right = sides
    held = screen(costs, which, a, b, left, right, batch, eps)
    if held.ordinary or held.penalty.dtype.names or not _all_paired(held):
        return held
    held.found[:, FORBIDDEN] = 0
    numbers = screen_numbers(lambda _: held.found, batch + costs.shape[1:], costs.dtype, sides, eps)
    return HostProblem(costs, which, *numbers)


def solve(
    costs: Array, which: Array, sides: Sequence[Any], eps: float, batch: tuple[int, ...], settings: Settings,
    monitor: Monitor,
) -> tuple[Result, Tensor, Tensor] | None:  # fmt: skip
    """The result and its plan's f and g, if all is ordinary. For `sides` and `eps` see `screen_numbers`."""
    held = _screen(costs, which, sides, eps, batch)
    if not held.ordinary:
        return None
    weights, count, n = held.goals, len(which), costs.shape[1]
    dtype = torch.float32 if costs.itemsize == 4 else torch.float64
    plain = held.penalty.dtype.names is None
    limited = not plain or math.inf in held.penalty.ravel().tolist()
    if limited:  # The targets' goals may have been rescaled.
        weights = weights.copy()
        weights.reshape(*batch, -1)[..., n:] = np.asarray(sides[1], costs.dtype)
    arrays = costs, held.which, weights, held.goals, held.penalty, held.cost_size(), np.zeros((count, 2))
    job = new_job(arrays, settings, tolerances := settings.tolerances(dtype, METHOD))
    run(job, count, limited, monitor)
    # Bounds may let an empty plan off for nothing, which `advise` looks into.
    if (plain or job.items["value"].all()) and (published := _published_if_final(job, batch)):
        return published
    problem = replace(held.as_problem(), weights=from_numpy(weights).to(dtype), tolerances=tolerances)
    return _concluded(job, problem, batch, settings, monitor)


def _concluded(
    job: Job, problem: Problem, batch: tuple[int, ...], settings: Settings, monitor: Monitor
) -> tuple[Result, Tensor, Tensor]:
    outcome, n, dtype = conclude(job, problem, settings, monitor), problem.n, problem.weights.dtype
    advise(problem, outcome, settings, batch)
    uv = seen = shown_potentials(outcome.candidate.uv)
    multiplier = None
    if problem.mass is not None:
        seen, price, uv, _ = shown(problem, outcome.candidate.uv)
        seen, multiplier = seen.to(dtype), price[:, 0].to(dtype)
    fg = exponent(uv, problem.weights, job.rules.reg, settings.reference).view(*batch, -1)
    return publish(outcome, seen, METHOD, n, batch, multiplier), fg[..., :n], fg[..., n:]
