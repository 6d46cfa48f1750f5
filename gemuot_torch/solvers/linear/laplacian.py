"""Linear systems on a weighted bipartite graph, for Newton's method and the backward pass.

`edges` have weights ≥ 0, `diagonal` and `rhs` are (B, n + m), and all is float64. With the columns' signs
flipped, the matrix is the graph's Laplacian plus the diagonal: `cholesky` and the Numba twin take that form.
"""

from functools import partial

import torch
from torch import Tensor

from gemuot_torch.core.backend import load, on_fused_cpu
from gemuot_torch.core.pairs import Pairs, signs
from gemuot_torch.solvers.linear import krylov

# An inexact Newton step is as good as an exact one while the support still moves, and the next one mends it.
RTOL = 1e-3
# Up to this many pairs in the batch, one dense factorisation beats hundreds of small sparse products.
DENSE_PAIRS = 2**22
# Without a read of the device, conjugate gradients run this long: enough to cross a support of that diameter.
CG_ITERATIONS = 200


def cholesky(edges: Pairs, diagonal: Tensor, rhs: Tensor, n: int) -> Tensor:
    """Eliminate the rows, and factorise the Schur complement on the columns. Gives 0 where that fails."""
    m = rhs.shape[1] - n
    flat = rhs.new_zeros((len(rhs), n * m)).scatter_add_(1, edges.cols.add(edges.rows, alpha=m), edges.values)
    links = flat.view(-1, n, m)
    row_pivot, col_pivot = (diagonal + edges.sums(n, m))[:, :, None].split([n, m], 1)
    row_rhs, col_rhs = rhs[:, :, None].split([n, m], 1)
    shares = links / row_pivot
    schur = (shares.mT @ links).neg_()
    schur.diagonal(dim1=1, dim2=2).add_(col_pivot[:, :, 0])
    lower, failed = torch.linalg.cholesky_ex(schur)
    half = torch.linalg.solve_triangular(lower, col_rhs + shares.mT @ row_rhs, upper=False)
    cols = torch.linalg.solve_triangular(lower.mT, half, upper=True)
    return torch.cat([row_rhs / row_pivot + shares @ cols, cols], 1)[:, :, 0].where(failed[:, None] == 0, 0)


def product(heads: Tensor, tails: Tensor, weights: Tensor, diagonal: Tensor, d: Tensor) -> Tensor:
    """The matrix times d. The edges' ends are given as places among all the points."""
    flow = d.gather(1, heads).add_(d.gather(1, tails)).mul_(weights)
    return torch.zeros_like(d).scatter_add_(1, heads, flow).scatter_add_(1, tails, flow).addcmul_(diagonal, d)


def conjugate_gradients(edges: Pairs, diagonal: Tensor, rhs: Tensor, n: int, rtol: float) -> Tensor:
    """Preconditioned by the matrix's diagonal, and with no read of the device."""
    pivot = diagonal + edges.sums(n, rhs.shape[1] - n)
    times = partial(product, edges.rows, edges.cols + n, edges.values, diagonal)
    return krylov.conjugate_gradients(times, lambda residual: residual / pivot, rhs, rtol, CG_ITERATIONS)


def solve(edges: Pairs, diagonal: Tensor, rhs: Tensor, n: int) -> Tensor:
    """The d with diagonal · d + (row and column sums of weight · (d_i + d_j)) = rhs, by the fastest way."""
    m, sign = rhs.shape[1] - n, signs(rhs, n)
    if on_fused_cpu(rhs):
        return sign * load("solvers.linear.laplacian_cpu").solve(edges, diagonal, sign * rhs, n, RTOL)
    if len(rhs) * max(n, m) * m <= DENSE_PAIRS:
        return sign * cholesky(edges, diagonal, sign * rhs, n)
    return conjugate_gradients(edges, diagonal, rhs, n, RTOL)
