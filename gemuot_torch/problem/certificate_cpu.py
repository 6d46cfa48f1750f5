"""The certificate in one pass, in float64: the fused form of `objective.certify`, function for function."""

import math

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.precision import KL_SERIES, KL_SERIES_RADIUS, MARGINAL_ROUNDING, ROUNDING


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
def _base_value(alpha: float, beta: float, tau_a: float, tau_b: float) -> float:
    ratio = _log_ratio(beta, alpha)
    log_a, log_b = ratio / (1 + tau_a / tau_b), -ratio / (1 + tau_b / tau_a)
    moved = alpha * math.exp(log_a) if alpha > 0 and beta > 0 else 0.0
    base = tau_a * _kl(moved, log_a, alpha) if tau_a < math.inf else 0.0
    return base + tau_b * _kl(moved, log_b, beta) if tau_b < math.inf else base


@subroutine()
def _pair_terms(
    rows: Array, cols: Array, masses: Array, costs: Array, x: Array, n: int, eta: float, marginals: Array
) -> tuple[float, float, float, float]:
    """<C, X>, η‖X‖², <X, S> and <|C|, X>. Fills `marginals`."""
    spent = penalty = surplus = size = 0.0
    for point in range(len(marginals)):
        marginals[point] = 0
    for k in range(len(rows)):
        mass, cost = np.float64(masses[k]), np.float64(costs[k])
        if mass != 0:
            i, j = rows[k], n + cols[k]
            marginals[i] += mass
            marginals[j] += mass
            spent += mass * cost
            penalty += eta * mass * mass
            surplus += mass * (np.float64(x[i]) + x[j] - cost)
            size += abs(mass * cost)
    return spent, penalty, surplus, size


@subroutine()
def _side_terms(
    marginals: Array, weights: Array, x: Array, tau: float, stranded: float, eps: float
) -> tuple[float, float, float, float, float, bool]:
    """One side's part of the value and of the gap; its mass, moved mass and <marginal, |x|>; if it is met."""
    penalty = slack = miss = mass = moved = size = 0.0
    for point in range(len(x)):
        p, w = marginals[point], np.float64(weights[point])
        potential = np.float64(x[point]) if w > 0 else 0.0
        mass, moved, size = mass + w, moved + p, size + p * abs(potential)
        if tau == math.inf:
            slack += potential * (p - w)
            miss += abs(p - w)
        elif w > 0 or p != 0:
            logs, pull = _log_ratio(p, w), potential / tau
            # Near the target, the series has no use for the target itself.
            target = 0.0 if abs(logs + pull) < KL_SERIES_RADIUS else math.exp(math.log(w) - pull)
            penalty += tau * _kl(p, logs, w)
            slack += tau * _kl(p, logs + pull, target)
    if stranded > 0:
        penalty += tau * stranded
    return penalty, slack, mass + stranded, moved, size, miss <= MARGINAL_ROUNDING * eps * mass


@subroutine()
def _store_rounded_up(out: Array, item: int, exact: float) -> None:
    out[item] = exact
    if out[item] < exact:
        out[item] = np.nextafter(out[item], out.dtype.type(math.inf))


@subroutine()
def _floor(
    size: float, potentials: float, moved: float, tau_a: float, tau_b: float, cost_size: float, eps: float
) -> float:
    scale = max(tau_a if tau_a < math.inf else 0.0, tau_b if tau_b < math.inf else 0.0) * math.sqrt(eps)
    if cost_size > 0:
        scale, potentials = (
            min(scale, cost_size),
            min(potentials, (size + moved * cost_size) / math.sqrt(eps)),
        )
    return ROUNDING * eps * (size + potentials + moved * scale)


@kernel()
def certify(
    x: Array, rows: Array, cols: Array, masses: Array, costs: Array, weights: Array,
    tau: Array, eta: Array, cost_size: Array, stranded: Array, dual_penalty: Array,
    n: int, limits: tuple[float, float, float, float],
    value: Array, transport_cost: Array, gap: Array, tolerance: Array, converged: Array, marginals: Array,
    start: int, stop: int,
) -> None:  # fmt: skip
    """Certify the items `start:stop`. The arguments from `value` on are the outputs."""
    atol, rtol, regularised_rtol, eps = limits
    sums = np.empty(x.shape[1])
    for k in range(start, stop):
        spent, penalty, surplus, size = _pair_terms(
            rows[k], cols[k], masses[k], costs[k], x[k], n, eta[k], sums
        )
        tau_a, tau_b = tau[k, 0], tau[k, 1]
        value_a, gap_a, alpha, moved, size_a, met_a = _side_terms(
            sums[:n], weights[k, :n], x[k, :n], tau_a, stranded[k, 0], eps
        )
        value_b, gap_b, beta, _, size_b, met_b = _side_terms(
            sums[n:], weights[k, n:], x[k, n:], tau_b, stranded[k, 1], eps
        )

        exact = spent + penalty + (value_a + value_b)
        _store_rounded_up(value, k, exact)
        slack = penalty + dual_penalty[k] - surplus + (gap_a + gap_b)
        slack = (0.0 if slack < 0 else slack) + (value[k] - exact)
        _store_rounded_up(gap, k, slack if slack < math.inf else math.inf)

        relative = (regularised_rtol if eta[k] > 0 else rtol) * abs(
            exact - _base_value(alpha, beta, tau_a, tau_b)
        )
        floor = _floor(abs(exact) + size, size_a + size_b, moved, tau_a, tau_b, cost_size[k], eps)
        tolerance[k] = max(atol, relative, floor)
        converged[k] = gap[k] <= tolerance[k] and gap[k] < math.inf and met_a and met_b
        transport_cost[k] = spent
        for point in range(len(sums)):
            marginals[k, point] = sums[point]
