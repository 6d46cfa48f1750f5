"""Solves on streamed point clouds: equal to the stored ones, with duplicates merged, in linear memory."""

import math

import numpy as np
import pytest
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import gemuot_torch as got
from gemuot_torch import PointCloud
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.costs.clouds.metrics import METRICS, pairwise
from gemuot_torch.solution import entropic_plan as entropic
from gemuot_torch.solvers import simplex
from gemuot_torch.solvers.repair import entropic as passes
from tests.allocations import Allocations
from tests.oracles import dual_value, primal_value, recomputed_gap

SOLVERS = {
    "simplex": lambda *args: got.solve(*args, tau=1.0, method="simplex"),
    "balanced": lambda *args: got.solve(*args, tau=math.inf),
    "gem_ruot": lambda *args: got.gem_ruot(*args, tau=1.0, rtol=1e-3),
    "gem_uot": lambda *args: got.gem_uot(*args, tau=1.0, eta=0.5, rtol=1e-10),
    "gem_ot": lambda *args: got.gem_ot(*args, atol=0.05),
    "sinkhorn": lambda *args: got.sinkhorn(*args, tau=1.0, reg=0.3, rtol=1e-12),
}


def chebyshev(x, y):
    return (x[..., :, None, :] - y[..., None, :, :]).abs().amax(-1)


@pytest.fixture(autouse=True)
def always_stream(monkeypatch):
    monkeypatch.setattr(streamed, "STREAM_ABOVE", 0)
    monkeypatch.setattr(streamed, "BLOCK_PAIRS", 1000)


def clouds(device, d=3, n=33, m=26, seed=0):
    """Two items that share their targets, with weights of mass 1."""
    rng = np.random.default_rng(seed)
    arrays = (
        rng.normal(size=(2, n, d)),
        rng.normal(0.5, size=(m, d)),
        rng.dirichlet([5] * n, 2),
        rng.dirichlet([5] * m),
    )
    return [torch.tensor(array, device=device) for array in arrays]


def repeated(device, seed=0):
    """Points on a coarse grid, so that most have copies."""
    x, y, a, b = clouds(device, d=2, n=70, m=60, seed=seed)
    return x.round(), y.round(), a, b


def stored(x, y, metric):
    """The cost matrix, differentiable by PyTorch's own rules."""
    if metric == "cosine":
        return 1 - torch.cosine_similarity(x[..., None, :], y, dim=-1)
    if callable(metric):
        return metric(x, y)
    distance = torch.linalg.vector_norm(x[..., None, :] - y, 1 if metric == "l1" else 2, -1)
    return distance.square() if metric == "sqeuclidean" else distance


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("metric", "d"), [*((metric, 3) for metric in METRICS), ("sqeuclidean", 40), (chebyshev, 9)]
)
def test_streamed_values_and_gradients_equal_the_stored_ones(device, solver, metric, d):
    x, y, a, b = inputs = [tensor.requires_grad_() for tensor in clouds(device, d)]
    scale = math.sqrt(3 / d)
    ours = SOLVERS[solver](PointCloud(x * scale, y * scale, metric), a, b)
    theirs = SOLVERS[solver](stored(x * scale, y * scale, metric), a, b)
    assert ((ours.value - theirs.value).abs() <= ours.gap + theirs.gap + 1e-13).all()
    if solver in ("gem_ruot", "gem_ot"):  # Their plans are only as close as the gap makes them.
        expected = torch.autograd.grad(
            (ours.plan.detach() * stored(x * scale, y * scale, metric)).sum(), [x, y]
        )
        torch.testing.assert_close(torch.autograd.grad(ours.value.sum(), [x, y]), expected)
        return
    inputs = [x, y] if solver == "balanced" else inputs  # Balanced potentials have a free constant.
    gradients = (torch.autograd.grad(solution.value.sum(), inputs) for solution in (ours, theirs))
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-4)


