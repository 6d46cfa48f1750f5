"""The soft minimum's sums of exponentials, with an exponential that vectorises. See `cpu_dense` for tasks."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import REORDER, kernel
from gemuot_torch.costs.dense.cpu_kernels import band


def power_of_two(t: float) -> float:
    """2^t for t ≤ 0, and 0 below the normal range. Compiled, it has no call to stop a loop vectorising."""
    return 2.0**t


@overload(power_of_two, jit_options={"fastmath": {"contract"}})
def _compile_power_of_two(t: Any) -> Any:
    real, integer, degree = (np.float32, np.int32, 7) if t == types.float32 else (np.float64, np.int64, 13)
    # Taylor's series of 2^f reaches the type's precision at these degrees, for |f| ≤ ½.
    series = tuple(real(math.log(2) ** k / math.factorial(k)) for k in reversed(range(degree + 1)))
    info = np.finfo(real)
    lowest, digits, bias = real(info.minexp + 1), integer(info.nmant), integer(info.maxexp - 1)

    def implementation(t: Any) -> Any:
        safe = t if t > lowest else lowest
        whole = np.rint(safe)
        result = real(0)
        for coefficient in series:
            result = result * (safe - whole) + coefficient
        power: Any = integer((integer(whole) + bias) << digits).view(real)
        return result * power if t > lowest else real(0)

    return implementation


@kernel(fastmath=False)
def _term(cost: float, potential: float, least: float, rate: float) -> float:
    return power_of_two((least - (cost - potential)) * rate)


@kernel(fastmath=REORDER)
def row_sums(
    data: Array,
    index: Array,
    x: Array,
    least: Array,
    rates: Array,
    parts: int,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Σ_j 2^(rate · (least_i − C_ij + v_j))."""
    _, n, m = data.shape
    for task in range(start, stop):
        item, _, first, last = band(task, parts, n)
        cost, v, rate = data[index[item]], x[item, n:], rates[item]
        for i in range(first, last):
            total, lowest = data.dtype.type(0), least[item, i]
            for j in range(m):
                total += _term(cost[i, j], v[j], lowest, rate)
            out[item, i] = total


@kernel()
def column_sums(
    data: Array,
    index: Array,
    x: Array,
    least: Array,
    rates: Array,
    parts: int,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """The same down the columns. `out` is (B, parts · m), zeroed."""
    _, n, m = data.shape
    for task in range(start, stop):
        item, part, first, last = band(task, parts, n)
        cost, totals, lowest, rate = data[index[item]], out[item, part * m :], least[item], rates[item]
        for i in range(first, last):
            u = x[item, i]
            for j in range(m):
                totals[j] += _term(cost[i, j], u, lowest[j], rate)
