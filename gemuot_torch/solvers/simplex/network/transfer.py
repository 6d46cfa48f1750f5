"""Reading a problem with curves into a workspace, and writing its potentials out."""

import math

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import add_exactly, bits_of, float_of
from gemuot_torch.core.compiled.words import Words, is_single, read
from gemuot_torch.problem.penalties.curve_cpu import is_smooth, lowest, multiplier, staircase
from gemuot_torch.solvers.simplex import transfer
from gemuot_torch.solvers.simplex.network.hubs import centre, highest
from gemuot_torch.solvers.simplex.pricing import row_level, tight_column
from gemuot_torch.solvers.simplex.stiffness import SOFTEST, STAGE_FACTOR
from gemuot_torch.solvers.simplex.warmup.stored import FIRST_BLUR, SHRINK
from gemuot_torch.solvers.simplex.workspace import Array, Network, Record, Workspace

# A typical slack is that of masks if it is this many times that of the pairs below it.
MASKED = 100.0
# Rows with this many times the given mass are tried on their cheapest pairs.
SPARE_ROWS = 2.5
# The first blur is at most this share of the range of the costs that can carry flow.
BLUR_PER_DEPTH = 0.25
# The first stage is left out if the mass that must move is under this share of what can.
ROOMY = 0.6


@subroutine()
def _load_side(network: Network, state: Record, given: Record, side: int) -> float:
    """The side's curve for the scaled weights. Returns about 1/τ of a KL penalty that is as soft."""
    first, stop = (state.n, state.nodes) if side else (0, state.n)
    curve, mass, count = network.curves[side], 0.0, 0
    curve.softness, curve.wall, curve.low, curve.high = given.softness, given.wall, given.low, given.high
    curve.give, curve.mass = given.give / state.total, given.mass / state.total
    curve.tau = given.tau * (state.total if given.give > 0 else 1.0)
    for k in range(first, stop):
        mass, count = mass + network.weights[k], count + (network.weights[k] > 0)
    state.kinked |= (curve.wall < math.inf or curve.low < curve.high) << side
    return lesser(curve.softness + curve.give * count / mass, SOFTEST)


@subroutine()
def load(
    network: Network, state: Record, space: Workspace, weights: Array, curves: Array, guess: Array
) -> None:
    """The weights are scaled by a power of 2, and the potentials moved until the columns' mean is 0."""
    tree, pot, n, nodes = space.tree, space.pot, state.n, state.nodes
    mass = drift = 0.0
    for k in range(nodes):
        mass += weights[k] / 2
    state.total, state.kinked = float_of(greater(bits_of(mass) >> 52, 1) << 52), 0
    for k in range(nodes):
        tree[k].weight = network.weights[k] = weights[k] / state.total
    state.wanted_a = _load_side(network, state, curves[0], np.int64(0))
    state.wanted_b = _load_side(network, state, curves[1], np.int64(1))
    state.pliancy, state.smooth = (
        (state.wanted_a + state.wanted_b) / 2,
        is_smooth(curves[0]) | is_smooth(curves[1]),
    )
    state.rescaled = curves[0].mass >= 0 and curves[0].softness + curves[1].softness > 0
    # The longer side's hub is the ground, since the other moves with all that hangs from it.
    state.hub_a, state.hub_b = nodes, nodes + (curves[0].mass >= 0)
    state.ground = state.hub_a if 2 * n >= nodes else state.hub_b
    mass = 0.0
    for k in range(n, len(guess)):
        if math.isfinite(guess[k]):
            drift, mass = drift - tree[k].weight * guess[k], mass + tree[k].weight
    state.offset = drift / mass if mass > 0 else 0.0
    transfer.reset(state, tree, pot, guess)
    for hub in range(nodes, nodes + 2):
        tree[hub].weight, pot[hub] = 0.0, -state.offset
    for k in range(nodes if state.stored else 0):
        network.shares[k] = math.nan
    state.stalls = state.gauged = 0


