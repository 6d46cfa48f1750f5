"""The Numba twin of a cold `ruot_start.start`, for small matrices. On those, calls outweigh work."""

import math

import numpy as np
import torch
from numpy import ndarray as Array
from torch import from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.threads import parallel
from gemuot_torch.costs.dense.cpu_kernels import column_minima, row_minima, sweep
from gemuot_torch.costs.listed import Matrices
from gemuot_torch.problem.penalties.kl_cpu import item_shift, log_mass, scale
from gemuot_torch.problem.problem import Problem
from gemuot_torch.solvers.gem.ruot_start import CLEARANCE, FIRST_LEVEL, LARGEST_EXPONENT, LOOKS, Beginning

# The passes over the cost that a start usually takes.
PASSES = 3


@subroutine()
def _total(values: Array) -> float:
    total = 0.0
    for value in values:
        total += abs(value) if value > -math.inf else 0.0
    return total


@subroutine()
def _keep_live(uv: Array, found: Array, weights: Array) -> int:
    live = 0
    for k in range(len(uv)):
        uv[k], live = found[k] if weights[k] > 0 else -math.inf, live + (weights[k] > 0)
    return live


@kernel()
def _cheap_slack(bands: tuple[Array, Array, int], uv: Array, size: float, finest: float, eps: float) -> float:
    raised, totals = np.empty_like(uv), np.empty((2, 1, uv.shape[1]), uv.dtype)
    for _ in range(LOOKS):
        if not size > finest:
            break
        for k in range(uv.shape[1]):
            raised[0, k], totals[0, 0, k], totals[1, 0, k] = uv[0, k] + size / 2, 0, 0
        sweep(bands, raised, totals, 0, 1)
        slack = size - _total(totals[0, 0]) / _total(totals[1, 0])
        if slack > size * math.sqrt(eps):
            return slack
        size *= math.sqrt(eps)
    return 0.0


@subroutine()
def centring_shift(uv: Array, weights: Array, n: int) -> float:
    left = right = 0.0
    for k in range(len(uv)):
        term = weights[k] * uv[k] if weights[k] > 0 else 0.0
        left, right = (left + term, right) if k < n else (left, right + term)
    return (right / _total(weights[n:]) - left / _total(weights[:n])) / 2


@kernel()
def _start(
    data: Array, which: Array, weights: Array, penalty: Array, eta: Array, cost_size: Array,
    limits: tuple[float, float, float], uv: Array, numbers: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """`numbers` gets each item's offset, highest two_eta and level, as (3, B, 1)."""
    (_, n, m), (eps, tiny, most) = data.shape, limits
    found, log_w, finite = np.empty((1, n + m), uv.dtype), np.empty(n + m), np.empty(n + m)
    for item in range(start, stop):
        bands, own, w = (data, which[item:], 1), uv[item : item + 1], weights[item]
        x, left, right = own[0], penalty[item, 0], penalty[item, 1]
        for k in range(n + m):
            x[k] = 0 if w[k] > 0 else -math.inf
        row_minima(bands, own, eps, found, 0, 1)
        larger = _keep_live(x[:n], found[0], w)
        column_minima(bands, own, eps, found, 0, 1)
        larger = greater(larger, _keep_live(x[n:], found[0], w[n:]))

        size = cost_size[item]
        slack = _cheap_slack(bands, own, size, CLEARANCE * math.sqrt(eps) * _total(x) / larger, eps)
        level = FIRST_LEVEL * (slack if slack > 0 else size) if size > 0 else math.inf
        level = lesser(level, lesser(scale(left), scale(right)))
        level = level if level <= most else 1.0

        for k in range(n + m):
            log_w[k], finite[k] = math.log(np.float64(w[k])), x[k] if w[k] > 0 else 0.0
        balanced = lesser(scale(left), scale(right)) == math.inf
        offset = centring_shift(finite, w, n) if balanced else item_shift(left, right, log_w, finite, n)
        for k in range(n + m):
            shift = offset if k < n else -offset
            lowest = -LARGEST_EXPONENT * scale(left if k < n else right) - shift
            x[k] = lowest if eta[item] > 0 and w[k] > 0 and x[k] < lowest else x[k]
            finite[k] = x[k] + shift if w[k] > 0 else 0.0
        rows, cols = log_mass(left, log_w[:n], finite[:n]), log_mass(right, log_w[n:], finite[n:])
        mass = math.exp(rows) + math.exp(cols)
        numbers[0, item, 0], numbers[2, item, 0] = offset, level
        numbers[1, item, 0] = lesser(greater(level * larger / (mass / 2), tiny), most)


def start(problem: Problem, cost: Matrices) -> Beginning:
    weights, limits = host(problem.weights), torch.finfo(problem.weights.dtype)
    uv, numbers = np.empty_like(weights), np.empty((3, len(weights), 1), weights.dtype)
    terms = *cost, problem.weights, problem.side_penalty.packed(), problem.eta, problem.cost_size
    work = PASSES * len(uv) * problem.n * problem.m
    parallel(_start, len(uv), work, *map(host, terms), (limits.eps, limits.tiny, limits.max), uv, numbers)
    offset, highest, level = map(from_numpy, numbers)
    return Beginning(
        from_numpy(uv), offset, highest, highest, from_numpy(np.zeros((len(uv), 1), bool)), level
    )
