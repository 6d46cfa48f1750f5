"""Adaptive GEM-RUOT under every penalty and with a given mass, and the solvers that refuse those."""

import math

import pytest
import torch

from gemuot_torch import ConvergenceWarning, PointCloud, Status, gem_ruot, gem_uot, solve
from gemuot_torch.core.settings import Settings
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.penalties import KL, L2, TV, Between
from gemuot_torch.problem.call import make_call
from gemuot_torch.problem.screening import screen
from gemuot_torch.solvers.gem.ruot import GemRuot
from gemuot_torch.solvers.monitor import Monitor
from tests.penalty_cases import FORMS, dual, generic, optimum, primal
from tests.simulated_device import DEVICE, simulated_device

# Fewer steps than GEM-RUOT has before Newton's method would take over.
OWN_STEPS = {"max_iter": 1000}
SOME = ["KL-TV", "L2-Between", "Between-mass", "KL-mass"]


def assert_brackets(solution, best, item=()):
    value, gap = solution.value[item].item(), solution.gap[item].item()
    assert value - gap - 1e-6 <= best <= value + 1e-6


@pytest.mark.parametrize("name", FORMS)
def test_the_value_is_cvxpys_within_a_gap_that_numpy_confirms(name, device):
    problem, form, etas = generic(0), FORMS[name], (0.0, 0.5)
    eta = torch.tensor(etas, device=device)
    solution = gem_ruot(*(own.to(device) for own in problem), eta=eta, rtol=1e-3, **form, **OWN_STEPS)
    assert solution.converged.all()
    for item, eta in enumerate(etas):
        assert_brackets(solution, optimum(*problem, eta=eta, **form).value, item)
        value, gap = solution.value[item].item(), solution.gap[item].item()
        assert value == pytest.approx(primal(solution.plan[item], *problem, eta=eta, **form), abs=1e-12)
        assert value - gap == pytest.approx(dual(solution, *problem, eta=eta, item=item, **form), abs=1e-12)