def test_nan_padding_of_a_streamed_cloud_changes_nothing(device):
    x, y, a, b = clouds(device)
    clean = got.solve(PointCloud(x[:, :20], y), a[:, :20], b, tau=1.0)
    x[:, 20:], a[:, 20:] = math.nan, 0
    torch.testing.assert_close(got.solve(PointCloud(x, y), a, b, tau=1.0).value, clean.value)
    a[1, 25] = 1
    with pytest.raises(ValueError, match="x must be finite"):
        got.solve(PointCloud(x, y), a, b, tau=1.0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("tau", [0.01, 1.0, 1e6, (math.inf, 1.0), math.inf])
@pytest.mark.parametrize("metric", ["sqeuclidean", chebyshev])
def test_a_merged_solve_gives_a_forest_that_is_certified_for_the_original_points(device, metric, tau, dtype):
    x, y, a, b = repeated(device)
    a = a * torch.logspace(0, -20, 70, device=device)
    a[0, ::4] = 0
    x, y, a, b = (tensor.to(dtype) for tensor in (x, y, a / a.sum(1, keepdim=True), b))
    solution = got.solve(PointCloud(x, y, metric), a, b, tau=tau, method="simplex")
    cost, eps = pairwise(x, y, metric), torch.finfo(dtype).eps
    for item in range(2):
        plan = solution.plan[item]
        primal = primal_value(plan, cost[item], a[item], b, tau)
        dual = dual_value(solution.u[item], solution.v[item], cost[item], a[item], b, tau)
        assert solution.value[item].item() == pytest.approx(primal, rel=1e3 * eps)
        assert primal - dual <= 1e3 * eps * primal
        rows, cols = plan.nonzero().T.cpu().numpy()
        trees, _ = connected_components(coo_array((np.ones(len(rows)), (rows, cols + 70)), shape=(130, 130)))
        assert len(rows) == 130 - trees


def test_the_solver_sees_each_distinct_point_once(device, monkeypatch):
    x, y, a, b = repeated(device)
    sizes, solve = [], simplex.solve
    monkeypatch.setattr(
        simplex, "solve", lambda problem, *rest: sizes.append(problem.n) or solve(problem, *rest)
    )
    got.solve(PointCloud(x[0], y), a[0], b, tau=1.0, method="simplex")
    assert sizes[0] == len(set(map(tuple, x[0].tolist()))) < 35


def test_gem_on_duplicates_reports_the_true_gap_with_and_without_a_regulariser(device):
    x, y, a, b = repeated(device)
    cost = pairwise(x, y, "sqeuclidean")
    for eta in (0.0, 1.0):
        solution = got.gem_ruot(PointCloud(x, y), a, b, tau=1.0, eta=eta, rtol=1e-3)
        gap = recomputed_gap(solution, cost[1], a[1], b, 1.0, eta, item=1)
        assert gap == pytest.approx(solution.gap[1].item(), abs=1e-12)


def test_a_warm_start_survives_merging(device):
    x, y, a, b = repeated(device)
    cloud = PointCloud(x, y * 1.1 + 0.37)
    cold = got.solve(cloud, a, b, tau=5.0, method="simplex")
    warm = got.solve(cloud, a, b, tau=5.0, method="simplex", init=cold)
    torch.testing.assert_close(warm.value, cold.value)
    assert (4 * warm.iterations < cold.iterations).all()


def test_gradients_of_merged_points_match_finite_differences(device):
    """Copies move together here: the value has a kink where they part."""
    x, y, a, b = clouds(device, n=5, m=4)
    copies = torch.tensor([0, 1, 1, 2, 1, 0], device=device)

    def outputs(x, y, a):
        solution = got.solve(PointCloud(x[copies], y[copies]), a, tau=1.0, method="simplex")
        return solution.value, solution.marginal_a, solution.u

    weights = torch.cat([a[0], b[:1]])
    assert torch.autograd.gradcheck(outputs, [t.clone().requires_grad_() for t in (x[0, :3], y[:3], weights)])


@pytest.mark.parametrize(
    "options", [{}, {"method": "gem-ruot", "rtol": 0.1}, {"method": "sinkhorn", "reg": 1.0, "rtol": 0.1}]
)
def test_the_loss_streams_a_large_cloud_by_itself(device, monkeypatch, options):
    monkeypatch.undo()
    for module, block in ((streamed, "BLOCK_PAIRS"), (passes, "BLOCK_PAIRS"), (entropic, "BLOCK_ENTRIES")):
        monkeypatch.setattr(module, block, 30_000)  # Blocks of the usual size would hide so small a cost.
    n = 3000 if "reg" in options else 8000
    x, y = torch.tensor(np.random.default_rng(0).random((2, n, 3)), device=device).requires_grad_()
    loss = got.UOTLoss(0.1, **options)
    with Allocations() as allocations:
        loss(x, y).backward()
    assert x.nbytes / 2 < allocations.peak < 8 * n * n / 4


def test_the_allocation_count_sees_tensors_come_and_go():
    with Allocations() as allocations:
        for _ in range(3):
            (torch.from_numpy(np.ones(10**6)) + 1).sum()
    assert 16e6 <= allocations.peak < 17e6
