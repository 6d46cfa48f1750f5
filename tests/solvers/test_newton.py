"""Newton's method, which finishes GEM: on awkward input, against cvxpy, in slices, and from a device."""

import math

import numpy as np
import pytest
import torch

from gemuot_torch import ConvergenceWarning, PointCloud, Status, gem_ruot, gem_uot, solve
from gemuot_torch.autodiff import support
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.solvers.gem import schedule
from gemuot_torch.solvers.gem.newton import solver as newton
from tests.awkward_cases import Awkward, awkward, interval_faults
from tests.oracles import convex_optimum, to_numpy
from tests.simulated_device import DEVICE, simulated_device

INF = math.inf


def assert_proved(problem, solver=solve, **options):
    solution = solver(*problem[:3], tau=problem.tau, eta=problem.eta, **options)
    assert solution.converged
    assert interval_faults(solution, problem) == []
    return solution


def uniform(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).random(shape))


@pytest.mark.parametrize("first", [0, 100, 200])
def test_the_default_solver_converges_on_awkward_problems(first):
    for seed in range(first, first + 100):
        assert_proved(awkward(seed, 30))


@pytest.mark.filterwarnings("ignore:tau is so far below")
@pytest.mark.parametrize(("mass", "tau"), [(1e15, 1.0), (1e-150, 1.0), (1.0, 1e-3)])
def test_so_it_does_at_any_mass_and_a_small_tau(mass, tau):
    for seed in range(1, 60, 2):
        cost, a, b, sides, eta = awkward(seed, 30)
        eta = eta / min(mass, 1)
        assert_proved(Awkward(cost, mass * a, mass * b, tuple(tau * side for side in sides), eta), rtol=1e-9)


def test_a_heavy_part_crosses_a_mask_though_light_ones_keep_meeting_it():
    assert assert_proved(awkward(1335)).iterations < 60


def test_the_check_of_an_interval_notices_a_false_one():
    problem = awkward(1)
    solution = assert_proved(problem)
    for factor in (0.99, 1.01):
        assert interval_faults(solution, problem._replace(cost=factor * problem.cost)) != []


@pytest.mark.parametrize("tau", [0.05, 30.0, (INF, 0.5), INF])
@pytest.mark.parametrize("eta", [0.0, 1e-3, 1.0, 100.0])
def test_it_finds_cvxpys_optimum(tau, eta):
    cost, a, b = uniform(12, 9), uniform(12, seed=1), uniform(9, seed=2)
    cost[uniform(12, 9, seed=3) < 0.3], a[4] = INF, 0
    a, b = a / a.sum(), b / b.sum()
    value, plan = convex_optimum(cost, a, b, tau, eta)
    for form in (cost, cost.nan_to_num(posinf=0).to_sparse()):
        solution = gem_uot(form, a, b, tau=tau, eta=eta)
        assert solution.gap < 1e-13 * solution.value
        assert solution.value.item() == pytest.approx(value, rel=1e-5)
        np.testing.assert_allclose(to_numpy(solution.plan), plan, atol=2e-3)


def test_even_the_lightest_point_meets_its_target():
    a, b = 10 ** (-15 * uniform(2, 40))
    solution = solve(uniform(40, 40, seed=1), a, b, tau=1e3, eta=1e-2, rtol=1e-8)
    for marginal, weights, potential in (
        (solution.marginal_a, a, solution.u),
        (solution.marginal_b, b, solution.v),
    ):
        torch.testing.assert_close(marginal, weights * (-potential / 1e3).exp(), rtol=1e-10, atol=0)


@pytest.mark.parametrize("kernels", ["fused", "torch"])
@pytest.mark.parametrize("method", ["auto", "gem-ruot", "gem-uot"])
def test_a_mask_acts_as_a_forbidden_pair(method, kernels, monkeypatch):
    monkeypatch.setenv("GEMUOT_KERNELS", kernels)
    if kernels == "torch":  # The gradient methods must do it alone.
        monkeypatch.setattr(schedule, "_rescued", lambda problem, outcome, *_: outcome)
    cost, apart = uniform(20, 20), torch.arange(20)[:, None] % 2 != torch.arange(20) % 2
    expected = convex_optimum(cost.masked_fill(apart, INF), *torch.full((2, 20), 0.05).double(), INF, 0.5)[0]
    solution = solve(cost.masked_fill(apart, 1e9).float(), tau=INF, eta=0.5, method=method)
    assert solution.value.item() == pytest.approx(expected, rel=2e-3)


def test_a_mask_among_tied_costs_leaves_the_potentials_their_digits():
    cost, a = torch.ones(3, 3), torch.tensor([0.33, 0.63, 0.04])
    cost[2, 1] = 1e9
    masked, forbidden = (solve(own, a, tau=INF, eta=0.01) for own in (cost, cost.masked_fill(cost > 1, INF)))
    assert masked.gap < 1e-5
    torch.testing.assert_close((masked.u, masked.v), (forbidden.u, forbidden.v), rtol=0, atol=1e-5)


