"""The passes over a stored cost, in parts that idle threads help with.

A part is a range of rows, with scratch space of its own. The ranges depend on the shape alone, and their
results are combined in order, so the bits do not depend on who took which. The thread that owns the solve
takes parts too, and waits only for those that another has begun.
"""

import numpy as np

from gemuot_torch.core.compiled.atomics import add_to, peek, put
from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import lesser
from gemuot_torch.core.compiled.words import Words
from gemuot_torch.solvers.simplex import pricing
from gemuot_torch.solvers.simplex.warmup import gibbs, stored
from gemuot_torch.solvers.simplex.workspace import Job, Record, Workspace

TIGHTEN_BOTH, TIGHTEN_COLUMNS, WEIGH, SWEEP, SCAN = range(5)
# The places on the board: the pass, its parts not yet taken and not yet done, what they counted, and whether
# the owner has left the kernel.
PASS, UNTAKEN, UNDONE, TIGHT, NEAR, CLOSED = range(6)
# A helper that finds no work this many times in a row, which is some milliseconds, gives its core back.
LONGEST_WAIT = 20_000_000


@subroutine()
def _run_part(space: Workspace, cost: Words, kind: int, part: int) -> None:
    state, pot, lines = space.state[0], space.pot, space.lines[part]
    bands, parts = (state.n - 1) // stored.BAND + 1, len(space.lines)
    first = bands * part // parts * stored.BAND
    stop = lesser(bands * (part + 1) // parts * stored.BAND, state.n)
    if kind == SWEEP:
        stored.sweep_rows(state, space.gibbs, space.duals, lines, first, stop)
    elif kind == WEIGH:
        tight, near = gibbs.weigh(state, cost, pot, space.gibbs, lines, first, stop)
        add_to(space.board, TIGHT, tight)
        add_to(space.board, NEAR, near)
    elif kind == SCAN:
        pricing.scan(state, cost, pot, space.suspects, first, stop)
    else:
        pricing.column_minima(cost, pot, space.minima[part], kind == TIGHTEN_BOTH, first, stop)


@subroutine()
def run(space: Workspace, cost: Words, kind: int) -> None:
    board, parts = space.board, len(space.lines)
    board[PASS], board[UNDONE], board[TIGHT], board[NEAR] = kind, parts, 0, 0
    put(board, UNTAKEN, parts)
    left = add_to(board, UNTAKEN, -1)
    while left > 0:
        _run_part(space, cost, kind, parts - left)
        add_to(board, UNDONE, -1)
        left = add_to(board, UNTAKEN, -1)
    while peek(board, UNDONE):
        pass


@subroutine()
def assist(job: Job, space: Workspace) -> None:
    """Take parts of another thread's passes, until it leaves the kernel or has long had none."""
    board, waited = space.board, 0
    while waited < LONGEST_WAIT and not peek(board, CLOSED):
        waited += 1
        left = add_to(board, UNTAKEN, -1) if peek(board, UNTAKEN) > 0 else 0
        if left > 0:
            cost = job.costs[job.matrix[space.state[0].item]]
            _run_part(space, cost, board[PASS], len(space.lines) - left)
            add_to(board, UNDONE, -1)
            waited = 0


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
