"""The steps of a solve that pivot: settled rounds, loose rounds, and the choice between them.

Settled rounds are exact, and always end the solve. Loose ones only bring it near the end sooner.
"""

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.words import Words, entries, read
from gemuot_torch.solvers.simplex import passes, workspace
from gemuot_torch.solvers.simplex.leaves import is_lopsided, unpark_all
from gemuot_torch.solvers.simplex.levels import hang, wake
from gemuot_torch.solvers.simplex.loosen import centre, drop_imbalances, loosen
from gemuot_torch.solvers.simplex.pricing import notice_repeats, price, promote
from gemuot_torch.solvers.simplex.settle import FAR, NODE_WORK, settle
from gemuot_torch.solvers.simplex.stiffness import (
    first_softness,
    is_balanced,
    last_softness,
    leave_noise,
    set_softness,
    step_back,
    stiffen,
)
from gemuot_torch.solvers.simplex.workspace import NEVER, Array, Record, Workspace

# These constants only set the speed. Each is about the best measured over many kinds of problem.

# A lap over the candidates is worth making if there are this many times fewer of them than pairs.
FEW_CANDIDATES = 8
# The reserve is looked at when the candidates are spent, or after this much work for each of its pairs.
RESERVE_DUE = 4
# The rows are priced when the candidates are spent, or after this much work for each pair and a pass over the
# nodes.
ROWS_DUE = 0.25
# They are scanned first if their last lap made fewer pivots than this for each row.
FEW_SUSPECTS = 0.25
# Rounds start loose if the blur is under this share of τ, if the warm-up left this many tight pairs a node,
# or if one side is this many times the other ...
STIFF, TIED, UNEVEN = 1e-5, 2, 4
# ... and otherwise turn loose after this many settled ones.
PATIENCE = 40
# The first reach, in blurs and at least in slacks. Among ties any shift finds a pair, so it starts shorter.
FIRST_REACH, TIED_REACH, LEAST_REACH = 3.0, 0.03, 1e-9
# The laps of a loose round.
LAPS = 8
# Loose rounds need not end by themselves. They are given up after the reach has shrunk so often, or after so
# many pivots a node.
SETBACKS, MOST_PIVOTS = 6, 200
# At a finite τ they come back after as many settled rounds as there have been, and this many more. So the
# settled ones get ever longer turns, and one of those ends the solve.
SHORT_TURN = 4
# A forest that has come back until the tolerance of pricing is this large ends its stage.
LAST_TOLERANCE = 1e-9


@subroutine(forceinline=True)
def _price_rows(state: Record, space: Workspace, cost: Words, limit: int) -> int:
    """While few rows have violated pairs, a scan finds those first: other threads can help with that.

    Not in a lopsided problem, where each pivot changes which rows those are.
    """
    n, m, _ = cost.shape
    state.scanned = len(space.lines) > 1 and state.row_pivots < FEW_SUSPECTS * n and not is_lopsided(n, m)
    if state.scanned:
        passes.run(space, cost, np.int64(passes.SCAN))
        state.work += entries(cost) // 8
    state.row_pivots, state.since_rows = price(state, space, cost, np.bool_(True), limit), 0
    return state.row_pivots


@subroutine()
def lap(state: Record, space: Workspace, cost: Words, limit: int) -> int:
    """Price the candidates, and the rows if they are due. Returns the number of pivots."""
    nodes, before, pivots = len(space.tree), state.work, 0
    if not state.stored or entries(cost) >= FEW_CANDIDATES * state.arcs:
        pivots = price(state, space, cost, np.bool_(False), limit)
        state.since_reserve += state.work - before + (0 if state.loose else NODE_WORK * nodes)
        due = pivots == 0 or state.since_reserve > RESERVE_DUE * state.reserve
        if due and state.reserve > state.arcs and promote(state, space.pot, space.arcs):
            pivots += price(state, space, cost, np.bool_(False), limit)
    state.since_rows += state.work - before + (0 if state.loose else NODE_WORK * nodes)
    wait = ROWS_DUE * entries(cost) * state.live / nodes + NODE_WORK * state.live
    if state.stored and (pivots == 0 or state.since_rows > wait):
        pivots += _price_rows(state, space, cost, limit)
    return pivots


@subroutine(forceinline=True)
def turn_loose(state: Record, nodes: int) -> int:
    state.loose, state.laps, state.pivots = SETBACKS, 0, 1
    blurs = TIED_REACH if state.tight > TIED * state.live else FIRST_REACH
    state.reach = greater(blurs * state.blur, LEAST_REACH * state.slack)
    state.deadline = state.iterations + MOST_PIVOTS * nodes
    return workspace.LOOSEN


