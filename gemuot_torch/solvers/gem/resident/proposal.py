"""The Triton twin of `GemRuot.propose` and `recover`, on a plan that is a whole matrix.

It leaves out the flow that takes a plan with two exact sides round masks. That runs once, at the end.
"""

import triton
import triton.language as tl

from gemuot_torch.costs.dense.triton_items import (
    POINTS,
    ends,
    marginal,
    marginals,
    nearest,
    pairs_from,
    put,
    read,
    side_sums,
    spread,
    tighten,
    write,
)
from gemuot_torch.costs.dense.triton_kernels import INF, kernel, round_down
from gemuot_torch.solvers.gem.resident import slots
from gemuot_torch.solvers.gem.resident.item import best_shift, exact_sides, locate, moved, wanted
from gemuot_torch.solvers.gem.resident.steps import raw_plan


@triton.jit
def _store_raw_plan(matrix, pulled, plan, vectors, numbers, n, m):
    """Store Z/2η and its bias. Returns whether the potentials should be made feasible."""
    dtype: tl.constexpr = pulled.dtype.element_ty
    two_eta, least = tl.load(numbers + slots.TWO_ETA).to(dtype), 2 * tl.load(numbers + slots.ETA).to(dtype)
    own = (tl.load(numbers + slots.GIVEN) == 0) | (tl.load(numbers + slots.STEPS) > 0)
    biases = tl.zeros((POINTS,), dtype)
    squares, norms = biases, biases
    for start in range(0, n * m, POINTS):
        pair, real = pairs_from(start, n, m)
        mass, both = raw_plan(pulled, vectors + slots.X_BAR * (n + m), two_eta, pair, real, n, m)
        slack = tl.where(mass > 0, tl.abs(both - tl.load(matrix + pair, real) - least * mass), 0)
        biases += slack * mass
        squares += slack * slack
        norms += mass * mass
        if own:
            put(plan + pair, mass, real)
    bias = tl.sum(biases)
    put(numbers + slots.BIAS, bias)
    near = tl.sum(squares) < least * (least * tl.sum(norms) + 2 * bias)
    return (tl.load(numbers + slots.ETA) == 0) | ((near == 0) & (two_eta > least))


@triton.jit
def _make_feasible(matrix, vectors, numbers, n, m):
    size, eps = n + m, tl.load(numbers + slots.EPS).to(matrix.dtype.element_ty)
    place = vectors + slots.UV * size
    tighten(matrix, place, vectors + slots.WEIGHTS * size, eps, n, m, 0)
    tighten(matrix, place, vectors + slots.WEIGHTS * size, eps, n, m, 1)
    uv = read(place, size)
    write(place, size, round_down(moved(uv, best_shift(vectors, numbers, uv, n, m), n), eps))


@kernel
def propose_kernel(data, index, pulled, plans, vectors, wide, numbers, n, m):
    """The raw plan, and the potentials that will be certified."""
    matrix, pulled, plans, vectors, wide, numbers = locate(
        data, index, pulled, plans, vectors, wide, numbers, n, m
    )
    if tl.load(numbers + slots.RUNNING) == 0:
        return
    size = n + m
    w, x_bar = read(vectors + slots.WEIGHTS * size, size), read(vectors + slots.X_BAR * size, size)
    uv = tl.where(w > 0, moved(x_bar, tl.load(numbers + slots.OFFSET).to(w.dtype), n), -INF)
    write(vectors + slots.ROUGH * size, size, uv)
    write(vectors + slots.UV * size, size, uv)
    if _store_raw_plan(matrix, pulled, plans, vectors, numbers, n, m):
        _make_feasible(matrix, vectors, numbers, n, m)


@triton.jit
def _rescale(plan, scratch, factors, exactly, n, m, dtype: tl.constexpr):
    """Multiply each row and column by its factor. Unless `exactly`, round as the user will get the plan."""
    write(scratch, n + m, factors)
    for start in range(0, n * m, POINTS):
        pair, real = pairs_from(start, n, m)
        row, col = ends(scratch, pair, n, m)
        mass = tl.load(plan + pair, real, 0) * row * col
        mass = tl.where(mass == mass, mass, 0)
        put(plan + pair, tl.where(exactly, mass, mass.to(dtype).to(tl.float64)), real)