@pytest.mark.parametrize(
    "penalty", [TV(0.3), TV(math.inf), L2(3.0), Between(0.4, 1.3), Between(0, math.inf)], ids=str
)
def test_a_proximal_step_ends_where_its_marginal_is_asked_for(penalty):
    """That is the step's optimality condition. With a mass, the marginals also add up to it."""
    w, uv, marginal, step = torch.rand(
        4, 2, 200, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    uv, marginal = 2 * uv - 1, 3 * marginal - 1
    formulas = make_call(w, None, None, None, 0.0, Settings(), penalty).penalty_a
    if formulas.takes_mass:
        mass = w.sum(1, keepdim=True) * torch.tensor([[0.5], [1.25]])
        uv = uv - formulas.proximal_multiplier(w, uv, marginal, step, mass)
    p = formulas.proximal_target(w, uv, marginal, step)
    end = uv + step * (p - marginal)
    assert (
        (formulas.targets(w, end + 1e-12)[0] <= p).logical_and(p <= formulas.targets(w, end - 1e-12)[1]).all()
    )
    if formulas.takes_mass:
        torch.testing.assert_close(p.sum(1, keepdim=True), mass, rtol=1e-12, atol=0)


@pytest.mark.parametrize("name", [*SOME, "TV-L2", "exact-TV"])
def test_compiled_steps_follow_the_pytorch_ones(name, monkeypatch):
    (cost, a, b), states = generic(1), []
    cost[1, 2], a[3] = math.inf, 0
    form = FORMS.get(name, {"penalty": (KL(math.inf), TV(0.3))})
    for kernels in ("fused", "torch"):
        monkeypatch.setenv("GEMUOT_KERNELS", kernels)
        solver = GemRuot(
            screen(make_call(cost, a, b, None, torch.tensor([0.0, 3.0]), Settings(), **form)).problem
        )
        solver.advance(12, Monitor(Settings()))
        states.append([solver.x, solver.x_bar, solver.y, solver.y_prev, solver.asked, solver.d])
    torch.testing.assert_close(*states, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", SOME)
def test_a_sparse_cost_and_a_streamed_one_give_the_same_optimum(name, monkeypatch):
    monkeypatch.setattr(streamed, "STREAM_ABOVE", 0)
    (_, a, b), options = generic(2), {"eta": 0.5, **FORMS[name]}
    x, y = torch.rand(16, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).split([9, 7])
    cost = torch.cdist(x, y).square()
    best, options = optimum(cost, a, b, **options).value, options | OWN_STEPS | {"rtol": 1e-2}
    for own in (cost.to_sparse(), PointCloud(x, y)):
        found = gem_ruot(own, a, b, **options)
        assert found.converged
        assert_brackets(found, best)


@pytest.mark.parametrize("name", ["KL-TV", "Between-mass"])
def test_a_device_gives_the_optimum_in_float32(name):
    problem, options = generic(2, dtype=torch.float32), {"eta": 2.0, **FORMS[name]}
    with simulated_device():
        found = solve(*(own.to(DEVICE) for own in problem), **options, rtol=0.05, max_iter=10)
        assert found.converged and found.value.device == DEVICE
        assert_brackets(found, optimum(*problem, **options).value)


def test_each_item_has_its_own_bounds_and_mass():
    low, high, mass = torch.tensor(
        [[0, 0, 0.5, 0], [1, math.inf, 1.5, 1], [1e-3, 2, 0.9, 0.99]], dtype=torch.float64
    )
    solution = gem_ruot(*generic(3), penalty=Between(low, high), mass=mass, rtol=1e-3, **OWN_STEPS)
    assert solution.converged.all() and len(solution.iterations.unique()) > 1
    for item in range(4):
        assert_brackets(
            solution, optimum(*generic(3), Between(low[item], high[item]), mass[item]).value, item
        )


@pytest.mark.parametrize("name", SOME)
def test_a_solve_that_is_cut_short_has_a_true_gap_and_can_be_resumed(name):
    problem, options = generic(4), FORMS[name] | {"rtol": 1e-3}
    with pytest.warns(ConvergenceWarning):
        short = gem_ruot(*problem, **options, max_iter=1)
    assert short.status == Status.ITERATION_LIMIT and short.gap.isfinite()
    assert_brackets(short, optimum(*problem, **FORMS[name]).value)
    resumed = gem_ruot(*problem, **options, **OWN_STEPS, init=short)
    assert resumed.converged
    assert gem_ruot(*problem, **FORMS[name], rtol=1e-2, init=resumed).iterations == 0


@pytest.mark.parametrize("name", ["TV-TV", "KL-L2", "KL-mass"])
def test_solvers_derived_for_kl_name_one_that_serves_and_auto_avoids_them(name):
    problem, options = generic(0), {"eta": 0.5, **FORMS[name]}
    for solver, choice in [(gem_uot, {}), (solve, {"method": "gem-uot"}), (gem_ruot, {"schedule": "paper"})]:
        with pytest.raises(
            ValueError, match=r"needs penalty=KL on both sides and no mass: use solve .* gem_ruot"
        ):
            solver(*problem, **options, **choice)
    tight = solve(*problem, **options, rtol=1e-9)
    assert tight.converged and tight.method == "gem-ruot"


@pytest.mark.parametrize("form", [{"mass": 0.5}, {"mass": 1.0}, {"penalty": Between(0.5, 1.5)}], ids=str)
def test_an_optimum_of_zero_is_proved_without_a_stall(form):
    x = torch.arange(8, dtype=torch.float64)
    solution = gem_ruot(torch.stack([(x[:, None] - x).square(), torch.zeros(8, 8)]), **form, max_iter=200)
    assert solution.converged.all() and (solution.value == 0).all()


def test_a_point_with_only_masked_pairs_costs_a_given_mass_no_digits():
    cost, a, b = generic(0, dtype=torch.float32)
    cost[3] = 1e9
    solution = gem_ruot(cost, a, b, **FORMS["KL-mass"], max_iter=300)
    assert solution.converged
    assert_brackets(solution, optimum(cost.where(cost < 1e9, math.inf), a, b, **FORMS["KL-mass"]).value)
