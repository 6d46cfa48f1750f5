"""The passes over a stored cost, in parts that idle threads help with.

A part is a range of rows, with scratch space of its own. The ranges depend on the shape alone, and their
results are combined in order, so the bits do not depend on who took which.
"""

import numpy as np

from gemuot_torch.core.compiled.board import PASS, hand_in, post, take, wait_for_work, wait_until_done
from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import lesser
from gemuot_torch.core.compiled.words import Words, entries
from gemuot_torch.solvers.simplex import pricing
from gemuot_torch.solvers.simplex.warmup import gibbs, stored
from gemuot_torch.solvers.simplex.workspace import NEAR, TIGHT, Job, Record, Workspace, set_arc

TIGHTEN_BOTH, TIGHTEN_COLUMNS, WEIGH, SWEEP, COLLECT, SCAN = range(6)


@subroutine()
def _run_part(space: Workspace, cost: Words, kind: int, part: int) -> None:
    state, pot, lines, tally = space.state[0], space.pot, space.lines[part], space.tallies[part]
    bands, parts = (state.n - 1) // stored.BAND + 1, len(space.lines)
    first = bands * part // parts * stored.BAND
    stop = lesser(bands * (part + 1) // parts * stored.BAND, state.n)
    if kind == SWEEP:
        stored.sweep_rows(space.network, state, space.gibbs, space.duals, lines, first, stop)
    elif kind == WEIGH:
        tally.tight, tally.near = gibbs.weigh(state, cost, pot, space.gibbs, lines, first, stop)
    elif kind == COLLECT:
        room, tally.stop = tally.stop, tally.first
        for within in (TIGHT, NEAR):
            if within == NEAR or state.near > state.room:
                arcs = space.arcs[tally.stop : room]
                tally.stop += gibbs.collect(state, cost, space.gibbs, arcs, within, first, stop)
    elif kind == SCAN:
        pricing.scan(state, cost, pot, space.suspects, first, stop)
    else:
        pricing.column_minima(cost, pot, space.minima[part], kind == TIGHTEN_BOTH, first, stop)


@subroutine()
def run(space: Workspace, cost: Words, kind: int) -> None:
    board, parts = space.board, len(space.lines)
    post(board, kind, parts)
    part = take(board, parts)
    while part < parts:
        _run_part(space, cost, kind, part)
        hand_in(board)
        part = take(board, parts)
    wait_until_done(board)


@subroutine()
def assist(job: Job, space: Workspace) -> None:
    """Take parts of another thread's passes, until it leaves the kernel or has long had none."""
    board, parts = space.board, len(space.lines)
    while wait_for_work(board):
        part = take(board, parts)
        if part < parts:
            _run_part(space, job.costs[job.matrix[space.state[0].item]], board[PASS], part)
            hand_in(board)


@subroutine()
def tighten(state: Record, space: Workspace, cost: Words, kind: int) -> None:
    """Replace the columns' potentials by the c-transform of the rows'; for both sides, after the reverse."""
    run(space, cost, kind)
    n, pot, minima = state.n, space.pot, space.minima
    for j in range(cost.shape[1]):
        least = minima[0, j]
        for part in range(1, len(minima)):
            least = lesser(minima[part, j], least)
        if pot[n + j] < np.inf:
            pot[n + j] = -least


@subroutine()
def weigh(state: Record, space: Workspace, cost: Words) -> int:
    """Fill the warm-up's kernel. Returns the count of tight pairs, and leaves the near ones' in `state`."""
    run(space, cost, np.int64(WEIGH))
    tight, state.near, state.work = 0, 0, state.work + entries(cost) // 8
    for tally in space.tallies:
        tight, state.near = tight + tally.tight, state.near + tally.near
    return tight


@subroutine()
def collect(state: Record, space: Workspace, cost: Words) -> None:
    """Make candidates of the near pairs. The parts share half of the room evenly, and half by need."""
    arcs, parts, start = space.arcs, len(space.tallies), 0
    for tally in space.tallies:
        share = 1 / parts + (tally.near + 1) / (state.near + parts)
        tally.first, tally.stop = start, lesser(start + int(share * state.room / 2), state.room)
        start = tally.stop
    run(space, cost, np.int64(COLLECT))
    state.arcs = space.tallies[0].stop
    for tally in space.tallies[1:]:
        for k in range(tally.first, tally.stop):
            set_arc(arcs[state.arcs], arcs[k].row, arcs[k].column, arcs[k].cost)
            state.arcs += 1