@subroutine()
def _dearest_used(network: Network, state: Record, space: Workspace, cost: Words) -> float:
    """About the most that a pair with flow can cost, if both sides may drop all their mass; or else +inf."""
    (n, m, _), pot, left, right = cost.shape, space.pot, network.curves[0], network.curves[1]
    if staircase(left)[0] > 0 or staircase(right)[0] > 0:
        return math.inf
    if not left.mass >= 0:
        return staircase(left)[3] + staircase(right)[3]
    # The rows with the cheapest pairs may be able to place the mass on those pairs alone.
    w, room, mass = network.weights, network.uv, left.mass
    left.mass *= SPARE_ROWS
    bar, placed = multiplier(left, w[:n], pot[:n]), 0.0
    left.mass = mass
    for j in range(n, n + m):
        room[j] = w[j] * right.high if w[j] > 0 else 0.0
    for i in range(n if SPARE_ROWS * mass < 1.5 * left.high else 0):
        if -math.inf < pot[i] <= bar:
            j = n + tight_column(cost, pot, i, np.int64(0), m, row_level(cost, pot, i, np.int64(0), m))
            flow = lesser(room[j], w[i] * left.high)
            placed, room[j] = placed + flow, room[j] - flow
    return bar if placed >= mass and not state.warm else math.inf


@subroutine()
def _has_room(network: Network, n: int) -> bool:
    """Whether bounds on both sides leave much of their room unused, so that little mass has far to go."""
    left, right, alpha, beta = network.curves[0], network.curves[1], 0.0, 0.0
    for k in range(len(network.weights)):
        alpha, beta = (alpha + network.weights[k], beta) if k < n else (alpha, beta + network.weights[k])
    if left.mass >= 0:
        return left.mass < ROOMY * lesser(left.high * alpha, right.high * beta) and left.softness == 0
    bounded = left.tau == right.tau == math.inf
    if left.low * alpha > right.low * beta:
        return bounded and left.low * alpha < ROOMY * right.high * beta
    return bounded and right.low * beta < ROOMY * left.high * alpha


@subroutine()
def survey(network: Network, state: Record, space: Workspace, cost: Words) -> None:
    """Place the hubs for the first potentials. Choose a slack that masks do not set, and a blur for it."""
    pot = space.pot
    cheaper = transfer.typical_slack(cost, pot, state.slack) if state.stored else 0.0
    left, right = network.curves[0], network.curves[1]
    dropping = math.inf if left.mass >= 0 else MASKED * (highest(left, 1.0) + highest(right, 1.0))
    cheaper = dropping if dropping > 0 and not 0 < cheaper < dropping else cheaper
    if 0 < cheaper * MASKED < state.slack:
        state.blur, state.slack = lesser(state.blur, FIRST_BLUR * cheaper), cheaper
        state.longest = STAGE_FACTOR * cheaper
    centre(network, state, pot)
    if not state.stored:
        return
    least = math.inf
    for k in range(state.n):
        least = lesser(pot[k], least) if pot[k] > -math.inf else least
    depth = _dearest_used(network, state, space, cost)
    if _has_room(network, state.n):
        state.blur *= SHRINK
    if depth > least:
        state.blur = lesser(state.blur, BLUR_PER_DEPTH * (depth - least))


@subroutine()
def _least(curve: Record, uv: Words) -> float:
    """The least potential that the dual allows and `uv` can hold."""
    least = -math.inf if curve.mass >= 0 else lowest(curve)
    single = np.float32(least)
    single = single if single >= least else np.nextafter(single, np.float32(math.inf))
    return np.float64(single) if is_single(uv) else least


@subroutine()
def _rescale(state: Record, tree: Array, mass: float) -> None:
    """With exponential targets, a given mass only puts a factor on the plan."""
    moved = error = 0.0
    for k in range(state.nodes if state.planted else 0):
        moved, error = add_exactly(moved, error, tree[k].flow if tree[k].parent != k else 0.0)
    state.total *= mass / (moved + error) if moved > 0 else 1.0


@subroutine()
def write_potentials(network: Network, state: Record, space: Workspace, cost: Words, uv: Words) -> None:
    """If v had to be raised to the least that is allowed, the rows give way by what that rounding was."""
    pot, left = space.pot, network.curves[0]
    if state.rescaled:
        _rescale(state, space.tree, left.mass)
    state.offset = 0.0 if left.mass >= 0 else -pot[state.ground]
    least_u, least_v = _least(left, uv), _least(network.curves[1], uv)
    if transfer.write_potentials(state, space, cost, uv, least_u, least_v) and state.stored:
        for j in range(state.n, state.nodes):
            pot[j] = -read(uv, j)
        for i in range(state.n):
            if pot[i] > -math.inf:
                pot[i] = lesser(row_level(cost, pot, i, np.int64(0), cost.shape[1]), pot[i])
        state.offset = 0.0
        transfer.write_potentials(state, space, cost, uv, least_u, least_v)
