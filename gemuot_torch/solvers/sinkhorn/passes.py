"""The passes over one item's pairs, in parts that idle threads help with.

The parts depend on the shape alone, and their results are combined in order, so the bits do not depend on
who took which.
"""

import math

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.board import PASS, hand_in, post, take, wait_for_work, wait_until_done
from gemuot_torch.core.compiled.jit import REORDER, subroutine
from gemuot_torch.core.compiled.lanes import lesser
from gemuot_torch.core.compiled.scalars import add_exactly
from gemuot_torch.solution.entropic_plan_cpu import plan_row
from gemuot_torch.solvers.sinkhorn.gibbs import flush, rescue, sweep
from gemuot_torch.solvers.sinkhorn.workspace import EXPONENTS, GROUP, MARGINALS, RUN, Workspace

SWEEP, RESCUE, SCORE = range(3)


@subroutine(fastmath=REORDER)
def _score_row(cost: Array, entries: Array, columns: Array) -> tuple[float, ...]:
    """One row's share of `_plan_sums`."""
    mass = marginal = spent = size = 0.0
    for j in range(len(cost)):
        entry = entries[j]
        shown = np.float64(cost.dtype.type(entry))
        price = shown * (np.float64(cost[j]) if cost[j] < math.inf else 0.0)
        columns[j] += shown
        mass, marginal, spent, size = mass + entry, marginal + shown, spent + price, size + abs(price)
    return mass, marginal, spent, size


@subroutine()
def _score(space: Workspace, cost: Array, part: int, first: int, stop: int) -> None:
    """The plan comes from the cost and not from the kernel, so it is the one that the user gets."""
    state, tally, fg = space.state[0], space.tallies[part], space.points[EXPONENTS]
    columns, sums, entries = space.columns[part, 0], space.columns[part, 1], space.columns[part, 2]
    tally.mass = tally.spent = tally.size = lost = 0.0
    for j in range(len(columns)):
        columns[j] = sums[j] = 0
    for i in range(first, stop):
        plan_row(fg[i], fg[state.n :], cost[i], state.reg, entries)
        mass, space.points[MARGINALS, i], spent, size = _score_row(cost[i], entries, sums)
        tally.mass, lost = add_exactly(tally.mass, lost, mass)
        tally.spent, tally.size = tally.spent + spent, tally.size + size
        if (i + 1) % RUN == 0 or i + 1 == stop:
            flush(sums, columns, 1.0)
    tally.mass += lost


@subroutine()
def _take_parts(space: Workspace, costs: Array, penalty: Array) -> None:
    board, state, parts = space.board, space.state[0], len(space.tallies)
    part = take(board, parts)
    while part < parts:
        groups, cost = len(space.gibbs) // GROUP, costs[state.matrix]
        first, stop = groups * part // parts * GROUP, lesser(groups * (part + 1) // parts * GROUP, state.n)
        if board[PASS] == SWEEP:
            sweep(space, cost, penalty[state.item, 0], part, first, stop)
        elif board[PASS] == SCORE:
            _score(space, cost, part, first, stop)
        else:  # A few columns are not worth splitting up.
            share = state.weak // parts + 32
            if part * share < state.weak:
                rescue(space, cost, part * share, lesser((part + 1) * share, state.weak))
        hand_in(board)
        part = take(board, parts)


@subroutine()
def run(space: Workspace, costs: Array, penalty: Array, kind: int) -> None:
    post(space.board, kind, len(space.tallies))
    _take_parts(space, costs, penalty)
    wait_until_done(space.board)


@subroutine()
def assist(space: Workspace, costs: Array, penalty: Array) -> None:
    """Take parts of another thread's passes, until it leaves the kernel or has long had none."""
    while wait_for_work(space.board):
        _take_parts(space, costs, penalty)
