"""The start, the steps and the proposals of one item: the Numba twin of `iteration`.

Potentials are float64 whatever the cost's dtype, until they are proposed. Those of removed points are 0.
"""

import math
import sys

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import REORDER, by_type, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser, minimum
from gemuot_torch.core.pairs import _STRIDES
from gemuot_torch.core.precision import ROUNDING
from gemuot_torch.problem.certificate_cpu import scale
from gemuot_torch.problem.penalties import kl_cpu
from gemuot_torch.problem.penalties.curve_cpu import Curve, asks, balancing_shift, corners
from gemuot_torch.problem.penalties.kl_cpu import item_shift, target
from gemuot_torch.problem.problem import MASK_RATIO, MASK_SAMPLE
from gemuot_torch.solvers.sinkhorn.fitting import admit, fit_side, has_mass
from gemuot_torch.solvers.sinkhorn.gibbs import gather_columns, scale_columns
from gemuot_torch.solvers.sinkhorn.passes import RESCUE, SWEEP, run
from gemuot_torch.solvers.sinkhorn.schedule import ANNEALING, STAGE
from gemuot_torch.solvers.sinkhorn.workspace import (
    ANCHORS,
    OFFSET,
    PREVIOUS,
    SOFTMIN,
    TILT,
    TRIAL,
    UV,
    WORK,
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
    state.matrix, state.item, state.filled, state.multiplier = job.which[k], k, False, 0.0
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
    apart = rows and has_mass(job.penalty[k, 0])  # No row can then be fitted before all have been summed.
    state.reg, state.fit, state.rows, state.columns = reg, rows and not apart, True, not apart
    # The last kernel is spared the rounding that squares pile up.
    halved = reg == item.anchored / 2 and reg > job.rules.reg
    scale_columns(space, job.points[k, ANCHORS, n:], item.anchored != reg and not halved, halved)
    item.anchored = reg
    run(space, job.costs, job.penalty, np.int64(SWEEP))
    if apart:
        fit_side(job.penalty[k, 0], job, space, k, np.int64(0), n)
        state.refill, state.square, state.rows, state.columns = False, False, False, True
        run(space, job.costs, job.penalty, np.int64(SWEEP))
    gather_columns(space)
    if state.weak:
        run(space, job.costs, job.penalty, np.int64(RESCUE))
    if columns:
        fit_side(job.penalty[k, 1], job, space, k, n, space.points.shape[1])


@subroutine(fastmath=REORDER)
def _mean(weights: Array, values: Array) -> float:
    total = mass = 0.0
    for k in range(len(values)):
        total, mass = total + weights[k] * values[k], mass + weights[k]
    return total / mass


@subroutine(forceinline=True)
def _centring_shift(weights: Array, uv: Array, n: int) -> float:
    return (_mean(weights[n:], uv[n:]) - _mean(weights[:n], uv[:n])) / 2


@subroutine()
def _move(uv: Array, weights: Array, n: int, shift: float) -> None:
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
def _shift_plain(penalty: Array, job: Job, space: Workspace, k: int, momentum: float) -> float:
    """Move the trial potentials by their best shift. Returns how well their step agrees with the momentum."""
    n, trial, points, log_w = space.state[0].n, space.points[TRIAL], job.points[k], job.log_weights[k]
    if penalty[0] == math.inf and penalty[1] == math.inf:
        shift = _centring_shift(job.weights[k], trial, n)
    else:
        shift = item_shift(penalty[0], penalty[1], log_w, trial, n)
    _move(trial, job.weights[k], n, shift)
    if space.state[0].reg > job.rules.reg:
        return 0.0
    return _agreement(penalty[1], log_w[n:], trial[n:], points[UV, n:], points[PREVIOUS, n:], momentum)


@subroutine()
def _asked(curve: Curve, w: Array, uv: Array) -> tuple[float, float]:
    least = most = 0.0
    for k in range(len(w)):
        low, high = asks(curve, w[k], uv[k])
        least, most = (least + low, most + high) if w[k] > 0 else (least, most)
    return least, most


@subroutine()
def _needed_shift(left: Curve, right: Curve, w: Array, uv: Array, n: int, eps: float) -> float:
    rows, columns, margin = _asked(left, w[:n], uv[:n]), _asked(right, w[n:], uv[n:]), 1 + ROUNDING * eps
    apart = rows[0] > columns[1] * margin or columns[0] > rows[1] * margin
    return balancing_shift(left, right, w, uv, n) if apart else 0.0


@subroutine()
def _shift_curves(penalty: Array, job: Job, space: Workspace, k: int, momentum: float) -> float:
    """Once a cycle, and with the iterate, so that it adds nothing to the momentum."""
    state, own, points, n = space.state[0], space.points, job.points[k], space.state[0].n
    trial, left, right, weights = own[TRIAL], penalty[0], penalty[1], job.weights[k]
    for j in range(n, len(trial)):  # The logs of the marginals.
        own[WORK, j] = (trial[j] - own[SOFTMIN, j]) / state.reg + own[TILT, j]
    agreement = _agreement(math.inf, own[WORK, n:], trial[n:], points[UV, n:], points[PREVIOUS, n:], momentum)
    if job.items[k].steps % job.rules.interval == 0:
        exact = left.tau == right.tau == math.inf and left.low == left.high == right.low == right.high == 1
        if exact or left.mass >= 0:
            shift = _centring_shift(weights, trial, n)
        else:
            shift = _needed_shift(left, right, job.goals[k], trial, n, state.eps)
        _move(trial, weights, n, shift)
        _move(points[UV], weights, n, shift)
    return agreement if state.reg == job.rules.reg else 0.0


@subroutine(forceinline=True)
def _curve_price(curve: Curve) -> float:
    """What decides which side is fitted last."""
    low, high = corners(curve, 1.0)
    return math.inf if low > 0 or high < math.inf else curve.tau


_shift, _price = by_type(_shift_plain, _shift_curves), by_type(kl_cpu.scale, _curve_price)


@subroutine()
def step(job: Job, space: Workspace, k: int) -> None:
    """Leaves in `change` about the largest share by which it changed an entry of the plan."""
    state, item, rules = space.state[0], job.items[k], job.rules
    uv, previous, trial = job.points[k, UV], job.points[k, PREVIOUS], space.points[TRIAL]
    present = greater(item.reach, rules.reg)
    momentum, state.rounded = item.t / (item.t + 3), False
    for point in range(len(uv)):
        trial[point] = uv[point] + momentum * (uv[point] - previous[point])
    sweep_both(job, space, k, present, np.bool_(True), np.bool_(True))
    if rules.accelerate:
        item.t = item.t + 1 if _shift(job.penalty[k], job, space, k, momentum) > 0 else 0.0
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
        space.points[TRIAL, point] = uv[point]
    admit(job.penalty[k, 0], state, space.points, np.int64(0), state.n)
    admit(job.penalty[k, 1], state, space.points, state.n, len(uv))
    sweep_both(job, space, k, reg, job.items[k].steps == 0 and not job.rules.warm, np.bool_(True))
    rows_last = _price(job.penalty[k, 0]) > _price(job.penalty[k, 1])
    if rows_last or measured:
        sweep_both(job, space, k, reg, rows_last, np.bool_(False))
