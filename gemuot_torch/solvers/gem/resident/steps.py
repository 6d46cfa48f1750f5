"""The Triton twin of a cycle of `GemRuot`: its steps, and the adaptation that follows them."""

import triton
import triton.language as tl

from gemuot_torch.costs.dense.triton_items import POINTS, ends, pairs_from, put, read, spread, sweep, write
from gemuot_torch.costs.dense.triton_kernels import INF, kernel
from gemuot_torch.problem.penalties import kl_triton as penalty
from gemuot_torch.solvers.gem import ruot
from gemuot_torch.solvers.gem.resident import slots
from gemuot_torch.solvers.gem.resident.item import best_shift, exact_sides, locate, moved, step_penalty

STRIDE, MEMORY = tl.constexpr(ruot.STRIDE), tl.constexpr(ruot.MEMORY)
READY, LOWERING, WAIT = tl.constexpr(ruot.READY), tl.constexpr(ruot.LOWERING), tl.constexpr(ruot.WAIT)


@triton.jit
def _swept(pulled, vectors, n, m):
    """The sweep at the stored x̄. A point with no partner counts one."""
    size = n + m
    sums, counts = vectors + slots.SUMS * size, vectors + slots.COUNTS * size
    sweep(pulled, vectors + slots.X_BAR * size, sums, counts, n, m)
    return read(sums, size), tl.maximum(read(counts, size), 1)


@triton.jit
def _measure(pulled, vectors, packed, w, x_bar, origin, two_eta, d, n, m):
    """Store x̄. One sweep then gives the gradient y, and the next d."""
    write(vectors + slots.X_BAR * (n + m), n + m, x_bar)
    sums, counts = _swept(pulled, vectors, n, m)
    target = penalty.target(packed, w, x_bar, origin)
    return sums / two_eta - target, tl.maximum(
        d * MEMORY, penalty.curvature(packed, target) + 2 * counts / two_eta
    )


@triton.jit
def _move(x, x_bar, y, y_prev, d, t, stride):
    """The next x and x̄, and how far x led."""
    x -= (y + (y - y_prev) * ((t - 1) / t)) * (t * stride) / d
    lead = x - x_bar
    return x, x_bar + lead * (2 / (t + 1)), lead


@triton.jit
def _end_cycle(vectors, numbers, x, x_bar, y, y_prev, d, t, x_start, y_start, size):
    """Store the state; or, where the cycle went uphill, its start and half the stride."""
    kept = tl.sum((y + y_start) * (x_bar - x_start)) <= 0
    write(vectors + slots.X * size, size, tl.where(kept, x, x_start))
    write(vectors + slots.X_BAR * size, size, tl.where(kept, x_bar, x_start))
    write(vectors + slots.Y * size, size, tl.where(kept, y, y_start))
    write(vectors + slots.Y_PREV * size, size, tl.where(kept, y_prev, y_start))
    write(vectors + slots.D * size, size, tl.where(kept, d, 0))
    put(numbers + slots.T, tl.where(kept, t, 1))
    stride = tl.load(numbers + slots.STRIDE) * tl.where(kept, 1.25, 0.5)
    put(numbers + slots.STRIDE, tl.where(stride < STRIDE, stride, STRIDE))


@kernel
def steps_kernel(data, index, pulled, plans, vectors, wide, numbers, n, m, interval):
    """Begin a cycle, and take `interval` steps, or as many as the item has left."""
    _, pulled, plans, vectors, wide, numbers = locate(
        data, index, pulled, plans, vectors, wide, numbers, n, m
    )
    if tl.load(numbers + slots.RUNNING) == 0:
        return
    size, taken = n + m, tl.load(numbers + slots.STEPS)
    steps = tl.minimum(tl.load(numbers + slots.LIMIT) - taken, interval.to(tl.float64))
    put(numbers + slots.STEPS, taken + steps)

    w, d = read(vectors + slots.WEIGHTS * size, size), read(vectors + slots.D * size, size)
    x, x_bar = read(vectors + slots.X * size, size), read(vectors + slots.X_BAR * size, size)
    t, stride = tl.load(numbers + slots.T).to(w.dtype), tl.load(numbers + slots.STRIDE).to(w.dtype)
    offset, two_eta = (
        tl.load(numbers + slots.OFFSET).to(w.dtype),
        tl.load(numbers + slots.TWO_ETA).to(w.dtype),
    )
    offset += best_shift(vectors, numbers, moved(x_bar, offset, n), n, m)
    put(numbers + slots.OFFSET, offset)
    packed, origin = step_penalty(numbers, n, w.dtype), spread(-offset, offset, n)

    y, d = _measure(pulled, vectors, packed, w, x_bar, origin, two_eta, d, n, m)
    x_start, y_start, y_prev = x_bar, y, read(vectors + slots.Y_PREV * size, size)
    for _step in range(steps.to(tl.int32)):
        x, x_bar, lead = _move(x, x_bar, y, y_prev, d, t, stride)
        y_prev = y
        y, d = _measure(pulled, vectors, packed, w, x_bar, origin, two_eta, d, n, m)
        restart = tl.sum(lead * y) > 0
        t, x = tl.where(restart, 1, t + 1), tl.where(restart, x_bar, x)
    _end_cycle(vectors, numbers, x, x_bar, y, y_prev, d, t, x_start, y_start, size)


