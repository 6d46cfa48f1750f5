"""Points on a line are solved from their order: against the dense simplex, POT and finite differences."""

import math
import warnings

import numpy as np
import pytest
import torch

from gemuot_torch import PointCloud, Status, UOTLoss, sinkhorn, solve
from gemuot_torch.costs.base import SIZE
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.costs.clouds.metrics import pairwise
from gemuot_torch.costs.sources import as_source
from gemuot_torch.solvers import engine
from tests.oracles import primal_value, sides

INF = math.inf
METRICS = ["sqeuclidean", "euclidean", "l1"]
TAUS = [INF, (INF, 0.3), (1e-7, INF), 1e-9, 1e-3, (0.01, 20.0), 1.0, 1e7, 1e15]


@pytest.fixture
def only_sorting(monkeypatch):
    """Any cloud on a line is solved in order, and the general simplex may not step in."""
    solve_any_size = engine._solve_any_size

    def refuse_lines(run_method, settings, problem, init):
        assert not problem.cost.on_line
        return solve_any_size(run_method, settings, problem, init)

    monkeypatch.setattr(streamed, "STREAM_ABOVE", 0)
    monkeypatch.setattr(engine, "_solve_any_size", refuse_lines)


def points(rng, size):
    z = rng.normal(size=size)
    far = np.where(rng.random(size) < 0.1, 1e6 * z, z)
    return np.stack(
        [z, np.linspace(0, 1, size), z.round(), z / 100 + rng.integers(4, size=size), far, z + 50]
    )


def weights(rng, size):
    z, bell = rng.random(size), np.exp(-690 * (np.linspace(0, 1, size) - 0.3) ** 2)
    sets = np.stack([np.ones(size), z, z * (z >= np.median(z)), (1e-300) ** (z - z.min()), bell / bell.max()])
    return sets / sets.sum(1, keepdims=True)


def crossed(seed, n, m, dtype):
    """Every kind of points with every kind of weights: a batch of 6 × 5."""
    rng = np.random.default_rng(seed)
    x, y = (torch.tensor(points(rng, size), dtype=dtype)[:, None, :, None] for size in (n, m))
    return x, y, *(torch.tensor(weights(rng, size), dtype=dtype) for size in (n, m))


@pytest.mark.filterwarnings("ignore:tau is so far below")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 9), (40, 2), (30, 30), (41, 55)])
def test_it_agrees_with_the_dense_simplex_and_is_feasible_for_every_pair(only_sorting, n, m, metric, dtype):
    x, y, a, b = crossed(n + m, n, m, dtype)
    cost, live = pairwise(x, y, metric), ((a > 0)[:, :, None] & (b > 0)[:, None]).numpy()
    for tau in TAUS[: None if dtype == torch.float64 else -2]:
        scaled = b if tau == INF else 1.5 * b
        ours = solve(PointCloud(x, y, metric), a, scaled, tau=tau, rtol=0)
        with warnings.catch_warnings(action="ignore"):  # Where that stalls, its interval still holds.
            dense = solve(cost.double(), a, scaled, tau=tau)
        assert dense.converged.sum() >= 28
        slack = 1e-13 * dense.value
        assert ours.converged.all() and (ours.plan.count_nonzero((2, 3)) < n + m).all()
        assert (ours.value.double() - ours.gap <= dense.value + slack).all()
        assert (dense.value - dense.gap <= ours.value + slack).all()
        u, v = (own.numpy().astype(np.longdouble) for own in (ours.u, ours.v))
        assert ((u[..., None] + v[..., None, :] <= cost.numpy()) | ~live).all()


@pytest.mark.parametrize("tau", [INF, (INF, 0.1), 0.1], ids=str)
def test_the_lightest_points_get_their_own_mass(only_sorting, tau):
    grid = torch.linspace(0, 1, 2000, dtype=torch.float64)
    a, b = ((-1400 * (grid - centre) ** 2).softmax(0) for centre in (0.3, 0.65))
    solution, (tau_a, tau_b) = solve(PointCloud(grid[:, None], grid[:, None]), a, b, tau=tau), sides(tau)
    assert 0 < a.min() < 1e-295 and solution.gap < 1e-14
    torch.testing.assert_close(solution.plan.sum(1), a * (-solution.u / tau_a).exp(), rtol=1e-11, atol=0)
    torch.testing.assert_close(solution.plan.sum(0), b * (-solution.v / tau_b).exp(), rtol=1e-11, atol=0)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