@triton.jit
def _adopt_empty(matrix, plan, vectors, wide, numbers, empty, side, exactly, n, m):
    """Give each empty point its best partner, and the mass that it would want if that pair were tight."""
    size = n + m
    rough, scratch = vectors + slots.ROUGH * size, wide + slots.SCRATCH * size
    nearest(matrix, rough, scratch, n, m, side)
    pair = tl.where(empty, read(scratch, size), 0).to(tl.int32)
    u, v = ends(rough, pair, n, m)
    surplus = u + v - tl.load(matrix + pair)
    mass = wanted(vectors, wide, numbers, read(rough, size) - tl.minimum(surplus, 0), n, m)
    found = empty & (surplus > -INF) & (tl.where(side == 0, pair // m, n + pair % m) == tl.arange(0, POINTS))
    put(plan + pair, tl.where(exactly, mass, mass.to(u.dtype).to(tl.float64)), found)


@kernel
def fit_kernel(data, index, pulled, plans, vectors, wide, numbers, n, m, stiff_only):
    """`fit_marginal`: rescale the exact side of the plan, or else its rows, to the marginal asked for."""
    matrix, pulled, plans, vectors, wide, numbers = locate(
        data, index, pulled, plans, vectors, wide, numbers, n, m
    )
    if (tl.load(numbers + slots.RUNNING) == 0) | (tl.load(numbers + slots.STIFF) < stiff_only):
        return
    size = n + m
    exact_a, exact_b = exact_sides(numbers)
    side, scratch = (exact_b & (exact_a == 0)).to(tl.int32), wide + slots.SCRATCH * size
    fitted = spread(0, 1, n) == side
    target = wanted(vectors, wide, numbers, read(vectors + slots.ROUGH * size, size), n, m)
    marginal(plans, scratch, n, m, side)
    factors = target / read(scratch, size)
    factors = tl.where(factors < INF, factors, 0)
    _rescale(plans, scratch, tl.where(fitted, factors, 1), exact_a | exact_b, n, m, matrix.dtype.element_ty)
    empty = fitted & (factors == 0) & (target > 0)
    if tl.sum(empty.to(tl.int32)) > 0:
        _adopt_empty(matrix, plans, vectors, wide, numbers, empty, side, exact_a | exact_b, n, m)


@triton.jit
def _add_north_west_corner(matrix, plan, scratch, missing, mask_level, n, m):
    """Lay each side's missing masses end to end. A pair gets the overlap of its row's and its column's."""
    size, point = n + m, tl.arange(0, POINTS)
    supply, demand = side_sums(missing, n)
    rows, cols = tl.cumsum(tl.where(point < n, missing, 0), 0), tl.cumsum(tl.where(point < n, 0, missing), 0)
    write(scratch, size, tl.where(point < n, rows, tl.where(demand > 0, cols / demand * supply, 0)))
    starts = tl.load(scratch + point - 1, (point != 0) & (point != n) & (point < size), 0)
    # Sums in parallel round unevenly, which could give a sliver to a point that misses nothing.
    write(scratch + size, size, tl.where(missing > 0, starts, INF))
    for start in range(0, n * m, POINTS):
        pair, real = pairs_from(start, n, m)
        row_end, col_end = ends(scratch, pair, n, m)
        row_start, col_start = ends(scratch + size, pair, n, m)
        overlap = tl.minimum(row_end, col_end) - tl.maximum(row_start, col_start)
        usable = real & (overlap > 0) & (tl.load(matrix + pair, real) < mask_level)
        put(plan + pair, tl.load(plan + pair, usable) + overlap, usable)


@kernel
def round_kernel(data, index, pulled, plans, vectors, wide, numbers, n, m):
    """`round_to_marginals`, for the stiff items. It leaves their potentials shifted for the next fit."""
    matrix, pulled, plans, vectors, wide, numbers = locate(
        data, index, pulled, plans, vectors, wide, numbers, n, m
    )
    if (tl.load(numbers + slots.RUNNING) == 0) | (tl.load(numbers + slots.STIFF) == 0):
        return
    size = n + m
    rough, scratch = vectors + slots.ROUGH * size, wide + slots.SCRATCH * size
    uv = read(rough, size)
    uv = moved(uv, best_shift(vectors, numbers, uv, n, m), n)
    write(rough, size, uv)
    target = wanted(vectors, wide, numbers, uv, n, m)
    for side in range(2):
        marginal(plans, scratch, n, m, side)
        factors = target / read(scratch, size)
        shrinking = (spread(0, 1, n) == side) & (factors < 1)
        _rescale(plans, scratch, tl.where(shrinking, factors, 1), True, n, m, tl.float64)
    missing = target - marginals(plans, scratch, n, m)
    mask_level = tl.load(numbers + slots.MASK_LEVEL)
    _add_north_west_corner(matrix, plans, scratch, tl.where(missing > 0, missing, 0), mask_level, n, m)
