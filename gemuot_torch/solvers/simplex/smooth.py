"""Rough potentials from Sinkhorn's iteration, which spare the simplex most of its pivots.

Only the speed of a solve depends on this file, so it works in float32 with short polynomials for the
logarithm and the exponential. The blur falls in stages until the plan is nearly a forest. The smoothed plan
is `scaling[i] * gibbs[i, j] * scaling[j]`, with `gibbs = 2^(violation / blur)`.
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from gemuot_torch.kernels.jit import REORDER, subroutine
from gemuot_torch.solvers.simplex.layout import SCALING, STEP, SUM, TARGET, TREND, Array, Record

F = np.float32
INFINITY_BITS = 0x7F800000
# Exponents of 2 are held within this, which keeps every product clear of overflow and of slow subnormals.
RANGE = F(30)
# A pair is tight, or near enough to be a candidate, within this many blurs.
TIGHT, NEAR = 3.0, 12.0
# Each stage's blur over the last one's, and the over-relaxation of a sweep: the fastest of those measured.
SHRINK, OVERSHOOT = 0.5, F(0.8)
# Lighter points are smoothed as if they had this share of the mass.
LIGHTEST = 1e-12


@subroutine(forceinline=True, fastmath=REORDER)
def exp2(x: np.float32) -> np.float32:
    x = min(max(x, -RANGE), RANGE)
    whole = np.floor(x)
    r = x - whole
    fraction = F(1) + r * (F(0.6930440) + r * (F(0.2412826) + r * (F(0.0522404) + r * F(0.0134266))))
    return fraction * np.int32((np.int32(whole) + 127) << 23).view(np.float32)


@subroutine(forceinline=True, fastmath=REORDER)
def log2(x: np.float32) -> np.float32:
    bits = F(x).view(np.int32)
    whole = np.int32((bits - 0x3F3504F3) >> 23)  # leaves a mantissa between √½ and √2
    mantissa = np.int32(bits - (whole << 23)).view(np.float32)
    z = (mantissa - F(1)) / (mantissa + F(1))
    return F(whole) + z * (F(2.8852280) + z * z * F(0.9835345))


@subroutine(forceinline=True)
def _ordered(bits: np.int32) -> np.int32:
    """Maps a float32's bits to an integer that sorts as it does, and back. A minimum of those vectorises."""
    return np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@subroutine(forceinline=True)
def _widen(half: int) -> np.float32:
    return np.uint32(half << 16).view(np.float32)


@subroutine(fastmath=REORDER)
def set_targets(state: Record, tree: Array, pot: Array, duals: Array) -> None:
    """The marginals that the potentials ask for, each scaled to the same sum, and a stage's first scalings."""
    n, nodes = state.n, len(tree)
    for side in range(2):
        first, stop, slope = (n, nodes, state.soft_b) if side else (0, n, -state.soft_a)
        top, mass = -np.inf, F(0)
        for k in range(first, stop):
            if tree[k].weight > 0:
                top = max(top, slope * pot[k])
        for k in range(first, stop):
            target = F(0)
            if tree[k].weight > 0:
                target = exp2(F((slope * pot[k] - top) / math.log(2))) * F(max(tree[k].weight, LIGHTEST))
            duals[TARGET, k] = target
            mass += target
        for k in range(first, stop):
            duals[TARGET, k] = duals[SCALING, k] = duals[TARGET, k] * (F(min(n, nodes - n)) / mass)
            duals[STEP, k] = duals[SUM, k] = 0


@subroutine()
def end_stage(state: Record, pot: Array, duals: Array) -> None:
    """Take the scalings into the potentials, and lower the blur.

    Potentials are nearly linear in the blur, so the columns' are extrapolated. That corrects errors of long
    range, which sweeps are slow to do.
    """
    for k in range(len(pot)):
        trend = duals[STEP, k] + duals[TREND, k] if state.stage > 1 and k >= state.n else F(0)
        change = state.blur * (duals[STEP, k] + SHRINK * trend)
        pot[k] += change if k < state.n else -change
        duals[TREND, k] = trend
    state.blur *= SHRINK


@subroutine(fastmath=REORDER)
def weigh_pairs(state: Record, cost: Array, pot: Array, gibbs: Array, duals: Array) -> tuple[float, float]:
    """Make each row's best pair tight, and fill the kernel. Returns how many pairs are tight, and near."""
    (n, m), blur = cost.shape, state.blur
    state.work += cost.size // 4
    columns, slack, sharpness = duals[STEP], duals[SUM], cost.dtype.type(1 / blur)
    for j in range(m):
        columns[j] = pot[n + j] / blur
    tight, near = 0.0, 0.0
    for i in range(n):
        costs, row, least = cost[i], gibbs[i], np.int32(INFINITY_BITS)
        for j in range(m):
            slack[j] = F(costs[j] * sharpness) + columns[j]
            least = min(least, _ordered(F(slack[j]).view(np.int32)))
        level = F(-np.inf)
        if pot[i] > -np.inf:
            level = np.int32(_ordered(least)).view(np.float32)
            pot[i] = level * blur
        row_tight, row_near = F(0), F(0)
        for j in range(m):
            x = level - slack[j]
            row[j] = F(exp2(x)).view(np.uint32) >> 16
            row_tight += F(x > F(-TIGHT))
            row_near += F(x > F(-NEAR))
        tight, near = tight + row_tight, near + row_near
    return tight, near


