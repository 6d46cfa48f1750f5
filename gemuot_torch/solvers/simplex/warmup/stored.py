"""Rough potentials from Sinkhorn's iteration, which spare the simplex most of its pivots.

Only the speed of a solve depends on this file, so it works in float32 with short polynomials for the
logarithm and the exponential. The blur is the entropic weight, to base 2. It falls in stages until the plan
is nearly a forest. That plan is `scaling[i] * gibbs[i, j] * scaling[j]`, with `gibbs = 2^(violation / blur)`.
"""

import math
from typing import Any

import numpy as np

from gemuot_torch.core.compiled.jit import REORDER, by_type, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.memory import SINGLES, load, store, zeros
from gemuot_torch.core.compiled.scalars import RANGE, F, exp2, float_of, log2
from gemuot_torch.solvers.simplex.network.hubs import centre, seen
from gemuot_torch.solvers.simplex.warmup.curves import LONGEST_LIFT, aim, count_moving, update
from gemuot_torch.solvers.simplex.warmup.gibbs import add_column_sums, row_sums
from gemuot_torch.solvers.simplex.workspace import NEAR, TIGHT, Array, Duals, Network, Record

LOG_2 = math.log(2)
# Each stage's blur over the last one's, and the over-relaxation of a sweep: the fastest of those measured.
SHRINK, OVERSHOOT = 0.35, F(0.8)
# The first blur, in slacks.
FIRST_BLUR = 0.05
# The warm-up ends when fewer pairs than this share of the nodes are tight.
FEW_TIGHT = 0.6
# Lighter points are treated as if they had this share of the mass.
LIGHTEST = 1e-12
# A sweep makes both of its passes over this many rows before it goes on, so it reads them from memory once.
BAND = 32
# Links are dealt from this many stretches of the candidates in turn. Neighbours in the list then have
# different rows, and the processor need not wait for one sum before it starts on the next.
STRETCHES = 8


@subroutine()
def set_weights(tree: Array, duals: Duals) -> None:
    for k in range(len(tree)):
        duals.weight[k] = greater(tree[k].weight, LIGHTEST) if tree[k].weight > 0 else 0.0


@subroutine(fastmath=REORDER)
def _set_targets(_: None, state: Record, pot: Array, duals: Duals) -> None:
    """The marginals that the potentials ask for, scaled to equal sums, and a stage's first scalings."""
    n, m = state.n, len(pot) - state.n
    weight, target = duals.weight, duals.target
    for side in range(2):
        first, stop, slope = (n, n + m, state.soft_b / LOG_2) if side else (0, n, -state.soft_a / LOG_2)
        top, mass, nodes = -np.inf, F(0), range(np.uint64(first), np.uint64(stop))
        for k in nodes:
            if weight[k] > 0 and slope * pot[k] > top:
                top = slope * pot[k]
        for k in nodes:
            target[k] = weight[k] * exp2(F(slope * pot[k] - top))
            mass += target[k]
        for k in nodes:
            target[k] = duals.scaling[k] = target[k] * (F(lesser(n, m)) / mass)
            duals.step[k] = duals.sums[k] = 0


@subroutine(fastmath=REORDER)
def _set_references(network: Network, state: Record, pot: Array, duals: Duals) -> None:
    """For curves, the marginals are counted as multiples of `target`, which has one scale for both sides."""
    if state.smooth:  # Sweeps are slow to do that where τ is large.
        centre(network, state, pot)
    state.step_a = state.step_b = 0.0
    n, nodes, bends, target, mass = state.n, state.nodes, network.bends, duals.target, F(0)
    state.moving = 0
    for k in range(nodes):
        network.uv[k] = seen(state, pot, k)
    for side in range(2):
        own = slice(n, nodes) if side else slice(0, n)
        w, uv = network.weights[own], network.uv[own]
        aim(network.curves[side], w, uv, state.blur, 1.0, bends[0, own], bends[1, own], target[own])
        moving, idle = count_moving(network.curves[side], w, uv, network.shares[own])
        state.moving += int(moving)
        if side == 0:  # Such a row still has a tight pair, unless it stays at its kink.
            state.idle = idle if state.row_kink == np.inf else 0
    for k in range(np.uint64(nodes)):
        target[k] = greater(target[k], F(LIGHTEST)) if duals.weight[k] > 0 else F(0)
        mass += target[k]
    factor = F(2 * lesser(n, nodes - n)) / mass
    state.plan_mass = factor * network.curves[0].mass
    for k in range(np.uint64(nodes)):
        target[k] = duals.scaling[k] = target[k] * factor
        duals.step[k] = duals.sums[k] = 0


