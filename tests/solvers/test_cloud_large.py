"""What only large problems reach: the coarse start, annealing, the search for pairs, and the limits."""

import math
import re
import signal
import threading

import numpy as np
import ot
import pytest
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import gemuot_torch as got
from gemuot_torch import ConvergenceWarning, PointCloud, Status
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.costs.clouds.cells import cluster
from gemuot_torch.costs.clouds.metrics import pairwise
from gemuot_torch.solvers import monitor, simplex
from gemuot_torch.solvers.gem import ruot as gem_ruot
from gemuot_torch.solvers.simplex.warmup import listed as annealing
from gemuot_torch.solvers.simplex.warmup.untangle import untangle
from gemuot_torch.solvers.simplex.workspace import ARC
from tests.oracles import dual_value, primal_value

N, M = 300, 260
TAUS = [1e-6, 0.02, 3.0, 1e9, (math.inf, 1.0), (0.1, math.inf), math.inf]


@pytest.fixture(autouse=True)
def stream_small_clouds(monkeypatch):
    monkeypatch.setattr(streamed, "STREAM_ABOVE", 1000)


def instance(kind, device, seed=0, dtype=torch.float64):
    """Points, and weights of mass 1."""
    rng = np.random.default_rng([seed, len(kind)])
    n, m = {"lopsided": (900, 3)}.get(kind, (N, M))
    x, y = rng.normal(size=(n, 3)), rng.normal(0.5, size=(m, 3))
    a, b = rng.uniform(0.5, 1, n), rng.uniform(0.5, 1, m)
    if kind == "grid":
        x, y, a, b = (3 * x).round() / 3, (3 * y).round() / 3, np.ones(n), np.ones(m)
    elif kind == "islands":
        x, y = (points / 100 + rng.integers(2, size=points.shape) for points in (x, y))
    elif kind == "outliers":
        x, y = (points * rng.pareto(1.5, (len(points), 1)) for points in (x, y))
    elif kind == "uneven weights":
        a, b = (10 ** rng.uniform(-20, 0, count) * (rng.random(count) < 0.7) for count in (n, m))
    elif kind == "same points":
        y, b = x, a
    return [torch.tensor(array, dtype=dtype, device=device) for array in (x, y, a / a.sum(), b / b.sum())]


def true_gap(solution, x, y, a, b, tau, metric="sqeuclidean"):
    cost = pairwise(x, y, metric)
    return primal_value(solution.plan, cost, a, b, tau) - dual_value(solution.u, solution.v, cost, a, b, tau)


def cycles(rows, cols, nodes):
    trees, _ = connected_components(coo_array((np.ones(len(rows)), (rows, cols)), shape=(nodes, nodes)))
    return len(rows) - nodes + trees


def is_forest(plan):
    rows, cols = plan.nonzero().T.cpu().numpy()
    return cycles(rows, cols + len(plan), sum(plan.shape)) == 0


def gated(x, y):
    """Negative costs, and forbidden pairs."""
    distances = (x[..., :, None, :] - y[..., None, :, :]).abs().amax(-1)
    return (distances - 0.2).masked_fill(distances > 2, math.inf)


@pytest.mark.parametrize("tau", TAUS)
@pytest.mark.parametrize("kind", ["grid", "islands", "outliers", "uneven weights", "same points", "lopsided"])
def test_the_streamed_simplex_reaches_the_stored_optimum(device, kind, tau):
    x, y, a, b = instance(kind, device)
    b = b if tau == math.inf else 1.25 * b
    ours = got.solve(PointCloud(x, y), a, b, tau=tau, method="simplex")
    theirs = got.solve(pairwise(x, y, "sqeuclidean"), a, b, tau=tau, method="simplex")
    assert ours.gap <= 1e-12 * ours.value + 1e-15
    torch.testing.assert_close(ours.value, theirs.value, rtol=1e-12, atol=1e-15)
    torch.testing.assert_close(ours.transport_cost, theirs.transport_cost, rtol=1e-7, atol=1e-15)
    assert is_forest(ours.plan)


