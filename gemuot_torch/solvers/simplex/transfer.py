"""Reading one problem of the batch into a workspace, and writing its answer out."""

import math

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import add_exactly, bits_of, float_of
from gemuot_torch.core.compiled.words import Words, entry, is_single, write
from gemuot_torch.problem.penalties.kl_cpu import scale, unit_masses
from gemuot_torch.solvers.simplex import passes
from gemuot_torch.solvers.simplex.stiffness import FIRST_TOLERANCE, SOFTEST
from gemuot_torch.solvers.simplex.workspace import STALLED, Array, Record, Workspace

# The machine epsilon and the least normal number.
SINGLE_LIMITS, DOUBLE_LIMITS = ((float(own.eps), float(own.tiny)) for own in map(np.finfo, ("f4", "f8")))


@subroutine()
def _load_side(tree: Array, weights: Array, first: int, stop: int) -> float:
    total, error = 0.0, 0.0
    for k in range(first, stop):
        total, error = add_exactly(total, error, weights[k])
    total += error
    for k in range(first, stop):
        tree[k].weight = weights[k] / total
    return total


@subroutine()
def load(_: None, state: Record, space: Workspace, weights: Array, penalty: Array, guess: Array) -> None:
    """Scale both sides to mass 1, which only moves the potentials and scales the plan.

    With a large τ, unequal masses make the potentials so large that they would drown the costs.
    """
    n, tree = state.n, space.tree
    alpha, beta = _load_side(tree, weights, np.int64(0), n), _load_side(tree, weights, n, len(tree))
    state.wanted_a = lesser(1 / scale(penalty[0]), SOFTEST)
    state.wanted_b = lesser(1 / scale(penalty[1]), SOFTEST)
    state.offset, state.total = unit_masses(state.wanted_a, state.wanted_b, alpha, beta)
    reset(state, tree, space.pot, guess)


@subroutine(forceinline=True)
def reset(state: Record, tree: Array, pot: Array, guess: Array) -> None:
    """Start from the guess, less the offset, and forget the last item."""
    state.live, state.row_kink = 0, np.inf
    for k in range(state.nodes):
        sign = 1.0 if k < state.n else -1.0
        given = sign * guess[k] - state.offset if len(guess) else 0.0
        pot[k] = -sign * np.inf if tree[k].weight == 0 else given if math.isfinite(given) else 0.0
        state.live += tree[k].weight > 0
    state.reason, state.repeats, state.change, state.overdue = STALLED, 0, 0, 0
    state.iterations = state.stage = state.planted = state.rounds = state.landmark_round = 0
    state.next_arc = state.next_row = state.next_column = state.next_spare = state.since_rows = 0
    state.hasty = state.reserve = state.asleep = state.parked = 0
    state.loose = state.tight = state.row_pivots = 0
    state.tolerance, state.effort = FIRST_TOLERANCE, 0.0


@subroutine()
def typical_slack(cost: Words, pot: Array, bar: float) -> float:
    """About the geometric mean of some reduced costs in (0, bar), which outliers hardly move; or 0."""
    n, m, _ = cost.shape
    exponents, count = 0, 0
    for k in range(lesser(n + m, 128)):
        i, j = (k * 40503 & 0xFFFF) * n >> 16, (k * 49471 & 0xFFFF) * m >> 16  # evenly spread
        j, c = n + j, entry(cost, i, j)
        slack = c - pot[i] + pot[j]
        if 1e-6 * abs(c) < slack < bar:
            exponents += bits_of(slack) >> 44
            count += 1
    return float_of((exponents // count) << 44) if count else 0.0


@subroutine()
def mean_reduced_cost(cost: Words, pot: Array, rows: Array, cols: Array, mass: Array) -> float:
    """Over an earlier plan, by mass. NaN if the plan is empty."""
    moved, total = 0.0, 0.0
    for k in range(len(mass)):
        if mass[k] > 0:
            i, j = rows[k], cols[k]
            moved, total = (
                moved + mass[k],
                total + mass[k] * (entry(cost, i, j) - pot[i] + pot[len(cost) + j]),
            )
    return total / moved


@subroutine()
def link_earlier_plan(
    state: Record, cost: Words, arcs: Array, links: Array, rows: Array, cols: Array, mass: Array
) -> None:
    """Add an earlier plan's pairs to the candidates and the links."""
    for k in range(len(mass)):
        if mass[k] > 0:
            arc, link = arcs[state.arcs], links[state.links]
            arc.row, arc.column, arc.cost = rows[k], state.n + cols[k], entry(cost, rows[k], cols[k])
            link.row, link.column, link.arc = arc.row, arc.column, state.arcs
            link.gibbs = mass[k] / state.total
            state.arcs, state.links = state.arcs + 1, state.links + 1


@subroutine()
def write_potentials(
    state: Record, space: Workspace, cost: Words, uv: Words, least_u: float, least_v: float
) -> bool:
    """With a stored cost, v is the c-transform of u as the user gets it, so that they are exactly feasible.

    Both are rounded down: the error of a huge u would otherwise lower a small v. But neither goes below its
    least. Returns whether that raised a v.
    """
    n, pot, raised = state.n, space.pot, False
    eps, tiny = SINGLE_LIMITS if is_single(uv) else DOUBLE_LIMITS
    for i in range(n):
        u = pot[i] + state.offset
        u -= eps * abs(u)
        u = write(uv, i, least_u if -np.inf < u < least_u else u)
        if state.stored:
            pot[i] = u
    if state.stored:
        passes.tighten(state, space, cost, np.int64(passes.TIGHTEN_COLUMNS))
    for j in range(n, len(uv)):
        v = -pot[j] if state.stored else -pot[j] - state.offset
        rounded = write(uv, j, v - eps * abs(v))
        if rounded > v:  # a subnormal
            rounded = write(uv, j, rounded - tiny)
        if -np.inf < rounded < least_v:
            write(uv, j, least_v)
            raised |= v < least_v
    return raised


@subroutine()
def write_free_potentials(_: None, state: Record, space: Workspace, cost: Words, uv: Words) -> None:
    write_potentials(state, space, cost, uv, -np.inf, -np.inf)


@subroutine()
def write_plan(state: Record, tree: Array, rows: Array, cols: Array, mass: Array) -> None:
    count = 0
    for k in range(state.nodes if state.planted else 0):
        node = tree[k]
        if node.parent != k and node.parent < state.nodes and node.flow > 0:
            rows[count], cols[count] = lesser(k, node.parent), greater(k, node.parent) - state.n
            mass[count] = node.flow * state.total
            count += 1
    for k in range(count, len(mass)):
        rows[k], cols[k], mass[k] = 0, 0, 0
