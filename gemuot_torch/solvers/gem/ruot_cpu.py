"""GEM-RUOT's vector arithmetic, fused: the forms of `GemRuot.step` and `Problem.best_shift` for the CPU.

On small problems a step's twenty tensor operations cost as much as its sweep. Here an item takes all the
steps of a cycle in one go, while its cost is in cache. Tasks are whole items.
"""

import math
from typing import Any

import numpy as np
from numba.extending import overload
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import REORDER, kernel
from gemuot_torch.costs.dense.cpu_kernels import sparse_sweep, sweep
from gemuot_torch.costs.dense.cpu_softmin import power_of_two

LOG2_E = math.log2(math.e)


def _sweep(cost: tuple[Array, ...], x: Array, n: int, totals: Array, item: int) -> None:
    """Add one item's sweep to `totals`. The cost is stored, as (data, index), or listed, as `Pairs`."""


@overload(_sweep)
def _compile_sweep(cost: Any, x: Any, n: Any, totals: Any, item: Any) -> Any:
    def stored(cost: Any, x: Any, n: Any, totals: Any, item: Any) -> Any:
        sweep(cost[0], cost[1], x, 1, totals, item, item + 1)

    def listed(cost: Any, x: Any, n: Any, totals: Any, item: Any) -> Any:
        sparse_sweep(cost[0], cost[1], cost[2], x, n, totals, item, item + 1)

    return stored if len(cost) == 2 else listed


@kernel(fastmath=REORDER)
def _dot(left: Array, right: Array) -> float:
    total = left.dtype.type(0)
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@kernel()
def _move(
    x: Array, x_bar: Array, y: Array, y_prev: Array, d: Array, t: float, stride: float, lead: Array
) -> None:
    real = x.dtype.type
    weight, length, share = real((t - 1) / t), real(t * stride), real(2 / (t + 1))
    for k in range(len(x)):
        x[k] -= (y[k] + (y[k] - y_prev[k]) * weight) * length / d[k]
        y_prev[k] = y[k]
    for k in range(len(x)):
        lead[k] = x[k] - x_bar[k]
        x_bar[k] += lead[k] * share


@kernel()
def _targets(x_bar: Array, exponent: Array, rate: Array, weights: Array, out: Array) -> None:
    real = out.dtype.type
    overflow = real(np.finfo(out.dtype).maxexp - 1)
    for k in range(len(out)):
        power = (exponent[k] - x_bar[k] * rate[k]) * real(LOG2_E)
        out[k] = weights[k] * (power_of_two(power) if power < overflow else real(math.inf))


@kernel()
def _measure(
    sums: Array, counts: Array, target: Array, rate: Array, two_eta: float, memory: float, y: Array, d: Array
) -> None:
    """Leaves `sums` and `counts` zeroed for the next sweep."""
    one, two, memory = y.dtype.type(1), y.dtype.type(2), y.dtype.type(memory)
    for k in range(len(y)):
        y[k] = sums[k] / two_eta - target[k]
        sums[k] = 0
    for k in range(len(y)):
        curvature = target[k] * rate[k] + two * (counts[k] if counts[k] > one else one) / two_eta
        d[k] = d[k] * memory if d[k] * memory > curvature else curvature
        counts[k] = 0


@kernel()
def descend(
    cost: tuple[Array, ...], n: int, steps: int, memory: float, totals: Array,
    x: Array, x_bar: Array, y: Array, y_prev: Array, d: Array, t: Array,
    stride: Array, two_eta: Array, exponent: Array, rate: Array, weights: Array,
    start: int, stop: int,
) -> None:  # fmt: skip
    """Take the steps in place; with none, only measure. `totals` is zeroed scratch, (2, B, n + m)."""
    lead, target = np.empty(x.shape[1], x.dtype), np.empty(x.shape[1], x.dtype)
    for k in range(start, stop):
        for _ in range(max(steps, 1)):
            if steps:
                _move(x[k], x_bar[k], y[k], y_prev[k], d[k], t[k, 0], stride[k, 0], lead)
                t[k, 0] += 1
            _targets(x_bar[k], exponent[k], rate[k], weights[k], target)
            _sweep(cost, x_bar, n, totals, k)
            _measure(totals[0, k], totals[1, k], target, rate[k], two_eta[k, 0], memory, y[k], d[k])
            if steps and _dot(lead, y[k]) > 0:
                t[k, 0] = 1
                for point in range(x.shape[1]):
                    x[k, point] = x_bar[k, point]


@kernel(fastmath=REORDER)
def _log_sum_exp(logs: Array) -> float:
    top, total = logs.dtype.type(-math.inf), 0.0
    for k in range(len(logs)):
        top = logs[k] if logs[k] > top else top
    for k in range(len(logs)):
        total += power_of_two((logs[k] - top) * logs.dtype.type(LOG2_E))
    return top + math.log(total)


@kernel()
def best_shift(x: Array, log_weights: Array, inverse_tau: Array, scale: Array, n: int, out: Array) -> None:
    logs = np.empty(x.shape[1], x.dtype)
    for item in range(len(x)):
        for k in range(len(logs)):
            log_weight = log_weights[item, k]
            logs[k] = log_weight - x[item, k] * inverse_tau[item, k] if log_weight > -math.inf else log_weight
        out[item, 0] = scale[item, 0] * (_log_sum_exp(logs[:n]) - _log_sum_exp(logs[n:]))
