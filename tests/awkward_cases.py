"""Seeded problems that are feasible but awkward for GEM: masks, uneven weights and large τ, with η > 0."""

import math
from typing import NamedTuple

import numpy as np

from tests.oracles import dual_value, primal_value, to_numpy


class Awkward(NamedTuple):
    cost: np.ndarray
    a: np.ndarray
    b: np.ndarray
    tau: tuple[float, float]
    eta: float


def _cost(rng: np.random.Generator, n: int, m: int) -> np.ndarray:
    kind = rng.integers(4)
    if kind == 0:
        return rng.random((n, m))
    if kind == 1:
        return rng.integers(0, 4, (n, m)) / 2
    x = rng.normal(size=(n, rng.choice([1, 2, 2, 8])))
    y = rng.normal(size=(m, x.shape[1])) + rng.random()
    cost = np.square(x[:, None] - y).sum(2)
    return cost / cost.mean()


def _masses(rng: np.random.Generator, count: int, orders: float) -> np.ndarray:
    return 10 ** (-orders * rng.random(count))


def awkward(seed: int, largest: int = 60) -> Awkward:
    """Even seeds are in float32. The costs are about 1."""
    rng = np.random.default_rng([12, seed])
    n, m = rng.integers(2, largest + 1, 2)
    m = n if rng.random() < 0.4 else m
    cost = _cost(rng, n, m)
    if rng.random() < 0.25:  # Classes that may not mix.
        barred = rng.integers(2, size=(n, 1)) != rng.integers(2, size=m)
    else:
        barred = rng.random((n, m)) < rng.choice([0, 0.6, 0.6, 0.6 * rng.random()])
    barred[np.arange(n), rng.integers(m, size=n)] &= ~barred.all(1)
    barred[rng.integers(n, size=m), np.arange(m)] &= ~barred.all(0)
    mask = math.inf if rng.random() < 0.5 else 10 ** rng.uniform(5, 10)

    finite = 10 ** rng.uniform(-1, 5, 2)
    options = (finite[0],) * 2, finite, (math.inf, finite[0]), (finite[0], math.inf), (math.inf,) * 2
    tau = tuple(map(float, options[rng.choice(5, p=[0.35, 0.1, 0.1, 0.1, 0.35])]))

    orders = rng.choice([0, 15, 15, 15 * rng.random()])
    a, b = _masses(rng, n, orders), _masses(rng, m, orders)
    if min(tau) == math.inf and (mask == math.inf or rng.random() < 0.5) and barred.any():
        # The marginals of a plan on the allowed pairs, so that there is one.
        plan = np.minimum.outer(a, b) * ~barred * (rng.random((n, m)) if orders else 1)
        a, b = plan.sum(1), plan.sum(0)
    if min(tau) == math.inf or rng.random() < 0.7:
        a, b = a / a.sum(), b / b.sum()
    eta = 10 ** rng.uniform(-3, 0)
    mass = 10 ** rng.choice([0, 0, 0, rng.uniform(-7, 8)])
    dtype = (np.float32, np.float64)[seed % 2]
    return Awkward(
        *(own.astype(dtype) for own in (np.where(barred, mask, cost), mass * a, mass * b)), tau, eta
    )


def interval_faults(solution, problem: Awkward) -> list[str]:
    """What keeps the plan and the potentials from proving the solution's interval, in extended precision."""
    plan, u, v = (to_numpy(own) for own in (solution.plan, solution.u, solution.v))
    cost, a, b, tau, _ = problem
    value, gap, eps = solution.value.item(), solution.gap.item(), np.finfo(cost.dtype).eps
    terms = plan.sum(1) @ np.abs(u) + plan.sum(0) @ np.abs(v) + abs(value)
    # The value is summed in float64. An exact side is certified before the plan is rounded, and two may have
    # their weights made to agree.
    noise = terms * (8 * np.finfo(float).eps + (0, 4, 128)[np.isinf(tau).sum()] * eps)
    if np.isinf(tau).sum() == 1:  # That rounding also moves the other marginal off its target.
        noise += min(tau) * eps**2 * plan.sum()
    found = []
    for name, marginal, weights, side in zip("ab", (plan.sum(1), plan.sum(0)), (a, b), tau, strict=True):
        if side == math.inf and (np.abs(marginal - weights) > 256 * eps * weights).any():
            found.append(f"the plan misses {name}")
    if not ((plan >= 0).all() and primal_value(plan, *problem) <= value + noise):
        found.append("value is below the plan's objective")
    if not value - gap <= dual_value(u, v, *problem) + noise:
        found.append("value - gap is above the dual objective")
    return found
