"""The paper's own constants, on problems small enough for them to finish."""

import math

import numpy as np
import ot
import pytest
import torch

from gemuot_torch import ConvergenceWarning, gem_ot, gem_ruot, gem_uot
from tests.oracles import convex_optimum, recomputed_gap, to_numpy
from tests.small_problems import KINDS, PAPER_KINDS, assert_brackets, balanced, draw, optimum

both_solvers = pytest.mark.parametrize("solver", [gem_uot, gem_ruot])


@both_solvers
@pytest.mark.parametrize("kind", PAPER_KINDS)
def test_the_regularised_value_is_cvxpys_within_a_gap_that_numpy_confirms(solver, kind, device):
    problem = KINDS[kind].to(device)
    solution = problem.solved_by(solver, eta=0.05, atol=1e-4, schedule="paper")
    assert solution.converged and solution.gap <= 1e-4
    assert_brackets(solution, optimum(kind, eta=0.05)[0])
    assert solution.gap.item() == pytest.approx(recomputed_gap(solution, *problem, 0.05), abs=1e-12)


@both_solvers
def test_atol_chooses_eta_and_the_gap_is_that_of_the_unregularised_problem(solver, device):
    cost, a, b, _ = draw(3, 4).to(device)
    tau = cost.new_tensor([1.0, 3.0])
    solution = solver(cost, a, b, tau=tau, atol=0.1, schedule="paper")
    for item in range(2):
        assert_brackets(solution, convex_optimum(cost, a, b, tau[item])[0], item)
        gap = recomputed_gap(solution, cost, a, b, tau[item], item=item)
        assert gap <= 0.1 and solution.gap[item].item() == pytest.approx(gap, abs=1e-12)


def algorithm_2(cost, a, b, tau, eta, steps):
    """The paper's GEM-RUOT line by line, with the errata. Returns its averaged potentials."""
    n, weights = len(a), np.concatenate([a, b])
    mass = weights.sum()
    lower = tau * np.log(2 * weights / mass)
    upper = cost.max() + eta * mass + tau * np.log(mass / 2 / weights.min())
    smoothness = mass / tau + len(weights) / (2 * eta)
    x = x_bar = np.clip(0, lower, upper)
    y = y_prev = total = 0
    for t in range(1, steps + 1):
        x = np.clip(x - (y + (t - 1) / t * (y - y_prev)) * t / (6 * smoothness), lower, upper)
        x_bar = (x + (t - 1) / 2 * x_bar) / (1 + (t - 1) / 2)
        plan = np.maximum(x_bar[:n, None] + x_bar[n:] - cost, 0) / (2 * eta)
        y_prev, y = y, np.concatenate([plan.sum(1), plan.sum(0)]) - weights * np.exp(-x_bar / tau)
        total = total + t * x
    return total / (steps * (steps + 1) / 2)


def test_gem_ruot_takes_the_steps_of_algorithm_2(device):
    problem = KINDS["wide"].to(device)
    with pytest.warns(ConvergenceWarning):
        solution = problem.solved_by(gem_ruot, eta=0.05, max_iter=60, schedule="paper")
    expected = algorithm_2(*map(to_numpy, problem), 0.05, 60)
    np.testing.assert_allclose(to_numpy(torch.cat([solution.u, solution.v])), expected, atol=1e-12)


def test_gem_uot_gains_digits_at_a_steady_rate(device):
    problem = KINDS["one source"].to(device)
    four, seven, ten = (
        problem.solved_by(gem_uot, eta=0.05, atol=atol, schedule="paper").iterations.item()
        for atol in (1e-4, 1e-7, 1e-10)
    )
    assert four < seven < ten and ten - seven <= 1.5 * (seven - four)


@both_solvers
def test_a_warm_start_at_the_optimum_needs_no_step(solver, device):
    problem = KINDS["wide"].to(device)
    exact = problem.solved_by(gem_uot, eta=0.05, rtol=1e-13)
    assert problem.solved_by(solver, eta=0.05, atol=1e-6, init=exact, schedule="paper").iterations == 0


@pytest.mark.parametrize("kind", ["wide", "zero weights"])
def test_gem_ot_has_exact_marginals_and_a_cost_within_atol(kind, device):
    cost, a, b, _ = problem = balanced(KINDS[kind], mass=2.0).to(device)
    solution = gem_ot(cost, a, b, atol=0.05, schedule="paper")
    torch.testing.assert_close((solution.plan.sum(1), solution.plan.sum(0)), (a, b), atol=1e-14, rtol=0)
    assert_brackets(solution, ot.emd2(*map(to_numpy, (a, b, cost))))
    assert 0.05 >= solution.gap.item() == pytest.approx(recomputed_gap(solution, *problem), abs=1e-12)


@both_solvers
@pytest.mark.parametrize(
    ("kind", "eta", "need"),
    [
        ("negative costs", 0.1, "cost >= 0"),
        ("forbidden pairs", 0.1, "a finite cost"),
        ("a point with no partner", 0.1, "a finite cost"),
        ("tau per side", 0.1, "one tau"),
        ("exact rows", 0.1, "a finite tau"),
        ("square", 0.0, "atol > 0"),
    ],
)
def test_a_broken_assumption_is_named(solver, kind, eta, need, device):
    with pytest.raises(ValueError, match=f"schedule='paper' needs {need}.*use schedule='adaptive'"):
        KINDS[kind].to(device).solved_by(solver, eta=eta, schedule="paper")


def test_a_vanishing_curvature_is_named_with_its_item(device):
    cost, a, b, _ = draw().to(device)
    with pytest.raises(ValueError, match=r"tau or a weight is too small.*batch index 1"):
        gem_uot(cost, a, b, tau=cost.new_tensor([1.0, 1e-3]), eta=0.1, schedule="paper")


@both_solvers
@pytest.mark.parametrize("empty_first_item", [False, True])
def test_an_error_gives_the_index_in_the_callers_batch(solver, empty_first_item, device):
    cost, a, b, tau = draw().to(device)
    cost, a = cost.repeat(2, 2, 1, 1), a.repeat(2, 2, 1)
    cost[1, 0, 0, 0] = -1
    a[0, 0] *= not empty_first_item
    with pytest.raises(ValueError, match=r"cost >= 0.*batch index \(1, 0\)"):
        solver(cost, a, b, tau=tau, eta=0.1, schedule="paper")


@both_solvers
def test_an_unchecked_nan_item_does_not_stop_its_neighbour(solver, device):
    cost, a, b, tau = KINDS["square"].to(device)
    costs = torch.stack([cost * math.nan, cost])
    with pytest.warns(ConvergenceWarning):
        solution = solver(costs, a, b, tau=tau, eta=0.05, atol=1e-2, schedule="paper", check=False)
    assert solution.value[0].isnan()
    assert_brackets(solution, optimum("square", eta=0.05)[0], 1)
