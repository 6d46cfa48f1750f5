"""The solve as a sequence of short steps, so that it can pause between any two."""

import numpy as np

from gemuot_torch.kernels.atomic import take_ticket
from gemuot_torch.kernels.jit import kernel, subroutine
from gemuot_torch.solvers.simplex.ends import (
    FIRST_STIFFNESS, cheapest_pairs, link_earlier_plan, load, typical_slack, write_plan, write_potentials,
)
from gemuot_torch.solvers.simplex.layout import *
from gemuot_torch.solvers.simplex.plant import choose_edges, grow_trees, rank_links
from gemuot_torch.solvers.simplex.pricing import price
from gemuot_torch.solvers.simplex.settle import settle
from gemuot_torch.solvers.simplex.smooth import NEAR, TIGHT, collect, set_targets, sweep, weigh_arcs, weigh_pairs
from gemuot_torch.status import Status

ITERATION_LIMIT, TIME_LIMIT = int(Status.ITERATION_LIMIT), int(Status.TIME_LIMIT)
INFEASIBLE = int(Status.INFEASIBLE)

from numba.extending import intrinsic
from numba import types
from llvmlite import ir
@intrinsic
def clock(_t):
    def g(c,b,s,a):
        from numba.core import cgutils
        return b.call(cgutils.get_or_insert_function(b.module, ir.FunctionType(ir.IntType(64),[]),"llvm.readcyclecounter"),[])
    return types.int64(), g

NOISY = (1e-19, 1e-11)
@subroutine()
def _set_softness(state: Record, tau: Array, softness: float) -> None:
    """Scale both τ so that their inverses sum to `softness`. Of two exact sides, the columns yield."""
    soft_a, soft_b = 1 / tau[0], 1 / tau[1]
    if soft_a + soft_b == 0:
        state.soft_a, state.soft_b = 0.0, softness
    else:
        factor = softness / (soft_a + soft_b)
        state.soft_a, state.soft_b = soft_a * factor, soft_b * factor


@subroutine()
def _stiffen(state: Record, tree: Array, pot: Array, tau: Array) -> int:
    """After an optimum, move τ toward its true value, unless no digit of any mass would change."""
    wanted, softness = 1 / tau[0] + 1 / tau[1], state.soft_a + state.soft_b
    largest = 0.0
    for k in range(len(tree)):
        if tree[k].weight > 0:
            largest = max(largest, abs(pot[k]))
    if abs(softness - wanted) * largest <= (4 * EPS if softness > wanted else 10 * NOISY[1]):
        return FINISH
    if wanted == 0 and softness < 1e-280:  # The potentials grow with τ for ever: some tree cannot balance.
        state.reason = INFEASIBLE
        return FINISH
    following = max(softness / FIRST_STIFFNESS, wanted)
    if softness > wanted and NOISY[0] < following * state.slack < NOISY[1]:
        following = NOISY[0] / state.slack / 2
    _set_softness(state, tau, following)
    for k in range(len(tree)):
        tree[k].fresh = tree[k].parent != k
    state.landmark_round = 0
    return PIVOT


@subroutine()
def _notice_repeats(state: Record, tree: Array) -> None:
    """Only rounding can bring a forest back. Brent's method sees that, and the tolerance then doubles."""
    state.rounds += 1
    if state.rounds < 16:
        return
    mark = 0
    for k in range(len(tree)):
        above = np.int64(tree[k].parent)
        edge = (min(k, above) * len(tree) + max(k, above)) * 0x2545F4914F6CDD1D
        mark += (edge ^ (edge >> 29)) * 0x2545F4914F6CDD1D if above != k else 0
    if state.landmark_round and mark == state.landmark:
        state.tolerance *= 2
    elif state.rounds >= 2 * state.landmark_round:
        state.landmark, state.landmark_round = mark, state.rounds


