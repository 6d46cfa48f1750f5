"""A penalty's methods against its value alone, by search and differences; and its twin against it."""

import math

import numpy as np
import pytest
import torch
from numba import njit
from scipy.optimize import minimize_scalar
from scipy.special import kl_div
from torch.testing import assert_close

from gemuot_torch import solve
from gemuot_torch.core.settings import Settings
from gemuot_torch.problem.call import make_call
from gemuot_torch.problem.penalties import kl_cpu
from gemuot_torch.problem.penalties.kl import KL
from gemuot_torch.problem.screening import screen

TAU, W, UV, P = torch.tensor(
    [[0.3, 1.0, 40.0, 2.0], [0.5, 2.0, 1e-3, 1.0], [-0.4, 0.7, 3.0, 1e-9], [0.2, 0.0, 1e-3, 3.0]],
    dtype=torch.float64,
)
PENALTY = KL(TAU)


def value(p, w=W, tau=TAU):
    return tau * kl_div(p, w)


def slope(function, at, step=1e-6):
    return (function(at + step) - function(at - step)) / (2 * step)


def test_the_value_is_scipys_and_the_gap_is_what_the_dual_term_leaves():
    found, gap = PENALTY.value_and_gap(P, W, UV)
    assert_close(found, value(P))
    assert_close(gap, found + P * UV - PENALTY.dual(W, UV))
    assert_close(PENALTY.abandoned(W), value(0 * W))


def test_the_dual_term_is_the_least_over_all_marginals_and_the_target_reaches_it():
    dual, target = PENALTY.dual(W, UV), PENALTY.target(W, UV)
    for k, (tau, w, uv) in enumerate(zip(TAU.tolist(), W.tolist(), UV.tolist(), strict=True)):
        search = {"bounds": (0, 10 * w), "options": {"xatol": 1e-12}}
        best = minimize_scalar(lambda p, tau=tau, w=w, uv=uv: value(p, w, tau) + p * uv, **search)
        assert (dual[k].item(), target[k].item()) == pytest.approx((best.fun, best.x), rel=1e-6, abs=1e-12)
    assert_close(PENALTY.log_target(W.log(), UV), target.log())
    assert_close(PENALTY.target(W, UV + 5, torch.full_like(UV, 5)), target)


def test_each_derivative_matches_finite_differences():
    target = PENALTY.target(W, UV)
    assert_close(PENALTY.curvature(target), -slope(lambda uv: PENALTY.target(W, uv), UV))
    assert_close(PENALTY.weight_slope(W, UV), slope(lambda w: PENALTY.dual(w, UV), W))
    assert_close(PENALTY.parameter_slopes(P, W, UV)[0], slope(lambda tau: value(P, W, tau), TAU))
    assert_close(PENALTY.pull_log_target(UV, P)[0], P * slope(lambda tau: KL(tau).log_target(W, UV), TAU))
    miss = 1e-4 * target
    gap = PENALTY.value_and_gap(target + miss, W, UV)[1]
    assert_close(PENALTY.miss_price(miss, target) * miss, gap, rtol=1e-3, atol=0)


def test_after_the_proximal_step_sinkhorns_marginal_is_the_target():
    """UV would give the marginal W, and raising it by s multiplies that by e^(s/reg)."""
    found = PENALTY.proximal(W, UV, 0.2)
    assert_close(W * ((found - UV) / 0.2).exp(), PENALTY.target(W, found))


def test_an_exact_marginal_is_the_limit_of_a_large_tau():
    exact, stiff = PENALTY.only_at(torch.zeros(4, dtype=torch.bool)), KL(TAU * 1e12)
    assert exact.exact.all() and not stiff.exact.any()
    for name in ("dual", "target", "weight_slope"):
        assert_close(getattr(exact, name)(W, UV), getattr(stiff, name)(W, UV))


@pytest.mark.parametrize("kernels", ["fused", "torch"])
@pytest.mark.parametrize("tau", [(0.5, 3.0), (math.inf, 0.5)], ids=str)
def test_the_formulas_for_two_sides_match_a_search(tau, kernels, monkeypatch):
    monkeypatch.setenv("GEMUOT_KERNELS", kernels)
    problem = screen(make_call(np.zeros((2, 2)), W[:2], W[2:], tau, 0.0, Settings())).problem
    targets = problem.penalty.target(W, UV + problem.best_shift(UV[None]) * problem.direction)[0]
    assert_close(targets[:2].sum(), targets[2:].sum())
    alpha, beta = W[:2].sum().item(), W[2:].sum().item()
    least = value(alpha, beta, tau[1])
    if tau[0] < math.inf:
        least = minimize_scalar(lambda p: value(p, alpha, tau[0]) + value(p, beta, tau[1]), bounds=(0, 9)).fun
    assert problem.side_penalty.base_value(W.new_tensor([[alpha, beta]])).item() == pytest.approx(least)


def test_a_lone_pair_moves_the_mass_whose_potentials_add_up_to_its_cost():
    problem = screen(make_call([[-9.0]], [2.0], [0.5], (0.5, 3.0), 0.0, Settings())).problem
    alone = solve([[-9.0]], [2.0], [0.5], tau=(0.5, 3.0)).plan
    assert problem.penalty.potential_for(problem.goals, alone.double()).sum().item() == pytest.approx(-9)


def test_the_twin_gives_the_same_numbers():
    @njit
    def formulas(packed, softness, p, w, uv):
        return (*kl_cpu.value_and_gap(packed, p, w, uv), kl_cpu.curvature(softness, p))

    penalty = KL(TAU.index_fill(0, torch.tensor([2]), math.inf))
    columns = [tensor.tolist() for tensor in (penalty.packed(), penalty.packed(UV), P, W, UV)]
    found = UV.new_tensor([formulas(*point) for point in zip(*columns, strict=True)])
    assert_close(found.unbind(1), (*penalty.value_and_gap(P, W, UV), penalty.curvature(P)))
    targets = torch.empty_like(W)
    kl_cpu.targets(*(tensor.numpy() for tensor in (penalty.packed(UV), W, UV, P, targets)))
    assert_close(targets, penalty.target(W, UV, P))
