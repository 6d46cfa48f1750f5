"""The parts of GEM-UOT's proximal step, against dense algebra and SciPy."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.solvers.gem import prox
from gemuot_torch.solvers.linear import laplacian
from tests.oracles import to_numpy

N, M = 9, 12
SIGN = np.r_[np.ones(N), -np.ones(M)]


def uniform(seed, *shape, device):
    return torch.from_numpy(np.random.default_rng(seed).random(shape)).to(device)


def all_pairs(matrices):
    index = torch.arange(N * M, device=matrices.device).repeat(len(matrices), 1)
    return Pairs(index // M, index % M, matrices.flatten(1))


@pytest.mark.parametrize("density", [0.0, 0.15, 1.0])
@pytest.mark.parametrize("way", ["fastest", "cholesky", "conjugate gradients"])
def test_every_linear_solver_agrees_with_a_dense_solve(way, density, device):
    links = uniform(0, 2, N, M, device=device) * (uniform(1, 2, N, M, device=device) < density)
    diagonal, rhs = 0.01 + uniform(2, 2, 2, N + M, device=device)
    system, sign = (all_pairs(links), diagonal), rhs.new_tensor(SIGN)
    if way == "fastest":
        found = laplacian.solve(*system, rhs, N)
    elif way == "cholesky":
        found = sign * laplacian.cholesky(*system, sign * rhs, N)
    else:
        found = laplacian.conjugate_gradients(*system, rhs, N, 1e-12)
    for w, d, r, x in zip(*map(to_numpy, (links, diagonal, rhs, found)), strict=True):
        expected = np.linalg.solve(
            np.diag(d) + np.block([[np.diag(w.sum(1)), w], [w.T, np.diag(w.sum(0))]]), r
        )
        assert np.linalg.norm(x - expected) <= (5e-3 if way == "fastest" else 1e-9) * np.linalg.norm(expected)


def test_the_proximal_step_is_scipys_minimiser_on_the_box(device):
    costs, (curvature, slope) = uniform(0, 1, N, M, device=device), uniform(1, 2, 1, N + M, device=device)
    curvature, slope, upper = 0.05 + curvature, 0.3 - 2 * slope, torch.full_like(slope, 0.4)
    step = prox.Prox(N, all_pairs(costs), curvature, slope, -upper, upper)
    found, _ = prox.minimise(step, torch.zeros_like(slope), slope.new_ones(1, 1), 1e-12, 60)
    c, k, s = (to_numpy(tensor[0]) for tensor in (costs, curvature, slope))

    def objective(x):
        return k @ x**2 / 2 + s @ x + (np.maximum(x[:N, None] + x[N:] - c, 0) ** 2).sum() / 2

    expected = minimize(objective, np.zeros(N + M), bounds=[(-0.4, 0.4)] * (N + M), tol=1e-14).x
    assert 0 < (abs(expected) == 0.4).sum() < N + M
    np.testing.assert_allclose(to_numpy(found[0]), expected, atol=1e-5)
