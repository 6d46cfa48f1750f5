"""The simplex is exact on every kind of input."""

import math
from itertools import product

import numpy as np
import ot
import pytest
import torch

from gemuot_torch import ConvergenceWarning, Status, solve
from tests.oracles import convex_optimum, to_numpy
from tests.simplex_cases import COSTS, SIDES, WEIGHTS, Case, draw_case, draw_cost, fault, faults, solve_cases

SHAPES = [(1, 1), (1, 9), (9, 1), (2, 2), (7, 12), (33, 31), (3, 70), (65, 4)]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("kind", COSTS)
def test_the_recomputed_gap_is_at_the_level_of_rounding(kind, dtype, device):
    rng = np.random.default_rng(COSTS.index(kind))
    for n, m in SHAPES:
        cases = [draw_case(rng, n, m, kind, *others) for others in product(WEIGHTS, SIDES)]
        assert faults(*solve_cases(cases, dtype, device)) == []


@pytest.mark.parametrize("kind", COSTS)
def test_problems_of_hundreds_of_points_end_exactly(kind, device):
    rng = np.random.default_rng(1)
    cases = [draw_case(rng, 300, 270, kind, *others) for others in zip(WEIGHTS, SIDES[::-1], strict=True)]
    assert faults(*solve_cases(cases, device=device)) == []


def test_the_check_rejects_a_plan_that_is_slightly_off():
    cases, solution = solve_cases([Case(np.eye(2), np.ones(2), np.ones(2) / 2, (1.0, 1.0), "")])
    plan, u, v, value = (
        to_numpy(field[0]) for field in (solution.plan, solution.u, solution.v, solution.value)
    )
    eps = np.finfo(float).eps
    assert fault(cases[0], plan, u, v, value, True, eps) is None
    assert "gap" in fault(cases[0], plan * 1.0001, u, v, value, True, eps)
    assert "gap" in fault(cases[0], plan, u + 1e-14, v, value, True, eps)


@pytest.mark.parametrize("tau", [0.05, (2.0, 0.3), (math.inf, 0.5), (0.5, math.inf)])
def test_the_value_is_a_convex_solvers(tau, device):
    rng = np.random.default_rng(2)
    cost, a, b = rng.random((6, 8)) - 0.1, rng.random(6), rng.random(8)
    cost[1, 2:5], a[3] = math.inf, 0
    solution = solve(*(torch.tensor(x, device=device) for x in (cost, a, b)), tau=tau, method="simplex")
    assert solution.value.item() == pytest.approx(convex_optimum(cost, a, b, tau)[0], abs=2e-6)


@pytest.mark.parametrize("tau", [math.inf, 1e13, (math.inf, 1e300)])
@pytest.mark.parametrize(("kind", "n", "m"), [("points", 520, 500), ("line", 90, 60), ("ties", 40, 40)])
def test_the_balanced_limit_is_classical_transport(kind, n, m, tau, device):
    rng = np.random.default_rng(3)
    cost = 0.1 + draw_cost(rng, kind, n, m)
    # Counts over a power of 2 have exactly equal masses, which a huge finite τ would otherwise notice.
    a, b = (rng.multinomial(4096, np.ones(size) / size) / 4096 for size in (n, m))
    solution = solve(*(torch.tensor(x, device=device) for x in (cost, a, b)), tau=tau, method="simplex")
    assert solution.transport_cost.item() == pytest.approx(ot.emd2(a, b, cost), rel=1e-9)
    assert np.abs(to_numpy(solution.marginal_b) - b).sum() < 1e-11


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_the_value_scales_with_the_cost_and_with_the_mass(scale, device):
    rng = np.random.default_rng(4)
    cost, a, b = (torch.tensor(rng.random(shape), device=device) for shape in ((40, 50), 40, 50))
    expected = solve(cost, a, b, tau=3.0, method="simplex").value.item()
    dearer = solve(cost * scale, a, b, tau=3.0 * scale, method="simplex")
    heavier = solve(cost, a * scale, b * scale, tau=3.0, method="simplex")
    assert [dearer.value.item() / scale, heavier.value.item() / scale] == pytest.approx(
        [expected] * 2, rel=1e-12
    )


@pytest.mark.filterwarnings("ignore::gemuot_torch.ConvergenceWarning")
@pytest.mark.parametrize("tau", [1e-320, 1.0, 1e308, math.inf])
@pytest.mark.parametrize("scale", [1e-310, 1e300])
def test_numbers_at_the_ends_of_float64_end_the_solve_with_no_false_claim(scale, tau, device):
    cost = torch.rand(20, 20, generator=torch.Generator().manual_seed(6), dtype=torch.float64).to(device)
    solution = solve(cost * scale, tau=tau, method="simplex")
    uniform = np.full(20, 1 / 20)
    # Moving nothing costs 2τ, and the balanced plan pays no penalty.
    bound = min(2 * tau, scale * ot.emd2(uniform, uniform, to_numpy(cost)))
    assert not solution.converged or 0 <= solution.value.item() <= bound * 1.001 + 1e-300


def test_costs_that_move_all_mass_far_take_few_pivots(device):
    steps = torch.arange(200.0, device=device, dtype=torch.float64)
    solution = solve(steps[:, None] * steps, tau=math.inf, method="simplex")
    assert solution.value.item() == pytest.approx((steps * steps.flip(0)).mean().item(), rel=1e-13)
    assert solution.iterations < 10 * 400


def test_forbidden_pairs_that_leave_no_balanced_plan_are_an_error(device):
    cost = torch.rand(2, 30, 30, generator=torch.Generator().manual_seed(5)).to(device)
    cost[1, :20, 10:] = math.inf  # Twenty rows share ten columns.
    with pytest.raises(ValueError, match=r"batch index 1.*infeasible"):
        solve(cost, tau=math.inf, method="simplex")
    with pytest.warns(ConvergenceWarning, match="INFEASIBLE"):
        solution = solve(cost, tau=math.inf, method="simplex", check=False)
    assert solution.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]


def test_unequal_masses_with_two_exact_sides_are_an_error(device):
    ones = torch.ones(2, device=device)
    with pytest.raises(ValueError, match="equal masses"):
        solve(torch.eye(2, device=device), ones, 2 * ones, tau=math.inf, method="simplex")


@pytest.mark.parametrize("tau", [1.0, math.inf])
def test_degenerate_assignments_do_not_stall(tau, device):
    steps = torch.arange(200.0, device=device, dtype=torch.float64)
    costs = [0 * steps[:, None] * steps, (steps[:, None] + steps) % 3, (steps[:, None] * steps) % 7]
    solution = solve(torch.stack(costs), tau=tau, method="simplex", rtol=1e-12, max_iter=50 * 400)
    assert solution.converged.all()
