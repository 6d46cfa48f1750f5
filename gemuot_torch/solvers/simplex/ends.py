"""Reading one problem of the batch into a workspace, and writing its answer out."""

import math

import numpy as np

from gemuot_torch.kernels.jit import REORDER, subroutine
from gemuot_torch.solvers.simplex.layout import EPS, Array, Record
from gemuot_torch.solvers.simplex.settle import ROUNDING, add_exactly

LAST = (1 << 63) - 1


@subroutine()
def _load_side(tree: Array, weights: Array) -> float:
    total, error = 0.0, 0.0
    for k in range(len(weights)):
        total, error = add_exactly(total, error, np.float64(weights[k]))
    for k in range(len(weights)):
        tree[k].weight = weights[k] / total
    return total


@subroutine()
def load(state: Record, tree: Array, pot: Array, weights: Array, tau: Array, guess: Array) -> None:
    """Scale both sides to mass 1, which only moves the potentials and scales the plan.

    With a large τ, unequal masses make the potentials so large that they would drown the costs.
    """
    n = state.n
    alpha, beta = _load_side(tree[:n], weights[:n]), _load_side(tree[n:], weights[n:])
    state.wanted_a, state.wanted_b = 1 / tau[0], 1 / tau[1]
    softness, log_ratio = state.wanted_a + state.wanted_b, math.log(alpha / beta)
    state.offset = log_ratio / softness if softness > 0 and abs(log_ratio) > ROUNDING else 0.0
    state.total = alpha * math.exp(-state.offset * state.wanted_a)
    state.live = 0
    for k in range(len(tree)):
        sign = 1.0 if k < n else -1.0
        given = sign * guess[k] - state.offset if len(guess) else 0.0
        pot[k] = -sign * np.inf if tree[k].weight == 0 else given if math.isfinite(given) else 0.0
        state.live += tree[k].weight > 0
    state.iterations = state.stage = state.planted = state.reason = state.rounds = state.landmark_round = 0
    state.next_arc = state.next_row = state.next_spare = state.since_rows = 0
    state.tolerance, state.effort = 4 * EPS, 0.0


@subroutine(fastmath=REORDER)
def cheapest_pairs(state: Record, cost: Array, pot: Array, best: Array, order: Array, arcs: Array) -> None:
    """Take both c-transforms, and list each live node's cheapest pair. `best` is scratch space."""
    n, m = cost.shape
    columns, count = pot[n:], 0
    for j in range(m):
        best[j], order[j] = np.inf, 0
    for i in range(n):
        if pot[i] == -np.inf:
            continue
        costs, least = cost[i], LAST
        for j in range(m):
            # An integer that sorts as the float does, with the index in its low bits: its minimum vectorises.
            bits = np.float64(costs[j] + columns[j]).view(np.int64)
            least = min(least, ((bits ^ ((bits >> 63) & LAST)) & -(1 << 32)) | j)
        j = least & ((1 << 32) - 1)
        pot[i] = level = costs[j] + columns[j]
        arcs[count].row, arcs[count].column, arcs[count].cost = i, n + j, costs[j]
        count += 1
        for j in range(m):
            reduced = costs[j] - level
            order[j] = i if reduced < best[j] else order[j]
            best[j] = min(best[j], reduced)
    for j in range(m):
        if columns[j] < np.inf:
            columns[j] = -best[j]
            arcs[count].row, arcs[count].column, arcs[count].cost = order[j], n + j, cost[order[j], j]
            count += 1
    state.arcs = state.covering = count
    state.links = 0


@subroutine()
def typical_slack(state: Record, cost: Array, pot: Array, arcs: Array) -> float:
    """About the geometric mean of some positive reduced costs, which outliers hardly move; or 0."""
    n, m = cost.shape
    exponents, count = 0, 0
    for k in range(min(n + m, 128) if n else state.arcs):
        if n:
            i, j = k * 7919 % n, (k * 104729 + k * k) % m
            j, c = n + j, np.float64(cost[i, j])
        else:
            i, j, c = np.int64(arcs[k].row), np.int64(arcs[k].column), arcs[k].cost
        slack = c - pot[i] + pot[j]
        if 1e-6 * abs(c) < slack < np.inf:
            exponents += np.float64(slack).view(np.int64) >> 44
            count += 1
    return np.int64((exponents // count) << 44).view(np.float64) if count else 0.0


@subroutine()
def link_earlier_plan(
    state: Record, cost: Array, arcs: Array, links: Array, rows: Array, cols: Array, mass: Array
) -> None:
    for k in range(len(mass)):
        if mass[k] > 0:
            arc, link = arcs[state.arcs], links[state.links]
            arc.row, arc.column, arc.cost = rows[k], state.n + cols[k], cost[rows[k], cols[k]]
            link.row, link.column, link.arc = arc.row, arc.column, state.arcs
            link.gibbs = mass[k] / state.total
            state.arcs += 1
            state.links += 1


@subroutine()
def write_potentials(state: Record, pot: Array, x: Array) -> None:
    """u is rounded down, so that the error of a huge one cannot lower a small v in the last c-transform."""
    eps = np.finfo(x.dtype).eps
    for k in range(len(pot)):
        p = pot[k] + state.offset
        x[k] = p - eps * abs(p) if k < state.n else -p


@subroutine()
def write_plan(state: Record, tree: Array, rows: Array, cols: Array, mass: Array) -> None:
    count = 0
    for k in range(len(tree)):
        node = tree[k]
        if node.parent != k and node.flow > 0:
            rows[count], cols[count] = min(k, node.parent), max(k, node.parent) - state.n
            mass[count] = node.flow * state.total
            count += 1
    for k in range(count, len(mass)):
        rows[k], cols[k], mass[k] = 0, 0, 0
