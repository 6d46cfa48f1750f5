"""Passes over one whole item, for Triton kernels that give each item one program.

A vector over points is one block of POINTS lanes, whatever the size, and the lanes past the end act as
removed points. A pass hands its result over in memory, where other threads of the program read it. So a
barrier stands on both sides of every store: `put` has them.
"""

import triton
import triton.language as tl

from gemuot_torch.costs.dense.triton_kernels import INF, OWN, PARTNERS, least_reduced, round_down, sweep_block

# The most points of both sides together, and the pairs that a pass in row-major order takes at once.
POINTS = tl.constexpr(1024)


@triton.jit
def put(places, values, mask=None):
    """Store once every thread has read what was there, and before any reads it again."""
    tl.debug_barrier()
    tl.store(places, values, mask)
    tl.debug_barrier()


@triton.jit
def read(vector, size):
    point = tl.arange(0, POINTS)
    return tl.load(vector + point, point < size, 0)


@triton.jit
def write(vector, size, values):
    point = tl.arange(0, POINTS)
    put(vector + point, values, point < size)


@triton.jit
def spread(left, right, n):
    return tl.where(tl.arange(0, POINTS) < n, left, right)


@triton.jit
def side_sums(values, n):
    source = tl.arange(0, POINTS) < n
    return tl.sum(tl.where(source, values, 0)), tl.sum(tl.where(source, 0, values))


@triton.jit
def pairs_from(start, n, m):
    """The next pairs in row-major order: their places in a matrix, and which of them exist."""
    pair = start + tl.arange(0, POINTS)
    return pair, pair < n * m


@triton.jit
def ends(vector, pair, n, m):
    """A vector's entries at each pair's row and column. Past the last pair, they are another pair's."""
    return tl.load(vector + tl.minimum(pair // m, n - 1)), tl.load(vector + n + pair % m)


@triton.jit
def sweep(matrix, uv, sums, counts, n, m):
    tl.debug_barrier()
    for block in range((n + OWN - 1) // OWN):
        sweep_block(matrix, uv, sums, counts, block, n, m, 0)
    for block in range((m + OWN - 1) // OWN):
        sweep_block(matrix, uv, sums, counts, block, n, m, 1)
    tl.debug_barrier()


@triton.jit
def tighten(matrix, uv, weights, eps, n, m, side: tl.constexpr):
    """`Problem.tightened`, in place."""
    size = m if side else n
    for first in range(0, size, OWN):
        own = first + tl.arange(0, OWN)
        real, place = own < size, own + side * n
        best = round_down(least_reduced(matrix, uv, own, n, m, side), eps)
        put(uv + place, tl.where(tl.load(weights + place, real, 0) > 0, best, -INF), real)


@triton.jit
def _side(n, m, side):
    """A side's size and its stride in a matrix, then the other side's. `side` need not be a constant."""
    rows = side == 0
    return tl.where(rows, n, m), tl.where(rows, m, 1), tl.where(rows, m, n), tl.where(rows, 1, m)


@triton.jit
def marginal(plan, out, n, m, side):
    """Store the sums of a plan's rows or columns in their part of `out`."""
    size, stride, others, their_stride = _side(n, m, side)
    for first in range(0, size, OWN):
        own = first + tl.arange(0, OWN)
        total = tl.zeros((OWN, PARTNERS), tl.float64)
        for start in range(0, others, PARTNERS):
            partners = start + tl.arange(0, PARTNERS)[None, :]
            real = (own[:, None] < size) & (partners < others)
            total += tl.load(plan + own[:, None] * stride + partners * their_stride, real, 0)
        put(out + side * n + own, tl.sum(total, 1), own < size)


@triton.jit
def marginals(plan, out, n, m):
    for side in range(2):
        marginal(plan, out, n, m, side)
    return read(out, n + m)


@triton.jit
def nearest(matrix, uv, out, n, m, side):
    """Store, for each point of a side, the place in the matrix of its pair of largest surplus."""
    size, stride, others, their_stride = _side(n, m, side)
    for first in range(0, size, OWN):
        own = first + tl.arange(0, OWN)
        least, found = tl.full((OWN, PARTNERS), INF, uv.dtype.element_ty), tl.zeros((OWN, PARTNERS), tl.int32)
        for start in range(0, others, PARTNERS):
            partners = start + tl.arange(0, PARTNERS)[None, :]
            pair = own[:, None] * stride + partners * their_stride
            cost = tl.load(matrix + pair, (own[:, None] < size) & (partners < others), INF)
            reduced = cost - tl.load(uv + (1 - side) * n + partners, partners < others, -INF)
            least, found = tl.where(reduced < least, reduced, least), tl.where(reduced < least, pair, found)
        best = least == tl.min(least, 1)[:, None]
        put(out + side * n + own, tl.min(tl.where(best, found, n * m), 1), own < size)
