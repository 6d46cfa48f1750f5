"""A huge or infinite τ is reached in stages, each started from the optimum of the last.

A tree that is out of balance shifts by τ times its imbalance, and with a huge τ its potentials would lose the
costs. Two exact sides are the limit of the stages, so they need no artificial arcs. A forest that loose
rounds have brought into balance goes straight to the last stage.
"""

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.solvers.simplex.workspace import EPS, FINISH, INFEASIBLE, PIVOT, Array, Record

# The first τ is at most this many times the typical reduced cost, and each stage multiplies it by as much.
STAGE_FACTOR = 1e3
# Where cost/τ lies between these, masses differ from their weights by little more than rounding, which would
# then decide the cuts. The stages jump over this range: within it, the balanced plan is as good as any.
NOISE_FLOOR, NOISE_CEILING = 1e-19, 1e-11
# The tolerance of pricing, relative to the potentials. It doubles whenever a forest comes back, and from the
# second one on, that is put down to noise if no mass differs from its weight by over this share.
FIRST_TOLERANCE, NOISY_TOLERANCE, NEARLY_EXACT = 4 * EPS, 64 * EPS, 1e-7
# Trees that are still out of balance when 1/τ has fallen this far can never balance.
HOPELESS = 1e-250
# A column's potential is far from the others' mean, which is 0, at this many typical reduced costs.
DRIFT = 30
# 1/τ stays under this, so that it is finite and the stages end.
SOFTEST = 1e300
TINY = 1 / SOFTEST


@subroutine(forceinline=True)
def set_softness(state: Record, softness: float) -> None:
    """Scale both τ so that their inverses sum to `softness`. Of two exact sides, the columns yield."""
    wanted = state.wanted_a + state.wanted_b
    if wanted == 0:
        state.soft_a, state.soft_b = 0.0, softness
    else:
        state.soft_a, state.soft_b = state.wanted_a / wanted * softness, state.wanted_b / wanted * softness


@subroutine(forceinline=True)
def is_balanced(state: Record) -> bool:
    """Whether τ is too stiff for any mass to differ from its weight by more than noise."""
    return (state.wanted_a + state.wanted_b) * state.slack < NOISE_CEILING


@subroutine(forceinline=True)
def first_softness(state: Record) -> float:
    return greater(state.wanted_a + state.wanted_b, lesser(1 / (STAGE_FACTOR * state.slack), SOFTEST))


@subroutine(forceinline=True)
def last_softness(state: Record) -> float:
    return (
        lesser(NOISE_FLOOR / state.slack, SOFTEST) if is_balanced(state) else state.wanted_a + state.wanted_b
    )


@subroutine()
def largest_potential(tree: Array, pot: Array) -> float:
    largest = 0.0
    for k in range(len(tree)):
        if tree[k].weight > 0:
            largest = greater(largest, abs(pot[k]))
    return largest


@subroutine()
def _begin_stage(state: Record, tree: Array, softness: float) -> None:
    set_softness(state, softness)
    state.hasty = 0
    for k in range(len(tree)):
        tree[k].fresh = tree[k].parent != k
    state.landmark_round, state.tolerance, state.overdue = 0, FIRST_TOLERANCE, state.iterations + state.live


@subroutine()
def step_back(state: Record, tree: Array, pot: Array) -> bool:
    """Go through the stages after all, if groups that exchange no mass lie far apart and so lose digits.

    A mask, a long reach or rounding can have put them there. A soft stage pulls them together.
    """
    groups, far = 0, False
    for k in range(len(tree)):
        if tree[k].weight > 0:
            groups += tree[k].parent == k or tree[k].flow == 0
            far |= k >= state.n and abs(pot[k]) > DRIFT * state.slack
    if far and groups > 1:
        _begin_stage(state, tree, first_softness(state))
    return far and groups > 1


@subroutine()
def leave_noise(state: Record, tree: Array, pot: Array) -> bool:
    """Jump to the balanced problem for good, if pivots go in circles at a τ that is nearly as stiff.

    Close neighbours' costs differ by far less than the typical one, so their range of noise begins sooner.
    """
    wanted, softness, floor = (
        state.wanted_a + state.wanted_b,
        state.soft_a + state.soft_b,
        NOISE_FLOOR / state.slack,
    )
    circling = state.tolerance >= NOISY_TOLERANCE or (
        wanted <= floor and 0 < state.overdue < state.iterations
    )
    if not (circling and 2 * floor < softness < NEARLY_EXACT / largest_potential(tree, pot)):
        return False
    if wanted > floor:
        state.wanted_a, state.wanted_b = state.wanted_a / wanted * floor, state.wanted_b / wanted * floor
    _begin_stage(state, tree, floor)
    return True


@subroutine()
def stiffen(state: Record, tree: Array, pot: Array) -> int:
    """After an optimum, move τ toward its true value, unless that would change no mass. Returns the phase."""
    wanted, softness = state.wanted_a + state.wanted_b, state.soft_a + state.soft_b
    largest, change = largest_potential(tree, pot), abs(softness - wanted)
    if not change > 8 * EPS * wanted + TINY or change * largest <= (
        4 * EPS if softness > wanted else 10 * NOISE_CEILING
    ):
        return FINISH
    if wanted == 0 and (softness < HOPELESS or softness * state.slack < HOPELESS):
        state.reason = INFEASIBLE
        return FINISH
    following = greater(softness / STAGE_FACTOR, wanted)
    if softness > wanted and NOISE_FLOOR < following * state.slack < NOISE_CEILING:
        following = NOISE_FLOOR / state.slack
    _begin_stage(state, tree, following)
    return PIVOT
