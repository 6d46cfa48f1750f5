"""Seeded small problems whose optima come from elsewhere: POT's `emd`, sorting, closed forms and cvxpy.

Every number is one that the dtype holds, so the oracle and the package are given the very same problem.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import kl_div, logsumexp, rel_entr

from tests.oracles import convex_optimum, dual_value, primal_value
from tests.simplex_cases import WEIGHTS, draw_cost, draw_weights, staircase

INF = math.inf
MASKS = (INF, INF, 1e9, 1e30)
# The oracles' own errors, as shares of the size of the objective's terms.
EXACT_ERROR, CVXPY_ERROR = 1e-12, 1e-6


class Spec(NamedTuple):
    """What the problems of one batch share."""

    n: int
    m: int
    dtype: type
    exact: tuple[bool, bool]
    masked: bool
    eta: float = 0.0
    reg: float | None = None
    reference: str = "product"
    tame: bool = False  # Costs >= 0, weights of one size and one tau, as the paper's schedules need.
    form: str | None = None  # Its key in `penalty_cases.FORMS`, if the penalty is not just a tau.
    padding: bool = True

    def held(self, numbers):
        return np.asarray(numbers).astype(self.dtype).astype(float)


class Known(NamedTuple):
    cost: np.ndarray
    a: np.ndarray
    b: np.ndarray
    tau: tuple[float, float]
    optimum: float
    error: float
    points: tuple[np.ndarray, np.ndarray] | None = None  # Which give the cost under `metric`.
    metric: str = "sqeuclidean"
    form: dict | None = None  # `penalty` and `mass`, in place of tau.


def _weights(rng, spec, kinds=WEIGHTS):
    kind = rng.choice(("uniform", "random") if spec.tame else kinds)
    a, b = draw_weights(rng, kind, spec.n), draw_weights(rng, kind, spec.m)
    mass = 1.0 if spec.tame or rng.random() < 0.7 else 10 ** rng.uniform(-1, 1)
    other = 1.0 if all(spec.exact) or rng.random() < 0.5 else rng.uniform(0.5, 2)
    return spec.held(a * mass / a.sum()), spec.held(b * mass * other / b.sum())


def _tau(rng, spec, least, most):
    taus = 10 ** rng.uniform(least, most, 2)
    taus[1] = taus[0] if spec.tame or rng.random() < 0.5 else taus[1]
    return tuple(INF if exact else float(tau) for exact, tau in zip(spec.exact, taus, strict=True))


def _masked(rng, spec, cost, a, b, masks=MASKS):
    """The cost with some pairs masked, and which. A plan with both marginals still avoids them all."""
    if not spec.masked:
        return cost, np.zeros(cost.shape, bool)
    rows, cols = rng.permutation(spec.n), rng.permutation(spec.m)
    needed = np.empty(cost.shape, bool)
    needed[np.ix_(rows, cols)] = staircase(a[rows], b[cols])
    mask = (rng.random(cost.shape) < rng.random()) & ~needed
    return np.where(mask, spec.held(rng.choice(masks)), cost), mask


def _on_grid(numbers):
    """Sums and squared differences of such numbers are exact in float32."""
    return np.round(np.clip(numbers, -4, 4) * 256) / 256


def by_emd(rng, spec):
    """Both sides exact, on any cost."""
    import ot

    kind = rng.choice(
        ("uniform", "ties", "points", "line", "wide", "duplicates", "negative")[: 7 - spec.tame]
    )
    plain = spec.held(draw_cost(rng, kind, spec.n, spec.m) * (1 if spec.tame else 10 ** rng.uniform(-3, 3)))
    a, b = _weights(rng, spec)
    cost, mask = _masked(rng, spec, plain, a, b)
    # POT wants costs >= 0 and of order 1. No cycle of other pairs saves as much as one masked pair costs.
    least, scale, barrier = plain.min(), np.abs(plain).max() or 1.0, 4 * min(spec.n, spec.m)
    found = ot.emd2(a / a.sum(), b / b.sum(), np.where(mask, barrier, (plain - least) / scale))
    return Known(cost, a, b, (INF, INF), a.sum() * (scale * found + least), EXACT_ERROR * a.sum() * scale)


def by_sorting(rng, spec):
    """Both sides exact, on a line: the squared distance between the two quantile functions."""
    x = _on_grid(rng.normal(size=spec.n))
    y = _on_grid(rng.choice(x, spec.m) + rng.choice((0, 0.01, 1)) * rng.normal(size=spec.m))
    a, b = _weights(rng, spec)
    wide = [(np.sort(z), np.cumsum(w[np.argsort(z)], dtype=np.longdouble)) for z, w in ((x, a), (y, b))]
    levels = np.sort(np.concatenate([[0], *(ends / ends[-1] for _, ends in wide)]))
    p, q = (z[np.searchsorted(ends / ends[-1], levels[1:])] for z, ends in wide)
    optimum, cost = float(a.sum() * np.diff(levels) @ (p - q) ** 2), np.square(x[:, None] - y)
    return Known(
        cost, a, b, (INF, INF), optimum, EXACT_ERROR * (optimum + 1e-2 * a.sum()), (x[:, None], y[:, None])
    )


def by_planting(rng, spec):
    """Any τ, on a line: a monotone plan, potentials that prove it, and the weights that they ask for."""
    metric = ("sqeuclidean", "euclidean", "l1")[int(spec.n + spec.m) % 3]  # One for the whole batch.
    x, y = (np.sort(_on_grid(rng.choice((0.02, 1)) * rng.normal(size=size))) for size in (spec.n, spec.m))
    cost = np.abs(x[:, None] - y) ** (2 if metric == "sqeuclidean" else 1)
    plan, u, v, i, j, breaks = np.zeros(cost.shape), np.zeros(spec.n), np.zeros(spec.m), 0, 0, rng.random()
    while True:
        plan[i, j], v[j] = rng.integers(1, 64) / 1024, cost[i, j] - u[i]
        rows, cols = spec.n - 1 - i, spec.m - 1 - j
        if rows + cols == 0:
            break
        down, across = (True, True) if rows and cols and rng.random() < breaks else (False, False)
        down = down or rng.random() * (rows + cols) < rows
        if down:
            highest = cost[i + 1, j] - v[j]
            lowest = cost[i + 1, j + 1] - cost[i, j + 1] + u[i] if across else highest
            u[i + 1] = lowest + (highest - lowest) * rng.integers(5) / 4
        i, j = i + down, j + (across or not down)
    size = max(np.abs(u).max(), np.abs(v).max(), 1e-3)
    tau = tuple(size * own for own in _tau(rng, spec, -1.3, 6))
    a, b = spec.held(plan.sum(1) * np.exp(u / tau[0])), spec.held(plan.sum(0) * np.exp(v / tau[1]))
    upper, lower = float(primal_value(plan, cost, a, b, tau)), float(dual_value(u, v, cost, a, b, tau))
    error = abs(upper - lower) + EXACT_ERROR * (upper + 1e-2 * size * plan.sum())
    p, q = rng.permutation(spec.n), rng.permutation(spec.m)
    return Known(cost[np.ix_(p, q)], a[p], b[q], tau, upper, error, (x[p, None], y[q, None]), metric)


def _separable_block(f, g, a, b, tau, reg):
    """For C = f ⊕ g only the marginals cost, and the plan of most entropy is their product."""
    unit, pulls = 0.0, []
    for prices, weights, own in zip((f, g), (a, b), tau, strict=True):
        prices, weights = prices[weights > 0], weights[weights > 0]
        if own == INF:
            unit += prices @ weights / weights.sum() - reg * math.log(weights.sum())
        else:
            unit -= (own + reg) * logsumexp(np.log(weights) - prices / (own + reg))
            pulls.append((own, weights.sum()))
    # With total mass M, the objective is M · unit + (Στ + reg)(M log M − M) + Στ · weight.
    stiffness = sum(own for own, _ in pulls) + reg
    mass = a.sum() if tau[0] == INF else b.sum() if tau[1] == INF else math.exp(-unit / stiffness)
    return mass * unit + stiffness * mass * (math.log(mass) - 1) + sum(own * total for own, total in pulls)


def by_separating(rng, spec):
    """Any τ, with or without Sinkhorn's product reference. A mask splits the points into two classes."""
    f, g = (_on_grid(rng.uniform(0, 2, size)) for size in (spec.n, spec.m))
    (a, b), tau, reg = _weights(rng, spec), _tau(rng, spec, -0.5 if spec.tame else -2, 3), spec.reg or 0.0
    split = spec.masked and min(np.count_nonzero(a), np.count_nonzero(b)) > 1
    left, right = (split * (np.cumsum(weights > 0) % 2) for weights in (a, b))
    if split and all(spec.exact):  # The classes' masses then agree only as far as the dtype can say.
        b = spec.held(b * (np.bincount(left, a) / np.bincount(right, b))[right])
    optimum = reg * a.sum() * b.sum()
    for k in range(1 + split):
        optimum += _separable_block(f[left == k], g[right == k], a[left == k], b[right == k], tau, reg)
    size = (a.sum() + b.sum()) * (4 + sum(own for own in tau if own < INF) / 10 + 50 * reg)
    loose = 64 * np.finfo(spec.dtype).eps * (split and all(spec.exact))
    cost = np.where(left[:, None] == right, f[:, None] + g, INF)
    return Known(cost, a, b, tau, optimum, (EXACT_ERROR + loose) * size)