set_targets = by_type(_set_targets, _set_references)


@subroutine(forceinline=True)
def _move_hubs(state: Record, pot: Array, known: bool, again: bool) -> None:
    """The hubs follow their kinks, which are extrapolated as the columns are."""
    trend_a, trend_b = (state.step_a + state.trend_a, state.step_b + state.trend_b) if known else (0.0, 0.0)
    rise = state.blur * (state.step_a + SHRINK * trend_a)
    if state.hub_b != state.hub_a:
        pot[state.hub_b] -= state.blur * (state.step_b + SHRINK * trend_b)
    pot[state.hub_a], state.row_kink = pot[state.hub_a] + rise, state.row_kink + rise
    if not again:
        state.trend_a, state.trend_b = trend_a, trend_b


@subroutine()
def end_stage(state: Record, pot: Array, duals: Duals, again: bool) -> None:
    """Take the scalings into the potentials, and lower the blur unless the stage is to run `again`.

    Potentials are nearly linear in the blur, so the columns' are extrapolated. That corrects errors of long
    range, which sweeps are slow to do.
    """
    n, blur, known = state.n, state.blur, state.stage > 1 and not again
    for k in range(state.nodes):
        trend = duals.step[k] + duals.trend[k] if known and k >= n else F(0)
        change = blur * (duals.step[k] + SHRINK * trend)
        pot[k] += change if k < n else -change
        duals.trend[k] = duals.trend[k] if again else trend
    if state.curved:
        _move_hubs(state, pot, known, again)
    state.blur *= 1 if again else SHRINK


@subroutine()
def link_all(state: Record, arcs: Array, links: Array) -> None:
    count, length = 0, state.arcs // STRETCHES + 1
    for first in range(length):
        for k in range(first, state.arcs, length):
            arc, link = arcs[k], links[count]
            link.row, link.column, link.arc = arc.row, arc.column, k
            count += 1
    state.links = count


@subroutine()
def weigh_links(state: Record, pot: Array, arcs: Array, links: Array, top: Array) -> int:
    """Make each row's best link tight, if its kink allows, and keep the near links. Counts the tight."""
    count, tight, blur = 0, 0, state.blur
    sharpness = 1 / blur
    for i in range(state.n):
        top[i] = F((pot[i] - state.row_kink) * sharpness) if pot[i] > -np.inf else -np.inf
    for k in range(state.links):
        link = links[k]
        link.gibbs = x = F((pot[link.row] - pot[link.column] - arcs[link.arc].cost) * sharpness)
        top[link.row] = greater(x, top[link.row])
    for i in range(state.n):
        pot[i] -= top[i] * blur if abs(top[i]) < np.inf else 0.0
    for k in range(state.links):
        link, kept = links[k], links[np.uint32(count)]
        x = link.gibbs - top[link.row]
        # Straight lines between the powers of 2, as in the kernel over all pairs.
        gibbs = float_of(np.int32((greater(x, -RANGE) + F(127)) * F(1 << 23)))
        kept.row, kept.column, kept.gibbs, kept.arc = link.row, link.column, gibbs, link.arc
        count += x > -NEAR
        tight += x > -TIGHT
    state.work += 4 * state.links
    state.links = count
    return tight


@subroutine()
def to_shares(state: Record, links: Array, target: Array, factor: float) -> None:
    """Turn each link's entry into its mass as a share of its lighter end's, times `factor`."""
    for k in range(state.links):
        link = links[k]
        link.gibbs *= factor * greater(target[link.row], target[link.column])