@pytest.mark.parametrize("metric", ["euclidean", "l1", "cosine"])
def test_two_exact_sides_give_the_classical_optimum(device, metric):
    x, y, a, b = instance("plain", device)
    expected = ot.emd2(*(tensor.cpu().numpy() for tensor in (a, b, pairwise(x, y, metric))))
    value = got.solve(PointCloud(x, y, metric), a, b, tau=math.inf, method="simplex").value
    assert value.item() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("tau", [0.01, 1.0, 1e4, (math.inf, 1.0), math.inf])
def test_a_streamed_solve_in_float32_is_exact_to_its_rounding(device, tau):
    x, y, a, b = instance("plain", device, dtype=torch.float32)
    ours = got.solve(PointCloud(x, y), a, b, tau=tau, method="simplex")
    exact = got.solve(pairwise(x, y, "sqeuclidean").double(), a, b, tau=tau, method="simplex").value
    assert ours.gap <= 1e-5 * ours.value
    assert abs(ours.value - exact) <= 1e-6 * exact


@pytest.mark.parametrize("tau", [0.3, 1e4, (math.inf, 1.0)])
def test_a_callable_with_forbidden_pairs_is_solved_exactly(device, tau):
    x, y, a, b = instance("plain", device)
    y[0] = 50  # It has no partner.
    solution = got.solve(PointCloud(x, y, gated), a, b, tau=tau, method="simplex")
    torch.testing.assert_close(solution.value, got.solve(gated(x, y), a, b, tau=tau, method="simplex").value)


def test_streamed_forbidden_pairs_that_leave_no_plan_are_reported(device):
    x, y, a, b = instance("plain", device)
    x[:200] += 20
    y[:10] += 20
    with pytest.raises(ValueError, match="infeasible"):
        got.solve(PointCloud(x, y, gated), a, b, tau=math.inf, method="simplex")


def test_the_pytorch_forms_give_the_same_optimum(device, monkeypatch):
    x, y, a, b = instance("plain", device)
    fused = got.solve(PointCloud(x, y), a, b, tau=1.0, method="simplex")
    monkeypatch.setenv("GEMUOT_KERNELS", "torch")
    torch.testing.assert_close(got.solve(PointCloud(x, y), a, b, tau=1.0, method="simplex").plan, fused.plan)


@pytest.mark.parametrize("tau", [1.0, (1.0, math.inf)])
def test_a_tolerance_ends_the_streamed_simplex_early_with_a_forest_and_a_true_gap(device, tau):
    x, y, a, b = instance("plain", device)
    early, exact = (
        got.solve(PointCloud(x, y), a, b, tau=tau, method="simplex", rtol=rtol) for rtol in (1e-2, None)
    )
    assert early.iterations < exact.iterations
    assert true_gap(early, x, y, a, b, tau) == pytest.approx(early.gap.item(), abs=1e-12)
    assert 1e-9 < early.gap <= 1e-2 * early.value
    assert is_forest(early.plan)


@pytest.mark.parametrize("tau", [1.0, math.inf])
@pytest.mark.parametrize("readings", [0, 3, 8, 14, 1000])
def test_a_time_limit_gives_a_true_gap_wherever_it_strikes(device, monkeypatch, readings, tau):
    """The clock runs out after so many readings, or at the latest when pivoting has begun."""
    x, y, a, b = instance("plain", device)
    answers, start = iter([False] * readings), simplex.listed.Pivoting.__init__

    def start_late(pivoting, problem, *rest):
        start(pivoting, problem, *rest)
        if problem.n == N:
            list(answers)

    monkeypatch.setattr(monitor.Monitor, "expired", lambda _: next(answers, True))
    monkeypatch.setattr(simplex.listed.Pivoting, "__init__", start_late)
    with pytest.warns(ConvergenceWarning, match="time_limit"):
        solution = got.solve(PointCloud(x, y), a, b, tau=tau, method="simplex", rtol=1e-12)
    assert solution.status == Status.TIME_LIMIT
    assert true_gap(solution, x, y, a, b, tau) == pytest.approx(solution.gap.item(), abs=1e-12)
    assert solution.gap < (0.05 if readings == 1000 else 10) * solution.value
    assert is_forest(solution.plan)
    if tau == math.inf:
        torch.testing.assert_close((solution.marginal_a, solution.marginal_b), (a, b))


