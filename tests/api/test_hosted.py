"""Calls on a simulated device that are solved on the host: the CPU's answer, for two copies."""

import io
import math
from functools import partial
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from gemuot_torch import (
    ConvergenceWarning,
    DomainAdaptationLoss,
    PointCloud,
    Solution,
    Status,
    UOTLoss,
    gem_ot,
    gem_uot,
    sinkhorn,
    solve,
    uot_loss,
)
from gemuot_torch.core.private import TRACEABLE
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.costs.sources import called
from tests.simulated_device import DEVICE, simulated_device

# The bounds of docs/cuda.md on a loss, forward and backward. Views count as operations, and copies as both.
OPERATIONS, WAITS = 80, 2
both_kinds = pytest.mark.parametrize("mps", [False, True], ids=["cuda", "mps"])
assert_equal = partial(assert_close, rtol=0, atol=0, equal_nan=True)


def draw(*shapes):
    generator = torch.Generator().manual_seed(0)
    return [torch.rand(shape, generator=generator) for shape in shapes]


def leaves(tensors, device):
    return [own.detach().to(device).requires_grad_() for own in tensors]


def on_both(function, tensors, mps=False):
    """A function's outputs and the first one's gradients, on the device and on the CPU, and the counts."""

    def run(device, begin=list):
        inputs = leaves(tensors, device)
        begin()
        outputs = function(*inputs)
        outputs = outputs if isinstance(outputs, tuple) else (outputs,)
        return [*outputs, *torch.autograd.grad(outputs[0], inputs)]

    with simulated_device(mps) as waits:
        found = run(DEVICE, waits.clear)
        counts = len(waits), len(waits.operations)
        assert {own.device for own in found} == {DEVICE}
        found = [own.detach().cpu() for own in found]
    return found, run("cpu"), counts


@both_kinds
@pytest.mark.parametrize(("items", "d"), [(1, 2), (32, 2), (32, 64), (100, 2)])
def test_the_default_loss_is_the_cpus_in_few_operations_at_any_batch_size(items, d, mps):
    found, expected, counts = on_both(UOTLoss(1.0), draw((items, 128, d), (items, 128, d)), mps)
    assert_equal(found[0], expected[0])
    assert_close(found, expected, rtol=1e-5, atol=1e-9)
    assert counts[0] == WAITS and counts[1] <= OPERATIONS


def _warm(x, y):
    loss = UOTLoss(1.0, warm_start=True)
    return loss(x, y).detach() * 0 + loss(x, y)


X, Y, A, B, COST = draw((3, 7, 2), (3, 6, 2), (3, 7), (6,), (3, 7, 6))
WITH_ZERO = A.index_fill(1, torch.tensor([2]), 0)
# Each loss, its inputs, and how many solves it takes.
LOSSES = {
    "weights": (UOTLoss(0.5), [X, Y, WITH_ZERO, B], 1),
    "weightless points": (UOTLoss(0.5, padding=False), [X, Y, WITH_ZERO, B], 1),
    "stored": (lambda cost, a: uot_loss(cost, a=a, tau=(1.0, 2.0), metric="precomputed"), [COST, A], 1),
    "balanced": (UOTLoss(math.inf, metric="l1", reduction="sum"), [X, Y], 1),
    "euclidean": (UOTLoss(1.0, metric="euclidean"), [X, Y], 1),
    "shared targets": (UOTLoss(1.0, method="simplex", rtol=0.1), [X, Y[0]], 1),
    "limits": (UOTLoss(1.0, max_iter=10**6, time_limit=100, check=False), [X[0], Y[0]], 1),
    "with its solution": (lambda x, y: UOTLoss(1.0, return_solution=True)(x, y)[0], [X, Y], 1),
    "warm": (_warm, [X, Y], 2),
}


@both_kinds
@pytest.mark.parametrize("name", LOSSES)
def test_options_and_gradients_in_the_weights_add_no_wait(name, mps):
    loss, inputs, solves = LOSSES[name]
    found, expected, counts = on_both(loss, inputs, mps)
    assert_equal(found[0], expected[0])
    assert_close(found, expected, rtol=1e-5, atol=1e-7)
    assert counts[0] == WAITS * solves and counts[1] <= OPERATIONS * solves


