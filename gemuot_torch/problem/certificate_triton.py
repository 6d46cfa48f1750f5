"""The Triton twin of `certificate`, for one item whose plan is a whole matrix. It works in float64."""

import torch
import triton
import triton.language as tl

from gemuot_torch.core import precision
from gemuot_torch.costs.dense.triton_items import POINTS, ends, pairs_from, spread
from gemuot_torch.costs.dense.triton_kernels import INF
from gemuot_torch.problem.penalties.kl_triton import scale, value_and_gap

EPS, TINY = tl.constexpr(torch.finfo(torch.float64).eps), tl.constexpr(torch.finfo(torch.float64).tiny)
ROUNDING, GAP_MARGIN = tl.constexpr(precision.ROUNDING), tl.constexpr(precision.GAP_MARGIN)
MARGINAL_ROUNDING = tl.constexpr(precision.MARGINAL_ROUNDING)
VALUE_ROUNDING = tl.constexpr(precision.VALUE_ROUNDING)


@triton.jit
def pair_terms(matrix, plan, uv, eta, n, m):
    """The fields of `PairTerms`."""
    spent = tl.zeros((POINTS,), tl.float64)
    squares, surplus, dual, size = spent, spent, spent, spent
    quarter = tl.where(eta > 0, 0.25 / eta, 0)
    for start in range(0, n * m, POINTS):
        pair, real = pairs_from(start, n, m)
        u, v = ends(uv, pair, n, m)
        mass, cost = tl.load(plan + pair, real, 0), tl.load(matrix + pair, real, INF).to(tl.float64)
        over = u.to(tl.float64) + v.to(tl.float64) - cost
        paid = tl.where(mass != 0, mass * cost, 0)
        spent += paid
        size += tl.abs(paid)
        squares += eta * mass * mass
        surplus += tl.where(mass != 0, mass * over, 0)
        dual += tl.where(over > 0, over * (over * quarter), 0)
    regulariser = tl.sum(squares)
    return tl.sum(spent), regulariser, regulariser + tl.sum(dual) - tl.sum(surplus), tl.sum(size)


@triton.jit
def point_terms(penalty_a, penalty_b, marginals, w, uv, n):
    """The marginals to publish, their penalty, their part of the gap, and their misses of exact goals."""
    penalty = spread(penalty_a, penalty_b, n)
    exact = scale(penalty) == INF
    allowance = (tl.sum((w > 0).to(tl.float64)) + MARGINAL_ROUNDING) * EPS * w + TINY
    marginals = tl.where(exact & (tl.abs(marginals - w) <= allowance), w, marginals)
    values, gaps = value_and_gap(penalty, marginals, w, uv)
    return marginals, tl.sum(values), tl.sum(gaps), tl.where(exact, marginals - w, 0)


@triton.jit
def _round_up(exact, dtype: tl.constexpr):
    """The least number of this dtype that is not below a float64 one, in float64. NaN gives +inf."""
    if dtype == tl.float32:
        rounded = exact.to(tl.float32)
        above = (rounded.to(tl.int32, bitcast=True) + tl.where(rounded < 0, -1, 1)).to(
            tl.float32, bitcast=True
        )
        exact = tl.where(rounded.to(tl.float64) < exact, above, rounded).to(tl.float64)
    return tl.where(exact == exact, exact, INF)


@triton.jit
def bounds(unrounded, gap, costs, eta, dtype: tl.constexpr):
    """The value and the gap, rounded outward. `costs` is <|C|, X>."""
    value = _round_up(unrounded, dtype)
    gap = tl.where(gap < 0, 0, gap) * GAP_MARGIN
    gap += tl.where(eta > 0, (tl.abs(unrounded) + costs) * VALUE_ROUNDING, 0)
    gap = _round_up(gap + (value - unrounded), dtype)
    return value, tl.where(value < INF, gap, INF)


@triton.jit
def floor(size, potentials, moved, penalty_a, penalty_b, cost_size, eps):
    """The least tolerance; docs/certificate.md explains it."""
    left, right, root = scale(penalty_a), scale(penalty_b), tl.sqrt(eps)
    reach = tl.maximum(tl.where(left < INF, left, 0), tl.where(right < INF, right, 0)) * root
    typical = tl.where(cost_size > 0, cost_size, INF)
    most = (size + moved * typical) / root
    potentials = tl.where(most < potentials, most, potentials)
    return eps * ROUNDING * (size + potentials + moved * tl.minimum(reach, typical))
