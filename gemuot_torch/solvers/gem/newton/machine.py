"""The iteration on one item, in stages of ever less smoothing."""

import math

import numpy as np

from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import add_exactly
from gemuot_torch.problem.penalties.kl_cpu import curvature
from gemuot_torch.solvers.gem.newton.curves import blur, wanted_size
from gemuot_torch.solvers.gem.newton.held import hold, note_detour
from gemuot_torch.solvers.gem.newton.listing import Costs, relisted
from gemuot_torch.solvers.gem.newton.relax import lower_idle, relax_points
from gemuot_torch.solvers.gem.newton.shifts import balance_parts, leap
from gemuot_torch.solvers.gem.newton.state import (
    GOING,
    LEAST_MASS,
    MET,
    OUTGROWN,
    STILL,
    Array,
    Item,
    clearance,
    conductance,
    measure,
)
from gemuot_torch.solvers.gem.newton.step import aim, take_step

# A marginal that is not exact is met within this share of its target.
SOFT_ROUNDING = 1e-12
# A stage ends once the marginals miss by under this share of the mass, and the average point by under this
# share of its own, ...
STAGE_ERROR, STAGE_SPREAD = 0.05, 0.2
# ... and either the last step's decrement or that error is as small as this. Small misses alone do not show
# that mass has found its way over long distances.
STAGE_DECREMENT, SMALL_ERROR = 0.3, 1e-3
# A held point takes any miss that reaches it, which hides how far that has yet to go. So the decrement of a
# general problem must be smaller.
GENERAL_DECREMENT = 0.1
# The error must fall below this share of its record to count as progress. After this many steps without, a
# stage ends if only light points are behind; after this many, any stage does.
PROGRESS, LAGGING_STEPS, IDLE_STEPS = 0.8, 8, 40
# A stage puts this factor on the level. After one that took a single step, the factor is squared, down to
# this.
LOWERING, STEEPEST = 0.1, 1e-4
# The last level is at most this share of the margin, in case masks have inflated the first.
LEAST_SHARE = 1e-13
# The linear solve is as exact as the marginals are, within this range.
LINEAR_RTOLS = 1e-8, 0.03
# Pairs are listed again before a step that would leave less than this share of the margin, ...
LEAST_CLEARANCE = 0.1
# ... or, while steps are cut short, if the list wants to be this many times as wide.
TOO_NARROW = 1.5
# The most searches of the whole cost in a step. With one, a light part could hold back a heavy one for ever.
LEAPS = 6
# Python gets its turn once the steps have visited this many listed pairs, which takes under a second.
SLICE_PAIRS = 4_000_000
# Which sizes to renew. Python's own constants would each compile the function anew.
EVERY, OUTGROWN_ONLY = np.True_, np.False_


