"""The Triton kernels against their PyTorch forms. test_triton.py runs this file in a process of its own,
because Triton decides on import whether to interpret kernels on the CPU or compile them for a GPU.
"""

import math

import pytest
import torch

from gemuot_torch import gem_ruot, sinkhorn
from gemuot_torch.costs import dense
from gemuot_torch.costs.dense import cuda, reference
from gemuot_torch.costs.dense import triton_kernels as triton_dense
from tests.costs.test_triton import SIZES
from tests.interpreted_device import quick_interpreter

pytestmark = [
    pytest.mark.filterwarnings("error:the Triton"),
    pytest.mark.filterwarnings("ignore:divide by zero encountered in log"),
]


@pytest.fixture(autouse=True)
def _quick():
    with quick_interpreter():
        yield


@pytest.fixture(params=[(dtype, size) for dtype in (torch.float32, torch.float64) for size in SIZES], ids=str)
def case(request, device):
    """A shared cost with forbidden pairs, and potentials with removed points; one item has nothing else."""
    dtype, (n, m) = request.param
    generator = torch.Generator().manual_seed(n * m)
    data = torch.rand(2, n, m, dtype=dtype, generator=generator) - 0.2
    data[torch.rand(2, n, m, generator=generator) < 0.1] = math.inf
    x = 0.2 * torch.randn(3, n + m, dtype=dtype, generator=generator)
    x[torch.rand(3, n + m, generator=generator) < 0.1] = -math.inf
    x[2] = -math.inf
    return data.to(device), torch.tensor([1, 0, 1], device=device), x.to(device)


def test_the_sweep_agrees(case):
    (sums, counts), expected = triton_dense.sweep(*case), reference.sweep(*case)
    torch.testing.assert_close(sums, expected[0], rtol=16 * torch.finfo(sums.dtype).eps, atol=0)
    assert torch.equal(counts, expected[1])


@pytest.mark.parametrize("side", [0, 1])
def test_the_c_transform_agrees_to_the_last_bit(case, side):
    assert torch.equal(triton_dense.c_transform(*case, side), reference.c_transform(*case, side))


@pytest.mark.parametrize("side", [0, 1])
def test_the_soft_minimum_agrees_at_tiny_and_large_reg(case, side):
    reg = case[2].new_tensor([1e-6, 0.7, 0.1])
    found, expected = (form.softmin(*case, reg, side) for form in (triton_dense, reference))
    slack = 16 * torch.finfo(reg.dtype).eps
    torch.testing.assert_close(found, expected, rtol=slack, atol=slack)


def test_views_and_empty_batches_are_accepted(device):
    noise = torch.arange(70.0, device=device).sin()
    data, x = noise.view(2, 7, 5).mT, noise[:24].view(12, 2).T
    index, reg = torch.ones((), dtype=torch.int64, device=device).expand(2), noise[1].expand(2)
    for items in (slice(None), slice(0)):
        arguments = (data, index[items], x[items])
        torch.testing.assert_close(triton_dense.sweep(*arguments), reference.sweep(*arguments))
        found, expected = (form.softmin(*arguments, reg[items], 1) for form in (triton_dense, reference))
        torch.testing.assert_close(found, expected)


def test_a_matrix_more_than_two_billion_entries_into_its_batch_is_found(device, tmp_path):
    items, n, m = 2**21 + 2, 32, 32
    if device.type == "cpu":  # A sparse file: only the pages that are touched exist.
        data = torch.from_file(str(tmp_path / "costs"), shared=True, size=items * n * m).view(items, n, m)
        (tmp_path / "costs").unlink()
    elif torch.cuda.mem_get_info(device)[0] < 5 * items * n * m:
        pytest.skip("needs 10 GB on the device")
    else:
        data = torch.empty(items, n, m, device=device)
    data[-1] = torch.arange(n * m).sin().view(n, m)
    index, x = torch.tensor([items - 1], device=device), data.new_zeros(1, n + m)
    torch.testing.assert_close(triton_dense.sweep(data, index, x), reference.sweep(data[-1:], 0 * index, x))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["sweep", "c_transform", "softmin"])
def test_the_kernels_pass_their_check_on_first_use(name, dtype, device):
    assert cuda._kernel(name, torch.ones(1, dtype=dtype, device=device)) is getattr(triton_dense, name)


@pytest.mark.parametrize(("solver", "options"), [(gem_ruot, {}), (sinkhorn, {"reg": 0.1})])
def test_a_solve_on_the_kernels_gives_the_value_of_one_on_the_pytorch_forms(
    solver, options, device, monkeypatch
):
    cost = torch.rand(5, 7, generator=torch.Generator().manual_seed(0)).to(device)
    monkeypatch.setenv("GEMUOT_KERNELS", "torch")
    expected = solver(cost, tau=1.0, **options)
    monkeypatch.setattr(dense, "load", lambda name: cuda)
    found = solver(cost, tau=1.0, **options)
    assert abs(found.value - expected.value) <= found.gap + expected.gap + 1e-6
