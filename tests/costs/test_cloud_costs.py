"""Costs between point sets: the metrics, and the streamed forms against the stored one."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from gemuot_torch import PointCloud
from gemuot_torch.core.tensors import flatten_shared
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.costs.clouds.metrics import METRICS, pairwise
from gemuot_torch.costs.dense.cost import DenseCost
from gemuot_torch.costs.sources import as_source

DTYPES = [torch.float32, torch.float64]


def build_cost(cloud, batch):
    return as_source(cloud).build(batch)


def stream(cloud, batch):
    return as_source(cloud).stream(batch)


def gated(x, y):
    """A callable whose bits depend on its shapes, with negative costs and forbidden pairs."""
    scores = -(x @ y.mT)
    return scores.masked_fill(scores > 1.5, math.inf)


@pytest.fixture(params=["fused", "torch"])
def kernels(request, monkeypatch):
    monkeypatch.setenv("GEMUOT_KERNELS", request.param)


def normal(*shape, dtype=torch.float64, device="cpu", seed=0):
    return torch.tensor(np.random.default_rng([seed, *shape]).normal(size=shape), dtype=dtype, device=device)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("metric", METRICS)
def test_metrics_agree_with_scipy_over_broadcast_batches(kernels, device, metric, dtype):
    for n, m, d in [(1, 1, 1), (5, 33, 2), (38, 71, 7), (9, 150, 130)]:
        x, y = normal(2, 1, n, d, dtype=dtype, device=device), normal(3, d, m, dtype=dtype, device=device).mT
        name = {"l1": "cityblock"}.get(metric, metric)
        expected = [[cdist(p[0].cpu(), q.cpu(), name) for q in y.double()] for p in x.double()]
        eps = torch.finfo(dtype).eps
        np.testing.assert_allclose(pairwise(x, y, metric).cpu(), expected, rtol=16 * eps, atol=4 * eps)


@pytest.mark.parametrize("metric", METRICS)
def test_coincident_points_far_from_the_origin_cost_exactly_zero(kernels, device, metric):
    x = normal(40, 64, dtype=torch.float32, device=device) + 1e4
    cost = pairwise(x, x.clone(), metric)
    assert (cost.diagonal() == 0).all()
    assert (cost >= 0).all()
    if metric != "cosine":
        torch.testing.assert_close(cost.double(), pairwise(x.double(), x.double(), metric), rtol=1e-6, atol=0)


@pytest.mark.parametrize("filler", [math.nan, math.inf, 1e38])
@pytest.mark.parametrize("metric", METRICS)
def test_padding_changes_no_bit_of_the_other_costs(kernels, device, metric, filler):
    x, y = normal(9, 5, dtype=torch.float32, device=device), normal(41, 5, dtype=torch.float32, device=device)
    clean = pairwise(x[:6], y[:35], metric)
    x[6:] = y[35:] = filler
    assert torch.equal(pairwise(x, y, metric)[:6, :35], clean)


def test_cosine_gives_a_zero_vector_its_own_direction_and_ignores_scale(kernels, device):
    x = torch.tensor([[0.0, 0.0], [1e-30, 0.0], [-1e30, 0.0]], device=device)
    expected = torch.tensor([[0.0, 1, 1], [1, 0, 2], [1, 2, 0]], device=device)
    torch.testing.assert_close(pairwise(x, x, "cosine"), expected)


@pytest.mark.parametrize("shape", [(0, 3, 4, 2), (2, 0, 4, 2), (2, 3, 0, 2), (2, 3, 4, 0)])
@pytest.mark.parametrize("metric", METRICS)
def test_empty_dimensions_give_an_empty_or_zero_cost(kernels, device, metric, shape):
    items, n, m, d = shape
    cost = pairwise(torch.ones(items, n, d, device=device), torch.ones(items, m, d, device=device), metric)
    assert torch.equal(cost, torch.zeros(items, n, m, device=device))


@pytest.mark.parametrize(
    ("metric", "error"), [(lambda x, y: (x - y).sum(-1), ValueError), (lambda x, y: 1.0, TypeError)]
)
def test_a_callable_that_returns_no_cost_matrix_is_refused(metric, error):
    with pytest.raises(error, match="metric must"):
        pairwise(torch.ones(3, 2), torch.ones(3, 2), metric)


def test_only_large_clouds_are_streamed_and_a_shared_cost_is_stored_once(device):
    small, large = torch.zeros(8, 2, device=device), torch.zeros(20_000, 2, device=device)
    assert not build_cost(PointCloud(large, large), ()).stored
    assert len(build_cost(PointCloud(small.expand(5, 8, 2), small), (5,)).data) == 1


def both_forms(x, y, metric, batch):
    """The streamed cost, and the stored cost with the same entries."""
    cost = stream(PointCloud(x, y, metric), batch)
    return cost, DenseCost(*flatten_shared(cost.block(0, cost.n), (math.prod(batch),)))


def assert_same_operations(cost, dense, x):
    eps = torch.finfo(x.dtype).eps
    for side in (ROWS, COLS):
        assert torch.equal(cost.c_transform(x, side), dense.c_transform(x, side))
    for ours, theirs in zip(cost.above(x), dense.above(x), strict=True):
        assert torch.equal(ours, theirs)
    (sums, counts), expected = cost.sweep(x), dense.sweep(x)
    assert torch.equal(counts, expected[1])
    torch.testing.assert_close(sums, expected[0], rtol=100 * eps, atol=0)
    for k, floor in [(1, -math.inf), (5, -math.inf), (3, 0.0)]:
        pairs = cost.nearest(x, k, floor)
        ours, theirs = (
            p.surplus(x, cost.n).view(len(x), -1, k).sort().values for p in (pairs, dense.nearest(x, k))
        )
        assert torch.equal(ours, theirs.where(theirs > floor, -math.inf))
        real = pairs.values < math.inf
        assert torch.equal(pairs.values[real], dense.at(pairs.rows, pairs.cols)[real])
        assert torch.equal(pairs.values[real], cost.at(pairs.rows, pairs.cols)[real])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("d", [3, 20])
@pytest.mark.parametrize("metric", [*METRICS, gated])
def test_every_streamed_operation_equals_the_stored_one(kernels, monkeypatch, device, metric, d, dtype):
    monkeypatch.setattr(streamed, "BLOCK_PAIRS", 6000)
    n, m = 43, 70
    cost, dense = both_forms(
        normal(3, n, d, dtype=dtype, device=device), normal(m, d, dtype=dtype, device=device), metric, (3,)
    )
    size = dense.data.nan_to_num(posinf=0).abs().mean()
    x = (0.3 + 0.3 * normal(3, n + m, dtype=dtype, device=device)) * size
    x[0, ::3] = x[1, n + 2 :] = -math.inf
    assert_same_operations(cost, dense, x)
    items = torch.tensor([2, 0], device=device)
    assert_same_operations(cost.select(items), dense.select(items), x[items])
    reg = size * torch.tensor([1e-3, 0.1, 10], dtype=dtype, device=device)
    for side in (ROWS, COLS):
        torch.testing.assert_close(
            cost.softmin(x, reg, side), dense.softmin(x, reg, side), rtol=1e-4, atol=1e-4
        )
    rows, cols = (torch.arange(12, device=device).view(3, 4) * step for step in (3, 5))
    torch.testing.assert_close(cost.subset(rows, cols).block(1, 3), dense.subset(rows, cols).block(1, 3))
    assert torch.equal(cost.block(20, 31), dense.block(20, 31))


def awkward_points(kind, count, d, rng):
    points = rng.normal(size=(count, d))
    return {
        "smooth": points,
        "far": points + 1e4,
        "tiny": points * 1e-21,
        "huge": points * 1e17,
        "grid": points.round(),
        "line": points[:, :1] * rng.normal(size=d),
        "scales": points * 10.0 ** rng.integers(-6, 6, size=(count, 1)),
    }[kind]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "l1"])
@pytest.mark.parametrize("kind", ["smooth", "far", "tiny", "huge", "grid", "line", "scales"])
def test_neither_the_tree_nor_the_sieve_skips_a_pair_that_matters(kind, metric, dtype):
    """Tight potentials put many surpluses within rounding of zero, where a careless bound would show."""
    rng = np.random.default_rng(len(kind))
    for d, n, m in [(1, 60, 1100), (3, 1100, 90), (24, 90, 200)]:
        x, y = (torch.tensor(awkward_points(kind, count, d, rng), dtype=dtype) for count in (n, m))
        cost, dense = both_forms(x, y, metric, ())
        potentials = torch.tensor(rng.normal(size=(1, n + m)), dtype=dtype) * dense.data.median()
        potentials[:, n:] = dense.c_transform(potentials, COLS)
        potentials[:, :n] = dense.c_transform(potentials, ROWS)
        assert_same_operations(cost, dense, potentials + potentials.abs() * 2 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("metric", ["sqeuclidean", gated])
def test_a_streamed_survey_finds_what_a_stored_one_does(kernels, device, metric):
    x, y = (
        normal(5, 30, 2, dtype=torch.float32, device=device),
        normal(20, 2, dtype=torch.float32, device=device),
    )
    weights = x.new_ones(5, 50)
    x[1, 4] = x[2, 4] = math.nan
    x[3, 4] = 1e30
    weights[2:4, 4] = weights[4, 30:] = 0
    for overflow in (False, True):
        weights[3, 4] = overflow
        cost, dense = both_forms(x, y, metric, (5,))
        ours, theirs = cost.survey(weights), dense.survey(weights)
        assert torch.equal(ours[:, 1:] > 0, theirs[:, 1:] > 0)
        torch.testing.assert_close(ours[[0, 2, 4], 0], theirs[[0, 2, 4], 0], rtol=0.1, atol=0)
        assert not cost.cleaned().block(0, 30).isnan().any()


def test_runs_of_the_cell_order_are_compact(device):
    points = torch.cartesian_prod(*[torch.arange(16.0, device=device)] * 2)
    points = points[np.random.default_rng(0).permutation(256)]
    order = stream(PointCloud(points, points[:77]), ()).order
    cells = points[order(ROWS)[0]].view(16, 16, 2)
    assert (cells.amax(1) - cells.amin(1) == 3).all()
    assert order(COLS)[0].sort().values.tolist() == list(range(77))
