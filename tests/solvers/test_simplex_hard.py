"""The simplex on light tails, ties and lopsided shapes, and on several threads."""

import math

import numpy as np
import ot
import pytest
import torch
from scipy.spatial.distance import cdist

from benchmarks.broad_problems import Recipe
from gemuot_torch import PointCloud, solve
from gemuot_torch.solvers.simplex import batch
from tests.interval_cases import streaming
from tests.oracles import dual_value, primal_value, to_numpy

HARD = [
    Recipe("line ℓ2²", "narrow bells", 200, 200),
    Recipe("2-D cloud", "to 1e-300", 150, 170),
    Recipe("grid ℓ1", "blobs", 256, 256),
    Recipe("3 levels", "peaked", 200, 200),
    Recipe("constant", "uniform", 2000, 8),
    Recipe("labels", "random", 10, 2000),
    Recipe("random", "random", 3000, 6),
    Recipe("2-D cloud", "peaked", 7, 3000),
]


@pytest.mark.parametrize("multiple", [1.0, math.inf])
@pytest.mark.parametrize("recipe", HARD, ids=lambda recipe: recipe.label)
def test_every_point_is_optimal_however_light_after_few_pivots(recipe, multiple):
    """The conditions of optimality, each relative to its own point: a gap would not see the light ones."""
    cost, a, b = recipe.build()
    tau = multiple * cost.mean()
    solution = solve(cost, a, b, tau=tau)
    plan, u, v = map(to_numpy, (solution.plan, solution.u, solution.v))
    slack = cost - u[:, None] - v
    assert slack[a > 0][:, b > 0].min() >= -1e-13 * cost.max()
    assert slack[plan > 0].max() <= 1e-11 * cost.max()
    for marginal, weights, potential in ((plan.sum(1), a, u), (plan.sum(0), b, v)):
        np.testing.assert_allclose(marginal, weights * np.exp(-potential / tau), rtol=1e-10, atol=1e-305)
    assert solution.converged and solution.iterations < 4 * sum(cost.shape)
    if tau == math.inf:
        assert solution.value.item() == pytest.approx(ot.emd2(a, b, cost), rel=1e-10)


@pytest.mark.filterwarnings("ignore::gemuot_torch.ConvergenceWarning")
@pytest.mark.parametrize("limit", [0, 45, 90, 160])
@pytest.mark.parametrize("tau", [0.5, math.inf])
@pytest.mark.parametrize("recipe", [HARD[0], HARD[3], HARD[6]], ids=lambda recipe: recipe.label)
def test_a_limit_leaves_no_point_out(recipe, tau, limit):
    cost, a, b = recipe.build()
    solution, optimum = (solve(cost, a, b, tau=tau, max_iter=most) for most in (limit, None))
    plan, u, v = map(to_numpy, (solution.plan, solution.u, solution.v))
    assert solution.iterations <= limit and np.isfinite(u).all() and np.isfinite(v).all()
    assert solution.value - solution.gap - 1e-14 <= optimum.value <= solution.value + 1e-14
    if tau < math.inf:
        gap = primal_value(plan, cost, a, b, (tau, tau)) - dual_value(u, v, cost, a, b, (tau, tau))
        assert gap <= solution.gap + 1e-12
    else:
        np.testing.assert_allclose(np.r_[plan.sum(1), plan.sum(0)], np.r_[a, b], rtol=1e-10, atol=1e-305)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mask", [math.inf, 1e9])
def test_blocks_whose_heavy_points_cannot_balance_keep_their_precision(mask, dtype):
    rng = np.random.default_rng(0)
    cost, expected, weights = np.full((120, 120), mask), 0.0, []
    for first in range(0, 120, 40):
        # Whole numbers, so that each block is exactly in balance.
        a = np.exp(3 * rng.normal(size=40)).round().clip(max=2000) * 64 + 1
        b, block = rng.permutation(a), rng.random((40, 40)).astype(dtype)
        a[:2] += [4096, 0]
        b[np.argsort(b)[:32]] += 128
        cost[first : first + 40, first : first + 40] = block
        expected += ot.emd2(a, b, block.astype(float))
        weights.append((a, b))
    a, b = np.concatenate(weights, 1).astype(dtype)
    solution = solve(cost.astype(dtype), a, b, tau=math.inf)
    assert solution.value.item() == pytest.approx(expected, rel=10 * float(np.finfo(dtype).eps))
    assert solution.gap <= 300 * np.finfo(dtype).eps * expected


