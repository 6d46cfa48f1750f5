"""When a solve stops, and what it says about it."""

import math
from functools import partial

import pytest
import torch

from benchmarks import problems
from gemuot_torch import ConvergenceWarning, Status, gem_ot, gem_ruot, gem_uot, solve
from tests.oracles import recomputed_gap

METHODS = ["simplex", "gem-ruot", "gem-uot"]


@pytest.mark.parametrize("method", METHODS)
def test_running_out_of_iterations_warns_once_and_fails_those_items_with_a_true_gap(method, device):
    case = problems.clouds(2, 200, 2).to(device)
    a, b = case.a.clone(), case.b.clone()
    a[0, 1:] = b[0, 1:] = 0  # One pair is solved at once.
    limit = 23 if method == "gem-uot" else 60
    with pytest.warns(ConvergenceWarning, match="1 of 2 .*batch index 1.*raise max_iter") as caught:
        solution = solve(case.cost, a, b, tau=10.0, method=method, rtol=1e-4, max_iter=limit)
    assert [warning.filename for warning in caught] == [__file__]
    assert solution.status.tolist() == [Status.CONVERGED, Status.ITERATION_LIMIT]
    assert solution.converged.tolist() == [True, False] and solution.iterations.max() <= limit
    gap = recomputed_gap(solution, case.cost[1], a[1], b[1], 10.0, item=1)
    assert gap == pytest.approx(solution.gap[1].item(), rel=1e-9) and gap > solution.tolerance[1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("limit", "status"), [("time_limit", Status.TIME_LIMIT), ("max_iter", Status.ITERATION_LIMIT)]
)
def test_a_limit_of_zero_still_gives_a_certified_result(method, limit, status, device):
    case = problems.clouds(2, 600, 1).to(device)
    with pytest.warns(ConvergenceWarning, match=f"raise {limit}"):
        solution = solve(case.cost[0], tau=10.0, method=method, **{limit: 0})
    assert solution.status == status
    gap = recomputed_gap(solution, case.cost[0], case.a[0], case.b[0], 10.0)
    assert gap == pytest.approx(solution.gap.item(), rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_progress_shows_the_gap_and_is_otherwise_silent(method, capsys):
    cost = problems.clouds(2, 20, 2).cost
    solve(cost, tau=1.0, method=method, rtol=1e-2)
    assert capsys.readouterr() == ("", "")
    solution = solve(cost, tau=1.0, method=method, rtol=1e-2, progress=True)
    assert f"gap {solution.gap.max():.2e}" in capsys.readouterr().err


def test_the_tolerance_ignores_what_unequal_masses_cost_in_any_case(device):
    cost = problems.clouds(2, 10, 1).cost[0].to(device)
    a, b = cost.new_full((10,), 0.4), cost.new_full((10,), 0.9)
    solution = gem_ruot(cost, a, b, tau=100.0, rtol=1e-2)
    assert solution.tolerance.item() == pytest.approx(1e-2 * (solution.value.item() - 100 * (3 - 2) ** 2))
    assert gem_ruot(cost, a, b, tau=100.0, atol=0.5).tolerance == 0.5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_equal_sets_converge_to_zero_under_a_floor_that_does_not_grow_with_tau(method, dtype, device):
    x = torch.arange(6, dtype=dtype, device=device)
    tau = torch.tensor([1.0, 1e3, 1e9], device=device)
    solution = solve((x[:, None] - x).square(), tau=tau, method=method)
    assert solution.converged.all()
    assert (solution.value <= solution.tolerance).all()
    assert (solution.tolerance < 1000 * torch.finfo(dtype).eps).all()


@pytest.mark.parametrize(
    "build",
    [
        problems.paper,
        lambda: problems.clouds(2, batch=4, seed=5),
        lambda: problems.clouds(64, batch=4, seed=5),
        lambda: problems.fashion_pairs(2, seed=5),
        lambda: problems.cifar_pairs(1, seed=5),
    ],
    ids=["paper", "2-D", "64-D", "Fashion-MNIST", "CIFAR-10"],
)
def test_gem_ruot_needs_few_iterations(build, request, device):
    if request.node.callspec.id in ("Fashion-MNIST", "CIFAR-10"):
        request.getfixturevalue("data_folder")
    case = build().to(device)
    for rtol, limit in ((1e-3, 300), (1e-4, 800)):
        solution = gem_ruot(case.cost, case.a, case.b, tau=case.tau, rtol=rtol, max_iter=limit)
        assert (solution.gap <= rtol * solution.value).all()


@pytest.mark.parametrize(
    ("options", "method"),
    [({}, "simplex"), ({"eta": 0.1}, "gem-ruot"), ({"eta": 0.1, "rtol": 1e-9}, "gem-uot")],
)
def test_auto_names_the_solver_that_ran(options, method):
    assert solve(problems.clouds(2, 8, 1).cost, tau=1.0, **options).method == method


@pytest.mark.filterwarnings("ignore::gemuot_torch.ConvergenceWarning")
@pytest.mark.parametrize(("mask", "share"), [(1e30, 0.001), (1e12, 0.3), (1e6, 0.3)])
@pytest.mark.parametrize(
    "solver", [partial(gem_ot, atol=0.01), partial(solve, tau=math.inf, eta=0.1)], ids=["gem-ot", "eta"]
)
def test_huge_finite_costs_do_not_excuse_a_wrong_value(solver, mask, share, device):
    cost = problems.clouds(2, 40, 1).cost[0].float()
    masked = torch.rand(40, 40, generator=torch.Generator().manual_seed(0)) < share
    masked[0, 0] = True
    optimum = solve(cost.masked_fill(masked, math.inf), tau=math.inf).value.item()
    solution = solver(cost.masked_fill(masked, mask).to(device), max_iter=400)
    assert solution.value - solution.gap <= optimum + 0.1 / 40 + 1e-5  # With η‖X‖² of a permutation.
    # One masked pair must do no harm. Many may stall the solver, which must then say so.
    assert solution.value < optimum + 0.02 or (share > 0.01 and not solution.converged)


@pytest.mark.parametrize("kernels", ["fused", "torch"])
def test_a_tau_past_what_float32_can_hold_is_not_called_converged(kernels, monkeypatch):
    monkeypatch.setenv("GEMUOT_KERNELS", kernels)
    cost = problems.clouds(2, 50, 1).cost[0, :40].float()
    with pytest.warns(ConvergenceWarning, match="float64"):
        solution = solve(cost, tau=1e16)
    assert solution.tolerance < 1e-2 * solution.value


def test_an_unrelated_start_does_not_stall_a_solve_with_a_small_tau_on_one_side(device):
    cost = torch.tensor([[12.0, 13, 14]], dtype=torch.float64, device=device)
    options = {"tau": (0.1, 1.0), "eta": 1.0}
    warm = gem_uot(cost, init=solve(cost / 10, tau=1.0), **options)
    assert warm.value.item() == pytest.approx(gem_uot(cost, **options).value.item(), rel=1e-8)
