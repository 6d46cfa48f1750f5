"""The Numba twin of `penalty`. Kernels hand these functions what `Penalty.packed` gave them, unread.

For KL that is τ in float64, and its inverse, the softness, in the steps of a solver.
"""

import math

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.jit import REORDER, kernel, subroutine
from gemuot_torch.core.compiled.scalars import LOG2_E, power_of_two
from gemuot_torch.core.precision import SUM_ROUNDING
from gemuot_torch.problem.penalty import KL_SERIES, KL_SERIES_RADIUS

# A potential of this many τ leaves a point e^-600 of its weight. Capping it there changes no digit of the
# value, and keeps the simplex's pivots away from flows that have underflowed.
NEGLIGIBLE = 600.0


@subroutine()
def _kl(p: float, log_ratio: float, q: float) -> float:
    if not p > 0:
        return q
    if not abs(log_ratio) < KL_SERIES_RADIUS:
        return p * (log_ratio - 1) + q
    series = 0.0
    for coefficient in KL_SERIES:
        series = series * log_ratio + coefficient
    return p * log_ratio * log_ratio * series


@subroutine()
def _log_ratio(p: float, q: float) -> float:
    return math.log1p((p - q) / q) if abs(p - q) < q / 2 else math.log(p) - math.log(q)


@subroutine()
def base_value(tau_a: float, tau_b: float, alpha: float, beta: float) -> float:
    ratio = _log_ratio(beta, alpha)
    log_a, log_b = ratio / (1 + tau_a / tau_b), -ratio / (1 + tau_b / tau_a)
    moved = alpha * math.exp(log_a) if alpha > 0 and beta > 0 else 0.0
    base = tau_a * _kl(moved, log_a, alpha) if tau_a < math.inf else 0.0
    return base + tau_b * _kl(moved, log_b, beta) if tau_b < math.inf else base


@subroutine(forceinline=True)
def scale(tau: float) -> float:
    return tau


@subroutine(forceinline=True)
def value_and_gap(tau: float, p: float, w: float, uv: float) -> tuple[float, float]:
    if tau == math.inf:
        return 0.0, uv * (p - w)
    logs, pull = _log_ratio(p, w), uv / tau
    # Near the target `_kl` uses its series, which does not read the target itself.
    target = 0.0 if abs(logs + pull) < KL_SERIES_RADIUS else math.exp(math.log(w) - pull)
    return tau * _kl(p, logs, w), tau * _kl(p, logs + pull, target)


@subroutine(forceinline=True)
def log_largest_mass(tau_a: float, tau_b: float, heaviest: float, depth: float) -> float:
    """At least what `Penalty.log_largest_mass` gives, where no cost is below −depth. It is never negative."""
    return (math.log(heaviest) if heaviest > 1 else 0.0) + depth / (tau_a + tau_b)


@kernel()
def targets(softness: Array, w: Array, uv: Array, origin: Array, out: Array) -> None:
    real = out.dtype.type
    overflow = real(np.finfo(out.dtype).maxexp - 1)
    for k in range(len(out)):
        power = (origin[k] * softness[k] - uv[k] * softness[k]) * real(LOG2_E)
        out[k] = w[k] * (power_of_two(power) if power < overflow else real(math.inf))


@subroutine(forceinline=True)
def curvature(softness: float, target: float) -> float:
    return target * softness


@kernel(fastmath=REORDER)
def _log_sum_exp(logs: Array) -> float:
    top, total = logs.dtype.type(-math.inf), 0.0
    for k in range(len(logs)):
        top = logs[k] if logs[k] > top else top
    for k in range(len(logs)):
        total += power_of_two((logs[k] - top) * logs.dtype.type(LOG2_E))
    return top + math.log(total)


@kernel()
def _best_shift(uv: Array, log_w: Array, softness: Array, factor: Array, out: Array, n: int) -> None:
    logs = np.empty(uv.shape[1], uv.dtype)
    for item in range(len(uv)):
        for k in range(len(logs)):
            log_weight = log_w[item, k]
            logs[k] = log_weight - uv[item, k] * softness[item, k] if log_weight > -math.inf else log_weight
        out[item, 0] = out.dtype.type(factor[item, 0]) * (_log_sum_exp(logs[:n]) - _log_sum_exp(logs[n:]))


def best_shift(uv: Tensor, log_w: Tensor, softness: Tensor, factor: Tensor, n: int) -> Tensor:
    out = uv.new_empty(factor.shape)
    _best_shift(*map(host, (uv, log_w, softness, factor, out)), n)
    return out


@subroutine(forceinline=True)
def balance(
    soft_a: float, soft_b: float, log_ratio: float, least_u: float, least_v: float, former: float
) -> tuple[float, float]:
    """`best_shift` for one tree of the simplex, and the factor that it puts on the rows' targets.

    `log_ratio` compares the two sides' targets, each measured from its least potential. A large τ would blow
    its rounding up into a large shift, so the `former` shift, or else 0, is kept if it does as well.
    """
    softness, imbalance = soft_a + soft_b, log_ratio - least_u * soft_a + least_v * soft_b
    factor = math.exp(-(soft_b * (least_u + least_v) + log_ratio) * (soft_a / softness))
    if abs(imbalance - former * softness) <= SUM_ROUNDING:
        return former, factor
    return imbalance / softness if abs(imbalance) > SUM_ROUNDING else 0.0, factor


@subroutine(forceinline=True)
def unit_masses(soft_a: float, soft_b: float, alpha: float, beta: float) -> tuple[float, float]:
    """What scaling both sides to mass 1 takes out: a shift of the potentials, and a factor on the plan."""
    softness, log_ratio = soft_a + soft_b, math.log(alpha / beta)
    offset = log_ratio / softness if softness > 0 and abs(log_ratio) > SUM_ROUNDING else 0.0
    return offset, alpha * math.exp(-offset * soft_a)
