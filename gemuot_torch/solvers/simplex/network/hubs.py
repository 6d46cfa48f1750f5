"""The hubs, which supply what a point moves beyond its level, and the points' places on their staircases.

A point's penalty sees its potential less that of its side's hub. A point on a *rung* has a fixed marginal.
At a kink it has an edge to the hub, which carries the rest. The hub that is the *ground* gives or takes any
mass. With a given mass each side has its own, and the other one is a node that must pass on that mass.
"""

import math

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.problem.penalties.curve_cpu import balancing_shift, is_smooth, multiplier, staircase
from gemuot_torch.problem.penalties.kl_cpu import NEGLIGIBLE
from gemuot_torch.solvers.simplex.workspace import Array, Network, Record

# Which rung. Python's own constants would each compile a function anew.
UPPER, LOWER = np.True_, np.False_
# A potential is held by masks if it is this many typical reduced costs too high.
MASKED = 1e6
# Potentials have drifted at this many times the plan's mean cost, and its mass is out of range at this
# factor. They are brought back at most so many times.
DRIFT, WIDEST, GAUGINGS = 64.0, 1e30, 16


@subroutine(forceinline=True)
def hub_of(state: Record, k: int) -> int:
    return state.hub_a if k < state.n else state.hub_b


@subroutine(forceinline=True)
def seen(state: Record, pot: Array, k: int) -> float:
    return pot[k] - pot[state.hub_a] if k < state.n else pot[state.hub_b] - pot[k]


@subroutine(forceinline=True)
def rises(state: Record, k: int, parent: int) -> bool:
    """Whether the flow on a node's edge goes to its parent. It goes from hubs to rows to columns to hubs."""
    return parent < state.n if k >= state.nodes else (k < state.n) != (parent >= state.nodes)


@subroutine(forceinline=True)
def capacity(state: Record, rungs: Array, k: int, parent: int) -> float:
    return rungs[lesser(k, parent)].rise if greater(k, parent) >= state.nodes else math.inf


@subroutine()
def set_rung(network: Network, n: int, k: int, upper: bool) -> None:
    """Put a point on the first level of its staircase, or on the `upper` one. The third has no end."""
    bottom, middle, top, first, second = staircase(network.curves[np.intp(k >= n)])
    rung, weight = network.rungs[k], network.weights[k]
    rung.level = weight * (middle if upper else bottom)
    rung.rise = weight * (top if upper else middle) - rung.level
    rung.floor, rung.ceiling = (second, first) if upper else (first, math.inf)


@subroutine()
def highest(curve: Record, weight: float) -> float:
    """The potential from which a point asks for nothing, or next to nothing; or +inf."""
    if is_smooth(curve):
        return curve.tau * (NEGLIGIBLE if curve.softness > 0 else weight)
    bottom, _, _, first, _ = staircase(curve)
    return first if bottom == 0 else math.inf


@subroutine()
def _lower_masked(network: Network, state: Record, pot: Array) -> None:
    """Lower a point that only masks hold to where it asks for nothing. It would drag the hub along."""
    for side in range(2):
        curve, way, hub = network.curves[side], -1.0 if side else 1.0, pot[state.ground]
        for k in range(state.n, state.nodes) if side else range(state.n):
            top = highest(curve, network.weights[k])
            if top + MASKED * state.slack < way * (pot[k] - hub) < math.inf:
                pot[k] = hub + way * top


@subroutine()
def centre(network: Network, state: Record, pot: Array) -> None:
    """Move the hubs until the two sides ask for the same mass, or each for the given one."""
    n, w, uv, left, right = state.n, network.weights, network.uv, network.curves[0], network.curves[1]
    given = left.mass >= 0
    if not given:
        _lower_masked(network, state, pot)
    for k in range(state.nodes):
        uv[k] = (pot[k] if k < n else -pot[k]) if given else seen(state, pot, k)
    if given:
        pot[state.hub_a], pot[state.hub_b] = (
            multiplier(left, w[:n], uv[:n]),
            -multiplier(right, w[n:], uv[n:]),
        )
    else:
        pot[state.ground] -= balancing_shift(left, right, w, uv, n)
    bottom, _, _, first, _ = staircase(left)
    state.row_kink = pot[state.hub_a] + first if bottom == 0 and not given else math.inf
    state.work += 16 * state.nodes


@subroutine()
def regauge(network: Network, state: Record, tree: Array, pot: Array) -> bool:
    """At an optimum: whether it had lost digits, and so was moved to where it must be settled again.

    The potentials may have drifted far from 0 together. And a plan that is to be scaled to a given mass may
    have so little or so much that its targets have left their range.
    """
    moved = spent = drift = 0.0
    for k in range(state.nodes):
        if tree[k].parent != k and tree[k].parent < state.nodes and tree[k].flow > 0:
            moved, spent = moved + tree[k].flow, spent + tree[k].flow * abs(tree[k].cost)
            drift += tree[k].flow * pot[k]
    lost = state.rescaled and not 1 / WIDEST < moved / network.curves[0].mass < WIDEST
    if state.gauged >= GAUGINGS or not (lost or abs(drift) > DRIFT * spent > 0):
        return False
    state.gauged += 1
    if lost:
        centre(network, state, pot)
    for k in range(len(tree)):
        pot[k] -= 0.0 if lost else drift / moved
        tree[k].fresh = tree[k].weight > 0 or (k == state.ground and not state.rescaled)
    return True
