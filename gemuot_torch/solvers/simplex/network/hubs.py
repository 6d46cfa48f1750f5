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
from gemuot_torch.solvers.simplex.forest import chain
from gemuot_torch.solvers.simplex.workspace import Array, Network, Record

# Which rung. Python's own constants would each compile a function anew.
UPPER, LOWER = np.True_, np.False_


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
def centre(network: Network, state: Record, pot: Array) -> None:
    """Move the hubs until the two sides ask for the same mass, or each for the given one."""
    n, w, uv, left, right = state.n, network.weights, network.uv, network.curves[0], network.curves[1]
    given = left.mass >= 0
    for k in range(state.nodes):
        uv[k] = (pot[k] if k < n else -pot[k]) if given else seen(state, pot, k)
    if given:
        pot[state.hub_a], pot[state.hub_b] = (
            multiplier(left, w[:n], uv[:n]),
            -multiplier(right, w[n:], uv[n:]),
        )
    else:
        pot[state.ground] -= balancing_shift(left, right, w, uv, n)
    state.work += 16 * state.nodes


@subroutine()
def set_aside(network: Network, state: Record, tree: Array, pot: Array) -> None:
    """Before planting: give each point its rung, and take out those that ask for no mass."""
    centre(network, state, pot)
    for k in range(state.nodes):
        curve, weight = network.curves[np.intp(k >= state.n)], tree[k].weight
        network.rungs[k].level, network.rungs[k].floor, network.rungs[k].ceiling = 0, -math.inf, math.inf
        if weight > 0:
            _, middle, _, first, _ = staircase(curve)
            uv = seen(state, pot, k)
            set_rung(network, state.n, k, uv < first and middle < math.inf)
            if network.rungs[k].level == 0 or uv * curve.give >= weight:
                tree[k].weight = 0


@subroutine()
def bring_back(network: Network, state: Record, tree: Array, pot: Array) -> None:
    """After planting: those that have a kink hang from their hub. Every tree is left to be settled."""
    for k in range(state.nodes):
        node, hub, rung = tree[k], hub_of(state, k), network.rungs[k]
        aside = node.weight == 0 < network.weights[k]
        node.weight, node.fresh = network.weights[k], network.weights[k] > 0
        if aside and not is_smooth(network.curves[np.intp(k >= state.n)]) and rung.rise > 0:
            node.parent, node.cost = hub, -rung.floor
            chain(tree, k, tree[hub].next)
            chain(tree, hub, k)
            tree[hub].size += 1
    tree[state.hub_a].fresh = tree[state.hub_b].fresh = not state.rescaled