def _scaled_distance(scale):
    return lambda x, y: scale * (x.unsqueeze(-2) - y.unsqueeze(-3)).square().sum(-1)


def _adaptation(x, y):
    return DomainAdaptationLoss(1.0)(x[0], torch.arange(7, device=x.device) % 2, y[0], y[1])


# Each loss, its inputs, and the most waits, which on MPS include two for each tensor of τ or η.
OTHERS = {
    "cosine": (UOTLoss(1.0, metric="cosine"), [X, Y], (2, 2)),
    "tau": (lambda x, y, tau: uot_loss(x, y, tau=(tau, math.inf)), [X, Y, B[:3]], (2, 5)),
    "eta": (lambda x, y, eta: uot_loss(x, y, tau=1.0, eta=eta), [X, Y, torch.zeros(())], (3, 5)),
    "callable": (lambda x, y, s: uot_loss(x, y, tau=1.0, metric=_scaled_distance(s)), [X, Y, B[0]], (3, 3)),
    "ragged": (lambda p, q, y: uot_loss([p, q], y, tau=1.0), [X[0], X[1, :3], Y[0]], (4, 4)),
    "adaptation": (_adaptation, [X, Y], (3, 3)),
    "half": (lambda x, y: uot_loss(x.half(), y.half(), tau=1.0), [X, Y], (2, 2)),
    "views": (lambda x, y: uot_loss(x[:1].expand(3, 7, 2), y.mT[..., ::3], tau=1.0), [X, Y], (2, 2)),
    "no sources": (lambda x, y: uot_loss(x[:, :0], y, tau=1.0), [X, Y], (2, 2)),
}


@both_kinds
@pytest.mark.parametrize("name", OTHERS)
def test_every_kind_of_input_gives_the_cpus_loss(name, mps):
    loss, inputs, waits = OTHERS[name]
    found, expected, counts = on_both(loss, inputs, mps)
    assert_close(found, expected, rtol=1e-3 if name == "half" else 1e-5, atol=1e-7)
    assert counts[0] <= waits[mps]


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "l1", "cosine"])
def test_wide_points_send_their_costs(metric, monkeypatch):
    x, y = (100 + own for own in draw((2, 64, 1024), (64, 1024)))
    monkeypatch.setattr("gemuot_torch.costs.sources.points.moved", None)
    with simulated_device() as waits:
        solve(PointCloud(x.to(DEVICE), y.to(DEVICE), metric), tau=1e3)
    assert sum("cdist" in name for name in waits.operations) == 1
    found, expected, counts = on_both(UOTLoss(math.inf, metric=metric), [x, y])
    assert_close(found, expected, rtol=1e-4, atol=1e-7)
    assert counts[0] == WAITS


def test_wide_points_may_hold_nan_in_padding_and_nowhere_else():
    x, y = draw((128, 1024), (64, 1024))
    x[5, 3], a = math.nan, torch.ones(128).index_fill(0, torch.tensor([5]), 0)
    found, expected, _ = on_both(UOTLoss(100.0), [x, y, a])
    assert_close(found, expected)
    with simulated_device(), pytest.raises(ValueError, match=r"x\[5, 3\] is nan"):
        uot_loss(x.to(DEVICE), y.to(DEVICE), tau=100.0)


def _everything(solver, x, y, a, tau):
    solution = solver(PointCloud(x, y), a, tau=tau)
    outputs = solution.plan, solution.u, solution.marginal_b, solution.barycentric_map(y), solution.value
    total = sum(own.square().sum() for own in outputs) + solution.transport_cost.sum()
    return total, *outputs, solution.gap, solution.status, solution.iterations


SOLVERS = {
    "auto": solve,
    "weightless points": partial(solve, padding=False),
    "eta": partial(solve, eta=0.5),
    "gem-ruot": partial(solve, method="gem-ruot", rtol=1e-2),
    "gem-uot": partial(gem_uot, eta=0.5),
}


