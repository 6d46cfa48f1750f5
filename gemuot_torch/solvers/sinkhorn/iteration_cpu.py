"""The start, the steps and the proposals of one item: the Numba twin of `iteration`.

Potentials are float64 whatever the cost's dtype, until they are proposed. Those of removed points are 0.
"""

import math
import sys

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import REORDER, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser, minimum
from gemuot_torch.core.pairs import _STRIDES
from gemuot_torch.problem.penalties.kl_cpu import item_shift, scale, target
from gemuot_torch.problem.problem import MASK_RATIO, MASK_SAMPLE
from gemuot_torch.solvers.sinkhorn.gibbs import fit_points, gather_columns, scale_columns
from gemuot_torch.solvers.sinkhorn.passes import RESCUE, SWEEP, run
from gemuot_torch.solvers.sinkhorn.schedule import ANNEALING, STAGE
from gemuot_torch.solvers.sinkhorn.workspace import (
    ANCHORS,
    OFFSET,
    PREVIOUS,
    TILT,
    TRIAL,
    UV,
    Job,
    Workspace,
)

LARGEST = sys.float_info.max


@subroutine()
def _below_masks(cost: Array, weights: Array, live: Array, sizes: Array, size: float) -> float:
    """The lesser of `size` and `Problem.mask_level`. `live` and `sizes` are scratch space."""
    n, rows, count, allowed = len(cost), 0, 0, 0
    for point in range(len(weights)):
        if weights[point] > 0:
            live[count], rows, count = point, rows + (point < n), count + 1
    for k in range(MASK_SAMPLE):
        across, down = k * _STRIDES[0], k * _STRIDES[1]
        i, j = live[int(rows * (across - int(across)))], live[rows + int((count - rows) * (down - int(down)))]
        sizes[allowed] = abs(cost[i, j - n])
        allowed += 0 < sizes[allowed] < math.inf
    for k in range(allowed):
        if MASK_RATIO * sizes[k] < size:
            rank = 0
            for other in range(allowed):
                rank += sizes[other] <= sizes[k]
            size = MASK_RATIO * sizes[k] if rank > allowed // 10 else size
    return size


@subroutine()
def take_up(job: Job, space: Workspace, k: int) -> None:
    """Make the workspace that of item k, and start the item if it is new."""
    state, item, rules = space.state[0], job.items[k], job.rules
    state.matrix, state.penalty, state.filled = job.which[k], job.penalty[k, 0], False
    weights, goals, logs = job.weights[k], job.goals[k], job.log_weights[k]
    for point in range(len(weights)):
        if not item.begun:
            logs[point] = math.log(weights[point]) if weights[point] > 0 else -math.inf
        live, rescaled = weights[point] > 0, goals[point] != weights[point]
        offset = math.log(goals[point] / weights[point]) if live and rescaled else 0.0
        space.points[TILT, point] = logs[point] if rules.product or not live else 0.0
        space.points[OFFSET, point] = offset if rules.product or not live else offset + logs[point]
    if item.begun:
        return
    item.begun, item.record, item.gap, item.change = True, math.inf, math.inf, math.inf
    item.due = 0 if rules.warm else rules.interval
    reach = lesser(job.cost_size[k], greater(scale(job.penalty[k, 0]), scale(job.penalty[k, 1])))
    if rules.accelerate and not rules.warm and reach > rules.reg:
        reach = lesser(reach, LARGEST)  # The mean of huge costs can overflow.
        item.reach = _below_masks(job.costs[state.matrix], weights, space.listed, space.sample, reach)


@subroutine()
def sweep_both(job: Job, space: Workspace, k: int, reg: float, rows: bool, columns: bool) -> None:
    """Find the rows' soft minima at the trial potentials, then the columns'. Fit the sides asked for."""
    state, item, n = space.state[0], job.items[k], space.state[0].n
    state.reg, state.fit = reg, rows
    # The last kernel is spared the rounding that squares pile up.
    halved = reg == item.anchored / 2 and reg > job.rules.reg
    scale_columns(space, job.points[k, ANCHORS, n:], item.anchored != reg and not halved, halved)
    item.anchored = reg
    run(space, job.costs, np.int64(SWEEP))
    gather_columns(space)
    if state.weak:
        run(space, job.costs, np.int64(RESCUE))
    if columns:
        fit_points(state, space.points, job.penalty[k, 1], n, space.points.shape[1])


@subroutine(fastmath=REORDER)
def _mean(weights: Array, values: Array) -> float:
    total = mass = 0.0
    for k in range(len(values)):
        total, mass = total + weights[k] * values[k], mass + weights[k]
    return total / mass


@subroutine()
def _shift(job: Job, k: int, uv: Array, n: int) -> None:
    """`Problem.shifted`."""
    left, right, weights = job.penalty[k, 0], job.penalty[k, 1], job.weights[k]
    if scale(left) == math.inf and scale(right) == math.inf:
        shift = (_mean(weights[n:], uv[n:]) - _mean(weights[:n], uv[:n])) / 2
    else:
        shift = item_shift(left, right, job.log_weights[k], uv, n)
    for point in range(len(uv)):
        uv[point] += (shift if point < n else -shift) if weights[point] > 0 else 0.0


@subroutine(fastmath=REORDER)
def _agreement(penalty: float, log_w: Array, new: Array, v: Array, previous: Array, momentum: float) -> float:
    total = 0.0
    for j in range(len(v)):
        moved = new[j] - v[j]
        total += target(penalty, log_w[j], new[j]) * (moved - momentum * (v[j] - previous[j])) * moved
    return total


@subroutine()
def step(job: Job, space: Workspace, k: int) -> None:
    """Leaves in `change` about the largest share by which it changed an entry of the plan."""
    state, item, rules, n = space.state[0], job.items[k], job.rules, space.state[0].n
    uv, previous, trial = job.points[k, UV], job.points[k, PREVIOUS], space.points[TRIAL]
    present = greater(item.reach, rules.reg)
    momentum, state.rounded = item.t / (item.t + 3), False
    for point in range(len(uv)):
        trial[point] = uv[point] + momentum * (uv[point] - previous[point])
    sweep_both(job, space, k, present, np.bool_(True), np.bool_(True))
    if rules.accelerate:
        _shift(job, k, trial, n)
    if rules.accelerate and present == rules.reg:
        log_w = job.log_weights[k, n:]
        agreement = _agreement(job.penalty[k, 1], log_w, trial[n:], uv[n:], previous[n:], momentum)
        item.t = item.t + 1 if agreement > 0 else 0.0
    lowest = 0.0
    for point in range(len(uv)):
        lowest = minimum(lowest, -abs(trial[point] - uv[point]))
        previous[point], uv[point] = uv[point], trial[point]
    item.steps, item.change = item.steps + 1, -lowest / present if present == rules.reg else math.inf
    item.reach *= 1.0 if item.steps % STAGE else ANNEALING


@subroutine()
def propose(job: Job, space: Workspace, k: int, measured: bool) -> None:
    """Leaves the proposal as the trial potentials; if it is `measured`, with both sides' soft minima."""
    state, reg, uv = space.state[0], job.rules.reg, job.points[k, UV]
    state.rounded = state.single
    for point in range(len(uv)):
        space.points[TRIAL, point] = np.float32(uv[point]) if state.single else uv[point]
    sweep_both(job, space, k, reg, np.bool_(False), np.bool_(True))
    rows_last = scale(job.penalty[k, 0]) > scale(job.penalty[k, 1])
    if rows_last or measured:
        sweep_both(job, space, k, reg, rows_last, np.bool_(False))
