"""The part of `penalty`'s Numba twin that Sinkhorn's iteration needs, in float64. See `penalty_cpu`."""

import math

from numpy import ndarray as Array

from gemuot_torch.core.compiled.elementary import exponential
from gemuot_torch.core.compiled.jit import REORDER, subroutine
from gemuot_torch.core.compiled.lanes import minimum
from gemuot_torch.core.precision import SUM_ROUNDING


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
def _log_mass(tau: float, log_w: Array, uv: Array) -> float:
    """The log of the sum of one side's targets."""
    depth, total = math.inf, 0.0
    for k in range(len(uv)):
        depth = minimum(depth, uv[k] * (1 / tau) - log_w[k])
    for k in range(len(uv)):
        total += target(tau, log_w[k] + depth, uv[k])
    return math.log(total) - depth


@subroutine()
def best_shift(tau_a: float, tau_b: float, log_w: Array, uv: Array, n: int) -> float:
    """For sides that are not both exact. A large τ would blow mere rounding up into a large shift."""
    imbalance = _log_mass(tau_a, log_w[:n], uv[:n]) - _log_mass(tau_b, log_w[n:], uv[n:])
    return imbalance / (1 / tau_a + 1 / tau_b) if abs(imbalance) > SUM_ROUNDING else 0.0
