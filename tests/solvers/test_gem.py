"""GEM-UOT, GEM-RUOT and GEM-OT with the adaptive schedule."""

import math

import numpy as np
import ot
import pytest
import torch

from benchmarks import problems
from gemuot_torch import ConvergenceWarning, Status, gem_ot, gem_ruot, gem_uot
from tests.oracles import convex_optimum, primal_value, recomputed_gap, to_numpy
from tests.small_problems import KINDS, assert_brackets, balanced, draw, optimum

both_solvers = pytest.mark.parametrize("solver", [gem_uot, gem_ruot])


@both_solvers
@pytest.mark.parametrize("eta", [0.0, 0.05])
@pytest.mark.parametrize("kind", KINDS)
def test_the_value_is_cvxpys_within_a_gap_that_numpy_confirms(solver, eta, kind, device):
    problem = KINDS[kind].to(device)
    solution = problem.solved_by(solver, eta=eta)
    assert solution.converged and solution.gap < 2e-4 * abs(solution.value)
    assert_brackets(solution, optimum(kind, eta=eta)[0])
    assert solution.value.item() == pytest.approx(primal_value(solution.plan, *problem, eta), abs=1e-12)
    assert solution.gap.item() == pytest.approx(recomputed_gap(solution, *problem, eta), abs=1e-12)


@pytest.mark.parametrize("kind", ["square", "zero weights", "forbidden pairs", "exact rows", "both exact"])
def test_gem_uot_finds_the_regularised_plan_and_its_zeros(kind, device):
    plan = to_numpy(KINDS[kind].to(device).solved_by(gem_uot, eta=0.05, rtol=1e-12).plan)
    expected = optimum(kind, eta=0.05)[1]
    np.testing.assert_allclose(plan, expected, atol=1e-3)
    # Meeting two exact marginals puts a rounding error's worth of mass on other pairs.
    assert plan[expected < 1e-7].max() <= (1e-12 if kind == "both exact" else 0)


@pytest.mark.parametrize("kind", ["wide", "negative costs", "exact columns"])
def test_the_gap_of_gem_uot_is_true_of_its_float32_tensors(kind, device):
    problem = KINDS[kind].to(device, torch.float32)
    solution = problem.solved_by(gem_uot, eta=0.05, rtol=1e-5)
    assert solution.value.dtype == torch.float32
    assert recomputed_gap(solution, *problem, 0.05) <= solution.gap + 1e-12 < 1e-4


@both_solvers
def test_each_item_has_its_own_tau_and_eta(solver, device):
    cost, a, b, _ = draw(4, 6).to(device)
    tau_a, tau_b, eta = cost.new_tensor([[0.2, math.inf, 30.0], [1.0, 0.5, 30.0], [0.0, 0.1, 2.0]])
    solution = solver(cost, a, b, tau=(tau_a, tau_b), eta=eta)
    for item in range(3):
        problem = (cost, a, b, (tau_a[item], tau_b[item]), eta[item])
        assert_brackets(solution, convex_optimum(*problem)[0], item)
        assert solution.gap[item].item() == pytest.approx(recomputed_gap(solution, *problem, item), abs=1e-12)


@both_solvers
@pytest.mark.parametrize("eta", [0.0, 0.05])
def test_the_solution_obeys_the_papers_identities_and_bounds(solver, eta, device):
    cost, a, b, tau = problem = draw(7, 7).to(device)
    solution = problem.solved_by(solver, eta=eta, rtol=1e-11)
    plan, u, v, mass = solution.plan, solution.u, solution.v, (a.sum() + b.sum()).item()
    identity = solution.value + 2 * tau * plan.sum() + eta * plan.square().sum()
    assert identity.item() == pytest.approx(tau * mass, rel=1e-5)
    assert plan.sum() <= mass / 2
    surplus = (u[:, None] + v - cost).clamp(min=0)
    torch.testing.assert_close(2 * eta * plan, surplus, atol=1e-4, rtol=0)
    weights, x = torch.cat([a, b]), torch.cat([u, v])
    marginals = torch.cat([plan.sum(1), plan.sum(0)])
    torch.testing.assert_close(marginals, weights * torch.exp(-x / tau), atol=1e-4, rtol=0)
    assert (x >= tau * (2 * weights / mass).log()).all()
    assert x.max() <= cost.max() + eta * mass + tau * math.log(mass / 2 / weights.min())


@both_solvers
def test_a_warm_start_saves_iterations_and_reaches_the_same_value(solver, device):
    problem = draw(30, 25).to(device)
    options = {"eta": 0.01, "rtol": 1e-6}
    earlier = problem.solved_by(solver, **options)
    assert problem.solved_by(solver, init=earlier, **options).iterations == 0
    moved = problem._replace(cost=problem.cost + 1e-4 * draw(30, 25, seed=1).cost.to(device))
    cold, warm = (moved.solved_by(solver, init=init, **options) for init in (None, earlier))
    assert warm.iterations < cold.iterations
    assert (warm.value - cold.value).abs() <= warm.gap + cold.gap