def by_two_classes(rng, spec):
    """Sinkhorn with both sides exact, where a pair pays a toll to change class: a 2 × 2 problem."""
    f, g = (_on_grid(rng.uniform(0, 2, size)) for size in (spec.n, spec.m))
    (a, b), toll, reg = _weights(rng, spec), float(_on_grid(rng.uniform(0.1, 2))), spec.reg
    left, right = rng.integers(2, size=spec.n), rng.integers(2, size=spec.m)
    scaled = b * a.sum() / b.sum()
    p, q = (np.bincount(side, w, 2).astype(np.longdouble) for side, w in ((left, a), (right, scaled)))
    # The masses s and t that change class, each way, have s − t = d and s t = k (p₀ − s)(p₁ − t).
    p, q = (p, q) if p[0] >= q[0] else (p[::-1], q[::-1])
    k, d = np.exp(np.longdouble(-2 * toll / reg)), max(p[0] - q[0], 0)
    middle, constant = d + k * (q[0] + p[1]), k * q[0] * p[1]
    t = 2 * constant / (middle + np.sqrt(middle**2 + 4 * (1 - k) * constant)) if constant > 0 else 0
    plan = np.array([[q[0] - t, t + d], [t, p[1] - t]], float).clip(0) * (np.outer(p, q) > 0)
    entropy = rel_entr(plan, np.outer(p, q).astype(float)).sum() + kl_div(a.sum(), b.sum()) - b.sum()
    entropy += a.sum() * b.sum()
    optimum = f @ a + g @ scaled + toll * (plan[0, 1] + plan[1, 0]) + reg * entropy
    cost = f[:, None] + g + toll * (left[:, None] != right)
    return Known(cost, a, b, (INF, INF), optimum, EXACT_ERROR * a.sum() * (6 + 50 * reg))