@pytest.mark.parametrize(("name", "mps"), [("auto", False), *((name, True) for name in SOLVERS)])
def test_every_output_and_its_gradient_is_the_cpus(name, mps):
    found, expected, _ = on_both(partial(_everything, SOLVERS[name]), [X, Y, WITH_ZERO, B[:3]], mps)
    assert_equal(found[1:4], expected[1:4])
    assert_close(found, expected, rtol=1e-4, atol=1e-5)


@both_kinds
def test_second_derivatives_are_the_cpus(mps):
    def penalised(*inputs):
        slopes = torch.autograd.grad(uot_loss(*inputs[:3], tau=inputs[3]), inputs, create_graph=True)
        return sum(own.square().sum() for own in slopes)

    found, expected, _ = on_both(penalised, [X, Y, A, B[0]], mps)
    assert_close(found, expected, rtol=1e-4, atol=1e-6)


@both_kinds
@pytest.mark.parametrize("form", ["line", "streamed", "callable", "streamed callable"])
def test_large_clouds_take_the_cpus_routes(form, mps, monkeypatch):
    monkeypatch.setattr(streamed, "STREAM_ABOVE", 100 if form == "callable" else 0)
    monkeypatch.setattr(called, "STORED_PAIRS", 0)

    def outputs(x, y, scale):
        metric = _scaled_distance(scale) if "callable" in form else "sqeuclidean"
        solution = solve(PointCloud(x * scale, y, metric), tau=1.0)
        assert solution.method == "simplex"
        return solution.value + solution.plan.square().sum()

    d = 1 if form == "line" else 2
    found, expected, _ = on_both(outputs, [X[0, :, :d], Y[0, :, :d], B[0]], mps)
    assert_close(found, expected)


@both_kinds
def test_a_sparse_cost_is_solved_as_on_the_cpu(mps):
    cost = scipy.sparse.csr_array((COST[0] * (COST[1] > 0.3)).numpy())

    def outputs(a):
        with torch.device(a.device):
            solution = solve(cost, a, tau=1.0)
        return solution.value + solution.plan.square().sum(), solution.u

    found, expected, _ = on_both(outputs, [A[0]], mps)
    assert_close(found, expected)


@both_kinds
def test_torch_func_gives_the_cpus_gradients(mps):
    def output(x, a, y):
        solution = solve(PointCloud(x, y), a, tau=1.0)
        return solution.value + solution.marginal_b.square().sum()

    slopes = torch.vmap(torch.func.grad(output, (0, 1)), (0, 0, None))
    with simulated_device(mps):
        found = [own.cpu() for own in slopes(X.to(DEVICE), A.to(DEVICE), Y[0].to(DEVICE))]
    assert_close(found, list(slopes(X, A, Y[0])))


@pytest.mark.skipif(not TRACEABLE, reason="the compiler runs the package eagerly")
def test_a_compiled_loss_copies_once_each_way():
    """The compiler takes no simulated tensor, so the graph is made from plain meta tensors."""
    graphs = []

    def keep(graph, _):
        graphs.append(graph)
        return lambda x, y: (x.sum(),)

    torch.compile(UOTLoss(1.0), backend=keep, fullgraph=True)(*leaves([X, Y], DEVICE))
    found, expected, counts = on_both(lambda x, y: (UOTLoss(1.0) if x.is_cpu else graphs[0])(x, y), [X, Y])
    assert_close(found, expected)
    assert counts[0] == WAITS


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "simplex"),
        ({"eta": torch.zeros(3)}, "simplex"),
        ({"rtol": 0.1}, "gem-ruot"),
        ({"atol": 0.1}, "gem-ruot"),
        ({"eta": torch.tensor([0, 0, 1.0]), "max_iter": 0}, "gem-ruot"),
        ({"method": "gem-ruot", "max_iter": 0}, "gem-ruot"),
    ],
)
@pytest.mark.filterwarnings("ignore::gemuot_torch.ConvergenceWarning")
def test_a_tolerance_an_eta_or_a_name_keeps_the_solve_on_the_device(options, method):
    with simulated_device() as waits:
        options = {name: own.to(DEVICE) if name == "eta" else own for name, own in options.items()}
        assert solve(COST.to(DEVICE), tau=1.0, **options).method == method
    assert (len(waits.operations) > OPERATIONS) == (method != "simplex")