@pytest.mark.parametrize("limit", [0, 7, 100])
def test_the_streamed_simplex_keeps_to_max_iter(device, limit):
    x, y, a, b = instance("plain", device)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        solution = got.solve(PointCloud(x, y), a, b, tau=1.0, method="simplex", max_iter=limit)
    assert solution.iterations == limit
    assert true_gap(solution, x, y, a, b, 1.0) == pytest.approx(solution.gap.item(), abs=1e-12)


@pytest.mark.parametrize("copies", [1, 2])
def test_a_repaired_plan_keeps_its_bound_when_the_solve_is_certified_again(device, copies):
    """A callable's solve is certified again on the user's points, and so is one with merged duplicates."""
    x, y, _, _ = instance("plain", device)
    cloud = PointCloud(x.repeat(copies, 1), y, gated)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        solution = got.solve(cloud, tau=math.inf, method="simplex", max_iter=0)
    optimum = got.solve(gated(cloud.x, y), tau=math.inf).value
    torch.testing.assert_close(solution.plan.sum(0), torch.full_like(y[:, 0], 1 / M), rtol=1e-12, atol=0)
    assert solution.value - solution.gap <= optimum <= solution.value < math.inf


def test_progress_shows_a_falling_gap_and_the_time(device, monkeypatch, capsys):
    gaps, report = [], monitor.Monitor.report
    monkeypatch.setattr(monitor.Monitor, "report", lambda *args: gaps.append(args[2]) or report(*args))
    got.solve(PointCloud(*instance("plain", device)[:2]), tau=1.0, method="simplex", progress=True)
    assert len({gap for gap in gaps if gap > 1e-9}) > 4
    assert gaps[-1] < 1e-12
    assert re.search(r"\[\d\d:\d\d, .*gap \d", capsys.readouterr().err)