@subroutine()
def choose(state: Record, space: Workspace) -> int:
    n, m = state.n, state.nodes - state.n
    unpark_all(state, space.tree, space.pot)
    if not state.stored:  # The caller's list, of which most pairs are far from tight.
        state.arcs, state.reserve = 0, len(space.arcs)
        promote(state, space.pot, space.arcs)
    stiff = (state.wanted_a + state.wanted_b) * state.blur < STIFF
    if stiff or state.asleep or state.tight > TIED * state.live or greater(n, m) > UNEVEN * lesser(n, m):
        return turn_loose(state, n + m)
    state.patience = state.rounds + PATIENCE
    return workspace.PIVOT


@subroutine()
def dearest(state: Record, arcs: Array, cost: Words) -> float:
    """The largest finite cost."""
    largest = 0.0
    for k in range(entries(cost) if state.stored else len(arcs)):
        own = read(cost, k) if state.stored else arcs[k].cost
        largest = own if largest < own < FAR / 8 else largest
    return largest


@subroutine()
def loosen_forest(state: Record, space: Workspace, cost: Words, limit: int) -> int:
    """Loosen; and once the forest is in balance, wake the next level or else go on to settle it."""
    tree, pot, reach = space.tree, space.pot, state.reach
    unpark_all(state, tree, pot)
    even = loosen(state, tree, pot, space.order, space.slots, space.ranking)
    stuck = state.reach == reach and state.pivots == 0  # at the longest reach
    state.loose -= state.reach < reach
    state.laps = state.since_loosened = 0
    if stuck and not even and not state.measured:  # The way on may lead over a very dear pair.
        state.measured, state.longest = 1, greater(4 * dearest(state, space.arcs, cost), reach)
        stuck = state.longest == reach
    late = stuck or state.iterations >= lesser(limit, state.deadline) or not state.loose
    if state.asleep and (even or late):
        wake(state, tree, pot, space.order, space.sleepers, cost, state.iterations >= limit)
        return turn_loose(state, len(tree))
    if not late and (state.pivots or not even):
        return workspace.CARRY
    state.loose, state.patience = 0, NEVER if is_balanced(state) else 2 * state.rounds + SHORT_TURN
    centre(state, tree, pot, space.slots)
    state.hasty = even and is_balanced(state)
    set_softness(state, last_softness(state) if even else first_softness(state))
    drop_imbalances(tree)
    for k in range(len(tree) if state.stored else 0):
        if tree[k].parent == k and tree[k].size == 1 and tree[k].weight > 0:
            hang(state, tree, pot, space.order, cost, k)  # Settling would send its potential out of sight.
    return workspace.PIVOT


@subroutine()
def carry(state: Record, space: Workspace, cost: Words, limit: int) -> int:
    """One lap of a loose round. The round goes on until its laps have cost as much as a loosening."""
    before = state.work
    state.pivots = lap(state, space, cost, limit)
    state.laps, state.since_loosened = state.laps + 1, state.since_loosened + state.work - before
    long = state.laps >= LAPS and state.since_loosened > NODE_WORK * len(space.tree)
    return workspace.LOOSEN if long or not state.pivots else workspace.CARRY


@subroutine()
def settled_round(state: Record, space: Workspace, cost: Words, limit: int) -> int:
    tree, pot = space.tree, space.pot
    settle(state, tree, pot, space.order, space.slots, space.ranking)
    if state.iterations >= limit:
        state.reason = workspace.ITERATION_LIMIT if limit >= 0 else workspace.TIME_LIMIT
        return workspace.FINISH
    notice_repeats(state, tree)
    if (state.hasty and step_back(state, tree, pot)) or leave_noise(state, tree, pot):
        return workspace.PIVOT
    pivots = lap(state, space, cost, limit)
    unpark_all(state, tree, pot)
    # Rounding can make settling cut an edge that pricing then puts back. The joined forest is the better end.
    if pivots and state.tolerance < LAST_TOLERANCE:
        return turn_loose(state, len(tree)) if state.rounds >= state.patience else workspace.PIVOT
    return workspace.STIFFEN if state.stored or state.whole else workspace.FINISH


@subroutine()
def take_step(_: None, state: Record, space: Workspace, cost: Words, limit: int) -> int:
    """One of the phases between planting and finishing. Returns the next."""
    if state.phase == workspace.CHOOSE:
        return choose(state, space)
    if state.phase == workspace.LOOSEN:
        return loosen_forest(state, space, cost, limit)
    if state.phase == workspace.CARRY:
        return carry(state, space, cost, limit)
    if state.phase == workspace.PIVOT:
        return settled_round(state, space, cost, limit)
    return stiffen(state, space.tree, space.pot)
