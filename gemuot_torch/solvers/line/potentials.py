"""Potentials that are feasible for every pair, from one walk along a staircase.

The cost is a convex function of x − y, so c(i, j) + c(i', j') ≤ c(i, j') + c(i', j) for i < i' and j < j'.
Hence potentials that are tight on any staircase, and feasible at the two cells beside each of its breaks, are
feasible everywhere. That needs exact arithmetic. So they are found in twice the precision of float64, with a
bound on the error, and then lowered by it and by the rounding of the costs.
"""

import math

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.problem.penalties.kl_cpu import NEGLIGIBLE
from gemuot_torch.solvers.line.job import EPS, MASS_EXPONENT, SKIPPED, Array, Job, Record

# A number as the sum of two floats, and a bound on its error.
Wide = tuple[float, float, float]
# The error of a cost or a difference of such numbers, relative to the size of its terms.
WIDE_ROUNDING = 4 * EPS**2
# Multiplying by this splits a float into two halves whose products are exact.
SPLITTER = 2.0**27 + 1
# A cost is rounded at most three times, by half an epsilon each.
COST_ROUNDING = 2.0


@subroutine(forceinline=True)
def _exact_sum(p: float, q: float) -> tuple[float, float]:
    total = p + q
    part = total - p
    return total, (p - (total - part)) + (q - part)


@subroutine()
def _minus(p: Wide, q: Wide) -> Wide:
    high, low = _exact_sum(p[0], -q[0])
    high, low = _exact_sum(high, low + (p[1] - q[1]))
    return high, low, p[2] + q[2] + WIDE_ROUNDING * (abs(p[0]) + abs(q[0]))


@subroutine()
def _cost(nodes: Array, i: int, j: int, squared: bool) -> Wide:
    high, low = _exact_sum(nodes[j].place, -nodes[i].place)
    if not squared:
        return abs(high), low if high > 0 else -low, 0.0
    head = SPLITTER * high - (SPLITTER * high - high)
    tail, square = high - head, high * high
    rest = ((head * head - square) + 2 * head * tail) + tail * tail
    return square, rest + 2 * high * low, WIDE_ROUNDING * square


@subroutine(forceinline=True)
def _get(node: Record) -> Wide:
    return node.high, node.low, node.error


@subroutine()
def _transform(nodes: Array, own: int, partner: int, squared: bool) -> Wide:
    """The potential of `own` that makes its pair with `partner` tight."""
    return _minus(_cost(nodes, own, partner, squared), _get(nodes[partner]))


@subroutine(forceinline=True)
def _tie(nodes: Array, own: int, partner: int, squared: bool) -> None:
    node = nodes[own]
    node.high, node.low, node.error = _transform(nodes, own, partner, squared)


@subroutine()
def _begin_tree(nodes: Array, i: int, j: int, squared: bool) -> None:
    """Keep the smaller of the two potentials that are wanted, as far as the tree before it allows."""
    kept, other = (i, j) if abs(nodes[i].high) < abs(nodes[j].high) else (j, i)
    nodes[kept].low = nodes[kept].error = 0.0
    _tie(nodes, other, kept, squared)
    for own, partner in ((i, j), (j, i)):
        if i > 0:
            room = _minus(_transform(nodes, own, partner - 1, squared), _get(nodes[own]))
            if not room[0] >= 2 * room[2]:
                _tie(nodes, own, partner - 1, squared)
                _tie(nodes, partner, own, squared)
                return


@subroutine()
def tighten(item: Record, nodes: Array, squared: bool) -> None:
    """On entry, `high` holds the potentials that are wanted at the first cell of each tree."""
    previous = SKIPPED
    for slot in range(item.nodes - 1):
        i = nodes[slot].row
        j = item.n + slot - i
        if i != SKIPPED and previous == SKIPPED:
            _begin_tree(nodes, i, j, squared)
        elif i != SKIPPED:
            own, partner = (i, j) if i > previous else (j, i)
            _tie(nodes, own, partner, squared)
        previous = i


@subroutine()
def _shift(item: Record, nodes: Array, amount: float) -> None:
    """Lower every u and raise every v."""
    for k in range(item.nodes):
        node = nodes[k]
        node.high, node.low, node.error = _minus(_get(node), (amount if k < item.n else -amount, 0.0, 0.0))


@subroutine()
def relieve(item: Record, nodes: Array) -> None:
    """Where one τ is below the rounding of the costs, that can leave a node asking for far too much mass.

    Its side is raised until none does, if the other is too stiff to notice.
    """
    by_rows, lack = item.soft_a > item.soft_b, 0.0
    soft, stiff = greater(item.soft_a, item.soft_b), lesser(item.soft_a, item.soft_b)
    for k in range(0 if by_rows else item.n, item.n if by_rows else item.nodes):
        least = (math.log(nodes[k].weight) - (MASS_EXPONENT + 1) * math.log(2)) / soft
        lack = greater(lack, least + nodes[k].error - nodes[k].high)
    if lack > 0 and lack * stiff < math.sqrt(EPS):
        _shift(item, nodes, -2 * lack if by_rows else 2 * lack)


@subroutine()
def centre(item: Record, nodes: Array) -> float:
    """Shift a balanced plan's potentials as a stiff τ would. Returns the largest of their |u|/τ."""
    softness = item.soft_a + item.soft_b
    share = item.soft_a / softness if softness > 0 else 0.5
    mass = shift = pull = 0.0
    for k in range(item.n):
        mass += nodes[k].weight
    for k in range(item.nodes):
        shift += nodes[k].weight / mass * nodes[k].high * (share if k < item.n else share - 1)
    _shift(item, nodes, shift)
    for k in range(item.nodes):
        pull = greater(pull, abs(nodes[k].high) * (item.soft_a if k < item.n else item.soft_b))
    return pull


@subroutine()
def write(job: Job, number: int, share: float) -> None:
    """Write this share of the potentials, which is feasible too since no cost is negative.

    `job.rounding` holds the epsilon and the least positive number of the user's dtype, and what underflow can
    take from a cost. The potentials stay feasible when they are cast to that dtype.
    """
    item, nodes, uv, (eps, least, underflow) = (
        job.items[number],
        job.nodes[number],
        job.uv[number],
        job.rounding,
    )
    share *= 1 - COST_ROUNDING * eps
    cap_u, cap_v = NEGLIGIBLE / item.soft_a, NEGLIGIBLE / item.soft_b
    for point in range(len(uv)):
        uv[point] = -math.inf
    for k in range(item.nodes):
        own = nodes[k].high * share
        own -= 1.5 * EPS * abs(own) + nodes[k].error
        own = greater(own - underflow, 0.0) if own > 0 else own
        own = lesser(own, cap_u) + item.offset if k < item.n else lesser(own, cap_v) - item.offset
        uv[nodes[k].point] = own - (eps * abs(own) + least) if own != 0 else 0.0
