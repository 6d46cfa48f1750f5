"""The solve as a sequence of short steps, so that it can pause between any two.

Each step returns the phase that follows it. Where the cost is not stored, `cost` is empty. The caller then
supplies the candidates, the links of a rough plan and its blur. The solve ends at the optimum over those
alone.
"""

from typing import Any

import numpy as np

from gemuot_torch.core.compiled.atomics import put
from gemuot_torch.core.compiled.board import CLOSED
from gemuot_torch.core.compiled.jit import by_type, kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import take_ticket
from gemuot_torch.core.compiled.words import Words, entries
from gemuot_torch.solvers.simplex import passes, plant, rounds, transfer, workspace
from gemuot_torch.solvers.simplex.leaves import drop_sole_candidates, is_lopsided
from gemuot_torch.solvers.simplex.levels import put_to_sleep
from gemuot_torch.solvers.simplex.network import anchors
from gemuot_torch.solvers.simplex.network import rounds as network_rounds
from gemuot_torch.solvers.simplex.network import transfer as network_transfer
from gemuot_torch.solvers.simplex.pricing import promote
from gemuot_torch.solvers.simplex.stiffness import STAGE_FACTOR, first_softness, set_softness
from gemuot_torch.solvers.simplex.warmup import stored
from gemuot_torch.solvers.simplex.workspace import Job, Record, Workspace

ASSIST = -1

# These constants only set the speed. Each is about the best measured over many kinds of problem.

# Reduced costs are measured in slacks, where a slack is a typical one. An earlier plan is dropped for a
# warm-up if its mean reduced cost exceeds STALE / nodes.
STALE = 2.0
# A warm start looks for nearly tight pairs at this many times that mean, and at least at this many slacks.
WARM_BLUR, LEAST_BLUR = 4.0, 1e-6
# The warm-up also ends when, after the first few stages, a stage leaves this share of the pairs tight: ties.
TIED, FIRST_STAGES = 0.9, 3
# Sweeps over a list are faster than over the matrix once it holds less than this share of the pairs.
SPARSE = 0.05
# A stage has this many sweeps, or ends when one moves the potentials by less than CALM blurs.
DENSE_SWEEPS, SPARSE_SWEEPS, CALM = 7, 10, 0.01
# A stage over all pairs runs again if its last sweep still moved them by this many blurs. Clusters that
# lie far apart need that: an error between them, left to a smaller blur, costs many pivots a node.
RESTLESS, MOST_REPEATS = 0.2, 3
# An earlier plan lacks its forest's empty edges. Nearly tight pairs stand in for them, with this weight.
BELOW_ANY_FLOW = 2.0**-32
# The candidates that are not in use are kept if they are under this share of the pairs, unless the cost is so
# small that a pass over it has one part.
RESERVE = 0.1


@subroutine(forceinline=True)
def _nothing(_: None, state: Record, first: Any, second: Any) -> None:
    pass


# What differs where the workspace has a network.
_load = by_type(transfer.load, network_transfer.load)
_survey = by_type(_nothing, network_transfer.survey)
_place, _set_aside = by_type(_nothing, anchors.place), by_type(_nothing, anchors.set_aside)
_anchor = by_type(_nothing, anchors.anchor)
_take_step = by_type(rounds.take_step, network_rounds.take_step)
_write_potentials = by_type(transfer.write_free_potentials, network_transfer.write_potentials)


@subroutine()
def _begin(state: Record, job: Job, space: Workspace, cost: Words) -> int:
    item, tree, pot = state.item, space.tree, space.pot
    _load(space.network, state, space, job.weights[item], job.penalty[item], job.guess[item])
    if state.stored:
        passes.tighten(state, space, cost, np.int64(passes.TIGHTEN_BOTH))
        state.arcs = state.links = 0
    slack = transfer.typical_slack(cost, pot, np.inf) if state.stored else state.slack
    state.slack = slack = slack if slack > 0 else 1.0
    state.longest, state.measured = STAGE_FACTOR * slack, 0
    softness = first_softness(state)
    set_softness(state, softness)
    astray = transfer.mean_reduced_cost(cost, pot, job.old_rows[item], job.old_cols[item], job.old_mass[item])
    state.warm, state.dense = astray * state.live <= STALE * slack, True
    if state.stored:
        state.blur = lesser(stored.FIRST_BLUR * slack, 0.5 / softness)
    _survey(space.network, state, space, cost)
    if state.warm:
        state.blur = greater(WARM_BLUR * astray, LEAST_BLUR * slack)
    state.room = len(space.arcs) - state.nodes - job.old_mass.shape[1]
    state.work += len(tree) + entries(cost) // 4
    if not state.stored or lesser(cost.shape[0], cost.shape[1]) < 2:  # A lone row or column has one forest.
        return workspace.PLANT
    if not (state.warm or state.curved):
        put_to_sleep(state, tree, pot, space.sleepers, space.order)
    stored.set_weights(tree, space.duals)
    state.moving, state.idle = state.live, 0
    return workspace.WEIGH


@subroutine()
def _sharp_enough(state: Record, tight: int, limit: int) -> bool:
    few = state.stage + state.repeats > 1 and tight - state.idle < stored.FEW_TIGHT * state.moving
    tied = state.stage > FIRST_STAGES and tight - state.idle >= TIED * (state.tight - state.idle)
    return few or tied or state.warm != 0 or state.iterations >= limit