@pytest.mark.filterwarnings("ignore::gemuot_torch.ConvergenceWarning")
def test_a_masked_solve_that_was_cut_short_resumes_to_the_optimum():
    rng, x, y = np.random.default_rng(2), np.linspace(0, 1, 300)[:, None], np.linspace(0, 1, 100)
    allowed = np.abs(x - y) < 0.4
    plan = rng.random(300)[:, None] * rng.random(100) * allowed
    problem = np.where(allowed, (x - y) ** 2, math.inf), plan.sum(1) / plan.sum(), plan.sum(0) / plan.sum()
    short = solve(*problem, tau=math.inf, max_iter=1)
    resumed = solve(*problem, tau=math.inf, init=short)
    assert resumed.converged and short.u.abs().max() < 1e6
    assert resumed.value.item() == pytest.approx(ot.emd2(*problem[1:], (x - y) ** 2), rel=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_light_points_that_need_very_dear_pairs_take_few_pivots(seed):
    rng = np.random.default_rng(seed)
    cost = np.where(rng.random((10, 6000)) < 0.5, 1e12, rng.random((10, 6000)))
    allowed = rng.random(cost.shape) < 0.6
    rows, columns = (np.exp(-700 * (np.linspace(0, 1, size) - rng.random()) ** 2) for size in cost.shape)
    plan = rows[:, None] * columns * allowed
    weights = plan.sum(1) / plan.sum(), plan.sum(0) / plan.sum()
    assert solve(np.where(allowed, cost, math.inf), *weights, tau=math.inf, max_iter=6000).converged


@pytest.mark.parametrize("tau", [1e12, 1e17, math.inf])
def test_marginals_that_a_pattern_meets_only_to_rounding_end_at_the_optimum(tau):
    rng = np.random.default_rng(866)  # Here one subtree's excess is right at the level of noise.
    allowed = np.abs(np.arange(150)[:, None] - np.arange(150)) <= 3
    plan = allowed * rng.random((150, 150)) * 10 ** rng.uniform(-200, 0, (150, 1))
    cost, a, b = rng.integers(3, size=(150, 150)), plan.sum(1), plan.sum(0)
    solution = solve(np.where(allowed, cost, math.inf), a, b, tau=tau)
    assert solution.converged
    assert solution.value.item() == pytest.approx(ot.emd2(a, b, np.where(allowed, cost, 1e3)), rel=1e-9)


@pytest.mark.parametrize(
    "recipe",
    [
        Recipe("2-D cloud", "random", 1100, 801),
        Recipe("labels", "peaked", 700, 700),
        HARD[6]._replace(n=40_000),
    ],
    ids=lambda recipe: recipe.label,
)
def test_threads_that_share_one_problem_change_no_bit(recipe, monkeypatch):
    cost, a, b = recipe.build()
    before, results = torch.get_num_threads(), []
    try:
        for threads, work in ((1, batch.SLICE), (2, batch.SLICE), (3, 1_000_000)):
            torch.set_num_threads(threads)
            monkeypatch.setattr(batch, "SLICE", work)
            results.append([solve(cost, a, b, tau=tau) for tau in (1.0, math.inf)])
    finally:
        torch.set_num_threads(before)
    for alone, *others in zip(*results, strict=True):
        assert alone.converged
        for other in others:
            assert all(
                torch.equal(getattr(alone, own), getattr(other, own)) for own in ("plan", "u", "v", "gap")
            )


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("metric", ["euclidean", "l1"])
def test_two_weightings_of_one_grid_move_only_their_difference(metric, dtype):
    rng = np.random.default_rng(1)
    pixels = torch.cartesian_prod(*[torch.arange(14, dtype=dtype)] * 2)
    a, b = rng.multinomial(1024, np.full(196, 1 / 196), (2, 2)) / 1024
    with streaming():
        solution = solve(
            PointCloud(pixels, pixels, metric), *torch.tensor(np.stack([a, b]), dtype=dtype), tau=math.inf
        )
    cost, eps = cdist(pixels, pixels, metric.replace("l1", "cityblock")), torch.finfo(dtype).eps
    for item, plan in enumerate(to_numpy(solution.plan)):
        assert solution.value[item].item() == pytest.approx(ot.emd2(a[item], b[item], cost), rel=100 * eps)
        np.testing.assert_allclose(plan.diagonal(), np.minimum(a, b)[item])
        np.testing.assert_allclose(np.r_[plan.sum(1), plan.sum(0)], np.r_[a[item], b[item]], rtol=100 * eps)
        u, v = to_numpy(solution.u[item]), to_numpy(solution.v[item])
        assert (cost - u[:, None] - v)[a[item] > 0][:, b[item] > 0].min() >= -100 * eps
    assert solution.converged.all()


def test_equal_weightings_of_one_grid_cost_nothing():
    pixels = torch.cartesian_prod(*[torch.arange(10.0)] * 2)
    with streaming():
        solution = solve(PointCloud(pixels, pixels, "euclidean"), tau=math.inf)
    assert solution.converged and solution.value == 0
