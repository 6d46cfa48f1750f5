"""Sinkhorn with every penalty and a given mass: against cvxpy, POT, its definition and finite differences."""

import math
from functools import partial

import numpy as np
import pytest
import torch

from gemuot_torch import PointCloud, Solution, sinkhorn
from gemuot_torch.api import direct_sinkhorn
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.penalties import KL, L2, TV, Between
from gemuot_torch.solvers import engine
from gemuot_torch.solvers import sinkhorn as package
from tests.oracles import to_numpy
from tests.penalty_cases import FORMS, generic, optimum
from tests.small_problems import assert_brackets

pytestmark = pytest.mark.filterwarnings("ignore::gemuot_torch.ConvergenceWarning")
REG = 0.05
# Between them, these have each penalty on each side, and each way to repair a plan.
SOME = ["KL-TV", "TV-Between", "L2-KL", "Between-L2", "Between-Between", "partial", "Between-mass", "KL-mass"]


def on(device, tensors):
    return [own.to(device) for own in tensors]


def by_definition(monkeypatch, *problem, **options):
    with monkeypatch.context() as patch:
        patch.setattr(engine, "FEW_PAIRS", 0)
        patch.setattr(direct_sinkhorn, "MOST_ENTRIES", 0)
        patch.setattr(package, "_suits_kernels", lambda _: False)
        return sinkhorn(*problem, **options)


@pytest.mark.parametrize(("place", "name"), list(enumerate(FORMS)), ids=list(FORMS))
def test_the_plan_is_cvxpys_and_the_interval_is_true_at_any_step(place, name, device):
    problem, reference = on(device, generic(place)), ("product", "ones")[place % 2]
    best = optimum(*problem, **FORMS[name], reg=REG, reference=reference)
    solve = partial(sinkhorn, *problem, **FORMS[name], reg=REG, reference=reference)
    for solution in (solve(), solve(accelerate=False)):
        assert solution.converged and solution.gap < 1e-7
        assert_brackets(solution, best.value)
        np.testing.assert_allclose(to_numpy(solution.plan), best.plan, atol=2e-4)
    for steps in (0, 3):
        early = solve(max_iter=steps)
        assert early.gap < math.inf
        assert_brackets(early, best.value)


