"""The certificate in one pass, in float64: the Numba twin of `certificate`, function for function."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.jit import REORDER, by_type, kernel, subroutine
from gemuot_torch.core.compiled.scalars import add_exactly
from gemuot_torch.core.compiled.threads import HEAVY, parallel
from gemuot_torch.core.precision import GAP_MARGIN, MACHINE_EPS, MARGINAL_ROUNDING, ROUNDING, VALUE_ROUNDING
from gemuot_torch.core.tensors import cast
from gemuot_torch.costs.listed import Matrices
from gemuot_torch.problem.certificate import Certificate
from gemuot_torch.problem.penalties import curve_cpu, kl_cpu
from gemuot_torch.problem.problem import Candidate, Problem

EPS, TINY = torch.finfo(torch.float64).eps, torch.finfo(torch.float64).tiny
# A point's logarithms and its share of the plan, in simple operations.
POINT_WORK = 24 * HEAVY
# One side's value and gap; its mass, moved mass and <marginal, |uv|>; and whether it is met.
SideTerms = tuple[float, float, float, float, float, bool]


@subroutine()
def _pair_terms(
    rows: Array, cols: Array, masses: Array, costs: Array, uv: Array, n: int, eta: float, exact: bool,
    marginals: Array,
) -> tuple[float, float, float, float]:  # fmt: skip
    """<C, X>, η‖X‖², <X, S> and <|C|, X>. Fills `marginals`."""
    spent = squares = surplus = size = lost = 0.0
    for point in range(len(marginals)):
        marginals[point] = 0
    for k in range(len(rows)):
        mass, cost = masses[k] if exact else np.float64(costs.dtype.type(masses[k])), np.float64(costs[k])
        if mass != 0:
            i, j = rows[k], n + cols[k]
            marginals[i] += mass
            marginals[j] += mass
            spent, lost = add_exactly(spent, lost, mass * cost)
            squares += eta * mass * mass
            surplus += mass * (np.float64(uv[i]) + uv[j] - cost)
            size += abs(mass * cost)
    return spent + lost if abs(spent) < math.inf else spent, squares, surplus, size


@subroutine()
def _plain_terms(
    penalty: Any, marginals: Array, weights: Array, uv: Array, stranded: float, allowance: float, _: Array
) -> SideTerms:
    value = gap = mass = moved = size = 0.0
    met = True
    for point in range(len(uv)):
        p, w = marginals[point], weights[point]
        if kl_cpu.scale(penalty) == math.inf:
            near = abs(p - w) <= allowance * w + TINY
            marginals[point] = p = w if near else p
            met &= near
        if w > 0 or p != 0:
            potential = np.float64(uv[point]) if w > 0 else 0.0
            own_value, own_gap = kl_cpu.value_and_gap(penalty, p, w, potential)
            value, gap = value + own_value, gap + own_gap
            mass, moved, size = mass + w, moved + p, size + p * abs(potential)
    if stranded > 0:
        value += kl_cpu.value_and_gap(penalty, 0.0, stranded, 0.0)[0]
    return value if met else math.inf, gap, mass + stranded, moved, size, met


@subroutine()
def _curve_terms(
    curve: Any, marginals: Array, weights: Array, uv: Array, _: float, allowance: float, wide: Array
) -> SideTerms:
    """`wide` is room for the potentials in float64."""
    value = gap = moved = size = 0.0
    met = True
    for point in range(len(uv)):
        wide[point] = uv[point]
    price = curve_cpu.multiplier(curve, weights, wide)
    for point in range(len(uv)):
        p, w = marginals[point], weights[point]
        if not w > 0:
            met &= p == 0
            continue
        lower, upper = curve_cpu.corners(curve, w)
        corner = lower if p < lower else upper if p > upper else p
        near = abs(p - corner) <= allowance * corner + TINY
        marginals[point] = p = corner if near else p
        met &= near or curve.wall < math.inf
        own_value, own_gap = curve_cpu.value_and_gap(curve, p, w, wide[point] - price)
        value, gap, moved, size = value + own_value, gap + own_gap, moved + p, size + p * abs(wide[point])
    met &= not abs(moved - curve.mass) > allowance * curve.mass
    return value + curve.forfeit if met else math.inf, gap, 0.0, moved, size, met


@subroutine(forceinline=True)
def _plain_base(left: Any, right: Any, alpha: float, beta: float, w: Array, scratch: Array, n: int) -> float:
    return kl_cpu.base_value(left, right, alpha, beta)


@subroutine(forceinline=True)
def _curve_base(left: Any, right: Any, alpha: float, beta: float, w: Array, scratch: Array, n: int) -> float:
    return curve_cpu.base_value(left, right, w, scratch, n)


_side_terms, base_value = by_type(_plain_terms, _curve_terms), by_type(_plain_base, _curve_base)
scale = by_type(kl_cpu.scale, curve_cpu.scale)


@subroutine()
def store_rounded_up(out: Array, item: int, unrounded: float) -> None:
    out[item] = unrounded
    if out[item] < unrounded:
        out[item] = np.nextafter(out[item], out.dtype.type(math.inf))


@subroutine()
def tolerance_floor(
    size: float, potentials: float, moved: float, scale_a: float, scale_b: float, cost_size: float, eps: float
) -> float:
    reach = max(scale_a if scale_a < math.inf else 0.0, scale_b if scale_b < math.inf else 0.0)
    reach *= math.sqrt(eps)
    if cost_size > 0:
        reach = min(reach, cost_size)
        potentials = min(potentials, (size + moved * cost_size) / math.sqrt(eps))
    return ROUNDING * eps * (size + potentials + moved * reach)


@kernel()
def _certify(
    uv: Array, rows: Array, cols: Array, masses: Array, costs: Array, weights: Array,
    penalties: Array, eta: Array, cost_size: Array, stranded: Array, dual_regulariser: Array,
    n: int, curved: bool, limits: tuple[float, float, float, float],
    value: Array, transport_cost: Array, gap: Array, tolerance: Array, converged: Array, met: Array,
    marginals: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """Certify the items `start:stop`. The arguments from `value` on are the outputs."""
    atol, rtol, regularised_rtol, eps = limits
    sums, scratch = np.empty(uv.shape[1]), np.empty(uv.shape[1])
    for k in range(start, stop):
        left, right = penalties[k, 0], penalties[k, 1]
        exact = curved or scale(left) == math.inf or scale(right) == math.inf
        spent, squares, surplus, size = _pair_terms(
            rows[k], cols[k], masses[k], costs[k], uv[k], n, eta[k], exact, sums
        )
        allowance = MARGINAL_ROUNDING * EPS
        for point in range(len(sums) if exact else 0):
            allowance += EPS if weights[k, point] > 0 else 0.0
        value_a, gap_a, alpha, moved, size_a, met_a = _side_terms(
            left, sums[:n], weights[k, :n], uv[k, :n], stranded[k, 0], allowance, scratch
        )
        value_b, gap_b, beta, _, size_b, met_b = _side_terms(
            right, sums[n:], weights[k, n:], uv[k, n:], stranded[k, 1], allowance, scratch
        )

        unrounded = spent + squares + (value_a + value_b)
        store_rounded_up(value, k, unrounded)
        slack = squares + dual_regulariser[k] - surplus + (gap_a + gap_b)
        slack = (0.0 if slack < 0 else slack * GAP_MARGIN) + (value[k] - unrounded)
        size, potentials = abs(unrounded) + size, size_a + size_b
        slack += VALUE_ROUNDING * size if eta[k] > 0 else 0.0
        store_rounded_up(gap, k, slack if slack < math.inf else math.inf)

        distance = abs(unrounded - base_value(left, right, alpha, beta, weights[k], scratch, n))
        floor = tolerance_floor(size, potentials, moved, scale(left), scale(right), cost_size[k], eps)
        relative = (regularised_rtol if eta[k] > 0 else rtol) * distance
        tolerance[k] = max(atol, relative, floor) if unrounded < math.inf else atol
        met[k] = met_a and met_b
        converged[k] = gap[k] <= tolerance[k] and gap[k] < math.inf and met[k]
        transport_cost[k] = spent
        for point in range(len(sums)):
            marginals[k, point] = sums[point]


@subroutine(fastmath=False)
def _squared_surplus(u: float, v: float, cost: float, factor: float) -> float:
    """(factor · max(S, 0))², with S rounded as in `_pair_terms`."""
    scaled = ((np.float64(u) + v) - cost) * factor
    return scaled * scaled if scaled > 0 else 0.0


@kernel(fastmath=REORDER, _nrt=False)
def _dual_regulariser(
    data: Array, which: Array, uv: Array, eta: Array, out: Array, start: int, stop: int
) -> None:
    _, n, m = data.shape
    for item in range(start, stop):
        cost, v, total, factor = data[which[item]], uv[item, n:], 0.0, 1 / math.sqrt(4 * eta[item])
        for i in range(n if eta[item] > 0 else 0):
            u, row = uv[item, i], 0.0
            for j in range(m):
                row += _squared_surplus(u, v[j], cost[i, j], factor)
            total += row
        out[item] = total


def dual_regulariser(cost: Matrices, uv: Tensor, eta: Tensor) -> Tensor:
    out = np.empty(len(uv))
    parallel(_dual_regulariser, len(out), len(out) * cost.data[0].numel(), *map(host, (*cost, uv, eta)), out)
    return from_numpy(out)


def certify_arrays(
    entries: Sequence[Array], problem: Sequence[Array], n: int, tolerances: tuple[float, float, float]
) -> tuple[Array, ...]:
    """The fields of a `Certificate`. The arrays are `_certify`'s: up to `costs`, then from `weights` on."""
    uv = entries[0]
    count, real, flag = len(uv), uv.dtype, np.bool_
    numbers = np.empty(count, real), np.empty(count, real), np.empty(count, real), np.empty(count, real)
    out = *numbers, np.empty(count, flag), np.empty(count, flag), np.empty(uv.shape, real)
    curved, limits = problem[1].dtype.names is not None, (*tolerances, MACHINE_EPS[real.char])
    parallel(_certify, count, POINT_WORK * uv.size, *entries, *problem, n, curved, limits, *out)
    return out


def certify(problem: Problem, candidate: Candidate, costs: Tensor, dual_regulariser: Tensor) -> Certificate:
    """`costs` are those of the plan's pairs, and `dual_regulariser` is ‖Z‖²/4η."""
    (rows, cols, masses), uv = candidate
    items = problem.eta, problem.cost_size, problem.stranded, dual_regulariser
    entries = [host(own) for own in (uv, rows, cols, cast(masses, torch.float64), costs)]
    arrays = [host(problem.goals), problem.packed, *map(host, items)]
    return Certificate(*map(from_numpy, certify_arrays(entries, arrays, problem.n, problem.tolerances)))
