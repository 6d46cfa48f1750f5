"""Fitting the first forest to the hubs: each point's rung, and the points from which trees hang.

Only the speed of a solve depends on these choices. A rough plan's marginals tell more than its potentials,
which are off by a few blurs.
"""

import math
from typing import Any

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.problem.penalties.curve_cpu import is_smooth, staircase
from gemuot_torch.solvers.simplex.forest import regraft
from gemuot_torch.solvers.simplex.leaves import grow
from gemuot_torch.solvers.simplex.network.hubs import MASKED, centre, hub_of, seen, set_rung
from gemuot_torch.solvers.simplex.workspace import Array, Job, Network, Record, Workspace

# A point is between two rungs if its marginal is this share of the step away from both. It holds a tree of
# points on staircases only from this share.
CLEAR, LEAST_CLAIM = 0.02, 0.1
# The ground's potential is made 0 if it is within this many typical reduced costs of the columns'.
NEAR_GROUND = 1e3


@subroutine()
def _read_earlier_plan(network: Network, state: Record, job: Job) -> None:
    shares, rows, cols, mass = (
        network.shares,
        job.old_rows[state.item],
        job.old_cols[state.item],
        job.old_mass[state.item],
    )
    for k in range(state.nodes):
        shares[k] = 0
    for entry in range(len(mass)):
        for k in (rows[entry], state.n + cols[entry]):
            shares[k] += mass[entry] / (state.total * network.weights[k]) if mass[entry] > 0 else 0.0


@subroutine()
def _place_on_staircase(network: Network, state: Record, pot: Array, k: int) -> float:
    """Choose a point's rung. Returns its claim to be at a kink: over 1 at the second, and 0 if it is not."""
    bottom, middle, top, first, _ = staircase(network.curves[np.intp(k >= state.n)])
    share, endless = np.float64(network.shares[k]), middle == math.inf
    if not share >= 0:
        share = middle if seen(state, pot, k) < first and not endless else bottom
    part = lesser(share - bottom, 0.5) if endless else (share - bottom) / (middle - bottom)
    set_rung(network, state.n, k, first == math.inf or (part >= 0.5 and not endless))
    if first == math.inf or part >= 1 - CLEAR:
        return share if top > middle and part > 1 + CLEAR else 0.0
    claim = lesser(part, 1 - part)
    # However little a smooth partner asks for, some point must be there to give it.
    return claim + CLEAR if state.smooth else claim if claim > LEAST_CLAIM else 0.0


@subroutine()
def place(network: Network, state: Record, space: Workspace, job: Job) -> None:
    """Give each point its rung, leave its claim in `uv`, and take out those that ask for nothing."""
    tree, pot = space.tree, space.pot
    centre(network, state, pot)
    ground = pot[state.ground]
    for k in range(len(pot) if abs(ground) < NEAR_GROUND * state.slack else 0):
        pot[k] -= ground  # A potential that is near a kink then keeps its digits.
    if state.warm:
        _read_earlier_plan(network, state, job)
    for k in range(state.nodes):
        rung, node, network.uv[k] = network.rungs[k], tree[k], 0.0
        rung.level, rung.floor, rung.ceiling = 0, -math.inf, math.inf
        if node.weight > 0:
            network.uv[k] = claim = _place_on_staircase(network, state, pot, k)
            spent = seen(state, pot, k) * network.curves[np.intp(k >= state.n)].give >= node.weight
            node.weight = 0 if spent or claim == rung.level == 0 else node.weight


@subroutine()
def set_aside(network: Network, state: Record, tree: Array, seeds: Array) -> None:
    """A point that asks for nothing and has no link needs no partner."""
    for k in range(state.nodes):
        if seeds[k].degree == 0 and network.rungs[k].level == 0:
            tree[k].weight = 0


@subroutine()
def _hang(network: Network, state: Record, space: Workspace, root: int, k: int) -> None:
    """Hang a tree from the hub by its point k, at the kink that is nearer to that point's marginal."""
    tree, hub, curve = space.tree, hub_of(state, k), network.curves[np.intp(k >= state.n)]
    set_rung(network, state.n, k, network.uv[k] > 1 and curve.wall < math.inf)
    tree[hub].size += tree[root].size
    regraft(tree, space.pot, space.order, root, k, hub, 0.0)
    tree[k].cost, tree[k].flow = -network.rungs[k].floor, 0.0


@subroutine()
def _best_claim(tree: Array, claims: Array, root: int) -> Any:
    best = k = np.int64(root)
    for _ in range(tree[root].size):
        best, k = k if claims[k] > claims[best] else best, np.int64(tree[k].next)
    return best


@subroutine()
def _cut_masks(state: Record, space: Workspace) -> None:
    """Planting joins a point by a mask if it has no other pair. Its potentials would lose the costs."""
    tree, pot = space.tree, space.pot
    for k in range(state.nodes):
        node = tree[k]
        above = np.int64(node.parent)
        if above != k and node.cost - (pot[lesser(k, above)] - pot[greater(k, above)]) > MASKED * state.slack:
            grow(tree, above, -np.int64(node.size))
            regraft(tree, pot, space.order, k, k, k, 0.0)
            node.cost = 0.0


@subroutine()
def anchor(network: Network, state: Record, space: Workspace, _: Job) -> None:
    """Bring back the points that were set aside, and hang each tree by its point with the best claim."""
    tree = space.tree
    _cut_masks(state, space)
    for root in range(state.nodes):
        node = tree[root]
        if node.parent == root and network.weights[root] > 0:
            curve, best = network.curves[np.intp(root >= state.n)], _best_claim(tree, network.uv, root)
            aside = node.weight == 0 and not is_smooth(curve) and network.rungs[root].rise > 0
            if aside or network.uv[best] > 0:
                _hang(network, state, space, root, best)
    for k in range(state.nodes):
        tree[k].weight, tree[k].fresh = network.weights[k], network.weights[k] > 0
    for hub in (state.hub_a, state.hub_b):
        tree[hub].fresh = not state.rescaled
        tree[hub].weight = 0.0 if state.rescaled or hub == state.ground else 1.0  # As a root, it counts.
