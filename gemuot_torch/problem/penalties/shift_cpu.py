"""The Numba twin of `shift`."""

from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.jit import kernel
from gemuot_torch.problem.penalties.curve_cpu import balancing_shift, multiplier

if TYPE_CHECKING:
    from gemuot_torch.problem.problem import Problem


@kernel()
def _shifts(curves: Array, w: Array, uv: Array, n: int, out: Array) -> None:
    for item in range(len(out)):
        out[item, 0] = balancing_shift(curves[item, 0], curves[item, 1], w[item], uv[item], n)


def searched_shift(problem: "Problem", uv: Tensor) -> Tensor:
    out = np.empty((len(uv), 1))
    _shifts(problem.packed, host(problem.goals), np.ascontiguousarray(host(uv), np.float64), problem.n, out)
    return from_numpy(out)


@kernel(_nrt=False)
def _multipliers(curves: Array, w: Array, uv: Array, n: int, out: Array) -> None:
    for item in range(len(out)):
        out[item, 0] = multiplier(curves[item, 0], w[item, :n], uv[item, :n])
        out[item, 1] = multiplier(curves[item, 1], w[item, n:], uv[item, n:])


def multipliers(curves: Array, goals: Array, uv: Array, n: int) -> Array:
    """`Problem.multipliers`."""
    out = np.empty(curves.shape)
    _multipliers(curves, goals, uv.astype(np.float64, copy=False), n, out)
    return out
