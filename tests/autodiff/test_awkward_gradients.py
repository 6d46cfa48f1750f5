"""A plan's gradient against finite differences, with forbidden pairs and weights of many magnitudes."""

import math

import numpy as np
import pytest
import torch

from gemuot_torch import solve

STEP = 1e-6


@pytest.mark.parametrize("tau", [0.1, 1e5, (math.inf, 1.0), math.inf])
@pytest.mark.parametrize("mask", [1e9, math.inf])
@pytest.mark.parametrize("orders", [0, 12])
def test_the_gradient_of_a_default_solve_is_that_of_the_optimum(orders, mask, tau):
    random = np.random.default_rng(orders)
    allowed = (random.random((8, 8)) < 0.5) | np.eye(8, dtype=bool)
    scales = 10 ** (-orders * np.linspace(-1, 1, 8).clip(0))  # Four heavy rows give the support cycles.
    feasible = torch.tensor(allowed * random.random((8, 8)) * scales[:, None])
    a, b = feasible.sum(1) / feasible.sum(), feasible.sum(0) / feasible.sum()
    cost = torch.tensor(np.where(allowed, random.random((8, 8)), mask), requires_grad=True)
    scores, direction = torch.tensor(random.standard_normal((2, 8, 8)))

    def loss(cost, **options):
        return (solve(cost, a, b, tau=tau, eta=3.0, **options).plan * scores).sum()

    (gradient,) = torch.autograd.grad(loss(cost), cost)
    ahead, behind = (loss(cost.detach() + step * direction, rtol=1e-10) for step in (STEP, -STEP))
    assert gradient.abs().max() > 1e-4
    assert (gradient * direction).sum().item() == pytest.approx(
        (ahead - behind).item() / (2 * STEP), rel=1e-4
    )
