"""Light points are left out at first, and then brought in by orders of magnitude.

A light edge blocks any pivot that would send heavy flow against it, so pivots among points of all weights
move almost nothing. Once the heavy points are solved, most light ones only have to hang from their best
partner.
"""

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import bits_of
from gemuot_torch.core.compiled.words import Words, entry
from gemuot_torch.solvers.simplex.forest import pivot
from gemuot_torch.solvers.simplex.pricing import row_level, tight_column
from gemuot_torch.solvers.simplex.workspace import EXPONENTS, Array, Record

# A level holds the weights down to this share of its heaviest, or for the first, of a typical one.
DEPTH = 1e-2
# Each level costs a few passes over the cost. So it has at least this many points and this share of them all,
# and there are none unless twice that share is light.
FEWEST, LEAST_SHARE = 8, 0.05


@subroutine(forceinline=True)
def _halvings(weight: float) -> int:
    return greater(EXPONENTS - 1 - (bits_of(weight) >> 52), 0)


@subroutine()
def put_to_sleep(state: Record, tree: Array, pot: Array, sleepers: Array, counts: Array) -> None:
    """Take the light points out, if there are many, and sort them by their weights' exponents."""
    rows, columns, light = 0.0, 0.0, 0  # The weight of the point at which a typical unit of mass lies.
    for k in range(len(tree)):
        square = tree[k].weight * tree[k].weight
        rows, columns = rows + square * (k < state.n), columns + square * (k >= state.n)
    bar = DEPTH * lesser(rows, columns)
    for k in range(len(tree)):
        light += 0 < tree[k].weight < bar
    if light <= FEWEST + 2 * LEAST_SHARE * state.live:
        return
    for bucket in range(EXPONENTS):
        counts[bucket] = 0
    for k in range(len(tree)):
        counts[_halvings(tree[k].weight)] += 0 < tree[k].weight < bar
    for bucket in range(EXPONENTS - 1, -1, -1):
        counts[bucket], state.asleep = state.asleep, state.asleep + counts[bucket]
    for k in range(len(tree)):
        node = tree[k]
        if 0 < node.weight < bar:
            sleeper = sleepers[counts[_halvings(node.weight)]]
            counts[_halvings(node.weight)] += 1
            sleeper.node, sleeper.weight = k, node.weight
            node.weight, pot[k] = 0.0, -np.inf if k < state.n else np.inf
    state.live -= light


@subroutine(forceinline=True)
def _best_pair(cost: Words, pot: Array, k: int) -> tuple[int, int, float]:
    """The pair that sets node k's c-transform, and that potential, which is infinite without a partner."""
    n, m, _ = cost.shape
    if k < n:
        level = row_level(cost, pot, k, np.int64(0), m)
        return k, n + tight_column(cost, pot, k, np.int64(0), m, level), level
    best, level = 0, -np.inf
    for i in range(n):
        if pot[i] > -np.inf:
            own = pot[i] - entry(cost, i, k - n)
            best, level = i if own > level else best, greater(own, level)
    return best, k, level


@subroutine()
def hang(state: Record, tree: Array, pot: Array, order: Array, cost: Words, k: int) -> None:
    """Join a node that is alone to its best partner, if one is awake."""
    i, j, level = _best_pair(cost, pot, k)
    state.work += cost.shape[1] // 8 if k < state.n else state.n
    pot[k] = level if abs(level) < np.inf else 0.0
    if abs(level) < np.inf:
        state.work += pivot(tree, pot, order, state.n, i, j, entry(cost, i, j - state.n), state.loose)


@subroutine()
def wake(
    state: Record, tree: Array, pot: Array, order: Array, sleepers: Array, cost: Words, all_levels: bool
) -> None:
    """Bring in the next level, heaviest first. Each point hangs from its best partner among those awake."""
    bar = DEPTH * sleepers[state.asleep - 1].weight
    least = state.asleep if all_levels else int(FEWEST + LEAST_SHARE * (state.asleep + state.live))
    while state.asleep and (least > 0 or sleepers[state.asleep - 1].weight > bar):
        state.asleep, state.live, least = state.asleep - 1, state.live + 1, least - 1
        k = np.int64(sleepers[state.asleep].node)
        tree[k].weight = sleepers[state.asleep].weight
        hang(state, tree, pot, order, cost, k)