def test_ctrl_c_ends_a_large_solve(device, monkeypatch):
    stage, main = annealing.Annealing._run_stage, threading.main_thread().ident

    def interrupted(*arguments):
        signal.pthread_kill(main, signal.SIGINT)
        return stage(*arguments)

    monkeypatch.setattr(annealing.Annealing, "_run_stage", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            got.solve(PointCloud(*instance("plain", device)[:2]), tau=1.0, method="simplex")
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize(("method", "eta"), [("gem-ruot", 0.0), ("gem-ruot", 5.0), ("gem-uot", 5.0)])
def test_gem_starts_from_solved_clusters_and_reaches_the_stored_value(device, monkeypatch, method, eta):
    x, y, a, b = instance("plain", device)
    a = torch.stack([a, a * (torch.arange(N, device=device) % 3 > 0)])
    theirs = got.solve(pairwise(x, y, "sqeuclidean"), a, b, tau=1.0, eta=eta, method=method, rtol=1e-3)
    starts, start = [], gem_ruot.start
    monkeypatch.setattr(
        gem_ruot, "start", lambda p, init: starts.append((p.n, init is None)) or start(p, init)
    )
    ours = got.solve(PointCloud(x, y), a, b, tau=1.0, eta=eta, method=method, rtol=1e-3)
    assert starts == [(N // 16, True), (N // 4, False), (N, False)]
    assert ((ours.value - theirs.value).abs() <= ours.gap.maximum(theirs.gap)).all()


def test_a_warm_start_from_nearby_points_saves_iterations_and_one_from_afar_does_no_harm(device):
    x, y, a, b = instance("plain", device)
    options = {"tau": 1.0, "method": "simplex"}
    cold = got.solve(PointCloud(x, y), a, b, **options)
    near, far = (got.solve(PointCloud(moved, y), a, b, **options) for moved in (x * 1.0001, x.flip(0)))
    softer = got.solve(PointCloud(x, y), a, b, tau=0.05, method="simplex")
    warm, *misled = (got.solve(PointCloud(x, y), a, b, init=init, **options) for init in (near, far, softer))
    torch.testing.assert_close(warm.value, cold.value)
    assert 2 * warm.iterations < cold.iterations
    assert [solution.iterations for solution in misled] == [cold.iterations] * 2


def test_a_crowd_of_small_clouds_is_stored_a_part_at_a_time(device, monkeypatch):
    x = torch.tensor(np.random.default_rng(0).normal(size=(2, 100, 20, 2)), device=device)
    sizes, solve = [], simplex.solve
    expected = got.solve(pairwise(*x, "sqeuclidean"), tau=1.0, method="simplex")
    monkeypatch.setattr(simplex, "solve", lambda p, *rest: sizes.append(len(p.cost.data)) or solve(p, *rest))
    torch.testing.assert_close(got.solve(PointCloud(*x), tau=1.0, method="simplex").plan, expected.plan)
    assert max(sizes) <= 2 * torch.get_num_threads()


@pytest.mark.parametrize(
    ("n", "d", "free", "stored"),
    [(80, 32, math.inf, True), (80, 16, math.inf, False), (40, 9, math.inf, True), (40, 8, math.inf, False),
     (120, 768, math.inf, False), (120, 1024, math.inf, True), (80, 32, 200_000, False)],
)  # fmt: skip
def test_wide_points_are_stored_by_their_dimension_and_the_free_memory(monkeypatch, n, d, free, stored):
    x = torch.tensor(np.random.default_rng(0).normal(size=(2, 3, n, d)))
    seen, solve = [], simplex.solve
    expected = got.solve(pairwise(*x, "sqeuclidean"), tau=1.0 * d)
    monkeypatch.setattr(streamed, "room", lambda device, wanted: free)
    monkeypatch.setattr(simplex, "solve", lambda p, *rest: seen.append(p.cost) or solve(p, *rest))
    torch.testing.assert_close(got.solve(PointCloud(*x), tau=1.0 * d).plan, expected.plan)
    assert {cost.stored for cost in seen if cost.n == n} == {stored}


def test_wide_duplicates_are_merged_before_the_cost_is_stored(monkeypatch):
    x, seen, solve = torch.eye(40).double().repeat(2, 1), [], simplex.solve
    monkeypatch.setattr(simplex, "solve", lambda p, *rest: seen.append(p.cost) or solve(p, *rest))
    assert got.solve(PointCloud(x, 2 * x), tau=math.inf).value == pytest.approx(1)
    assert [(cost.n, cost.stored) for cost in seen] == [(40, True)]


def test_clusters_leave_outliers_alone():
    points = np.random.default_rng(0).normal(size=(400, 2))
    points[:5] = 100 * np.arange(1, 6)[:, None]
    labels, leaders = cluster(points, np.ones(400), 100)
    assert np.bincount(labels)[labels[:5]].tolist() == [1] * 5
    assert labels[leaders].tolist() == list(range(100))


@pytest.mark.parametrize("seed", range(3))
def test_untangling_keeps_the_marginals_and_never_raises_the_cost(seed):
    rng = np.random.default_rng(seed)
    rows, cols = np.nonzero(rng.random((40, 50)) < 0.04 * 4**seed)
    arcs, flows = np.empty(len(rows), ARC), rng.integers(1, 4, len(rows)) / 4
    arcs["row"], arcs["column"], arcs["cost"] = rows, cols + 40, rng.integers(5, size=len(rows))
    forest, kept = untangle(arcs, flows, 90)
    for end in ("row", "column"):
        np.testing.assert_array_equal(np.bincount(forest[end], kept, 90), np.bincount(arcs[end], flows, 90))
    assert kept @ forest["cost"] <= flows @ arcs["cost"]
    assert (kept > 0).all()
    assert cycles(forest["row"], forest["column"], 90) == 0