def test_a_large_balanced_problem_agrees_with_pot(metric):
    ot, rng = pytest.importorskip("ot"), np.random.default_rng(0)
    x, y = rng.normal(size=30_000), rng.exponential(size=20_000)
    a, b = (rng.dirichlet(np.ones(len(own))) for own in (x, y))
    solution = solve(PointCloud(x[:, None], y[:, None], metric), a, b, tau=INF, rtol=0)
    assert solution.converged and solution.iterations == 0
    assert solution.value.item() == pytest.approx(ot.emd2_1d(x, y, a, b, metric=metric), rel=1e-11)


@pytest.mark.filterwarnings("ignore:The use of `x.T`")
def test_pots_unbalanced_iterations_come_down_to_the_value():
    ot, (x, y) = pytest.importorskip("ot"), torch.tensor(np.random.default_rng(0).normal(size=(2, 500)))
    theirs = ot.unbalanced.uot_1d(x, y + 1, 2.0, numItermax=200, returnCost="total")[2].item()
    ours = solve(PointCloud(x[:, None], y[:, None] + 1), tau=2.0).value.item()
    assert ours <= theirs < ours * (1 + 1e-3)


@pytest.mark.parametrize("kind", ["nearly equal sets", "shifted histograms"])
def test_many_short_trees_do_not_make_the_search_quadratic(only_sorting, monkeypatch, kind):
    """Each shot could run a long way here, for a tree of a few points."""
    line, slices, grid = engine.load("solvers.line"), [], torch.linspace(0, 1, 30_000).double()[:, None]
    search, (x, noise) = line.search, np.random.default_rng(0).normal(size=(2, 30_000, 1))
    monkeypatch.setattr(line, "search", lambda *arguments: slices.append(1) or search(*arguments))
    if kind == "nearly equal sets":
        solution = solve(PointCloud(x, x + 1e-4 * noise), tau=10.0, rtol=0)
    else:
        a, b = ((-1400 * (grid[:, 0] - centre) ** 2).softmax(0) for centre in (0.3, 0.7))
        solution = solve(PointCloud(grid, grid), a, b, tau=(INF, 1e-4))
    assert solution.converged and solution.iterations > 30_000
    assert len(slices) * line.SLICE <= 1000 * 60_000


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("tau", [INF, (INF, 1.0), 1e-3, 1e30], ids=str)
def test_a_set_against_itself_costs_exactly_nothing(only_sorting, tau, dtype):
    x = torch.tensor(points(np.random.default_rng(0), 100), dtype=dtype)[..., None]
    solution = solve(PointCloud(x, x.flip(1)), tau=tau)
    assert not (solution.value.any() or solution.gap.any() or solution.u.any() or solution.v.any())


@pytest.mark.parametrize("tau", [INF, 0.5], ids=str)
@pytest.mark.parametrize("size", [530, 3000])
def test_an_item_has_the_bits_that_it_has_alone_whatever_its_padding_holds(size, tau):
    x, y = torch.tensor(np.random.default_rng(0).normal(size=(2, 3, size, 1)))
    a, b = torch.full((2, 3, size), 1 / 520, dtype=torch.float64)
    x[0, 520:], x[1, 520:], a[:, 520:], b[:, 520:], a[2], b[2] = math.nan, 1e300, 0, 0, 0, 0
    batch = solve(PointCloud(x, y), a, b, tau=tau)
    for item in (0, 1):
        alone = solve(PointCloud(x[item, :520], y[item, :520]), tau=tau)
        assert batch.value[item] == alone.value and torch.equal(batch.u[item, :520], alone.u)
    assert batch.converged.all() and batch.value[2] == 0


@pytest.mark.parametrize("metric", ["sqeuclidean", "l1"])
@pytest.mark.parametrize("exact", [(), (0,), (0, 1)], ids=str)
def test_gradients_agree_with_finite_differences(only_sorting, exact, metric):
    rng = np.random.default_rng(1)
    inputs = [torch.tensor(rng.normal(size=shape)).requires_grad_() for shape in [(6, 1), (5, 1), 6, 5, 2]]

    def outputs(x, y, a, b, logs):
        tau = tuple(INF if side in exact else logs[side].exp() for side in (0, 1))
        solution = solve(PointCloud(x, y, metric), a.softmax(0), b.softmax(0), tau=tau)
        return solution.value, solution.plan.square().sum()

    assert torch.autograd.gradcheck(outputs, inputs)


