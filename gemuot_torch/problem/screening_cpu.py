"""The twin of `screening` for a stored cost, on arrays and but for η. It only tells whether all is ordinary.

Whatever is not goes to `screening`, which alone raises errors and sets points and items aside.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.jit import by_type, kernel, subroutine
from gemuot_torch.core.compiled.scalars import add_exactly
from gemuot_torch.core.precision import OVERFLOW_MARGIN
from gemuot_torch.costs.base import DIRTY, EMPTY, FORBIDDEN, SIZE
from gemuot_torch.costs.dense.cost import DenseCost
from gemuot_torch.costs.dense.cpu import survey_arrays
from gemuot_torch.costs.dense.cpu_kernels import DEPTH
from gemuot_torch.problem.penalties.curves import CURVE
from gemuot_torch.problem.penalties.kl import KL
from gemuot_torch.problem.penalties.kl_cpu import log_largest_mass, scale
from gemuot_torch.problem.penalties.unpacking import unpacked
from gemuot_torch.problem.problem import Problem
from gemuot_torch.problem.totals_cpu import admit

# For each dtype, the log of a mass that `screening` is sure to allow, however it rounds.
SAFE_LOG_MASS = {kind: math.log(np.finfo(kind).max) - OVERFLOW_MARGIN - 1 for kind in "fd"}


class HostProblem(NamedTuple):
    """A `Problem` with a stored cost and η = 0, as contiguous arrays."""

    costs: Array  # (B', n, m)
    which: Array  # (B,): the matrix of each item
    goals: Array  # (B, n + m), in float64
    penalty: Array  # (B, 2): see `Problem.packed`
    found: Array  # See `survey_arrays`.
    ordinary: bool  # If not, only `survey` is of use.

    def survey(self) -> Tensor:
        return from_numpy(self.found[:, :DEPTH])

    def cost_size(self) -> Array:
        return self.found[:, SIZE].copy()

    def as_problem(self) -> Problem:
        cost, curved = DenseCost(from_numpy(self.costs), from_numpy(self.which)), self.penalty.dtype == CURVE
        penalty, mass = unpacked(self.penalty) if curved else (KL(from_numpy(self.penalty)), None)
        goals, size = from_numpy(self.goals), from_numpy(self.cost_size())
        traits: Any = {"regularised": False, "has_exact_side": bool(penalty.exact.any()), "unrounded": goals}
        weights, eta, stranded = (
            goals.to(cost.data.dtype),
            torch.zeros_like(size),
            size.new_zeros((len(size), 2)),
        )
        return Problem(cost, weights, penalty, eta, size, stranded, mass=mass, **traits)


@subroutine()
def _mass(weights: Array, first: int, stop: int) -> float:
    total = lost = 0.0
    for point in range(first, stop):
        total, lost = add_exactly(total, lost, weights[point])
    return total + lost if total < math.inf else total


@kernel(_nrt=False)
def _side_masses(weights: Array, n: int, out: Array) -> None:
    for item in range(len(weights)):
        own = weights[item]
        out[item, 0], out[item, 1] = _mass(own, np.int64(0), n), _mass(own, n, len(own))


def side_masses(goals: Tensor, n: int) -> Tensor:
    """The two sides' masses, (B, 2), with the bits that `screen` finds, at any number of threads."""
    out = np.empty((len(goals), 2))
    _side_masses(host(goals), n, out)
    return from_numpy(out)


@subroutine(forceinline=True)
def _admit_plain(
    sides: Array, goals: Array, n: int, heaviest: float, depth: float, agreement: float, safe: float
) -> bool:
    left, right = sides[0], sides[1]
    if not (scale(left) > 0 and scale(right) > 0):
        return False
    if scale(left) == math.inf and scale(right) == math.inf:
        alpha, beta = _mass(goals, np.int64(0), n), _mass(goals, n, len(goals))
        if not abs(alpha - beta) <= agreement * (alpha if alpha > beta else beta) < math.inf:
            return False
        for point in range(n, len(goals)):
            goals[point] *= alpha / beta
    elif depth > 0 and scale(left) < math.inf and scale(right) < math.inf:
        return (
            log_largest_mass(left, right, heaviest, depth) + math.log(1 + scale(left) + scale(right)) < safe
        )
    return True


@subroutine()
def _admit_curves(
    sides: Array, goals: Array, n: int, heaviest: float, depth: float, agreement: float, safe: float
) -> bool:
    masses = _mass(goals, np.int64(0), n), _mass(goals, n, len(goals))
    return admit(sides, goals, n, masses, heaviest, depth, agreement)


_admit_item = by_type(_admit_plain, _admit_curves)


@kernel(_nrt=False)
def _admit(goals: Array, penalties: Array, found: Array, n: int, agreement: float, safe: float) -> bool:
    """Whether every item is ordinary. Two exact sides are both given the sources' mass."""
    for item in range(len(goals)):
        own, heaviest = goals[item], 0.0
        for point in range(len(own)):
            if not 0 <= own[point] < math.inf:
                return False
            heaviest = own[point] if own[point] > heaviest else heaviest
        odd = found[item, FORBIDDEN] + found[item, DIRTY] + found[item, EMPTY]
        if odd > 0 or not _admit_item(penalties[item], own, n, heaviest, found[item, DEPTH], agreement, safe):
            return False
    return True


def screen_numbers(
    survey: Callable[[Array], Array],
    shape: tuple[int, ...],
    dtype: np.dtype,
    sides: Sequence[Any],
    eps: float,
) -> tuple[Array, Array, Array, bool]:
    """The last four fields of a `HostProblem` of `shape`, (..., n, m), whose cost has this survey of weights.

    `sides` is the weights and then the packed penalties, which broadcast to the batch. `eps` is
    `Call.weight_eps`. Nothing is empty, and the weights fit the dtype.
    """
    *batch, n, m = shape
    kind = CURVE if type(sides[2]) is Array and sides[2].dtype == CURVE else np.float64
    weights, penalty = np.empty((items := math.prod(batch), n + m), dtype), np.empty((items, 2), kind)
    each, both = weights.reshape(*batch, n + m), penalty.reshape(*batch, 2)
    each[..., :n], each[..., n:], both[..., 0], both[..., 1] = sides
    found, goals = survey(weights), weights.astype(np.float64, copy=False)
    return goals, penalty, found, _admit(goals, penalty, found, n, math.sqrt(eps), SAFE_LOG_MASS[dtype.char])


def screen(
    costs: Array, which: Array, a: Any, b: Any, left: Any, right: Any, batch: tuple[int, ...], eps: float
) -> HostProblem:
    survey, shape = partial(survey_arrays, costs, which), batch + costs.shape[1:]
    return HostProblem(costs, which, *screen_numbers(survey, shape, costs.dtype, (a, b, left, right), eps))
