"""Small Gromov-Wasserstein problems, and the objective as it is defined."""

import math

import torch


def draw(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def distances(points):
    return (points.unsqueeze(-2) - points.unsqueeze(-3)).norm(dim=-1)


def problem(n=6, m=7, seed=0, directed=False, fused=False, masses=(1.0, 1.0)):
    """The structures, the weights, and the cost or None."""
    if directed:
        left, right = draw(n, n, seed=seed), draw(m, m, seed=seed + 1)
    else:
        left, right = distances(draw(n, 2, seed=seed)), distances(draw(m, 3, seed=seed + 1))
    a, b = 0.2 + draw(n, seed=seed + 2), 0.2 + draw(m, seed=seed + 3)
    cost = 0.2 * draw(n, m, seed=seed + 4) - 0.05 if fused else None
    return left, right, masses[0] * a / a.sum(), masses[1] * b / b.sum(), cost


def objective(plan, left, right, a, b, tau, cost=None):
    """By the sum over four indices, and the KL of the outer products. An exact side must be met."""
    plan, left, right, a, b = (own.double() for own in (plan, left, right, a, b))
    value = torch.einsum(
        "ijkl,ij,kl", (left[:, None, :, None] - right[None, :, None, :]).square(), plan, plan
    )
    if cost is not None:
        value = value + (plan * cost.double().nan_to_num(posinf=1e9)).sum()
    for price, p, w in zip(
        tau if isinstance(tau, tuple) else (tau, tau), (plan.sum(1), plan.sum(0)), (a, b), strict=True
    ):
        if price == math.inf:
            torch.testing.assert_close(p, w, rtol=1e-5, atol=0)
        else:
            p, w = p.outer(p), w.outer(w)
            value = value + price * (p * (p / w).where(p > 0, 1).log() - p + w).sum()
    return value
