"""The Numba twin of `GemRuot.step`.

On small problems a step's twenty tensor operations cost as much as its sweep. Here an item takes all the
steps of a cycle in one go, while its cost is in cache. Tasks are whole items.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.jit import REORDER, kernel
from gemuot_torch.core.compiled.threads import HEAVY, parallel
from gemuot_torch.costs.dense.cpu import for_sweep_item
from gemuot_torch.costs.dense.cpu_kernels import sweep_item
from gemuot_torch.costs.listed import Compact
from gemuot_torch.problem.penalties.kl_cpu import curvature, targets
from gemuot_torch.problem.problem import Problem
from gemuot_torch.solvers.gem.ruot_demand_cpu import Demand, all_targets, retarget
from gemuot_torch.solvers.gem.ruot_start import Beginning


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
    cost: Any, demand: Demand | None, n: int, steps: int, memory: float, totals: Array,
    x: Array, x_bar: Array, y: Array, y_prev: Array, d: Array, t: Array,
    stride: Array, two_eta: Array, origin: Array, penalty: Array, weights: Array,
    start: int, stop: int,
) -> None:  # fmt: skip
    """Take the steps in place; with none, only measure. `totals` is zeroed scratch, (2, B, n + m).

    A plain problem has no `demand`, and the lines that read one are then not compiled.
    """
    lead, target = np.empty(x.shape[1], x.dtype), np.empty(x.shape[1], x.dtype)
    for k in range(start, stop):
        for _ in range(max(steps, 1)):
            if steps:
                if demand is not None:
                    retarget(demand, k, n, x[k], origin[k], y[k], y_prev[k], d[k], t[k, 0], stride[k, 0])
                _move(x[k], x_bar[k], y[k], y_prev[k], d[k], t[k, 0], stride[k, 0], lead)
                t[k, 0] += 1
            targets(penalty[k], weights[k], x_bar[k], origin[k], target)
            if demand is not None:
                all_targets(demand, k, n, penalty[k], weights[k], x_bar[k], target)
            sweep_item(cost, x_bar, n, totals, k)
            _measure(totals[0, k], totals[1, k], target, penalty[k], two_eta[k, 0], memory, y[k], d[k])
            if steps and _dot(lead, y[k]) > 0:
                t[k, 0] = 1
                for point in range(x.shape[1]):
                    x[k, point] = x_bar[k, point]
        if demand is not None:
            one = t.dtype.type(1)
            retarget(demand, k, n, x_bar[k], origin[k], y[k], y_prev[k], d[k], one, one)


def _run(
    cost: Compact, demand: Demand | None, n: int, steps: int, memory: float, arrays: Sequence[Array]
) -> None:
    items, points = arrays[0].shape
    compact, sweep_work = for_sweep_item(cost, n, points - n)
    totals = np.zeros((2, items, points), arrays[0].dtype)
    work = max(steps, 1) * (sweep_work + HEAVY * items * points)
    parallel(_take_steps, items, work, compact, demand, n, steps, memory, totals, *arrays)


def take_steps(
    problem: Problem, cost: Compact, steps: int, memory: float, asked: Tensor, *state: Tensor
) -> None:
    """In place on `asked` and on `state`, which is the kernel's arguments from x to the weights."""
    arrays, demand = [tensor.numpy() for tensor in state], None
    if not problem.plain:
        kinked = not problem.side_penalty.exponential
        demand = Demand.of(problem.packed, kinked, host(problem.goals), arrays[-1], asked.numpy())
    _run(cost, demand, problem.n, steps, memory, arrays)


@np.errstate(all="ignore")  # A cycle that overflows is undone.
def first_cycle(problem: Problem, cost: Compact, first: Beginning, steps: int, *constants: float) -> Tensor:
    """`GemRuot.one_cycle` from a cold start, with no tensor operation. `constants` are STRIDE and MEMORY."""
    (stride, memory), n, weights, uv = constants, problem.n, host(problem.weights), host(first.uv)
    real, sides = uv.dtype, (n, problem.m)
    x = np.maximum(uv, -np.finfo(real).max / 4)
    x_bar, (y, y_prev, d), t = x.copy(), np.zeros((3, *x.shape), real), np.ones((len(x), 1), real)
    two_eta = np.maximum(host(first.two_eta), 2 * host(problem.eta)[:, None], dtype=real)
    origin = np.repeat(host(first.offset) * np.array([-1, 1], real), sides, 1)
    penalty = np.repeat(host(problem.side_penalty.packed(first.uv)), sides, 1) * (weights > 0)
    arrays = x, x_bar, y, y_prev, d, t, t * real.type(stride), two_eta, origin, penalty, weights
    _run(cost, None, n, 0, memory, arrays)
    x_start, y_start = x.copy(), y.copy()
    _run(cost, None, n, steps, memory, arrays)
    fell = ((y + y_start) * (x_bar - x_start)).sum(1, keepdims=True) <= 0
    return from_numpy(np.where(fell & (weights > 0), x_bar, uv).astype(np.float64) - origin)