@subroutine()
def collect(state: Record, cost: Array, gibbs: Array, arcs: Array, within: float) -> None:
    """Add the pairs within so many blurs to the candidates. Where ties abound, each row keeps some room."""
    n, m = cost.shape
    least = np.uint16(F(2.0**-within).view(np.uint32) >> 16)
    count, reserve = state.arcs, (len(arcs) - state.arcs) // (4 * n)
    for i in range(n):
        for first in range(0, m, 64):
            stretch, marks = gibbs[i, first : first + 64], 0
            for j in range(len(stretch)):
                marks |= np.int64(stretch[j] > least) << j
            while marks and count < len(arcs) - (n - i - 1) * reserve:
                j, arc = first + trailing_zeros(marks), arcs[count]
                arc.row, arc.column, arc.cost = i, n + j, cost[i, j]
                count, marks = count + 1, marks & (marks - 1)
    state.arcs = count


@subroutine()
def weigh_arcs(state: Record, pot: Array, arcs: Array, links: Array) -> float:
    """Make each row's best candidate tight, and list the near ones as links. Returns how many are tight."""
    first, count, tight, sharpness = state.covering, 0, 0, 1 / state.blur
    state.work += 4 * state.arcs
    for k in range(first, state.arcs):
        pot[arcs[k].row] = np.inf
    for k in range(first, state.arcs):
        arc = arcs[k]
        pot[arc.row] = min(pot[arc.row], arc.cost + pot[arc.column])
    for k in range(first, state.arcs):
        arc, link = arcs[k], links[count]
        x = F((pot[arc.row] - pot[arc.column] - arc.cost) * sharpness)
        link.row, link.column, link.gibbs, link.arc = arc.row, arc.column, exp2(x), k
        count += x > -NEAR
        tight += x > -TIGHT
    state.links = count
    return float(tight)


@subroutine(forceinline=True, fastmath=REORDER)
def _row_sums(gibbs: Array, scaling: Array, sums: Array) -> None:
    """Four rows at a time, which share their loads. The last four may overlap earlier ones."""
    n, m = gibbs.shape
    for first in range(0, n, 4):
        i = min(first, n - 4)
        s0 = s1 = s2 = s3 = F(0)
        for j in range(m):
            s0 += _widen(gibbs[i, j]) * scaling[j]
            s1 += _widen(gibbs[i + 1, j]) * scaling[j]
            s2 += _widen(gibbs[i + 2, j]) * scaling[j]
            s3 += _widen(gibbs[i + 3, j]) * scaling[j]
        sums[i], sums[i + 1], sums[i + 2], sums[i + 3] = s0, s1, s2, s3


@subroutine(forceinline=True, fastmath=REORDER)
def _column_sums(gibbs: Array, scaling: Array, sums: Array) -> None:
    n, m = gibbs.shape
    for first in range(0, n, 4):
        i = min(first, n - 4)
        f0, f1 = scaling[i] * F(i >= first), scaling[i + 1] * F(i + 1 >= first)
        f2, f3 = scaling[i + 2] * F(i + 2 >= first), scaling[i + 3]
        for j in range(m):
            upper = _widen(gibbs[i, j]) * f0 + _widen(gibbs[i + 1, j]) * f1
            sums[j] += upper + _widen(gibbs[i + 2, j]) * f2 + _widen(gibbs[i + 3, j]) * f3


@subroutine(forceinline=True, fastmath=REORDER)
def _rescale(duals: Array, first: int, stop: int, damping: np.float32) -> float:
    """Sinkhorn's update of one side, over-relaxed where it is small. Returns the mass that was astray."""
    target, scaling = duals[TARGET, first:stop], duals[SCALING, first:stop]
    sums, step = duals[SUM, first:stop], duals[STEP, first:stop]
    astray = F(0)
    for k in range(len(target)):
        change = -log2(sums[k] + F(1e-9)) * damping - step[k]
        step[k] = min(max(step[k] + change + OVERSHOOT * min(max(change, F(-1)), F(1)), -RANGE), RANGE)
        scaling[k] = target[k] * exp2(step[k])
        astray += target[k] * abs(change)
        sums[k] = 0
    return astray


@subroutine(fastmath=REORDER)
def sweep(state: Record, gibbs: Array, links: Array, duals: Array) -> float:
    """Update the rows, then the columns. Returns the columns' mean change, in blurs."""
    n, nodes = state.n, duals.shape[1]
    scaling, sums = duals[SCALING], duals[SUM]
    astray = 0.0
    for side in range(2):
        if state.dense and side == 0:
            _row_sums(gibbs, scaling[n:], sums)
        elif state.dense:
            _column_sums(gibbs, scaling, sums[n:])
        else:
            for k in range(state.links):
                link = links[k]
                to, source = (link.column, link.row) if side else (link.row, link.column)
                sums[to] += link.gibbs * scaling[source]
        first, stop, soft = (n, nodes, state.soft_b) if side else (0, n, state.soft_a)
        astray = _rescale(duals, first, stop, F(1 / (1 + state.blur * soft / math.log(2))))
    state.work += nodes + (gibbs.size // 16 if state.dense else 2 * state.links)
    return astray / min(n, nodes - n)