@both_kinds
def test_faults_and_limits_are_reported_as_on_the_cpu(mps):
    cost = COST.clone()
    cost[1, 2, 3] = math.nan

    def loss(cost, a):
        value = solve(cost, a, tau=1.0, check=False).value
        return value.square().sum(), value

    with pytest.warns(ConvergenceWarning, match="INVALID"):
        found, expected, _ = on_both(loss, [cost, A[0]], mps)
    assert_close(found, expected, equal_nan=True)
    assert found[3].isfinite().all()
    with simulated_device(mps):
        with pytest.raises(ValueError, match=r"cost\[2, 3\] is nan at batch index 1"):
            solve(cost.to(DEVICE), tau=1.0)
        with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
            assert solve(COST.to(DEVICE), tau=1.0, max_iter=0).status.tolist() == [Status.ITERATION_LIMIT] * 3
        assert caught[0].filename == __file__


@both_kinds
def test_a_solution_prints_stores_and_starts_another(mps):
    expected = solve(COST, tau=1.0)
    with simulated_device(mps):
        solution = solve(COST.to(DEVICE), tau=1.0)
        assert repr(solution) == repr(expected)
        state = solution.state_dict()
        tensors = {name: own for name, own in state.items() if isinstance(own, torch.Tensor)}
        # `torch.save` refuses tensors of two dtypes in one storage.
        torch.save([own.hidden for own in tensors.values()], io.BytesIO())
        assert_equal(
            {name: own.cpu() for name, own in tensors.items()},
            {name: expected.state_dict()[name] for name in tensors},
        )
        for init in (Solution.from_state_dict(state), solve(COST.double(), tau=1.0)):
            again = solve(COST.to(DEVICE), tau=1.0, init=init)
            assert (again.iterations.cpu() < expected.iterations).all()
            assert_close(again.value.cpu(), expected.value)


def test_mps_takes_integers_and_python_floats_in_float32():
    cost, a, tau = (10 * COST).long(), [0.1] * 7, np.array([1.1, 2.2, 3.3])
    with simulated_device(mps=True):
        with pytest.raises(TypeError, match="float64"):
            COST.to(DEVICE).double()
        solution = solve(cost.to(DEVICE), a, tau=tau)
        found = (
            solution.value.cpu(),
            solution.apply([0.5] * 6).cpu(),
            gem_ot(cost.to(DEVICE), atol=1).value.cpu(),
        )
    expected = solve(cost.float(), a, tau=tau)
    assert_equal(found, (expected.value, expected.apply([0.5] * 6), gem_ot(cost.float(), atol=1).value))


def test_a_device_without_sparse_tensors_says_what_to_use(monkeypatch):
    monkeypatch.setattr(torch, "sparse_coo_tensor", Mock(side_effect=NotImplementedError("SparseMPS")))
    with simulated_device(mps=True), pytest.raises(NotImplementedError, match="use plan, apply"):
        solve(COST.to(DEVICE), tau=1.0).sparse_plan.values()


def test_sinkhorn_on_mps_says_what_to_use():
    with simulated_device(mps=True):
        x, y = leaves([X, Y], DEVICE)
        loss = UOTLoss(1.0, method="sinkhorn", reg=0.1, debias=True)
        for refused in (lambda: loss(x, y), lambda: sinkhorn(PointCloud(x, y), tau=1.0, reg=0.1)):
            with pytest.raises(ValueError, match=r"cannot run on mps.*\.cpu\(\)"):
                refused()
        assert torch.autograd.grad(loss(x.cpu(), y.cpu()), x)[0].device == DEVICE
