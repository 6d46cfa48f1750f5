"""The rounds of a solve with hubs: settle, then pivot on pairs and on points, until nothing changes."""

import math

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.words import Words
from gemuot_torch.problem.penalties.kl_cpu import NEGLIGIBLE
from gemuot_torch.solvers.simplex import rounds, workspace
from gemuot_torch.solvers.simplex.leaves import unpark_all
from gemuot_torch.solvers.simplex.loosen import GROWTH, SHRINKAGE, list_roots, shift_trees
from gemuot_torch.solvers.simplex.network.hubs import regauge
from gemuot_torch.solvers.simplex.network.pivot import price_points
from gemuot_torch.solvers.simplex.network.settle import settle
from gemuot_torch.solvers.simplex.pricing import notice_repeats
from gemuot_torch.solvers.simplex.settle import NODE_WORK
from gemuot_torch.solvers.simplex.stiffness import HOPELESS, STAGE_FACTOR, largest_potential
from gemuot_torch.solvers.simplex.workspace import NEVER, Network, Record, Workspace


@subroutine()
def _horizon(network: Network, state: Record, space: Workspace, cost: Words) -> float:
    """A shift that takes a tree past every pair and kink, and an exponential target to 0."""
    far = rounds.dearest(state, space.arcs, cost) + 2 * largest_potential(space.tree, space.pot)
    for curve in network.curves:
        far += NEGLIGIBLE * curve.tau if curve.softness > 0 else curve.wall if curve.wall < math.inf else 0.0
    return 4 * (far + abs(space.pot[state.hub_a]) + abs(space.pot[state.hub_b]))


@subroutine()
def _is_stuck(network: Network, state: Record, space: Workspace, cost: Words) -> bool:
    """After a round that left imbalance and made no pivot: lengthen the reach, unless that cannot help."""
    if state.reach < state.longest:
        return False
    if state.smooth and state.loose:  # The balancing shifts may lie further off.
        state.loose = 0
        return False
    if not (state.stored or state.whole):
        return True
    if state.measured:
        state.reason = workspace.INFEASIBLE
        return True
    state.measured, state.longest = 1, greater(_horizon(network, state, space, cost), state.reach)
    return False


@subroutine()
def _lap(network: Network, state: Record, space: Workspace, cost: Words, limit: int) -> int:
    before = state.work
    pivots = price_points(network, state, space, limit) + rounds.lap(state, space, cost, limit)
    state.laps, state.since_loosened = state.laps + 1, state.since_loosened + state.work - before
    state.pivots += pivots
    long = state.laps >= rounds.LAPS and state.since_loosened > NODE_WORK * state.nodes
    goes_on = pivots and not long and not (state.smooth and not state.loose)
    return workspace.CARRY if goes_on else workspace.LOOSEN


@subroutine()
def _settle_and_shift(network: Network, state: Record, space: Workspace, idle: bool) -> None:
    """The reach changes as in `loosen`. Where no target is smooth, pivots make no new imbalance."""
    tree, roots = space.tree, space.ranking
    stuck, state.even = list_roots(state, tree, roots)[2], 1
    settle(network, state, space)
    count, found, _ = list_roots(state, tree, roots)
    if state.laps > 0 and found > 0:
        grows = idle or not (state.smooth and state.loose) or 2 * stuck >= found
        state.reach = lesser(state.reach * (GROWTH if grows else SHRINKAGE), state.longest)
        state.loose -= not grows
    if state.smooth and state.iterations >= state.deadline:
        state.loose = 0
    state.even &= shift_trees(tree, space.pot, roots[:count], state.reach)
    state.laps = state.pivots = state.since_loosened = 0


@subroutine()
def _begin_round(network: Network, state: Record, space: Workspace, cost: Words, limit: int) -> int:
    tree, idle = space.tree, state.laps > 0 and state.pivots == 0 and not state.even
    unpark_all(state, tree, space.pot)
    state.measured &= idle
    state.iterations += idle  # So that a limit ends any solve.
    if idle and state.iterations < limit and _is_stuck(network, state, space, cost):
        return workspace.FINISH
    _settle_and_shift(network, state, space, idle)
    if state.iterations >= limit:
        state.reason = workspace.ITERATION_LIMIT if limit >= 0 else workspace.TIME_LIMIT
        return workspace.FINISH
    if state.even:
        notice_repeats(state, tree)
    phase = _lap(network, state, space, cost, limit)
    if state.even and (state.pivots == 0 or state.tolerance >= rounds.LAST_TOLERANCE):
        unpark_all(state, tree, space.pot)
        return workspace.LOOSEN if regauge(network, state, tree, space.pot) else workspace.FINISH
    if not state.loose and state.rounds >= state.patience:
        state.patience = 2 * state.rounds + rounds.SHORT_TURN
        rounds.turn_loose(state, state.nodes)
    return phase


@subroutine()
def take_step(network: Network, state: Record, space: Workspace, cost: Words, limit: int) -> int:
    """One of the phases between planting and finishing. Returns the next."""
    if state.phase == workspace.CARRY:
        return _lap(network, state, space, cost, limit)
    if state.phase == workspace.CHOOSE:
        state.patience = NEVER
        settled = rounds.choose(state, space) == workspace.PIVOT
        rounds.turn_loose(state, state.nodes)
        state.loose *= not (settled and state.smooth)
        state.even = 0
    elif state.phase == workspace.STIFFEN:  # A search of the whole cost has found no way on.
        if state.even or state.longest * HOPELESS > state.slack or state.longest * HOPELESS > 1:
            state.reason = state.reason if state.even else workspace.INFEASIBLE
            return workspace.FINISH
        state.longest *= STAGE_FACTOR
    return _begin_round(network, state, space, cost, limit)