@subroutine()
def _weigh(state: Record, space: Workspace, cost: Words, limit: int) -> int:
    """Start a stage of the warm-up, or find that the last one was enough."""
    pot, arcs, tight = space.pot, space.arcs, np.int64(0)
    state.stage += 1
    if state.dense:
        tight = passes.weigh(state, space, cost)
        if _sharp_enough(state, tight, limit) or state.near < lesser(state.room, SPARSE * entries(cost)):
            passes.collect(state, space, cost)
            stored.link_all(state, arcs, space.links)
            state.dense = False
    if not state.dense:
        tight = greater(tight, stored.weigh_links(state, pot, arcs, space.links, space.duals.sums))
    last = _sharp_enough(state, tight, limit)
    state.tight, state.sweeps = tight, DENSE_SWEEPS if state.dense else SPARSE_SWEEPS
    stored.set_targets(space.network, state, pot, space.duals)
    return workspace.PLANT if last else workspace.SWEEP


@subroutine()
def _run_stage(state: Record, space: Workspace, cost: Words, limit: int, budget: int) -> int:
    while state.sweeps > 0 and state.iterations < limit:
        if state.work >= budget:
            return workspace.SWEEP
        state.iterations += 1
        if state.dense:
            passes.run(space, cost, np.int64(passes.SWEEP))
            stored.gather_columns(state.n, space.lines, space.duals.sums)
        else:
            stored.sweep_links(space.network, state, space.links, space.duals)
        state.work += len(space.tree) + (space.gibbs.size // 8 if state.dense else state.links)
        state.change = stored.update_columns(space.network, state, space.duals, cost.shape[1])
        state.sweeps = state.sweeps - 1 if state.change > CALM else 0
    again = state.dense != 0 and state.change > RESTLESS and state.repeats < MOST_REPEATS
    stored.end_stage(state, space.pot, space.duals, again)
    if again:  # The same count of tight pairs will then be no sign of ties.
        state.stage, state.repeats, state.tight = state.stage - 1, state.repeats + 1, 4 * entries(cost)
    return workspace.WEIGH


@subroutine()
def _plant(state: Record, job: Job, space: Workspace, cost: Words) -> int:
    tree, pot, seeds, arcs = space.tree, space.pot, space.seeds, space.arcs
    if state.stage:
        stored.to_shares(state, space.links, space.duals.target, BELOW_ANY_FLOW if state.warm else 1.0)
    if state.warm:
        rows, cols, mass = job.old_rows[state.item], job.old_cols[state.item], job.old_mass[state.item]
        transfer.link_earlier_plan(state, cost, arcs, space.links, rows, cols, mass)
    _place(space.network, state, space, job)
    plant.rank_links(state, space.links, space.order, space.ranking)
    plant.join_links(state, tree, seeds, space.order, arcs, space.links, space.ranking)
    _set_aside(space.network, state, tree, seeds)
    first = state.arcs if state.stored else 0
    if state.stored:
        plant.cover(state, cost, tree, pot, seeds, arcs)
    plant.join_lonely(state, tree, pot, seeds, space.order, arcs, first)
    plant.grow_trees(tree, space.order, seeds, arcs)
    _anchor(space.network, state, space, job)
    state.work += 8 * state.arcs
    state.planted = True
    if state.stage:
        if is_lopsided(cost.shape[0], cost.shape[1]):
            drop_sole_candidates(state, tree, arcs)
        state.arcs, state.reserve = 0, state.arcs
        promote(state, pot, arcs)
        if len(space.lines) == 1 or state.reserve > RESERVE * entries(cost):
            state.reserve = 0
    return workspace.CHOOSE


@subroutine()
def _finish(state: Record, job: Job, space: Workspace, cost: Words) -> int:
    item = state.item
    total = state.total
    _write_potentials(space.network, state, space, cost, job.uv[item])
    transfer.write_plan(state, space.tree, job.rows[item], job.cols[item], job.mass[item])
    state.total = total  # The solve may go on.
    job.report[0, item], job.report[1, item] = state.reason, state.iterations
    state.work += len(space.tree) + entries(cost) // 8
    return workspace.IDLE


@kernel(_nrt=False)
def advance(job: Job, space: Workspace, limit: int, budget: int) -> bool:
    """Take items and solve them, until `budget` work is done. Returns whether it ran out of items first.

    `job` comes from `Job.for_kernel`. An item stops with a valid plan at `limit` iterations; a negative
    limit says that time has run out. With a budget of `ASSIST`, it helps the thread that has this workspace.
    """
    if budget == ASSIST:
        passes.assist(job, space)
        return True
    state = space.state[0]
    state.work = 0
    while state.work < budget:
        phase = state.phase
        if phase == workspace.IDLE:
            state.item, phase = take_ticket(job.tickets), workspace.BEGIN
            if state.item >= len(job.matrix):
                break
        cost = job.costs[job.matrix[state.item]]
        if phase == workspace.BEGIN:
            state.phase = _begin(state, job, space, cost)
        elif phase == workspace.WEIGH:
            state.phase = _weigh(state, space, cost, limit)
        elif phase == workspace.SWEEP:
            state.phase = _run_stage(state, space, cost, limit, budget)
        elif phase == workspace.PLANT:
            state.phase = _plant(state, job, space, cost)
        elif phase == workspace.FINISH:
            state.phase = _finish(state, job, space, cost)
        else:
            state.phase = _take_step(space.network, state, space, cost, limit)
    put(space.board, CLOSED, 1)
    return state.work < budget
