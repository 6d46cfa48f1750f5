"""The fused CPU kernels against their PyTorch forms, and those against the definitions."""

import math

import pytest
import torch

from gemuot_torch import gem_ruot
from gemuot_torch.core.settings import Settings
from gemuot_torch.costs.dense import backend, cpu, reference
from gemuot_torch.costs.dense import cost as dense
from gemuot_torch.problem.call import make_call
from gemuot_torch.problem.certificate import certify
from gemuot_torch.problem.problem import Candidate
from gemuot_torch.problem.screening import screen
from gemuot_torch.solvers.gem.ruot import GemRuot
from gemuot_torch.solvers.monitor import Monitor

DTYPES = [torch.float32, torch.float64]
# The last shape is large enough to be cut into bands of rows.
SHAPES = [(1, 1), (1, 70), (5, 1), (7, 13), (65, 129), (771, 1025)]


@pytest.fixture(params=[(dtype, shape) for dtype in DTYPES for shape in SHAPES], ids=str)
def case(request):
    """A shared cost with forbidden pairs, and potentials with removed points."""
    dtype, (n, m) = request.param
    generator = torch.Generator().manual_seed(n * m)
    data = torch.rand(2, n, m, dtype=dtype, generator=generator) - 0.2
    data[torch.rand(2, n, m, generator=generator) < 0.1] = math.inf
    x = 0.2 * torch.randn(3, n + m, dtype=dtype, generator=generator) - 0.1
    x[torch.rand(3, n + m, generator=generator) < 0.1] = -math.inf
    return data, torch.tensor([1, 0, 1]), x


def test_cpu_tensors_take_the_fused_kernels_unless_they_are_turned_off(monkeypatch):
    monkeypatch.delenv("GEMUOT_KERNELS", raising=False)
    assert backend(torch.ones(1)) is cpu
    monkeypatch.setenv("GEMUOT_KERNELS", "torch")
    assert backend(torch.ones(1)) is reference


def test_sweeps_agree(case):
    data, _, x = case
    sums, counts = reference.sweep(*case)
    listed = reference.above(*case)
    n = data.shape[1]
    for other in (cpu.sweep(*case), cpu.sparse_sweep(listed, x, n), reference.sparse_sweep(listed, x, n)):
        torch.testing.assert_close(other[0], sums, rtol=300 * torch.finfo(x.dtype).eps, atol=0)
        assert torch.equal(other[1], counts)


@pytest.mark.parametrize("side", [0, 1])
def test_c_transforms_agree_and_are_feasible_without_rounding(case, side):
    data, index, x = case
    best = cpu.c_transform(*case, side)
    assert torch.equal(best, reference.c_transform(*case, side))
    n = data.shape[1]
    u, v = (x[:, :n], best) if side else (best, x[:, n:])
    u, v, cost = (t.numpy().astype("longdouble") for t in (u.clamp(max=9), v.clamp(max=9), data[index]))
    assert (u[:, :, None] + v[:, None] <= cost).all()


@pytest.mark.parametrize("side", [0, 1])
def test_soft_minima_equal_logsumexp(case, side):
    data, index, x = case
    n, reg = data.shape[1], torch.tensor([1e-20, 0.01, 3.0], dtype=x.dtype)
    other = x[:, :n, None] if side else x[:, None, n:]
    expected = -reg[:, None] * ((other.double() - data[index]) / reg[:, None, None]).logsumexp(2 - side)
    for form in (cpu, reference):
        found = form.softmin(*case, reg, side).double()
        torch.testing.assert_close(found, expected, rtol=0, atol=100 * torch.finfo(x.dtype).eps)


def test_lists_of_positive_pairs_agree(case):
    for fused, plain in zip(cpu.above(*case), reference.above(*case), strict=True):
        assert torch.equal(fused, plain)


@pytest.mark.parametrize("k", [1, 6])
def test_nearest_pairs_agree(case, k):
    data, _, x = case
    fused, plain = (
        form.nearest(*case, k).surplus(x, data.shape[1]).view(3, -1, k).sort().values
        for form in (cpu, reference)
    )
    assert torch.equal(fused, plain)


@pytest.mark.parametrize("entry", [0.5, -1.0, math.inf, -math.inf, math.nan])
def test_surveys_agree(case, entry):
    data, index, x = case
    data = data.abs().clamp(max=2)
    data[1, -1, 0] = entry
    weights = (x > -math.inf).to(x.dtype)
    torch.testing.assert_close(
        cpu.survey(data, index, weights), reference.survey(data, index, weights), rtol=1e-5, atol=0
    )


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


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("entries", [0, math.inf], ids=["listed", "stored"])
def test_fused_steps_and_shifts_follow_the_pytorch_ones(entries, dtype, monkeypatch):
    monkeypatch.setattr(dense, "WORKING_SET_ENTRIES", entries)
    cost = torch.rand(3, 9, 14, dtype=dtype, generator=torch.Generator().manual_seed(0))
    cost[0, 1, 2], a = math.inf, torch.arange(9) / 20
    tau = torch.tensor([0.1, 5.0, math.inf]), 1.0
    states = []
    for kernels in ("fused", "torch"):
        monkeypatch.setenv("GEMUOT_KERNELS", kernels)
        solver = GemRuot(screen(make_call(cost, a, None, tau, 0.0, Settings())).problem)
        solver.cost = solver.problem.cost.near(solver.x_bar + 0.2, solver.centre)
        solver.advance(30, Monitor(Settings()))
        states.append([solver.offset, solver.x, solver.x_bar, solver.y, solver.y_prev, solver.d, solver.t])
    assert (solver.t < 30).any()  # A restart is part of what is compared.
    slack = 1000 * torch.finfo(dtype).eps
    torch.testing.assert_close(*states, rtol=slack, atol=slack)
