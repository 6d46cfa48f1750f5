"""Newton's method on general problems: against cvxpy, on awkward input, and at the kinks."""

import math

import numpy as np
import pytest
import torch

from gemuot_torch import ConvergenceWarning, PointCloud, gem_ruot, solve
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.penalties import KL, L2, TV, Between
from gemuot_torch.solvers.gem import schedule
from gemuot_torch.solvers.gem.newton import solver as newton
from tests.awkward_penalties import awkward_call
from tests.oracles import to_numpy
from tests.penalty_cases import FORMS, dual, generic, optimum, primal

SOME = "TV-TV", "L2-Between", "partial", "Between-mass", "KL-mass"
pytestmark = pytest.mark.filterwarnings("ignore:.*practically no mass moves")


@pytest.mark.parametrize("name", FORMS)
def test_it_finds_cvxpys_optimum(name):
    cost, a, b = generic(3)
    expected = optimum(cost, a, b, eta=0.3, **FORMS[name])
    for form in (cost, cost.to_sparse()):
        solution = solve(form, a, b, eta=0.3, rtol=1e-9, **FORMS[name])
        assert solution.gap < 1e-13 * solution.value
        assert solution.value.item() == pytest.approx(expected.value, rel=1e-5)
        np.testing.assert_allclose(to_numpy(solution.plan), expected.plan, atol=1e-3)


def test_the_default_solver_converges_on_awkward_problems():
    for seed in [*range(60), 354, 1446, 2023]:
        cost, a, b, options = awkward_call(seed)
        solution = solve(cost, a, b, rtol=1e-9, **options)
        assert solution.converged and solution.iterations < 40, seed


@pytest.mark.parametrize("name", SOME)
@pytest.mark.parametrize("eta", [1e-7, 1e-2, 1e3])
def test_ties_and_equal_weights_are_solved_to_rounding(name, eta):
    cost = torch.randint(4, (12, 12), generator=torch.Generator().manual_seed(0)).double() / 4 + 0.25
    terms, options = (cost, *torch.full((2, 12), 1 / 12, dtype=torch.float64)), FORMS[name] | {"eta": eta}
    solution = solve(*terms, rtol=1e-12, **options)
    upper, lower = primal(solution.plan, *terms, **options), dual(solution, *terms, **options)
    assert solution.iterations < 30 and abs(upper - lower) < 1e-12 * upper


@pytest.mark.parametrize(("name", "kink"), [("TV-TV", 0.3), ("partial", 0.0)])
def test_a_point_that_keeps_some_mass_back_is_exactly_at_its_kink(name, kink):
    cost, a, b = generic(1, 30, 25)
    solution = solve(cost, a, b, eta=0.1, rtol=1e-9, **FORMS[name])
    short = torch.cat([solution.marginal_a / a, solution.marginal_b / b]) < 1 - 1e-9
    assert short.sum() > 2 and (torch.cat([solution.u, solution.v])[short] == kink).all()


def test_the_multiplier_crosses_a_mask_when_the_mass_needs_it():
    cost = generic(0, 20, 20)[0]
    cost[15:] += 1e9
    solution = solve(cost, mass=0.83, eta=1e-3, rtol=1e-12)
    assert solution.converged and solution.iterations < 40
    assert solution.marginal_a[15:].sum().item() == pytest.approx(0.08, rel=1e-10)


@pytest.mark.parametrize("shape", [(1, 6), (5, 4)])
def test_it_copes_where_nothing_or_everything_moves(shape):
    cost, a, b = generic(2, *shape)
    for options in (
        {"mass": 0.0},
        {"mass": 1.0},
        {"mass": 1e-30, "penalty": KL(1.0)},
        {"penalty": Between(0, 1)},
        {"penalty": (Between(0, 0), TV(5.0))},
        {"penalty": (TV(math.inf), Between(0, math.inf))},
        {"penalty": L2(1e-9)},
    ):
        solution = solve(cost, a, b, eta=1e-3, rtol=1e-9, **options)
        assert solution.converged and solution.iterations < 30, options
        assert solution.value.item() == pytest.approx(
            optimum(cost, a, b, eta=1e-3, **options).value, abs=1e-5
        )


def test_slices_and_neighbours_change_nothing(monkeypatch):
    cost, a, b = generic(4, 30, 25)
    high, mass = torch.tensor([1.0, 1.2, math.inf]), torch.tensor([0.25, 0.875, 0.5])
    alone = [solve(cost, a, b, penalty=Between(0, high[k]), mass=mass[k], eta=0.01).value for k in range(3)]
    monkeypatch.setattr(newton, "SLICE", 1)
    together = solve(cost, a, b, penalty=Between(0, high), mass=mass, eta=0.01, rtol=1e-11)
    torch.testing.assert_close(together.value, torch.stack(alone), rtol=1e-10, atol=0)


@pytest.mark.parametrize("name", SOME)
def test_a_solve_that_is_cut_short_has_a_true_interval_and_can_go_on(name):
    terms, options = generic(5, 40, 30), FORMS[name] | {"eta": 1e-3, "rtol": 1e-9}
    with pytest.warns(ConvergenceWarning):
        rough = solve(*terms, max_iter=3, **options)
    done = solve(*terms, init=rough, **options)
    assert done.converged and rough.value - rough.gap <= done.value <= rough.value < math.inf
    assert solve(*terms, init=done, **options).iterations == 0


@pytest.mark.parametrize("name", ["TV-TV", "Between-mass"])
@pytest.mark.parametrize("eta", [0.0, 1e-3])
def test_it_finishes_what_gem_leaves_on_a_stored_or_a_streamed_cost(name, eta, monkeypatch):
    points = torch.rand(2, 30, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    expected = solve(PointCloud(*points), eta=eta, rtol=1e-10, **FORMS[name]).value
    monkeypatch.setattr(schedule, "RUOT_STEPS", 20)
    for above in (streamed.STREAM_ABOVE, 0):
        monkeypatch.setattr(streamed, "STREAM_ABOVE", above)
        found = gem_ruot(PointCloud(*points), eta=eta, rtol=1e-10, **FORMS[name])
        assert found.iterations < 60
        torch.testing.assert_close(found.value, expected, rtol=2e-10, atol=0)
