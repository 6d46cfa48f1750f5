"""Whole solves and backward passes on a simulated GPU: their results, their devices, and their waits."""

import subprocess
import sys
from collections import Counter
from functools import partial

import pytest
import torch

from gemuot_torch import (
    DomainAdaptationLoss,
    PointCloud,
    Solution,
    Status,
    UOTLoss,
    gem_ot,
    gem_ruot,
    gem_uot,
    sinkhorn,
    solve,
)
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.solvers import loop
from tests.simulated_device import DEVICE, simulated_device

SOLVERS = {
    "auto": partial(solve, tau=1.0, rtol=1e-3),
    "simplex": partial(solve, tau=1.0, method="simplex"),
    "balanced simplex": partial(solve, tau=torch.inf, method="simplex"),
    "gem-ruot": partial(gem_ruot, tau=(torch.inf, 1.0), eta=0.5, rtol=1e-3),
    "gem-uot": partial(gem_uot, tau=1.0, eta=0.5, rtol=1e-4),
    "gem-ot": partial(gem_ot, atol=0.02),
    "sinkhorn": partial(sinkhorn, tau=1.0, reg=0.2, rtol=1e-6),
}
OUTPUTS = ("value", "transport_cost", "plan", "marginal_a", "marginal_b", "u", "v")
# The bound of docs/cuda.md on a solve's waits for the device: so many at first, and so many a certificate.
FIRST_WAITS, WAITS_A_CHECK = 40, 20


def _inputs(device="cpu", items=2, n=6, m=5):
    """Points, and weights with a zero, that want gradients."""
    draw = {"generator": torch.Generator().manual_seed(1), "dtype": torch.float64}
    a = torch.rand(items, n, **draw).index_fill_(1, torch.tensor([1]), 0)
    tensors = torch.rand(items, n, 2, **draw), torch.rand(items, m, 2, **draw), a / a.sum(1, keepdim=True)
    return [tensor.to(device).requires_grad_() for tensor in tensors]


def _cost(kind, x, y):
    return PointCloud(x, y) if kind == "streamed" else (x[:, :, None] - y[:, None]).square().sum(3)


def test_the_simulated_device_refuses_cpu_tensors_and_counts_each_kind_of_wait():
    with simulated_device() as waits:
        ones = torch.ones(3, device=DEVICE)
        assert (ones * torch.tensor(2.0)).cumsum(0).device == DEVICE
        assert not waits
        for stray in (lambda: ones + torch.ones(3), lambda: ones[torch.arange(2)], ones.numpy):
            with pytest.raises((RuntimeError, TypeError), match="device"):
                stray()
        assert ones.tolist() == [1, 1, 1]
        assert ones.sum().item() == len(ones.nonzero()) == len(ones[ones > 0]) == 3
        assert ones.new_tensor([4.0]).device == DEVICE
        assert len(waits) == 5


@pytest.mark.parametrize("kind", ["stored", "streamed"])
@pytest.mark.parametrize("name", SOLVERS)
def test_a_solve_and_its_gradients_stay_on_the_device_and_equal_the_cpus(name, kind, monkeypatch):
    monkeypatch.setattr(streamed, "STREAM_ABOVE", 0)

    def run(device):
        x, y, a = inputs = _inputs(device)
        solution = SOLVERS[name](_cost(kind, x, y), a)
        outputs = [getattr(solution, field) for field in OUTPUTS]
        gradients = torch.autograd.grad(outputs[0].sum() + outputs[2].square().sum(), inputs)
        others = solution.gap, solution.status, solution.iterations, solution.barycentric_map(y)
        assert {tensor.device.type for tensor in (*outputs, *gradients, *others)} == {
            torch.device(device).type
        }
        return [tensor.detach().cpu() for tensor in (solution.value, solution.gap, gradients[0])]

    value, gap, gradient = run("cpu")
    with simulated_device():
        found = run(DEVICE)
    assert ((found[0] - value).abs() <= gap + found[1] + 1e-12).all()
    assert (found[2] - gradient).norm() <= (1e-9 if "simplex" in name else 0.1) * gradient.norm()


@pytest.mark.parametrize("name", SOLVERS)
def test_only_certificates_wait_for_the_device_and_the_backward_pass_never_does(name, monkeypatch):
    counts = Counter()

    def counting(solver, *arguments, **options):
        step, propose = solver.step, solver.propose

        def watched_step():
            before = len(waits)
            step()
            assert waits[before:] == []

        solver.step, solver.propose = watched_step, lambda: counts.update(["checks"]) or propose()
        return loop.iterate(solver, *arguments, **options)

    for module in ("gem.ruot", "gem.schedule", "sinkhorn"):
        monkeypatch.setattr(f"gemuot_torch.solvers.{module}.iterate", counting)
    with simulated_device() as waits:
        x, y, a = _inputs(DEVICE, items=7, n=19)
        waits.clear()
        solution = SOLVERS[name](PointCloud(x, y), a)
        forward = len(waits)
        solution.value.sum().backward()
    assert (counts["checks"] == 0) == ("simplex" in name)
    assert 0 < forward <= FIRST_WAITS + WAITS_A_CHECK * counts["checks"]
    assert len(waits) == forward


@pytest.mark.filterwarnings("ignore:1 of 3 problems")
@pytest.mark.parametrize("method", ["simplex", "gem-ruot"])
def test_awkward_items_and_warm_starts_work_on_the_device(method):
    cost = torch.rand(3, 4, 5, generator=torch.Generator().manual_seed(0)) - 0.2
    cost[0, 0], cost[1, 1, 1] = torch.inf, torch.nan
    options = {"tau": 1.0, "method": method, "check": False}
    expected = solve(cost, **options)
    with simulated_device():
        start = Solution.from_state_dict(expected.state_dict())
        found = solve(cost.to(DEVICE), init=start, **options)
        assert found.status.tolist() == [Status.CONVERGED, Status.INVALID, Status.CONVERGED]
        torch.testing.assert_close(found.value.cpu(), expected.value, rtol=2e-3, atol=0, equal_nan=True)
        with pytest.raises(ValueError, match=r"cost\[1, 1\] is nan"):
            solve(cost.to(DEVICE), tau=1.0)
        with pytest.raises(ValueError, match="a is on cpu"):
            solve(cost.to(DEVICE), torch.ones(4), tau=1.0)


def test_the_losses_train_on_the_device():
    def gradients(device):
        x, y, _ = _inputs(device)
        labels = torch.arange(6, device=device) % 2
        losses = UOTLoss(1.0, rtol=1e-4)(x, y), DomainAdaptationLoss(1.0, rtol=1e-4)(x[0], labels, y[0], y[1])
        return [torch.autograd.grad(loss, y)[0].cpu() for loss in losses]

    expected = gradients("cpu")
    with simulated_device():
        found = gradients(DEVICE)
    for got, wanted in zip(found, expected, strict=True):
        assert (got - wanted).norm() <= 0.05 * wanted.norm()


@pytest.mark.standalone
def test_importing_the_package_touches_no_gpu():
    program = """
import sys, torch

def touched(*arguments):
    sys.exit("a device was touched")

torch.cuda._lazy_init = torch.cuda.is_available = torch.cuda.device_count = touched
import gemuot_torch
assert not torch.cuda.is_initialized() and "triton" not in sys.modules
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