@subroutine(forceinline=True, fastmath=REORDER)
def correction(total: F, damping: F, step: F) -> F:
    """What Sinkhorn's update adds to a node's step, in blurs, given the sum over its pairs."""
    return -log2(total + F(1e-9)) * damping - step


@subroutine(forceinline=True, fastmath=REORDER)
def _move(duals: Duals, k: int, step: F) -> None:
    duals.step[k] = step = lesser(greater(step, -RANGE), RANGE)
    duals.scaling[k], duals.sums[k] = duals.target[k] * exp2(step), 0


@subroutine(fastmath=REORDER)
def _rescale_plain(_: None, state: Record, duals: Duals, first: int, stop: int) -> tuple[F, F]:
    """Sinkhorn's update of some nodes of a side, over-relaxed where small. Returns moments of the change."""
    total = squares = F(0)
    damping = F(1 / (1 + state.blur / LOG_2 * (state.soft_a if first < state.n else state.soft_b)))
    for k in range(np.uint64(first), np.uint64(stop)):
        target, step = duals.target[k], duals.step[k]
        change = correction(duals.sums[k], damping, step)
        _move(duals, k, step + (change + OVERSHOOT * lesser(greater(change, F(-1)), F(1))))
        total, squares = total + target * change, squares + target * change * change
    return total, squares


@subroutine(fastmath=REORDER)
def _rescale_curve(network: Network, state: Record, duals: Duals, first: int, stop: int) -> tuple[F, F]:
    vectors = network.bends, network.shares, duals.target, duals.step, duals.sums
    mass, pace = F(state.plan_mass), (OVERSHOOT, LONGEST_LIFT)
    rows, columns = update(network.curves, state.n, first, stop, vectors, state.blur, mass, pace)
    if first >= state.n:
        state.step_a, state.step_b = state.step_a + rows, state.step_b + columns
    total, squares = F(0), F(lesser(state.n, state.nodes - state.n)) * (rows + columns) * (rows + columns)
    for k in range(np.uint64(first), np.uint64(stop)):
        target, step = duals.target[k], duals.step[k]
        _move(duals, k, duals.sums[k])
        change = (duals.step[k] - step) / (F(1) + OVERSHOOT)
        total, squares = total + target * change, squares + target * change * change
    return total, squares


_rescale = by_type(_rescale_plain, _rescale_curve)


@subroutine()
def sweep_rows(
    network: Any, state: Record, gibbs: Array, duals: Duals, lines: Array, first: int, stop: int
) -> None:
    """Update the rows `first:stop` over all pairs, and leave their share of the columns' sums in `lines`."""
    for j in range(0, gibbs.shape[1], SINGLES):
        store(lines, j, zeros(lines))
    for top in range(first, stop, BAND):
        bottom = lesser(top + BAND, stop)
        row_sums(gibbs, duals.scaling, duals.sums, state.n, top, bottom)
        _rescale(network, state, duals, top, bottom)
        add_column_sums(gibbs, duals.scaling, lines, top, bottom)


@subroutine()
def gather_columns(n: int, lines: Array, sums: Array) -> None:
    parts, rows, width = lines.shape
    for j in range(0, width, SINGLES):
        total = zeros(lines)
        for part in range(parts):
            total = total + load(lines, part * rows * width + j)
        store(sums, n + j, total)


@subroutine()
def sweep_links(network: Any, state: Record, links: Array, duals: Duals) -> None:
    """Update the rows over the links, and sum the columns."""
    scaling, sums = duals.scaling, duals.sums
    for k in range(state.links):
        link = links[k]
        sums[link.row] += link.gibbs * scaling[link.column]
    _rescale(network, state, duals, np.int64(0), state.n)
    for k in range(state.links):
        link = links[k]
        sums[link.column] += link.gibbs * scaling[link.row]


@subroutine()
def update_columns(network: Any, state: Record, duals: Duals, m: int) -> float:
    """Returns the standard deviation of the columns' changes, in blurs."""
    n = state.n
    total, squares = _rescale(network, state, duals, n, n + m)
    mean = total / lesser(n, m)
    return math.sqrt(greater(squares / lesser(n, m) - mean * mean, 0.0))
