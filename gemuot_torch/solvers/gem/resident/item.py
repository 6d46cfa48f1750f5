"""What every kernel of this folder asks of its item: the counterparts of `Problem`'s methods."""

import triton
import triton.language as tl

from gemuot_torch.costs.dense.triton_items import POINTS, read, side_sums, spread
from gemuot_torch.costs.dense.triton_kernels import INF
from gemuot_torch.problem.penalties import kl_triton as penalty
from gemuot_torch.solvers.gem.resident import slots


@triton.jit
def locate(data, index, pulled, plans, vectors, wide, numbers, n, m):
    """This program's part of each tensor. Only these offsets may pass 2³¹."""
    item = tl.program_id(0).to(tl.int64)
    return (
        data + tl.load(index + item) * n * m,
        pulled + item * n * m,
        plans + item * n * m * 2,
        vectors + item * (n + m) * slots.VECTORS,
        wide + item * (n + m) * slots.WIDE_VECTORS,
        numbers + item * slots.NUMBERS,
    )


@triton.jit
def exact_sides(numbers):
    left, right = tl.load(numbers + slots.PENALTY), tl.load(numbers + slots.PENALTY + 1)
    return penalty.scale(left) == INF, penalty.scale(right) == INF


@triton.jit
def step_penalty(numbers, n, dtype: tl.constexpr):
    """Each point's penalty, packed for the steps."""
    packed = numbers + slots.STEP_PENALTY
    return spread(tl.load(packed).to(dtype), tl.load(packed + 1).to(dtype), n)


@triton.jit
def best_shift(vectors, numbers, uv, n, m):
    size = n + m
    w = read(vectors + slots.WEIGHTS * size, size)
    exact_a, exact_b = exact_sides(numbers)
    if exact_a & exact_b:
        u, v = side_sums(tl.where(w > 0, w * uv, 0), n)
        alpha, beta = side_sums(w, n)
        shift = (v / beta - u / alpha) * 0.5
    else:
        point, packed = tl.arange(0, POINTS), numbers + slots.STEP_PENALTY
        log_w = tl.load(vectors + slots.LOG_WEIGHTS * size + point, point < size, -INF)
        shift = penalty.best_shift(tl.load(packed).to(w.dtype), tl.load(packed + 1).to(w.dtype), log_w, uv, n)
    return shift


@triton.jit
def moved(uv, shift, n):
    """(u + shift, v − shift)."""
    return uv + spread(shift, -shift, n)


@triton.jit
def wanted(vectors, wide, numbers, uv, n, m):
    """The marginals that uv asks for, in float64."""
    size = n + m
    w = read(vectors + slots.WEIGHTS * size, size)
    target = penalty.target(step_penalty(numbers, n, w.dtype), w, uv, 0).to(tl.float64)
    exact_a, exact_b = exact_sides(numbers)
    return tl.where(spread(exact_a, exact_b, n), read(wide + slots.GOALS * size, size), target)