@subroutine()
def _sort(order: Array, points: Array) -> None:
    """By size, with Shell's sort, which is quick on an order that has hardly changed."""
    stride = len(order)
    while stride > 1:
        stride = greater(stride // 3, 1)
        for k in range(stride, len(order)):
            held, place = order[k], k
            while place >= stride and points[order[place - stride]].size > points[held].size:
                order[place] = order[place - stride]
                place -= stride
            order[place] = held


@subroutine()
def _resize(item: Item, every: bool) -> bool:
    """Let `every` size follow its target, or else those that hold a point back. Returns whether any did."""
    own, points, changed = item.own, item.points, every
    for k in item.order:
        point = points[k]
        size = wanted_size(item.kind, own, point)
        if every or (size > OUTGROWN * point.size and own.two_eta * point.size < own.level):
            point.size, changed = greater(size, LEAST_MASS), True
    if changed:
        own.measured = False
        _sort(item.order, points)
        if own.level <= 2 * own.two_eta * points[item.order[0]].size:
            own.level = own.least  # It smooths next to nothing.
        for pair in item.pairs:
            pair.conductance = conductance(own, points[pair.row], points[pair.col])
    return changed


@subroutine()
def _errors(item: Item) -> tuple[float, float, bool]:
    """The marginals' miss as a share of the mass, the average point's share, and whether all is rounding."""
    missed = mass = shares = lost = 0.0
    met, unmoved = True, item.own.mass
    for k in item.order:
        point = item.points[k]
        miss = greater(abs(point.flow - point.target) - blur(item.kind, point), 0.0)
        missed, mass = missed + miss, mass + abs(point.target)
        shares += miss / (point.flow + abs(point.target) + LEAST_MASS)
        allowed = SOFT_ROUNDING if curvature(point.penalty, 1.0) > 0 else item.own.rounding
        met &= miss <= allowed * abs(point.target)
        unmoved, lost = add_exactly(unmoved, lost, -point.flow if k < item.n else 0.0)
    miss = abs(unmoved + lost)  # of a given mass, or NaN
    if miss > item.own.rounding * item.own.mass + 4 * LEAST_MASS:
        missed, met = missed + miss, False
    return missed / (mass + LEAST_MASS), shares / len(item.order), met


@subroutine(forceinline=True)
def _next_stage(item: Item) -> None:
    own = item.own
    own.lowering = greater(own.lowering**2, STEEPEST) if own.stage_steps <= 1 else LOWERING
    own.lowering, own.least = lesser(own.lowering, LOWERING), lesser(own.least, LEAST_SHARE * own.margin)
    own.level = greater(own.level * own.lowering, own.least)
    own.stage_steps, own.idle_steps, own.best = 0, 0, math.inf
    _resize(item, EVERY)
    measure(item)


@subroutine()
def _review(item: Item) -> float:
    """Give the verdict, or begin the next stage if this one is over. Returns the linear solve's tolerance."""
    own = item.own
    if _resize(item, OUTGROWN_ONLY):
        measure(item)
        relax_points(item)
    measure(item)
    hold(item.kind, item, 1.0)
    error, spread, met = _errors(item)
    own.idle_steps += 1
    if error + spread < PROGRESS * own.best:
        own.best, own.idle_steps = error + spread, 0
    if own.level <= own.least:
        still = own.idle_steps > IDLE_STEPS and error < SOFT_ROUNDING
        own.verdict = MET if met else STILL if still else GOING
    else:
        enough = STAGE_DECREMENT if own.plain else GENERAL_DECREMENT
        near = spread < STAGE_SPREAD and (own.decrement < enough or error < SMALL_ERROR)
        if own.idle_steps > IDLE_STEPS or (error < STAGE_ERROR and (near or own.idle_steps > LAGGING_STEPS)):
            _next_stage(item)
            error = SMALL_ERROR * own.lowering  # The step must cancel most of each surplus.
    return lesser(greater(error, LINEAR_RTOLS[0]), LINEAR_RTOLS[1])


@subroutine()
def _step_on_new_list(item: Item, descent: float, longest: float, before: float) -> None:
    """The list was made for the longest step, and the clearance was `before`. It is concave in the length."""
    own = item.own
    length = take_step(item, descent, longest)
    share = length / longest
    own.clearance = share * own.margin + (1 - share) * lesser(before, own.margin)
    for point in item.points:
        point.listed_at = point.x
    note_detour(item.kind, item, length)


@kernel()
def take_steps(item: Item, costs: Costs, steps: int) -> Array:
    """Take up to that many steps, or fewer on a long list. Returns the listed pairs."""
    own = item.own
    _resize(item, EVERY)
    item, _ = relisted(item, costs, 0.0)
    work = 0
    for taken in range(steps):
        work += len(item.pairs)
        if work > SLICE_PAIRS and taken > 0:
            break
        lower_idle(item.kind, item, 0.0)
        measure(item)
        relax_points(item)
        leaps = 0
        while balance_parts(item) and leaps < LEAPS and leap(item, costs):
            item, leaps = relisted(item, costs, 0.0)[0], leaps + 1
        rtol = _review(item)
        before = clearance(item, 0.0)
        if own.verdict and before >= 0:
            break
        own.steps, own.stage_steps = own.steps + 1, own.stage_steps + 1
        descent, own.verdict = 0.0 if own.verdict else aim(item, rtol), GOING
        narrow = own.widening > TOO_NARROW and own.length < 1
        if descent == 0:
            item, _ = relisted(item, costs, 0.0)
        elif narrow or clearance(item, 1.0) < LEAST_CLEARANCE * own.margin:
            item, longest = relisted(item, costs, 1.0)
            _step_on_new_list(item, descent, longest, before)
        else:
            take_step(item, descent, 1.0)
    return item.pairs
