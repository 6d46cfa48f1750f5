"""Seeded general problems that are feasible but awkward: those of `awkward_cases`, under any penalties."""

import math

import numpy as np

from gemuot_torch.penalties import KL, L2, TV, Between
from tests.awkward_cases import awkward

BOUNDS = (0, 1), (0, 1), (0.5, 2), (0.999, 1.001), (1, 1), (0, math.inf), (1, math.inf), (1e-3, 1e3)


def _penalty(rng, kind, weights):
    if kind is Between:
        return Between(*BOUNDS[rng.integers(len(BOUNDS))])
    tau = rng.choice([0.25, 10 ** rng.uniform(-2, 0.5), 10 ** rng.uniform(-2, 5)])
    return kind(float(tau / weights.max() if kind is L2 else tau))


def _fitted(rng, marginal, own, even):
    """Weights under whose bounds this marginal is allowed, with or without room to spare."""
    if not isinstance(own, Between):
        return marginal * rng.choice([1, 1, 1.5])
    low, high = max(own.low, min(own.high, 1) / 3), min(own.high, 3)
    return marginal / (low, high, rng.uniform(low, high, 1 if even else len(marginal)))[rng.integers(3)]


def awkward_call(seed, largest=60):
    """The cost, weights and options of `solve`. Even seeds are in float32, unless bounds are tight."""
    rng, (cost, a, b, _, _) = np.random.default_rng([13, seed]), awkward(seed, largest)
    given, kinds = rng.random() < 0.35, (KL, TV, L2, Between)
    kinds = (
        [(Between, Between, KL)[rng.integers(3)]] * 2
        if given
        else [kinds[k] for k in rng.integers(4, size=2)]
    )
    sides = tuple(_penalty(rng, kind, weights) for kind, weights in zip(kinds, (a, b), strict=True))
    mass = min(a.sum(), b.sum()) * rng.choice([0.5, 0.9, 10 ** rng.uniform(-4, 0)])
    bounds = [own for own in sides if isinstance(own, Between)]
    free = np.isfinite(cost).all() and all(own.low == 0 and own.high >= 1 for own in bounds)
    if len(bounds) == 2 and not free:
        plan = np.minimum.outer(a, b).astype(float) * (cost < rng.choice([1e4, math.inf]))
        plan, even = plan * (a.sum() / plan.sum()), a.min() == a.max()
        a, b = (_fitted(rng, plan.sum(1 - k), own, even) for k, own in enumerate(sides))
        cost, mass = cost.astype(float), plan.sum()
    eta = 10 ** rng.uniform(-8, 2) / float(max(a.max(), b.max()))
    return cost, a, b, {"penalty": sides, "eta": eta, "mass": float(mass) if given else None}
