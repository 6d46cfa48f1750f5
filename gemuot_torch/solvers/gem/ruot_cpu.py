"""The Numba twin of `GemRuot.step`.

On small problems a step's twenty tensor operations cost as much as its sweep. Here an item takes all the
steps of a cycle in one go, while its cost is in cache. Tasks are whole items.
"""

from typing import Any

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from gemuot_torch.core.compiled.jit import REORDER, kernel
from gemuot_torch.core.compiled.threads import HEAVY, parallel
from gemuot_torch.costs.dense.cpu import for_sweep_item
from gemuot_torch.costs.dense.cpu_kernels import sweep_item
from gemuot_torch.costs.listed import Compact
from gemuot_torch.problem.penalty_cpu import curvature, targets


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
def _measure(
    sums: Array, counts: Array, target: Array, packed: Array, two_eta: float, fade: float, y: Array, d: Array
) -> None:
    """Leaves `sums` and `counts` zeroed for the next sweep."""
    one, two, memory = y.dtype.type(1), y.dtype.type(2), y.dtype.type(fade)
    for k in range(len(y)):
        y[k] = sums[k] / two_eta - target[k]
        sums[k] = 0
    for k in range(len(y)):
        bound = curvature(packed[k], target[k]) + two * (counts[k] if counts[k] > one else one) / two_eta
        d[k] = d[k] * memory if d[k] * memory > bound else bound
        counts[k] = 0


@kernel()
def _take_steps(
    cost: Any, n: int, steps: int, memory: float, totals: Array,
    x: Array, x_bar: Array, y: Array, y_prev: Array, d: Array, t: Array,
    stride: Array, two_eta: Array, origin: Array, penalty: Array, weights: Array,
    start: int, stop: int,
) -> None:  # fmt: skip
    """Take the steps in place; with none, only measure. `totals` is zeroed scratch, (2, B, n + m)."""
    lead, target = np.empty(x.shape[1], x.dtype), np.empty(x.shape[1], x.dtype)
    for k in range(start, stop):
        for _ in range(max(steps, 1)):
            if steps:
                _move(x[k], x_bar[k], y[k], y_prev[k], d[k], t[k, 0], stride[k, 0], lead)
                t[k, 0] += 1
            targets(penalty[k], weights[k], x_bar[k], origin[k], target)
            sweep_item(cost, x_bar, n, totals, k)
            _measure(totals[0, k], totals[1, k], target, penalty[k], two_eta[k, 0], memory, y[k], d[k])
            if steps and _dot(lead, y[k]) > 0:
                t[k, 0] = 1
                for point in range(x.shape[1]):
                    x[k, point] = x_bar[k, point]


def take_steps(cost: Compact, n: int, steps: int, memory: float, *state: Tensor) -> None:
    """In place on `state`, which is the kernel's arguments from x to the weights."""
    arrays, (items, points) = [tensor.numpy() for tensor in state], state[0].shape
    compact, sweep_work = for_sweep_item(cost, n, points - n)
    totals = np.zeros((2, items, points), arrays[0].dtype)
    work = max(steps, 1) * (sweep_work + HEAVY * items * points)
    parallel(_take_steps, items, work, compact, n, steps, memory, totals, *arrays)
