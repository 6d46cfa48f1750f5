"""Answers for one problem with any penalties, from cvxpy and from the definitions in NumPy."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch

from gemuot_torch.penalties import KL, L2, TV, Between
from tests.oracles import to_numpy

KINDS = {"KL": KL(0.4), "TV": TV(0.3), "L2": L2(3.0), "Between": Between(0.4, 1.3)}
PAIRS = {f"{left}-{right}": (KINDS[left], KINDS[right]) for left, right in itertools.product(KINDS, KINDS)}
# The 16 pairs, then those that take a mass, as arguments of `solve`.
FORMS = {name: {"penalty": pair} for name, pair in PAIRS.items()} | {
    "partial": {"mass": 0.6},
    "Between-mass": {"penalty": (Between(0.4, 1.3), Between(0.2, 1.1)), "mass": 0.75},
    "KL-mass": {"penalty": (KL(0.4), KL(0.7)), "mass": 0.7},
}


def generic(seed, n=9, m=7, dtype=torch.float64):
    """A cost and weights with no ties, on which every one of `FORMS` is feasible."""
    generator = torch.Generator().manual_seed(seed)
    x, y, a, b = (torch.rand(s, generator=generator, dtype=torch.float64) for s in ((n, 2), (m, 2), n, m))
    a, b = (a + 0.3) / (a + 0.3).sum(), 1.1 * (b + 0.3) / (b + 0.3).sum()
    return (3 * torch.cdist(x, y) ** 2).to(dtype), a.to(dtype), b.to(dtype)


def both_sides(penalty):
    penalty = Between(0, 1) if penalty is None else penalty
    return penalty if isinstance(penalty, tuple) else (penalty, penalty)


def _normal(penalty):
    """Its kind and its numbers. An infinite τ is a bound."""
    if isinstance(penalty, Between):
        return Between, float(penalty.low), float(penalty.high)
    return (
        (Between, 1.0, 1.0) if float(penalty.tau) == math.inf else (type(penalty), float(penalty.tau), None)
    )


class Optimum(NamedTuple):
    value: float  # +inf if it is infeasible, and −inf if it is unbounded
    plan: np.ndarray


def optimum(cost, a, b, penalty=None, mass=None, eta=0.0, reg=None, reference="product", padding=True):
    """By cvxpy, good to about 1e-6."""
    import cvxpy as cp

    cost, a, b = map(to_numpy, (cost, a, b))
    (left, right), sides = both_sides(penalty), []
    for own, weights in ((left, a), (right, b)):
        receives = not padding and _normal(own)[0] in (TV, L2) and (reg is None or reference == "ones")
        sides.append((weights > 0) | receives)
    rows, cols = np.nonzero(np.isfinite(cost) & sides[0][:, None] & sides[1])
    x = cp.Variable(len(rows) + 1, nonneg=True)  # The last is held at 0, so that there always is one.
    objective, constraints = np.append(cost[rows, cols], 0) @ x, [x[-1] == 0]
    objective += float(eta) * cp.sum_squares(x) if eta else 0
    for index, weights, own in ((rows, a, left), (cols, b, right)):
        p = (np.append(index, -1) == np.arange(len(weights))[:, None]).astype(float) @ x
        kind, first, second = _normal(own)
        if kind is Between:
            constraints += [p >= first * weights] + ([p <= second * weights] if second < math.inf else [])
        elif kind is KL:
            used = np.unique(index)
            objective += first * np.delete(weights, used).sum()
            objective += first * cp.sum(cp.kl_div(p[used], weights[used])) if len(used) else 0
        else:
            objective += first * (cp.norm1(p - weights) if kind is TV else cp.sum_squares(p - weights) / 2)
    if mass is not None:
        constraints.append(cp.sum(x) == float(mass))
    if reg is not None:
        product = reference == "product"
        objective += reg * cp.sum(cp.rel_entr(x[:-1], a[rows] * b[cols] if product else 1) - x[:-1])
        objective += reg * a.sum() * b.sum() * product
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=cp.CLARABEL)
    plan = np.zeros_like(cost)
    if x.value is not None:
        plan[rows, cols] = x.value[:-1]
    return Optimum(problem.value, plan)


def _wide(*values):
    return (to_numpy(value).astype(np.longdouble) for value in values)


def primal(plan, cost, a, b, penalty=None, mass=None, eta=0.0, slack=1e-12):
    """The objective at a plan in extended precision: +inf if it misses a constraint by the share `slack`."""
    plan, cost, a, b = _wide(plan, cost, a, b)
    value = (plan[plan != 0] * cost[plan != 0]).sum() + float(eta) * (plan**2).sum()
    if (plan < 0).any() or (mass is not None and abs(plan.sum() - float(mass)) > slack * float(mass)):
        return math.inf
    for p, w, own in zip((plan.sum(1), plan.sum(0)), (a, b), both_sides(penalty), strict=True):
        kind, first, second = _normal(own)
        with np.errstate(all="ignore"):
            if kind is Between:
                outside = (p < first * w * (1 - slack)) | (p > np.where(w > 0, second * w, 0) * (1 + slack))
                value += math.inf if outside.any() else 0
            elif kind is KL:
                value += first * np.where(p > 0, p * np.log(p / w) - p + w, w).sum()
            else:
                value += first * (abs(p - w) if kind is TV else (p - w) ** 2 / 2).sum()
    return value


def dual(solution, cost, a, b, penalty=None, mass=None, eta=0.0, item=()):
    """The dual objective at a solution's potentials and multiplier, in extended precision."""
    u, v, price, cost, a, b = _wide(solution.u[item], solution.v[item], solution.multiplier[item], cost, a, b)
    rows, cols = np.nonzero(np.isfinite(cost) & (a > 0)[:, None] & (b > 0))
    z = np.maximum(u[rows] + v[cols] + price - cost[rows, cols], 0)
    if eta == 0 and z.any():
        return -math.inf
    value = (-(z**2).sum() / (4 * float(eta)) if eta else 0) + (0 if mass is None else price * float(mass))
    for x, w, own in zip((u, v), (a, b), both_sides(penalty), strict=True):
        (kind, first, second), x, w = _normal(own), x[w > 0], w[w > 0]
        with np.errstate(all="ignore"):
            if kind is Between:
                terms = w * np.where(x < 0, second * x, first * x if first else 0)
            elif kind is KL:
                terms = -first * w * np.expm1(-x / first)
            elif kind is TV:
                terms = np.where(x >= -first, w * np.minimum(x, first), -math.inf)
            else:
                terms = np.where(x < first * w, w * x - x**2 / (2 * first), first * w**2 / 2)
        value += terms.sum()
    return value
