"""The linear systems of Newton's method: a weighted bipartite graph's Laplacian plus a positive diagonal.

Each function takes `edges` with weights ≥ 0, and `diagonal` and `rhs` as (B, n + m), all in float64.
"""

import torch
from torch import Tensor

from gemuot_torch.core.backend import on_fused_cpu
from gemuot_torch.core.pairs import Pairs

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


def conjugate_gradients(edges: Pairs, diagonal: Tensor, rhs: Tensor, n: int, rtol: float) -> Tensor:
    """Preconditioned by the matrix's diagonal. An item rests once its residual has shrunk by `rtol`."""
    m = rhs.shape[1] - n
    pivot = diagonal + edges.sums(n, m)
    x, residual, search = torch.zeros_like(rhs), rhs, rhs / pivot
    size = (residual * search).sum(1, keepdim=True)
    goal = rtol * rtol * size
    for _ in range(CG_ITERATIONS):
        flow = edges.with_values(torch.sub(*edges.ends(search, n)).mul_(edges.values)).sums(n, m)
        flow[:, n:].neg_()
        product, going = flow.addcmul_(diagonal, search), size > goal
        step = (size / (search * product).sum(1, keepdim=True)).where(going, 0)
        x, residual = x + step * search, residual - step * product
        scaled = residual / pivot
        previous, size = size, (residual * scaled).sum(1, keepdim=True)
        search = scaled + (size / previous).where(going, 0) * search
    return x


def solve(edges: Pairs, diagonal: Tensor, rhs: Tensor, n: int) -> Tensor:
    """The d with diagonal · d + (row and column sums of weight · (d_i + d_j)) = rhs, by the fastest way."""
    m = rhs.shape[1] - n
    # With the columns' signs flipped, the matrix is a Laplacian.
    sign = torch.cat([rhs.new_ones(n), rhs.new_full((m,), -1)])
    if on_fused_cpu(rhs):
        from gemuot_torch.solvers.linear import laplacian_cpu as cpu_laplacian

        return sign * cpu_laplacian.solve(edges, diagonal, sign * rhs, n, RTOL)
    if len(rhs) * max(n, m) * m <= DENSE_PAIRS:
        return sign * cholesky(edges, diagonal, sign * rhs, n)
    return sign * conjugate_gradients(edges, diagonal, sign * rhs, n, RTOL)