def by_cvxpy(rng, spec):
    """Anything, to fewer digits."""
    import cvxpy

    while True:
        plain = spec.held(draw_cost(rng, rng.choice(("uniform", "ties", "points")), spec.n, spec.m))
        (a, b), tau = _weights(rng, spec, WEIGHTS[:4]), _tau(rng, spec, -0.5, 1)
        cost, mask = _masked(rng, spec, plain, a, b)
        scaled = b * a.sum() / b.sum() if all(spec.exact) else b
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)  # cvxpy warns of an inaccurate answer.
            try:
                optimum, _ = convex_optimum(np.where(mask, INF, plain), a, scaled, tau, *spec[5:8])
            except (UserWarning, cvxpy.SolverError):
                continue
        return Known(cost, a, b, tau, optimum, CVXPY_ERROR * (abs(optimum) + 10 * (a.sum() + b.sum())))


def oracles(spec):
    """Those that can solve such problems."""
    if spec.eta > 0 or spec.reference == "ones":
        return [by_cvxpy]
    if not all(spec.exact):
        return [by_separating] * 3 + [by_cvxpy]
    if spec.reg is not None:
        return [by_separating, by_cvxpy] + [by_two_classes] * 3 * (not spec.masked)
    return [by_separating] + [by_emd] * 3 + [by_sorting] * 2 * (not spec.masked)