@pytest.mark.parametrize(("cost", "tau"), [(torch.ones(60, 60), 1.0), (1 + uniform(60, 60).float(), 0.05)])
def test_one_cycle_of_gem_is_enough_where_costs_tie_or_little_moves(cost, tau):
    assert solve(cost, tau=tau, eta=1e-3).iterations == 20


def test_an_item_that_stalls_on_a_device_is_finished_on_the_host(monkeypatch):
    monkeypatch.setattr(schedule, "RUOT_STEPS", 40)
    cost, a = uniform(3, 7, 6), 10 ** (-9 * uniform(3, 7, seed=1))
    options = {"tau": torch.tensor([0.1, 1e4, 1e5]), "eta": torch.tensor([100.0, 1e-3, 1e-3]), "rtol": 1e-7}
    expected = gem_uot(cost, a, **options)
    with simulated_device():
        there = {name: torch.as_tensor(own).to(DEVICE) for name, own in options.items() if name != "rtol"}
        found = gem_ruot(cost.to(DEVICE), a.to(DEVICE), rtol=1e-7, **there)
        assert found.value.device.type == DEVICE.type
        value, iterations = found.value.cpu(), found.iterations.cpu()
    assert iterations.max() > 40
    torch.testing.assert_close(value, expected.value, rtol=2e-7, atol=0)


@pytest.mark.parametrize("tau", [1e3, (INF, 1e3), INF])
@pytest.mark.parametrize("eta", [0.0, 1e-3])
def test_a_streamed_cost_is_finished_on_a_growing_list(tau, eta, monkeypatch):
    cloud, weights = PointCloud(*uniform(2, 2, 50, 2)), 10 ** (-6 * uniform(2, 2, 50, seed=1))
    a, b = weights / weights.sum(2, keepdim=True)
    expected = solve(cloud, a, b, tau=tau, eta=eta, rtol=1e-10)
    monkeypatch.setattr(streamed, "STREAM_ABOVE", 0)
    monkeypatch.setattr(schedule, "RUOT_STEPS", 20)
    found = gem_ruot(cloud, a, b, tau=tau, eta=eta, rtol=1e-10)
    assert found.iterations.max() < 35  # Twenty of GEM-RUOT's, and a few searches.
    torch.testing.assert_close(found.value, expected.value, rtol=2e-10, atol=0)


def test_slices_and_neighbours_change_nothing(monkeypatch):
    cost, eta = uniform(5, 30, 25), torch.tensor([1e-3, 0.1, 0.0, 3.0, 300.0])
    whole = solve(cost, tau=2.0, eta=eta)
    for k in range(5):
        alone = solve(cost[k], tau=2.0, eta=eta[k].clamp(min=1e-300))
        torch.testing.assert_close(alone.plan, whole.plan[k], rtol=0, atol=1e-12)
    monkeypatch.setattr(newton, "SLICE", 1)
    sliced, exact = (gem_uot(cost, tau=2.0, eta=eta, rtol=rtol) for rtol in (1e-13, 1e-3))
    assert (exact.iterations < sliced.iterations).any()  # A loose tolerance ends a long solve early.
    assert ((sliced.value - whole.value).abs() <= sliced.gap + whole.gap).all()


@pytest.mark.parametrize("limit", [21, 24])
def test_a_solve_that_is_cut_short_has_a_true_interval_and_can_go_on(limit):
    problem = Awkward(to_numpy(uniform(60, 50)), np.full(60, 1 / 60), np.full(50, 1 / 50), (INF, INF), 1e-3)
    with pytest.warns(ConvergenceWarning):
        rough = solve(*problem[:3], tau=INF, eta=1e-3, max_iter=limit)
    assert rough.status == Status.ITERATION_LIMIT and rough.iterations == limit
    assert interval_faults(rough, problem) == [] and rough.gap < 0.1
    done = assert_proved(problem, init=rough)
    assert assert_proved(problem, init=done).iterations == 0


def test_reading_the_plan_solves_again_only_after_gem_alone(monkeypatch):
    finish, calls = support._finish, []
    monkeypatch.setattr(support, "_finish", lambda *arguments: calls.append(1) or finish(*arguments))
    cost, probe = uniform(2, 15, 12).float().requires_grad_(), uniform(2, 15, 12, seed=1).float()
    slopes = []
    for method, expected in (("auto", []), ("gem-ruot", [1])):
        solution = solve(cost, tau=1.0, eta=0.05, method=method)
        slopes.append(torch.autograd.grad(solution.plan, cost, probe))
        assert calls == expected and solution.method == "gem-ruot"
    torch.testing.assert_close(*slopes, rtol=1e-3, atol=1e-5)


def test_pairs_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr(newton, "room", lambda device, wanted: 100 * newton.PAIR_BYTES)
    with pytest.raises(MemoryError, match="lower eta"):
        gem_uot(uniform(30, 30), tau=1.0, eta=1e3)