@pytest.mark.parametrize("name", SOME)
def test_the_compiled_iteration_is_the_definitions(name, monkeypatch):
    cost, a, b = generic(1)
    a[2], cost[:, 3] = 0, cost[:, 3] + 0.5
    options = FORMS[name] | {"reg": 0.02, "reference": "ones" if "KL" in name else "product"}
    solvers = sinkhorn, partial(by_definition, monkeypatch)
    ours, theirs = (solve(cost, a, b, max_iter=20, rtol=0, **options) for solve in solvers)
    for field in ("u", "v", "multiplier", "value", "gap", "tolerance", "marginal_a", "marginal_b"):
        torch.testing.assert_close(getattr(ours, field), getattr(theirs, field), rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("limit", [None, 3])
@pytest.mark.parametrize("name", SOME)
def test_the_ways_that_spare_tensor_operations_give_the_same_answer(name, limit, monkeypatch):
    cost, a, b = generic(1)
    cost, a[2] = torch.stack([cost, cost.flip(0)]), 0
    solve = partial(sinkhorn, cost, a, b, **FORMS[name], reg=REG, max_iter=limit)
    direct = solve()
    cost.requires_grad_()
    on_arrays = solve()
    monkeypatch.setattr(engine, "FEW_PAIRS", 0)
    general = solve()
    for field in ("u", "v", "multiplier", "value", "gap", "plan", "marginal_a", "status", "iterations"):
        for other in (direct, on_arrays):
            torch.testing.assert_close(getattr(other, field), getattr(general, field), rtol=1e-12, atol=1e-15)


def test_a_solve_without_a_mass_has_no_multiplier_after_one_with():
    solutions = [
        sinkhorn(*generic(1), **FORMS[name], reg=REG) for name in ("partial", "KL-KL", "partial", "TV-TV")
    ]
    assert [bool(solution.multiplier) for solution in solutions] == [True, False, True, False]


def test_partial_transport_is_pots(device):
    import ot

    cost, a, b = generic(2, 30, 20)
    theirs = ot.partial.entropic_partial_wasserstein(
        *map(to_numpy, (a, b, cost)), 0.1, m=0.7, numItermax=3000
    )
    ours = sinkhorn(*on(device, (cost, a, b)), mass=0.7, reg=0.1, reference="ones")
    np.testing.assert_allclose(to_numpy(ours.plan), theirs, atol=1e-8)


@pytest.mark.parametrize("name", ["partial", "KL-mass", "TV-L2"])
def test_a_float32_plan_is_the_one_that_was_certified_and_is_stored_so(name, device):
    problem = on(device, generic(3, dtype=torch.float32))
    solution = sinkhorn(problem[0] + 0.3, *problem[1:], **FORMS[name], reg=0.002)
    assert solution.converged
    assert_brackets(solution, optimum(problem[0] + 0.3, *problem[1:], **FORMS[name], reg=0.002).value)
    torch.testing.assert_close(
        solution.plan.double().sum(1).float(), solution.marginal_a, rtol=3e-7, atol=1e-12
    )
    assert torch.equal(Solution.from_state_dict(solution.state_dict()).plan, solution.plan)


def test_each_item_has_its_own_bounds_and_mass_and_starts_warm(device):
    cost, a, b = on(device, generic(4))
    low, high, mass = cost.new_tensor([[0, 0.3, 1, 0], [1, 2, 1, math.inf], [1e-6, 0.9, 1, 3]])
    solve = partial(sinkhorn, cost, a, b, penalty=(Between(low, high), Between(0, high)), mass=mass, reg=REG)
    solution = solve()
    assert solution.converged.all() and not solve(init=solution).iterations.any()
    torch.testing.assert_close(solution.plan.sum((1, 2)), mass, rtol=1e-8, atol=0)
    for k in range(4):
        bounds = Between(low[k], high[k]), Between(0, high[k])
        assert_brackets(solution, optimum(cost, a, b, bounds, mass[k], reg=REG).value, k)


def test_a_streamed_cost_gives_the_stored_ones_plan(device, monkeypatch):
    x, y = torch.rand(2, 9, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64).to(device)
    stored = sinkhorn(torch.cdist(x, y) ** 2, mass=0.8, reg=REG)
    monkeypatch.setattr(streamed, "STREAM_ABOVE", 16)
    solution = sinkhorn(PointCloud(x, y), mass=0.8, reg=REG)
    assert solution.converged
    torch.testing.assert_close(solution.plan, stored.plan)


GRADIENTS = {
    "TV-L2": ((0.3, 3.0), lambda s, t: {"penalty": (TV(s), L2(t))}),
    "KL-Between": ((0.4, 0.8, 1.1), lambda t, low, high: {"penalty": (KL(t), Between(low, high))}),
    "Between-mass": ((0.6, 1.1, 0.85), lambda low, high, m: {"penalty": Between(low, high), "mass": m}),
    "KL-mass": ((0.4, 0.7, 0.7), lambda s, t, m: {"penalty": (KL(s), KL(t)), "mass": m}),
}


@pytest.mark.parametrize("reference", ["product", "ones"])
@pytest.mark.parametrize("name", GRADIENTS)
def test_every_output_has_its_gradient_in_every_input(name, reference, device):
    (cost, a, b), (numbers, form) = on(device, generic(5, 6, 5)), GRADIENTS[name]

    def outputs(cost, a, b, *numbers):
        s = sinkhorn(cost, a, b, **form(*numbers), reg=0.1, reference=reference, rtol=0)
        parts = s.value, s.plan, s.u, s.v, s.multiplier, s.marginal_a, s.marginal_b, s.transport_cost
        return torch.cat([own.flatten() for own in parts])

    inputs = [own.requires_grad_() for own in (cost, a, b, *map(cost.new_tensor, numbers))]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.autograd.gradcheck(outputs, inputs, eps=1e-4, atol=1e-5, fast_mode=True)


def test_second_derivatives_follow_the_multiplier_on_a_sparse_cost(device):
    cost, a, b = on(device, generic(6, 5, 4))
    sparse = (cost * (cost < cost.quantile(0.8))).to_sparse()

    def outputs(a, mass):
        solution = sinkhorn(sparse, a, b, mass=mass, reg=0.2, rtol=0)
        return torch.stack([solution.value, solution.marginal_a.square().sum()])

    inputs = a.requires_grad_(), cost.new_tensor(0.8, requires_grad=True)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.autograd.gradgradcheck(outputs, inputs, eps=1e-4, atol=1e-5, fast_mode=True)


@pytest.mark.parametrize("barrier", [math.inf, 1e9, "sparse"])
@pytest.mark.parametrize("name", ["Between-Between", "partial"])
def test_the_repair_keeps_within_classes_that_cannot_trade_mass(name, barrier, device):
    cost, a, b = on(device, generic(7, 10, 8))
    apart = (torch.arange(10)[:, None] % 2 != torch.arange(8) % 2).to(device)
    best = optimum(cost.masked_fill(apart, math.inf), a, b, **FORMS[name], reg=REG).value
    cost = (cost * ~apart).to_sparse() if barrier == "sparse" else cost.masked_fill(apart, barrier)
    solution, early = (sinkhorn(cost, a, b, **FORMS[name], reg=REG, max_iter=limit) for limit in (None, 12))
    assert solution.converged and early.gap < 1
    assert_brackets(solution, best)
    assert_brackets(early, best)


@pytest.mark.parametrize("reference", ["product", "ones"])
@pytest.mark.parametrize("name", ["TV-L2", "L2-TV"])
def test_a_real_point_of_weight_0_receives_mass_unless_the_reference_forbids_it(name, reference, device):
    cost, a, b = on(device, generic(8))
    a[0] = b[1] = 0
    cost[0], options = -0.4, FORMS[name] | {"reg": REG, "reference": reference, "padding": False}
    solution, best = sinkhorn(cost.requires_grad_(), a, b, **options), optimum(cost, a, b, **options)
    assert solution.converged and bool(solution.marginal_a[0] > 1e-3) == (reference == "ones")
    assert_brackets(solution, best.value)
    np.testing.assert_allclose(to_numpy(solution.plan), best.plan, atol=2e-4)
    torch.testing.assert_close(torch.autograd.grad(solution.value, cost)[0], solution.plan)


def test_a_large_tv_gives_the_balanced_plan_though_float32_masses_differ_by_rounding(device):
    cost = generic(9, 12, 10, torch.float32)[0].to(device)
    solution, balanced = sinkhorn(cost, penalty=TV(300.0), reg=REG), sinkhorn(cost, tau=math.inf, reg=REG)
    assert solution.converged
    torch.testing.assert_close(solution.plan, balanced.plan, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "penalty", [KL(0.4), TV(0.3), L2(1e-9), L2(3.0), L2(1e12), Between(0.4, 1.3)], ids=str
)
def test_after_the_proximal_step_the_marginal_is_one_that_is_asked_for(penalty):
    formulas = penalty._formulas(*(torch.tensor(own, dtype=torch.float64) for own in vars(penalty).values()))
    uv, w = torch.linspace(-3, 3, 61, dtype=torch.float64), torch.tensor([[1e-3], [2.0]], dtype=torch.float64)
    found = formulas.proximal(w, uv, 0.2)
    marginal = w * ((found - uv) / 0.2).exp()
    torch.testing.assert_close(marginal, marginal.clamp(*formulas.targets(w, found)), rtol=1e-12, atol=1e-15)
