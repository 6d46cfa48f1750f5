"""The solve as a sequence of short steps, so that it can pause between any two.

Each step returns the phase that follows it. They are inlined, since every level of calls is compiled anew.
"""

from gemuot_torch.kernels.atomic import take_ticket
from gemuot_torch.kernels.jit import kernel, subroutine
from gemuot_torch.solvers.simplex import ends, plant, smooth
from gemuot_torch.solvers.simplex.layout import (
    BEGIN, FINISH, IDLE, ITERATION_LIMIT, PIVOT, PLANT, SMOOTH, STIFFEN, TIME_LIMIT, WEIGH,
    Array, Job, Record, Workspace,
)  # fmt: skip
from gemuot_torch.solvers.simplex.pricing import notice_repeats, price
from gemuot_torch.solvers.simplex.settle import settle
from gemuot_torch.solvers.simplex.stiffness import STAGE_FACTOR, set_softness, stiffen

# Smoothing ends when fewer pairs than this share of the nodes are tight ...
FEW_TIGHT = 0.6
# ... or when, after the first few stages, a stage leaves this share of them tight: then they are ties.
TIED, FIRST_STAGES = 0.9, 3
# Sweeps over a list are faster than over the matrix once it holds less than this share of the pairs.
SPARSE = 0.06
# A stage ends early when a sweep moves the potentials by less than this many blurs.
CALM = 0.01
# A lap over the candidates is worth making if there are this many times fewer of them than pairs.
FEW_CANDIDATES = 40


@subroutine(inline="always")
def _begin(state: Record, job: Job, space: Workspace, cost: Array) -> int:
    item = state.item
    ends.load(state, space.tree, space.pot, job.weights[item], job.tau[item], job.guess[item])
    if len(cost):
        ends.cheapest_pairs(state, cost, space.pot, space.minima, space.order, space.arcs)
        rows, cols, mass = job.old_rows[item], job.old_cols[item], job.old_mass[item]
        ends.link_earlier_plan(state, cost, space.arcs, space.links, rows, cols, mass)
    slack = ends.typical_slack(state, cost, space.pot, space.arcs)
    state.slack = slack if slack > 0 else 1.0
    softness = max(state.wanted_a + state.wanted_b, 1 / (STAGE_FACTOR * state.slack))
    set_softness(state, softness)
    state.blur = min(state.first_blur * slack, 0.5 / softness)
    state.dense = len(space.gibbs) > 0
    state.work += len(space.tree) + cost.size // 4
    return WEIGH if state.links == 0 and state.blur > 0 and (state.dense or not len(cost)) else PLANT


@subroutine(inline="always")
def _weigh(state: Record, space: Workspace, cost: Array, stopped: bool) -> int:
    """Start a stage of smoothing, or find that the last one was enough."""
    state.stage += 1
    if state.dense:
        tight, near = smooth.weigh_pairs(state, cost, space.pot, space.gibbs, space.duals)
    else:
        tight = near = smooth.weigh_arcs(state, space.pot, space.arcs, space.links)
    tied = state.stage > FIRST_STAGES and tight >= TIED * state.tight
    last = stopped or tied or tight < FEW_TIGHT * state.live
    state.tight, state.sweeps = tight, state.stage_sweeps
    room = len(space.arcs) - state.arcs
    if state.dense and (last or near < min(room, SPARSE * cost.size)):
        smooth.collect(state, cost, space.gibbs, space.arcs, smooth.NEAR if near < room else smooth.TIGHT)
        smooth.weigh_arcs(state, space.pot, space.arcs, space.links)
        state.dense = False
    smooth.set_targets(state, space.tree, space.pot, space.duals)
    return PLANT if last else SMOOTH


@subroutine(inline="always")
def _smooth(state: Record, space: Workspace, stopped: bool) -> int:
    if not stopped:
        state.iterations += 1
        state.sweeps -= 1
        if smooth.sweep(state, space.gibbs, space.links, space.duals) > CALM and state.sweeps > 0:
            return SMOOTH
    smooth.end_stage(state, space.pot, space.duals)
    return FINISH if state.stage == state.last_stage else WEIGH


@subroutine(inline="always")
def _plant(state: Record, space: Workspace) -> int:
    plant.rank_links(state, space.links, space.duals, space.order, space.ranking)
    plant.choose_edges(state, space.tree, space.pot, space.slots, space.arcs, space.links, space.ranking)
    plant.grow_trees(space.tree, space.order, space.slots, space.arcs)
    state.work += 8 * state.arcs
    state.planted = True
    return PIVOT


@subroutine(inline="always")
def _round(state: Record, space: Workspace, cost: Array, limit: int) -> int:
    """Settle, then pivot. The rows are priced when the candidates are spent, or have cost as much."""
    before = state.work
    settle(state, space.tree, space.pot, space.order, space.slots, space.ranking)
    if state.iterations >= limit:
        state.reason = ITERATION_LIMIT if limit >= 0 else TIME_LIMIT
        return FINISH
    notice_repeats(state, space.tree)
    pivots, by_rows = 0, len(cost) > 0 and cost.size < FEW_CANDIDATES * state.arcs
    if not by_rows:
        pivots = price(state, space.tree, space.pot, space.order, space.arcs, cost, False, limit)
        state.since_rows += state.work - before
    if len(cost) and (by_rows or pivots == 0 or state.since_rows > cost.size // 4):
        pivots += price(state, space.tree, space.pot, space.order, space.arcs, cost, True, limit)
        state.since_rows = 0
    return PIVOT if pivots else STIFFEN if len(cost) else FINISH


@subroutine(inline="always")
def _finish(state: Record, job: Job, space: Workspace) -> int:
    item = state.item
    ends.write_potentials(state, space.pot, job.x[item])
    if state.planted:
        ends.write_plan(state, space.tree, job.rows[item], job.cols[item], job.mass[item])
    job.report[0, item], job.report[1, item] = state.reason, state.iterations
    return IDLE


@kernel(_nrt=False)
def advance(job: Job, space: Workspace, limit: int, budget: int) -> None:
    """Take items and solve them, until none is left or `budget` work is done.

    An item stops with a valid plan at `limit` iterations; a negative limit says that time has run out.
    """
    state = space.state[0]
    state.work = 0
    while state.work < budget:
        if state.phase == IDLE:
            state.item = take_ticket(job.tickets)
            if state.item >= len(job.index):
                return
            state.phase = BEGIN
        cost, stopped = job.costs[job.index[state.item]], state.iterations >= limit
        if state.phase == BEGIN:
            state.phase = _begin(state, job, space, cost)
        elif state.phase == WEIGH:
            state.phase = _weigh(state, space, cost, stopped)
        elif state.phase == SMOOTH:
            state.phase = _smooth(state, space, stopped)
        elif state.phase == PLANT:
            state.phase = _plant(state, space)
        elif state.phase == PIVOT:
            state.phase = _round(state, space, cost, limit)
        elif state.phase == STIFFEN:
            state.phase = stiffen(state, space.tree, space.pot)
        else:
            state.phase = _finish(state, job, space)