def test_the_loss_and_its_gradient_are_those_of_the_same_points_in_a_plane():
    rng, loss = np.random.default_rng(0), UOTLoss(0.5)
    sets = [torch.tensor(rng.normal(size=(size, 1))).requires_grad_() for size in (520, 30, 370, 530)]
    flat = [torch.nn.functional.pad(own, (0, 1)) for own in sets]
    ours, theirs = loss(sets[:2], sets[2:]), loss(flat[:2], flat[2:])
    torch.testing.assert_close(ours, theirs, rtol=1e-12, atol=0)
    torch.testing.assert_close(torch.autograd.grad(ours, sets), torch.autograd.grad(theirs, sets))


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iter": 5}, Status.ITERATION_LIMIT), ({"time_limit": 0}, Status.TIME_LIMIT)]
)
def test_a_search_that_is_cut_short_gives_a_plan_and_a_true_gap(limit, status):
    x, y = torch.tensor(np.random.default_rng(0).normal(size=(2, 520, 1)))
    cloud, tau, uniform = PointCloud(x, y + 1), (INF, 1e-3), np.full(520, 1 / 520)
    with pytest.warns(UserWarning, match="converge"):
        short = solve(cloud, tau=tau, **limit)
    assert short.status == status and 0 < short.value - short.gap < solve(cloud, tau=tau).value < short.value
    value = primal_value(short.plan, (x - y.T - 1) ** 2, uniform, uniform, tau)
    assert short.value.item() == pytest.approx(float(value))


@pytest.mark.filterwarnings("ignore:tau is so far below")
@pytest.mark.parametrize("mass", [1e-290, 1e290])
@pytest.mark.parametrize("length", [1e-5, 1e5])
@pytest.mark.parametrize("tau", [(INF, INF), (0.1, INF), (0.1, 3.0)], ids=str)
def test_the_value_scales_with_the_mass_and_the_costs(only_sorting, tau, length, mass):
    x, y, a, b = crossed(0, 20, 30, torch.float64)
    x, y, a, b = x[0], y[0], a[:3], b[:3]
    scaled = PointCloud(length * x, length * y), mass * a, mass * b
    value = solve(*scaled, tau=tuple(length**2 * own for own in tau)).value / mass / length**2
    torch.testing.assert_close(value, solve(PointCloud(x, y), a, b, tau=tau).value, rtol=1e-12, atol=0)


@pytest.mark.parametrize("tau", [1e-20, 1e-200])
def test_with_a_vanishing_tau_each_exact_point_goes_to_its_nearest_partner(only_sorting, tau):
    x, y = torch.tensor(np.random.default_rng(0).normal(size=(2, 300, 1)))
    for side, taus in enumerate([(INF, tau), (tau, INF)]):
        solution = solve(PointCloud(x, y), tau=taus)
        assert solution.value.item() == pytest.approx(
            (x - y.T).square().amin(1 - side).mean().item(), rel=1e-12
        )
        assert solution.gap < 1e-9 * solution.value and solution.iterations < 30 * 600


def test_costs_that_underflow_go_to_the_general_simplex():
    x, y = 1e-21 * torch.tensor(np.random.default_rng(0).normal(size=(2, 2, 190, 1)), dtype=torch.float32)
    x[1], y[1] = 1e21 * x[1], 1e21 * y[1]
    solution, dense = (
        solve(PointCloud(x, y, "euclidean"), tau=INF),
        solve(pairwise(x, y, "euclidean"), tau=INF),
    )
    assert solution.converged.all() and solution.iterations[0] > 0 == solution.iterations[1]
    torch.testing.assert_close(solution.value, dense.value, rtol=1e-6, atol=0)


@pytest.mark.parametrize(("bad", "message"), [(math.nan, "x must be finite"), (1e30, "overflows")])
@pytest.mark.parametrize("size", [530, 3000])
def test_bad_points_are_named(size, bad, message):
    x, y = torch.zeros(2, size, 1)
    x[7] = bad
    with pytest.raises(ValueError, match=message):
        solve(PointCloud(x, y), tau=1.0)


@pytest.mark.parametrize("metric", METRICS)
def test_other_solvers_see_the_stored_cost(metric):
    x, y, a, b = crossed(0, 120, 50, torch.float32)
    x, y = x[:4], y[:3, 0]
    cost, dense = (as_source(own).build((4, 3)) for own in (PointCloud(x, y, metric), pairwise(x, y, metric)))
    both, items = torch.cat([a[2], b[2]]).repeat(12, 1), torch.tensor([7, 2])
    assert cost.on_line and torch.equal(cost.select(items).block(0, 120), dense.select(items).block(0, 120))
    torch.testing.assert_close(cost.survey(both)[:, SIZE], dense.survey(both)[:, SIZE], rtol=1e-5, atol=0)
    rows, cols = torch.arange(50).repeat(12, 1), torch.arange(50).flip(0).repeat(12, 1)
    assert torch.equal(cost.at(rows, cols), dense.at(rows, cols))
    ours, theirs = (
        sinkhorn(own, tau=1.0, reg=0.5) for own in (PointCloud(x, y, metric), pairwise(x, y, metric))
    )
    torch.testing.assert_close(ours.value, theirs.value)
