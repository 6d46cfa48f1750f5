"""The certificate's twin against its definition, and its rule for an unmet exact marginal."""

import math

import pytest
import torch

from gemuot_torch import gem_ruot
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import Settings
from gemuot_torch.problem.call import make_call
from gemuot_torch.problem.certificate import certify
from gemuot_torch.problem.problem import Candidate
from gemuot_torch.problem.screening import screen

DTYPES = [torch.float32, torch.float64]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("tau", [1e-3, 1.0, 1e8, (math.inf, 0.5), (2.0, math.inf)], ids=str)
def test_certificates_agree(dtype, tau, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    cost, a, b = (torch.rand(shape, dtype=dtype, generator=generator) for shape in [(4, 9, 7), (4, 9), (7,)])
    a[0, 3] = 0
    eta = torch.tensor([0.0, 0.1, 0.0, 2.0])
    problem = screen(make_call(cost, a, b, tau, eta, Settings())).problem
    problem.tolerances = (0.0, 1e-2, 1e-9)
    rough = gem_ruot(cost, a, b, tau=tau, eta=eta, atol=1e30)
    every = problem.cost.above(problem.origin + 9)
    mass = rough.plan[torch.arange(4)[:, None], every.rows, every.cols].where(every.values.isfinite(), 0)
    candidate = Candidate(every.with_values(mass), torch.cat([rough.u, rough.v], 1) + problem.origin)
    fused = certify(problem, candidate)
    monkeypatch.setenv("GEMUOT_KERNELS", "torch")
    plain = certify(problem, candidate)
    for name in ("value", "transport_cost", "tolerance", "converged", "marginals"):
        torch.testing.assert_close(getattr(fused, name), getattr(plain, name), rtol=1e-6, atol=0)
    torch.testing.assert_close(fused.gap, plain.gap, rtol=1e-6, atol=1e-15 * plain.value.max().item())


@pytest.mark.parametrize("kernels", ["fused", "torch"])
def test_a_plan_that_misses_one_of_two_exact_marginals_bounds_nothing(kernels, monkeypatch):
    monkeypatch.setenv("GEMUOT_KERNELS", kernels)
    cost = torch.tensor([[1.0, 0.0], [3.0, 1.0]]).expand(2, 2, 2)
    problem = screen(make_call(cost, None, None, math.inf, 0.0, Settings())).problem
    # The first plan sends both rows to one column, at less than the optimum of 1. The second is feasible.
    plan = Pairs(torch.tensor([[0, 1]] * 2), torch.tensor([[1, 1], [1, 0]]), torch.full((2, 2), 0.5))
    proof = certify(problem, Candidate(plan, problem.feasible(problem.origin)))
    assert proof.value.tolist() == [math.inf, 1.5]
    assert proof.met.tolist() == [False, True] and not proof.converged.any()
    assert proof.gap[0] == math.inf and 0.5 <= proof.gap[1] < math.inf
