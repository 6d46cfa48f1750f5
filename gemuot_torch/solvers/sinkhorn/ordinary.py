"""Solves an ordinary `HostProblem` on arrays, since a tensor operation costs as much as several steps.

The kernels are those of the general way, and so are the result's bits. An answer that may need a repair or a
warning rejoins that way, without being solved again.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.settings import METHODS, Settings
from gemuot_torch.problem.screening_cpu import HostProblem
from gemuot_torch.solution.entropic_plan import exponent
from gemuot_torch.solution.result import Result
from gemuot_torch.solvers.advice import advise, spends_little
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.publish import publish, shown_potentials
from gemuot_torch.solvers.sinkhorn.batch import conclude, new_job, run
from gemuot_torch.solvers.sinkhorn.workspace import BEST, BEST_EXPONENTS, BEST_MARGINALS, Job

METHOD = "sinkhorn"
CODE = METHODS.index(METHOD)


def _is_plain(items: Array) -> bool:
    if not all(items["converged"].tolist()) or any(items["unpriced"].tolist()):
        return False
    return not spends_little(items["transport_cost"].tolist(), items["value"].tolist())


def _publish(job: Job, batch: tuple[int, ...]) -> Result:
    """`publish`, where every item has converged."""
    n, dtype, nothing = job.costs.shape[1], job.costs.dtype, (*batch, 0)
    items, points = job.items.reshape(batch), job.points.reshape(batch + job.points.shape[1:])
    uv, marginals = points[..., BEST, :], points[..., BEST_MARGINALS, :]
    fields = (
        uv[..., :n].astype(dtype), uv[..., n:].astype(dtype),
        np.empty(nothing, np.int64), np.empty(nothing, np.int64), np.empty(nothing, dtype),
        marginals[..., :n].astype(dtype), marginals[..., n:].astype(dtype), np.zeros(batch, np.int64),
        items["value"].astype(dtype), items["transport_cost"].astype(dtype), items["gap"].astype(dtype),
        items["tolerance"].astype(dtype), items["steps"].copy(), np.array(CODE, np.int64),
    )  # fmt: skip
    return Result._make(map(from_numpy, fields))


def solve(
    held: HostProblem, b: Any, settings: Settings, batch: tuple[int, ...], monitor: Monitor
) -> tuple[Result, Tensor, Tensor]:
    """The result, and its plan's f and g. `b` is the targets' weights as `screen` got them."""
    count, n, weights = len(held.which), held.costs.shape[1], held.goals.copy()
    weights.reshape(*batch, -1)[..., n:] = np.asarray(b, held.costs.dtype)  # Only their goals are rescaled.
    dtype = torch.float32 if held.costs.itemsize == 4 else torch.float64
    arrays = held.costs, held.which, weights, held.goals, held.penalty, held.cost_size(), np.zeros((count, 2))
    job = new_job(arrays, settings, tolerances := settings.tolerances(dtype, METHOD))
    run(job, count, monitor)
    if _is_plain(job.items):
        fg = job.points[:, BEST_EXPONENTS].reshape(*batch, -1)
        return _publish(job, batch), from_numpy(fg[..., :n].copy()), from_numpy(fg[..., n:].copy())
    problem = replace(held.as_problem(), weights=from_numpy(weights).to(dtype), tolerances=tolerances)
    outcome = conclude(job, problem, settings, monitor)
    advise(problem, outcome, settings, batch)
    uv = shown_potentials(outcome.candidate.uv)
    fg = exponent(uv, problem.weights, settings.reg or math.nan, settings.reference).view(*batch, -1)
    return publish(outcome, uv, METHOD, n, batch), fg[..., :n], fg[..., n:]
