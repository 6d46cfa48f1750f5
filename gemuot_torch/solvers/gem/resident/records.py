"""The Triton twin of what `iterate` does with a proposal: certify it, keep the best, and stop the item."""

import triton
import triton.language as tl

from gemuot_torch.costs.dense.triton_items import POINTS, marginals, pairs_from, put, read, side_sums, write
from gemuot_torch.costs.dense.triton_kernels import INF, kernel
from gemuot_torch.problem import certificate_triton as certificate
from gemuot_torch.problem.penalties import kl_triton as penalty
from gemuot_torch.solvers import loop
from gemuot_torch.solvers.gem.resident import slots
from gemuot_torch.solvers.gem.resident.item import locate

PROGRESS = tl.constexpr(loop.PROGRESS)


@triton.jit
def _tolerance(numbers, value, costs, w, p, uv, n):
    left, right = tl.load(numbers + slots.PENALTY), tl.load(numbers + slots.PENALTY + 1)
    alpha, beta = side_sums(w, n)
    alpha, beta = alpha + tl.load(numbers + slots.STRANDED), beta + tl.load(numbers + slots.STRANDED + 1)
    rtol = tl.load(numbers + tl.where(tl.load(numbers + slots.ETA) > 0, slots.REGULARISED_RTOL, slots.RTOL))
    relative = rtol * tl.abs(value - penalty.base_value(left, right, alpha, beta))
    moved, _ = side_sums(p, n)
    cost_size, eps = tl.load(numbers + slots.COST_SIZE), tl.load(numbers + slots.EPS)
    floor = certificate.floor(
        tl.abs(value) + costs, tl.sum(p * tl.abs(uv)), moved, left, right, cost_size, eps
    )
    sound = (value < INF) & (relative == relative) & (floor == floor)
    return tl.maximum(tl.where(sound, tl.maximum(relative, floor), 0), tl.load(numbers + slots.ATOL))


@triton.jit
def _estimate(value, gap, missed, uv, price):
    """The value and the gap that a repair is expected to leave. With nothing `missed`, they stay as they are.

    Mass that moves along tight pairs changes both by what the potentials say. The price is for the others.
    """
    change = tl.sum(tl.where(missed == 0, 0, tl.abs(missed) * (price * 0.5) - missed * uv))
    return value + change, gap + change


@kernel
def certify_kernel(data, index, pulled, plans, vectors, wide, numbers, n, m, which):
    """Certify the NEW candidate, or the BEST if its certificate is stale."""
    matrix, pulled, plans, vectors, wide, numbers = locate(
        data, index, pulled, plans, vectors, wide, numbers, n, m
    )
    if (tl.load(numbers + slots.RUNNING) == 0) | (tl.load(numbers + slots.STALE) < which):
        return
    size = n + m
    plan, potentials = plans + which * n * m, vectors + (which + slots.UV) * size
    sums, proof = wide + (which + slots.MARGINALS) * size, numbers + slots.PROOFS + which * slots.FIELDS
    spent, squares, gap, costs = certificate.pair_terms(
        matrix, plan, potentials, tl.load(numbers + slots.ETA), n, m
    )

    w = read(wide + slots.GOALS * size, size)
    uv = tl.where(w > 0, read(potentials, size), 0).to(tl.float64)
    left, right = tl.load(numbers + slots.PENALTY), tl.load(numbers + slots.PENALTY + 1)
    p, value, gaps, missed = certificate.point_terms(left, right, marginals(plan, sums, n, m), w, uv, n)
    value += penalty.abandoned(left, tl.load(numbers + slots.STRANDED))
    value += penalty.abandoned(right, tl.load(numbers + slots.STRANDED + 1))
    value, gap = _estimate(spent + squares + value, gap + gaps, missed, uv, tl.load(numbers + slots.PRICE))

    tolerance = _tolerance(numbers, value, costs, w, p, uv, n).to(matrix.dtype.element_ty)
    value, gap = certificate.bounds(value, gap, costs, tl.load(numbers + slots.ETA), matrix.dtype.element_ty)
    write(sums, size, p)
    put(proof + slots.VALUE, value)
    put(proof + slots.TRANSPORT_COST, spent)
    put(proof + slots.GAP, gap)
    put(proof + slots.TOLERANCE, tolerance)
    put(proof + slots.CONVERGED, ((gap <= tolerance) & (gap < INF)).to(tl.int32))
    put(proof + slots.MET, (tl.sum(tl.where(missed == 0, 0, 1)) == 0).to(tl.int32))


@triton.jit
def _keep(new, size):
    """Copy the NEW one of two arrays over the BEST, which follows it."""
    for start in range(0, size, POINTS):
        place, real = pairs_from(start, size, 1)
        put(new + size + place, tl.load(new + place, real), real)


@kernel
def keep_kernel(data, index, pulled, plans, vectors, wide, numbers, n, m):
    """Keep the better plan and the better potentials. If only one is new, their certificate is stale."""
    _, pulled, plans, vectors, wide, numbers = locate(
        data, index, pulled, plans, vectors, wide, numbers, n, m
    )
    if tl.load(numbers + slots.RUNNING) == 0:
        return
    new, best = numbers + slots.PROOFS, numbers + slots.PROOFS + slots.FIELDS
    value, gap = tl.load(new + slots.VALUE), tl.load(new + slots.GAP)
    old_value, old_gap = tl.load(best + slots.VALUE), tl.load(best + slots.GAP)
    converged = tl.load(new + slots.CONVERGED) != 0
    new_plan = converged | (value <= old_value)
    new_uv = converged | (value - gap >= old_value - old_gap) | (old_gap == INF)
    put(numbers + slots.STALE, (new_plan != new_uv).to(tl.int32))
    if new_plan:
        _keep(plans, n * m)
    if new_uv:
        _keep(vectors + slots.UV * (n + m), n + m)
    if new_plan & new_uv:
        _keep(wide + slots.MARGINALS * (n + m), n + m)
        _keep(new, slots.FIELDS)


@kernel
def stop_kernel(data, index, pulled, plans, vectors, wide, numbers, n, m):
    """Note progress, and stop the item if it has converged, stalled or met its limit."""
    _, pulled, plans, vectors, wide, numbers = locate(
        data, index, pulled, plans, vectors, wide, numbers, n, m
    )
    if tl.load(numbers + slots.RUNNING) == 0:
        return
    best, steps = numbers + slots.PROOFS + slots.FIELDS, tl.load(numbers + slots.STEPS)
    gap = tl.load(best + slots.GAP)
    if gap < tl.load(numbers + slots.RECORD) * PROGRESS:
        put(numbers + slots.RECORD, gap)
        put(numbers + slots.RECORD_STEP, steps)
    stalled = tl.load(numbers + slots.RECORD_STEP) < steps - tl.load(numbers + slots.PATIENCE)
    if (tl.load(best + slots.CONVERGED) != 0) | stalled | (steps >= tl.load(numbers + slots.LIMIT)):
        put(numbers + slots.RUNNING, 0)