@kernel(_nrt=False)
def advance(
    costs, index, weights, tau, guess, old_rows, old_cols, old_mass,
    rows, cols, mass, x, report, tickets, limit, budget,
    states, tree, pot, order, slots, arcs, links, ranking, gibbs, duals,
) -> None:  # fmt: skip
    state = states[0]
    state.work = 0
    n, nodes = state.n, len(tree)
    while state.work < budget:
        t0 = clock(); ph = state.phase
        if state.phase == IDLE:
            state.item = take_ticket(tickets)
            if state.item >= len(index):
                return
            state.phase = BEGIN
        item = state.item
        cost = costs[index[item]]
        stored, stopped = len(cost) > 0, state.iterations >= limit
        if state.phase == BEGIN:
            load(state, tree, pot, weights[item], tau[item], guess[item])
            if stored:
                cheapest_pairs(state, cost, pot, slots.view(np.float64), order, arcs)
                link_earlier_plan(state, cost, arcs, links, old_rows[item], old_cols[item], old_mass[item])
            slack = typical_slack(state, cost, pot, arcs)
            state.slack = slack if slack > 0 else 1.0
            softness = max(state.soft_a + state.soft_b, 1 / (FIRST_STIFFNESS * state.slack))
            _set_softness(state, tau[item], softness)
            state.blur = min(state.P[1] * slack, state.P[10] / softness)
            state.dense = len(gibbs) > 0
            state.work += nodes + cost.size // 4
            state.tight = 1 << 60
            state.covering = state.arcs if stored else 0
            state.phase = WEIGH if state.links == 0 and state.blur > 0 and (state.dense or not stored) else PLANT
        elif state.phase == WEIGH:
            state.stage += 1
            tight = 0
            if state.dense:
                tight, near = weigh_pairs(cost, pot, gibbs, duals, state.blur)
                state.work += cost.size // 4
            else:
                tight = near = weigh_arcs(state, pot, arcs, state.covering, links)
            last = stopped or tight < state.P[2] * nodes or (tight > state.P[3] * state.tight and state.stage > 3)
            state.tight = tight
            room = len(arcs) - state.arcs
            if state.dense and (last or near < min(room, cost.size * state.P[4])):
                collect(state, cost, gibbs, arcs, state.P[11] if last and near < room else NEAR if near < room else TIGHT)
                weigh_arcs(state, pot, arcs, state.covering, links)
                state.dense = False
            set_targets(tree, pot, duals, 0, n, -state.soft_a, min(n, nodes - n))
            set_targets(tree, pot, duals, n, nodes, state.soft_b, min(n, nodes - n))
            for k in range(nodes):
                duals[SUM, k] = 0
            if last:
                for k in range(state.links):
                    link = links[k]
                    link.gibbs *= max(duals[TARGET, link.row], duals[TARGET, link.column])
            state.sweeps = state.P[5]
            state.phase = PLANT if last else SMOOTH
        elif state.phase == SMOOTH:
            if not stopped:
                state.iterations += 1
                state.sweeps -= 1
                state.T[8 + state.dense] += 1
            if stopped or sweep(state, gibbs, links, duals) < state.P[6] or state.sweeps == 0:
                for k in range(nodes):
                    pot[k] += state.blur * (duals[STEP, k] if k < n else -duals[STEP, k])
                state.blur *= state.P[7]
                state.phase = WEIGH
                if state.stage == state.last_stage:
                    write_potentials(state, pot, x[item])
                    return
        elif state.phase == PLANT:
            rank_links(links[: state.links], order, ranking)
            choose_edges(state, tree, pot, slots, arcs, links, ranking)
            grow_trees(tree, order, slots, arcs)
            state.phase = PIVOT
        elif state.phase == PIVOT:
            settle(state, tree, pot, order, slots, ranking)
            state.T[11] += 1
            state.T[15] += clock() - t0; t0 = clock()
            _notice_repeats(state, tree)
            pivots = 0
            if not stored or cost.size > state.P[12] * state.arcs:
                pivots = price(state, tree, pot, order, arcs, cost, False, limit)
            if stored and pivots <= state.P[13] * nodes:
                pivots += price(state, tree, pot, order, arcs, cost, True, limit)
                state.T[12] += 1
            state.T[13] += pivots
            if stopped:
                state.reason = ITERATION_LIMIT if limit >= 0 else TIME_LIMIT
            if pivots == 0:
                state.phase = STIFFEN if stored and not stopped else FINISH
        elif state.phase == STIFFEN:
            state.phase = _stiffen(state, tree, pot, tau[item])
        else:
            write_potentials(state, pot, x[item])
            write_plan(state, tree, rows[item], cols[item], mass[item])
            report[0, item], report[1, item] = state.reason, state.iterations
            state.phase = IDLE
        state.T[ph if ph < 6 else 7] += clock() - t0