@triton.jit
def raw_plan(pulled, x_bar, two_eta, pair, real, n, m):
    """Z/2η on some pairs, and their u + v."""
    u, v = ends(x_bar, pair, n, m)
    z = u + v - tl.load(pulled + pair, real, INF)
    return tl.where(z > 0, z / two_eta, 0), u + v


@triton.jit
def _marginal_error(vectors, numbers, n, m):
    size = n + m
    w, miss = read(vectors + slots.WEIGHTS * size, size), read(vectors + slots.Y * size, size)
    x_bar, offset = read(vectors + slots.X_BAR * size, size), tl.load(numbers + slots.OFFSET).to(w.dtype)
    target = penalty.target(step_penalty(numbers, n, w.dtype), w, x_bar, spread(-offset, offset, n))
    left, right = tl.load(numbers + slots.PENALTY), tl.load(numbers + slots.PENALTY + 1)
    exact_a, exact_b = exact_sides(numbers)
    paying = spread(tl.where(exact_a, right, left), tl.where(exact_b, left, right), n)
    stiff, cost_size = tl.load(numbers + slots.STIFF) != 0, tl.load(numbers + slots.COST_SIZE).to(w.dtype)
    return tl.sum(tl.where(stiff, cost_size, penalty.miss_price(paying, miss, target)) * tl.abs(miss))


@triton.jit
def _recentre(matrix, pulled, vectors, numbers, ready, n, m):
    """Move the centre to the current plan, and lower η if the item is `ready`, or else raise it."""
    size = n + m
    dtype: tl.constexpr = pulled.dtype.element_ty
    two_eta, wanted = tl.load(numbers + slots.TWO_ETA).to(dtype), 2 * tl.load(numbers + slots.ETA).to(dtype)
    following = tl.maximum(tl.where(ready, two_eta / LOWERING, two_eta * LOWERING), wanted)
    following = tl.minimum(following, tl.load(numbers + slots.HIGHEST).to(dtype))
    put(numbers + slots.TWO_ETA, following)

    x_bar = read(vectors + slots.X_BAR * size, size)
    if tl.load(numbers + slots.CENTRED) == 0:
        # The first centre lowers the cost, which would add mass. Lower the potentials to make up for it.
        sums, counts = _swept(pulled, vectors, n, m)
        x_bar -= (1 - wanted / two_eta) * 0.5 * sums / counts
        write(vectors + slots.X * size, size, x_bar)
        put(numbers + slots.T, 1)
        put(numbers + slots.CENTRED, 1)
    for start in range(0, n * m, POINTS):
        pair, real = pairs_from(start, n, m)
        mass, _ = raw_plan(pulled, vectors + slots.X_BAR * size, two_eta, pair, real, n, m)
        put(pulled + pair, tl.load(matrix + pair, real) - mass * (following - wanted), real)
    write(vectors + slots.X_BAR * size, size, x_bar)


@kernel
def adapt_kernel(data, index, pulled, plans, vectors, wide, numbers, n, m):
    matrix, pulled, plans, vectors, wide, numbers = locate(
        data, index, pulled, plans, vectors, wide, numbers, n, m
    )
    if tl.load(numbers + slots.RUNNING) == 0:
        return
    ready = _marginal_error(vectors, numbers, n, m) < tl.load(numbers + slots.BIAS) * READY
    waited = tl.load(numbers + slots.WAITED)
    due = ready | (waited >= WAIT)
    put(numbers + slots.WAITED, tl.where(due, 0, waited + 1))
    if due:
        _recentre(matrix, pulled, vectors, numbers, ready, n, m)
