"""Answers for one problem, computed without the package: by cvxpy, and from the definitions in NumPy."""

import numpy as np
import torch


def to_numpy(value):
    return (
        value.detach().cpu().double().numpy() if isinstance(value, torch.Tensor) else np.asarray(value, float)
    )


def sides(tau):
    return tuple(map(float, tau)) if isinstance(tau, tuple) else (float(tau), float(tau))


def convex_optimum(cost, a, b, tau, eta=0.0, reg=None, reference="product"):
    """The optimal value and plan, good to about 1e-6."""
    import cvxpy as cp

    cost, a, b = map(to_numpy, (cost, a, b))
    rows, cols = np.nonzero(np.isfinite(cost) & (a > 0)[:, None] & (b > 0))
    x = cp.Variable(len(rows), nonneg=True)
    objective, constraints = cost[rows, cols] @ x + float(eta) * cp.sum_squares(x), []
    for index, weights, side_tau in zip((rows, cols), (a, b), sides(tau), strict=True):
        used = np.unique(index)
        marginal = (index == used[:, None]).astype(float) @ x
        if np.isinf(side_tau):
            constraints.append(marginal == weights[used])
        else:
            objective += side_tau * (
                cp.sum(cp.kl_div(marginal, weights[used])) + np.delete(weights, used).sum()
            )
    if reg is not None:
        product = reference == "product"
        objective += reg * (cp.sum(cp.rel_entr(x, a[rows] * b[cols] if product else 1) - x))
        objective += reg * a.sum() * b.sum() * product
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=cp.CLARABEL)
    plan = np.zeros_like(cost)
    plan[rows, cols] = x.value
    return problem.value, plan


def _wide(*values):
    return (to_numpy(value).astype(np.longdouble) for value in values)


def _kl(p, q):
    with np.errstate(all="ignore"):
        logs = np.where(np.abs(p - q) < q / 2, np.log1p((p - q) / q), np.log(p) - np.log(q))
        return np.where(p > 0, p * logs - (p - q), q).sum()


def primal_value(plan, cost, a, b, tau, eta=0.0):
    """The objective at a plan, in extended precision."""
    plan, cost, a, b = _wide(plan, cost, a, b)
    used = plan != 0
    value = (plan[used] * cost[used]).sum() + float(eta) * (plan**2).sum()
    for marginal, weights, side_tau in zip((plan.sum(1), plan.sum(0)), (a, b), sides(tau), strict=True):
        if np.isfinite(side_tau):
            value += side_tau * _kl(marginal, weights)
    return value


def dual_value(u, v, cost, a, b, tau, eta=0.0):
    """The dual objective, in extended precision: −inf where η = 0 and the potentials are not feasible."""
    u, v, cost, a, b = _wide(u, v, cost, a, b)
    rows, cols = np.nonzero(np.isfinite(cost) & (a > 0)[:, None] & (b > 0))
    z = np.maximum(u[rows] + v[cols] - cost[rows, cols], 0)
    if eta == 0 and z.any():
        return -np.inf
    value = -(z**2).sum() / (4 * float(eta)) if eta else 0
    for x, weights, side_tau in zip((u, v), (a, b), sides(tau), strict=True):
        x, weights = x[weights > 0], weights[weights > 0]
        value += weights @ (x if np.isinf(side_tau) else -side_tau * np.expm1(-x / side_tau))
    return value


def entropic_values(plan, u, v, cost, a, b, tau, reg, reference="product"):
    """Sinkhorn's primal and dual objectives. The constant reg · ΣR counts for the product reference only."""
    plan, u, v, cost, a, b = _wide(plan, u, v, cost, a, b)
    base = np.outer(a, b) if reference == "product" else np.outer(a > 0, b > 0).astype(float)
    constant, used = reg * base.sum() * (reference == "product"), plan > 0
    entropy = (plan[used] * (np.log(plan[used] / base[used]) - 1)).sum()
    rows, cols = np.nonzero(np.isfinite(cost) & (base > 0))
    mass = (base[rows, cols] * np.exp((u[rows] + v[cols] - cost[rows, cols]) / reg)).sum()
    points = dual_value(u, v, np.full_like(cost, np.inf), a, b, tau)
    return primal_value(plan, cost, a, b, tau) + reg * entropy + constant, points - reg * mass + constant


def recomputed_gap(solution, cost, a, b, tau, eta=0.0, item=()):
    """Primal minus dual, from `plan`, `u` and `v` alone. The other arguments are those of that one item."""
    primal = primal_value(solution.plan[item], cost, a, b, tau, eta)
    return float(primal - dual_value(solution.u[item], solution.v[item], cost, a, b, tau, eta))
