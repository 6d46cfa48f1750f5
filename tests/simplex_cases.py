"""Seeded awkward problems for the simplex, and a check of its answers that does not use the package's own."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch

from gemuot_torch import ConvergenceWarning, solve
from tests.oracles import dual_value, primal_value

COSTS = ("uniform", "ties", "constant", "duplicates", "points", "line", "negative", "forbidden", "wide")
WEIGHTS = ("uniform", "random", "counts", "zeros", "wide")
SIDES = ("same", "different", "rows exact", "columns exact", "both exact")
RELATIVE_GAP = 1e-10
# A gap is at the level of rounding within this many machine epsilons of the terms that make it up.
ROUNDING = 16


class Case(NamedTuple):
    cost: np.ndarray
    a: np.ndarray
    b: np.ndarray
    tau: tuple[float, float]
    kind: str


def draw_cost(rng, kind, n, m):
    """Entries of order 1."""
    if kind in ("duplicates", "points"):
        x, y = rng.normal(size=(n, 2)), rng.normal(size=(m, 2))
        if kind == "duplicates":
            x, y = x[rng.integers(n // 3 + 1, size=n)], x[rng.integers(n // 2 + 1, size=m)]
        return np.square(x[:, None] - y).sum(2) / 4
    if kind == "line":
        return np.abs(np.arange(n)[:, None] - np.arange(m)) / max(n, m)
    if kind == "ties":
        return rng.integers(3, size=(n, m)).astype(float)
    if kind == "constant":
        return np.full((n, m), float(rng.integers(2)))
    if kind == "wide":
        return 10 ** rng.uniform(-6, 1, (n, m))
    return rng.random((n, m)) - 0.5 * (kind == "negative")


def draw_weights(rng, kind, n):
    if kind == "uniform":
        return np.full(n, 1 / n)
    if kind == "counts":
        return rng.integers(1, 4, n).astype(float)
    if kind == "wide":
        return 10 ** rng.uniform(-10, 10, n)
    weights = rng.random(n) + 0.01
    if kind == "zeros":
        weights[rng.permutation(n)[: rng.integers(n)]] = 0
    return weights


def staircase(a, b):
    """The pairs that the north-west corner rule may use, which leave exact marginals feasible."""
    row_ends, col_ends = a.cumsum() / a.sum(), b.cumsum() / b.sum()
    row_starts, col_starts = row_ends - a / a.sum(), col_ends - b / b.sum()
    return (row_starts[:, None] <= col_ends + 1e-6) & (col_starts <= row_ends[:, None] + 1e-6)


def draw_case(rng, n, m, cost_kind=None, weight_kind=None, sides=None):
    """τ is 1e-6 to 1e9 times the cost's scale, which is itself 1e-3 to 1e3."""
    cost_kind, weight_kind = cost_kind or rng.choice(COSTS), weight_kind or rng.choice(WEIGHTS)
    sides, scale = sides or rng.choice(SIDES, p=(0.5, 0.15, 0.1, 0.1, 0.15)), 10 ** rng.uniform(-3, 3)
    cost = scale * draw_cost(rng, cost_kind, n, m)
    a, b = draw_weights(rng, weight_kind, n), draw_weights(rng, weight_kind, m)
    # With a smaller τ, a negative cost creates more mass than float32 can hold.
    tau_a, tau_b = scale * 10 ** rng.uniform(-1.5 if cost_kind == "negative" else -6, 9, 2)
    tau = {
        "same": (tau_a, tau_a),
        "different": (tau_a, tau_b),
        "rows exact": (math.inf, tau_b),
        "columns exact": (tau_a, math.inf),
        "both exact": (math.inf, math.inf),
    }[sides]
    if sides == "both exact" or rng.random() < 0.3:
        b *= a.sum() / b.sum()
    if cost_kind == "forbidden":
        forbidden = rng.random((n, m)) < rng.random()
        cost[forbidden & ~staircase(a, b) if math.inf in tau else forbidden] = math.inf
    return Case(cost, a, b, tau, f"{n} × {m}, {cost_kind} cost, {weight_kind} weights, τ = {tau}")


def solve_cases(cases, dtype=torch.float64, device="cpu", **options):
    """One batched solve of cases of one shape. Returns them as `dtype` holds them, and the solution."""
    cost, a, b = (torch.tensor(np.stack([case[k] for case in cases])).to(device, dtype) for k in range(3))
    tau = torch.tensor([case.tau for case in cases], dtype=torch.float64).to(device, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "tau is so far below")
        solution = solve(cost, a, b, tau=tuple(tau.unbind(1)), method="simplex", **options)
    held = zip(*(field.double().cpu().numpy() for field in (cost, a, b)), tau.tolist(), cases, strict=True)
    return [Case(*arrays, tuple(sides), case.kind) for *arrays, sides, case in held], solution


def _rounding(case, plan, u, v, value, eps):
    """What rounding the plan and the potentials to their dtype, and the check's sums, may add to a gap."""
    rows, cols = np.nonzero(plan)
    size = plan[rows, cols] @ (np.abs(case.cost[rows, cols]) + np.abs(u[rows]) + np.abs(v[cols]))
    soft = sum(tau for tau in case.tau if tau < math.inf)
    # A marginal is a sum of many rounded terms, and the penalty is quadratic in its relative error.
    miss = max(ROUNDING, *plan.shape) * eps
    return ROUNDING * eps * (abs(value) + size) + miss**2 * soft * plan.sum()


def fault(case, plan, u, v, value, converged, eps):
    """What is wrong with one item's answer, or None."""
    if not (np.isfinite(plan).all() and (plan >= 0).all()):
        return "the plan is not finite and >= 0"
    if np.count_nonzero(plan) >= sum(plan.shape):
        return "the plan is no forest"
    for marginal, weights, tau in zip((plan.sum(1), plan.sum(0)), (case.a, case.b), case.tau, strict=True):
        if tau == math.inf and np.abs(marginal - weights).sum() > 4 * ROUNDING * eps * weights.sum():
            return "an exact marginal is missed"
    primal = primal_value(plan, *case[:4])
    gap = primal - dual_value(u, v, *case[:4])
    allowed = RELATIVE_GAP * abs(primal) + _rounding(case, plan, u, v, primal, eps)
    if not abs(gap) <= allowed:
        return f"the gap is {gap:.3g} at a value of {primal:.3g}, where {allowed:.3g} is allowed"
    if not abs(value - primal) <= allowed:
        return f"the value is {value:.17g} but its plan's is {primal:.17g}"
    return None if converged else "it is not marked as converged"


def faults(cases, solution):
    """A line for each item whose answer is wrong."""
    eps = torch.finfo(solution.value.dtype).eps
    fields = (solution.plan, solution.u, solution.v, solution.value, solution.converged)
    answers = zip(cases, *(field.double().cpu().numpy() for field in fields), strict=True)
    found = ((item, answer[0], fault(*answer, eps)) for item, answer in enumerate(answers))
    return [f"item {item} ({case.kind}): {text}" for item, case, text in found if text]
