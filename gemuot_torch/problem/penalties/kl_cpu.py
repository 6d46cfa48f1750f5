"""The Numba twin of `kl`. Kernels hand these functions what `Penalty.packed` gave them, unread.

That is τ in float64, and its inverse, the softness, in the steps of a solver.
"""

import math

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.elementary import exponential
from gemuot_torch.core.compiled.jit import REORDER, kernel, subroutine
from gemuot_torch.core.compiled.lanes import lesser, minimum
from gemuot_torch.core.compiled.scalars import LOG2_E, power_of_two
from gemuot_torch.core.precision import SUM_ROUNDING
from gemuot_torch.problem.penalties.kl_series import KL_SERIES, KL_SERIES_RADIUS, WIDEST_RATIO

# A potential of this many τ leaves a point e^-600 of its weight. Capping it there changes no digit of the
# value, and keeps the simplex's pivots away from flows that have underflowed.
NEGLIGIBLE = 600.0
# Below this exponent, five terms of its series give e^t − 1 to float64's precision.
SMALL_EXPONENT = 1e-3
# A target may be at most e to this power, which leaves room for products of it.
LARGEST_LOG_TARGET = 300.0
# For a shift of a group of points: the rising side's penalty and the falling side's, their two targets, and
# the first of those less the second, which is known more exactly than they are.
Demand = tuple[float, float, float, float, float]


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
    if abs(p - q) < q / 2:
        return math.log1p((p - q) / q)
    return math.log(p / q) if 1 / WIDEST_RATIO < p / q < WIDEST_RATIO else math.log(p) - math.log(q)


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
    """At least 0, and the log of any mass that a pair creates, where no cost is below −depth."""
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


@subroutine(forceinline=True)
def proximal(tau: float, uv: float, reg: float) -> float:
    return uv * (1 / (1 + reg / tau))


@subroutine(forceinline=True)
def target(tau: float, log_w: float, uv: float) -> float:
    return exponential(log_w - uv * (1 / tau))


@subroutine(forceinline=True)
def dual(tau: float, w: float, uv: float) -> float:
    return w * (uv if tau == math.inf else -tau * math.expm1(-uv / tau))


@subroutine(fastmath=REORDER)
def log_mass(tau: float, log_w: Array, uv: Array) -> float:
    """The log of the sum of one side's targets."""
    depth, total = math.inf, 0.0
    for k in range(len(uv)):
        depth = minimum(depth, uv[k] * (1 / tau) - log_w[k])
    for k in range(len(uv)):
        total += target(tau, log_w[k] + depth, uv[k])
    return math.log(total) - depth


@subroutine()
def item_shift(tau_a: float, tau_b: float, log_w: Array, uv: Array, n: int) -> float:
    """`best_shift`, unless both sides are exact. A large τ would blow mere rounding up into a large one."""
    imbalance = log_mass(tau_a, log_w[:n], uv[:n]) - log_mass(tau_b, log_w[n:], uv[n:])
    return imbalance / (1 / tau_a + 1 / tau_b) if abs(imbalance) > SUM_ROUNDING else 0.0


@subroutine(forceinline=True)
def target_change(softness: float, target: float, step: float) -> float:
    """What a target gains when its potential rises by `step`."""
    t = -step * softness
    if abs(t) < SMALL_EXPONENT:
        return target * t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t / 120))))
    return target * math.expm1(lesser(t, 2 * LARGEST_LOG_TARGET))


@subroutine(forceinline=True)
def moved_target(softness: float, w: float, uv: float, target: float, step: float) -> float:
    """The target at uv, reached by `step` from another. A short step does not bring in the rounding of uv."""
    if softness == 0:
        return w
    if abs(step * softness) < SMALL_EXPONENT:
        return target + target_change(softness, target, step)
    return w * math.exp(lesser(-uv * softness, 2 * LARGEST_LOG_TARGET))


@subroutine(forceinline=True)
def lowest_potential(softness: float) -> float:
    """Below it, the target is too large to work with."""
    return -LARGEST_LOG_TARGET / softness if softness > 0 else -math.inf


@subroutine()
def demand(wants: Demand, shift: float) -> tuple[float, float]:
    """What is left of the `excess` of the targets `up` over `down` after a shift, and how fast that falls."""
    rising, falling, up, down, excess = wants
    lost, gained = target_change(rising, up, shift), target_change(falling, down, -shift)
    left = up + lost if shift * rising < 1 else up * math.exp(-shift * rising)
    excess = excess + lost - gained if shift * rising < 1 else left - (down + gained)
    return excess, left * rising + (down + gained) * falling


@subroutine(forceinline=True)
def balancing_shift(wants: Demand) -> float:
    """The shift at which `demand` is 0. It stops short where `down` is too small to tell."""
    rising, falling, _, down, excess = wants
    if down == 0:
        return math.inf
    return math.log1p(lesser(excess / down, 1e250)) / (rising + falling)


@subroutine(forceinline=True)
def furthest_rise(softness: float, rise: float) -> float:
    """A bound on the z > 0 at which z / rise equals the share of a target that is left after a rise by z."""
    return rise if rise * softness < 1 else math.log1p(lesser(rise * softness, 1e300)) / softness
