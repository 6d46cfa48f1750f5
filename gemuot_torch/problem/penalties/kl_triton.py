"""The Triton twin of `kl`. Kernels hand these functions what `Penalty.packed` gave them, unread.

That is τ in float64, and its inverse, the softness, in the steps of a solver.
"""

import triton
import triton.language as tl

from gemuot_torch.costs.dense.triton_items import POINTS, side_sums, spread
from gemuot_torch.costs.dense.triton_kernels import INF
from gemuot_torch.problem.penalties.kl_series import KL_SERIES, KL_SERIES_RADIUS, WIDEST_RATIO

SERIES_TERMS, SERIES_RADIUS = tl.constexpr(len(KL_SERIES)), tl.constexpr(KL_SERIES_RADIUS)
WIDEST = tl.constexpr(WIDEST_RATIO)


@triton.jit
def _kl(p, log_ratio, q):
    series = log_ratio * 0 + 1
    for k in tl.static_range(SERIES_TERMS + 1, 2, -1):  # Twice the sum of `KL_SERIES`, in nested form.
        series = 1 - series * log_ratio * (1 / k)
    near, plain = p * log_ratio * log_ratio * series * 0.5, p * (log_ratio - 1) + q
    return tl.where(p > 0, tl.where(tl.abs(log_ratio) < SERIES_RADIUS, near, plain), q)


@triton.jit
def _log_ratio(p, q, log_q):
    """Triton's own language has no log1p. Dividing by the x that 1 + x really holds restores its digits."""
    near, x = tl.abs(p - q) < q * 0.5, (p - q) / q
    held = (1 + x) - 1
    plain = (p < q * WIDEST) & (q < p * WIDEST)
    log = tl.log(tl.where(near, 1 + x, tl.where(plain, p / q, p)))
    return tl.where(near, tl.where(held == 0, x, log * (x / held)), tl.where(plain, log, log - log_q))


@triton.jit
def scale(tau):
    return tau


@triton.jit
def value_and_gap(tau, p, w, uv):
    log_w, pull = tl.log(w), uv / tau
    logs = _log_ratio(p, w, log_w)
    gap = tau * _kl(p, logs + pull, tl.exp(log_w - pull))
    return tl.where(tau < INF, tau * _kl(p, logs, w), 0), tl.where(tau < INF, gap, uv * (p - w))


@triton.jit
def abandoned(tau, w):
    return tl.where(w > 0, tau * w, 0)


@triton.jit
def base_value(tau_a, tau_b, alpha, beta):
    ratio = _log_ratio(beta, alpha, tl.log(alpha))
    log_a, log_b = ratio / (1 + tau_a / tau_b), -ratio / (1 + tau_b / tau_a)
    moved = tl.where((alpha > 0) & (beta > 0), alpha * tl.exp(log_a), 0)
    left, right = tau_a * _kl(moved, log_a, alpha), tau_b * _kl(moved, log_b, beta)
    return tl.where(tau_a < INF, left, 0) + tl.where(tau_b < INF, right, 0)


@triton.jit
def target(softness, w, uv, origin):
    """For the potential uv − origin. It is 0 at a removed point, whatever that potential."""
    return tl.where(w > 0, w * tl.exp(origin * softness - uv * softness), 0)


@triton.jit
def curvature(softness, target):
    return target * softness


@triton.jit
def miss_price(tau, miss, target):
    price = tau.to(miss.dtype) * tl.abs(miss) / (miss + 2 * target)
    return tl.where(price == price, price, 0)


@triton.jit
def best_shift(soft_a, soft_b, log_w, uv, n):
    """Of two sides that are not both exact. `log_w` is −inf at removed points."""
    logs = tl.where(log_w > -INF, log_w - uv * spread(soft_a, soft_b, n), -INF)
    source = tl.arange(0, POINTS) < n
    top_a, top_b = tl.max(tl.where(source, logs, -INF)), tl.max(tl.where(source, -INF, logs))
    alpha, beta = side_sums(tl.exp(logs - spread(top_a, top_b, n)), n)
    return ((top_a + tl.log(alpha)) - (top_b + tl.log(beta))) / (soft_a + soft_b)