@both_solvers
def test_a_warm_start_from_another_problem_does_no_harm(solver, device):
    other = draw(6, 5, tau=40.0, seed=3).to(device).solved_by(solver)
    for kind in ("zero weights", "a point with no partner"):
        solution = KINDS[kind].to(device).solved_by(solver, eta=0.05, init=other)
        assert_brackets(solution, optimum(kind, eta=0.05)[0])


@pytest.mark.parametrize("max_iter", [0, 1, 7])
def test_gem_uot_stopped_early_warns_and_keeps_a_true_gap(max_iter, device):
    problem = KINDS["square"].to(device)
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        solution = problem.solved_by(gem_uot, eta=0.05, rtol=1e-13, max_iter=max_iter)
    assert solution.status == Status.ITERATION_LIMIT and solution.iterations == max_iter
    assert solution.gap.item() == pytest.approx(recomputed_gap(solution, *problem, 0.05), abs=1e-12)


@pytest.mark.parametrize(("cost_scale", "mass_scale"), [(1e-9, 1.0), (1e9, 1e-9), (1.0, 1e9)])
def test_gem_uot_scales_with_the_costs_and_the_masses(cost_scale, mass_scale, device):
    cost, a, b, tau = KINDS["square"].to(device)
    options = {"tau": cost_scale * tau, "eta": 0.05 * cost_scale / mass_scale}
    value = gem_uot(cost_scale * cost, mass_scale * a, mass_scale * b, **options).value.item()
    assert value / cost_scale / mass_scale == pytest.approx(optimum("square", eta=0.05)[0], rel=1e-6)


def assert_nine_digits(case, eta, device):
    cost, a, b = (tensor[0].to(device) for tensor in (case.cost, case.a, case.b))
    solution = gem_uot(cost, a, b, tau=case.tau, eta=eta, rtol=1e-9, max_iter=400)
    assert recomputed_gap(solution, cost, a, b, case.tau, eta) <= 1e-9 * solution.value


@pytest.mark.parametrize(("case", "eta"), [(problems.paper(), 2.5e-4), (problems.clouds(2, batch=1), 0.1)])
def test_gem_uot_certifies_nine_digits_on_synthetic_problems(case, eta, device):
    assert_nine_digits(case, eta, device)


@pytest.mark.parametrize("pairs", [problems.fashion_pairs, problems.cifar_pairs])
def test_gem_uot_certifies_nine_digits_on_images(pairs, data_folder, device):
    assert_nine_digits(pairs(batch=1), 10.0, device)


@pytest.mark.parametrize("atol", [1e-2, 1e-7])
@pytest.mark.parametrize("kind", ["square", "wide", "one source", "zero weights", "ties", "negative costs"])
def test_gem_ot_has_exact_marginals_and_a_cost_within_atol(kind, atol, device):
    cost, a, b, _ = problem = balanced(KINDS[kind], mass=3.0).to(device)
    solution = gem_ot(cost, a, b, atol=atol)
    torch.testing.assert_close((solution.plan.sum(1), solution.plan.sum(0)), (a, b), atol=1e-14, rtol=0)
    excess = (solution.plan * cost).sum().item() - ot.emd2(*map(to_numpy, (a, b, cost)))
    assert solution.plan.min() >= 0 and -1e-13 <= excess <= solution.gap + 1e-13 <= atol + 1e-13
    assert solution.gap.item() == pytest.approx(recomputed_gap(solution, *problem), abs=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gem_ot_gives_a_batch_of_sparse_plans(dtype, device):
    cost = problems.clouds(2, n=40, batch=3).cost.to(device, dtype)
    solution = gem_ot(cost, atol=1e-4)
    assert solution.plan.count_nonzero((1, 2)).max() < 4 * 40
    for item in range(3):
        assert_brackets(solution, ot.emd2([], [], to_numpy(cost[item])), item)


def test_gem_ot_refuses_what_it_cannot_solve(device):
    cost, a, b, _ = balanced(draw()).to(device)
    with pytest.raises(ValueError, match=r"a and b must have equal masses.*batch index 1"):
        gem_ot(cost, a, torch.stack([b, 2 * b]), atol=0.1)
    with pytest.raises(ValueError, match=r"cost must be finite.*batch index 1.*simplex"):
        gem_ot(torch.stack([cost, cost.where(cost > 0.2, math.inf)]), a, b, atol=0.1)
    with pytest.raises(ValueError, match="atol must be > 0"):
        gem_ot(cost, a, b, atol=0.0)
