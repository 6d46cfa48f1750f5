"""The fused CPU kernels against their PyTorch forms, and those against the definitions."""

import math

import pytest
import torch

from gemuot_torch.costs.dense import backend, cpu, reference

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
