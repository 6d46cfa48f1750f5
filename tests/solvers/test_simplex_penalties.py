"""The simplex under every pair of penalties, and with a given mass."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment

from gemuot_torch import ConvergenceWarning, PointCloud, Status, solve
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.penalties import KL, L2, TV, Between
from tests.penalty_cases import FORMS, dual, generic, optimum, primal

pytestmark = pytest.mark.filterwarnings("ignore:.*no mass moves")
ASSIGNMENT = Between(1, 1), Between(0, 1)


def assert_exact(solution, cost, a, b, rtol=1e-12, **form):
    """The plan and the potentials prove each other optimal, by the definitions alone."""
    upper, lower = primal(solution.plan, cost, a, b, **form), dual(solution, cost, a, b, **form)
    size = abs(upper) + float((solution.u.abs() * a).nansum() + (solution.v.abs() * b).nansum())
    assert solution.converged and solution.method == "simplex"
    assert upper - lower <= rtol * size and solution.gap <= rtol * size
    assert abs(solution.value.item() - upper) <= rtol * size
    assert solution.plan.count_nonzero() < len(a) + len(b)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_has_cvxpys_optimum_and_a_gap_of_rounding_size(name):
    cost, a, b = generic(1, 14, 11)
    solution, (value, plan) = solve(cost, a, b, **FORMS[name]), optimum(cost, a, b, **FORMS[name])
    assert solution.value.item() == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(solution.plan, plan, atol=1e-4)
    assert_exact(solution, cost, a, b, 1e-14, **FORMS[name])


def awkward(kind):
    generator = torch.Generator().manual_seed(0)
    n, m = {"tall": (300, 6), "wide": (6, 300), "one row": (1, 9)}.get(kind, (70, 60))
    cost, a, b = generic(2, n, m)
    chance = torch.rand(n, m, generator=generator)
    if kind in ("ties", "constant"):
        cost = (2 * cost).round() * (kind == "ties") + 0.25
        a, b = torch.full_like(a, 1 / n), torch.full_like(b, 1 / m)
    if kind in ("masks", "forbidden"):
        cost = cost.masked_fill(chance < 0.6, 1e9 if kind == "masks" else math.inf)
    if kind == "light":
        a = a * (-40 * chance[:, 0].double()).exp()
        a = a / a.sum()
    if kind == "padded":
        a, b = a * (torch.arange(n) % 9 > 0), b * (torch.arange(m) % 7 > 0)
    return cost - 0.2 * (kind == "negative"), a, b


@pytest.mark.parametrize(
    "kind",
    ["tall", "wide", "one row", "ties", "constant", "masks", "forbidden", "light", "padded", "negative"],
)
def test_awkward_problems_are_exact_stored_and_sparse(kind):
    cost, a, b = awkward(kind)
    allowed = cost.isfinite().nonzero().T
    listed = torch.sparse_coo_tensor(allowed, cost[*allowed], cost.shape, check_invariants=True)
    for form in FORMS.values():
        assert_exact(solve(cost, a, b, **form), cost, a, b, **form)
        assert_exact(solve(listed, a, b, **form), cost, a, b, **form)


@pytest.mark.parametrize("tau", [1e-5, 1e-2, 1e3, math.inf])
def test_any_size_of_tau_is_exact(tau):
    cost, a, b = generic(3, 30, 40)
    for left in (KL(tau), TV(tau), L2(tau)):
        for right in (TV(0.3), L2(3.0), Between(0.2, 1.5), Between(0.5, math.inf)):
            assert_exact(solve(cost, a, b, penalty=(left, right)), cost, a, b, 1e-10, penalty=(left, right))


@pytest.mark.parametrize("kind", [KL, TV, L2])
def test_a_huge_tau_gives_the_value_of_an_exact_side(kind):
    cost, a, b = generic(3, 30, 40)
    for right in (TV(0.3), L2(3.0), Between(0.2, 1.5)):
        huge, exact = (solve(cost, a, b, penalty=(left, right)) for left in (kind(1e15), Between(1, 1)))
        assert huge.gap < 1e-15 and huge.value.item() == pytest.approx(exact.value.item(), rel=1e-12)


@pytest.mark.parametrize("name", ["L2-TV", "L2-L2", "KL-TV", "TV-TV", "partial"])
def test_points_whose_pairs_are_all_masked_cost_no_digits(name):
    cost, a, b = generic(8, 12, 13)
    masked = (torch.arange(12) == 2)[:, None] | (torch.arange(13) % 6 == 1)
    high, barred = (solve(cost.masked_fill(masked, mask), a, b, **FORMS[name]) for mask in (1e30, math.inf))
    assert high.value.item() == pytest.approx(barred.value.item(), rel=1e-13)
    assert high.gap < 1e-14 and high.tolerance < 1e-3


def test_a_mass_under_kl_is_met_where_the_plain_plan_underflows():
    cost, a, b = generic(4, 20, 25)
    near, far = (solve(cost + offset, a, b, penalty=KL(0.05), mass=0.7) for offset in (0, 1000))
    torch.testing.assert_close(far.plan, near.plan, rtol=0, atol=1e-9)
    assert far.converged and (far.multiplier - near.multiplier).item() == pytest.approx(1000)


@pytest.mark.parametrize("shape", [(1, 5), (40, 40), (30, 75), (5, 200)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("levels", [4, 10**6])
def test_unit_weights_give_scipys_assignment(shape, dtype, levels):
    cost = torch.randint(levels, shape, generator=torch.Generator().manual_seed(0)).to(dtype) / levels - 0.5
    solution = solve(cost, *(torch.ones(size, dtype=dtype) for size in shape), penalty=ASSIGNMENT)
    wanted = cost.double()[linear_sum_assignment(cost)].sum().item()
    assert solution.converged and solution.value.item() == pytest.approx(
        wanted, rel=4 * torch.finfo(dtype).eps
    )
    assert set(solution.plan.unique().tolist()) == {0, 1}
    assert solution.plan.sum(1).eq(1).all() and solution.plan.sum(0).le(1).all()


@pytest.mark.parametrize("name", ["TV-TV", "L2-Between", "partial", "Between-mass", "KL-mass"])
def test_a_streamed_cost_gives_the_stored_value(name, monkeypatch):
    x, y = torch.randn(2, 300, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64) / 3
    stored = solve(torch.cdist(x, y).square(), **FORMS[name])
    monkeypatch.setattr(streamed, "STREAM_ABOVE", 40 * 40)
    solution = solve(PointCloud(x, y), **FORMS[name])
    assert solution.converged and solution.value.item() == pytest.approx(stored.value.item(), rel=1e-11)


@pytest.mark.parametrize("name", ["TV-TV", "L2-KL", "partial", "Between-mass"])
def test_a_warm_start_saves_pivots(name):
    cost, a, b = generic(5, 150, 150)
    moved = cost * (1 + 1e-4 * torch.rand(cost.shape, generator=torch.Generator().manual_seed(0)))
    cold, warm = (
        solve(moved, a, b, init=init, **FORMS[name]) for init in (None, solve(cost, a, b, **FORMS[name]))
    )
    assert_exact(warm, moved, a, b, **FORMS[name])
    assert 2 * warm.iterations < cold.iterations


@pytest.mark.parametrize("name", ["TV-L2", "Between-KL", "Between-Between", "partial", "KL-mass"])
def test_a_solve_that_is_cut_short_has_a_feasible_plan_and_a_true_interval(name):
    cost, a, b = generic(6, 60, 50)
    best = solve(cost, a, b, **FORMS[name]).value.item()
    for limit in (0, 5, 30):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            short = solve(cost, a, b, max_iter=limit, **FORMS[name])
        assert limit or short.status == Status.ITERATION_LIMIT
        assert short.value - short.gap <= best + 1e-14 and best - 1e-14 <= short.value < math.inf
        assert primal(short.plan, cost, a, b, **FORMS[name]) == pytest.approx(short.value.item(), rel=1e-12)


def test_an_item_has_the_same_bits_alone_in_a_batch_and_by_the_general_way():
    cost, a, b = generic(7, 25, 30, torch.float32)
    masses, costs = (
        torch.tensor([0.2, 0.9, 1.0], dtype=torch.float64),
        torch.stack([cost, cost.flip(0), 2 * cost]),
    )
    batch = solve(costs, a, b, mass=masses)
    for item, mass in enumerate(masses.tolist()):
        for options in ({}, {"padding": False}):
            alone = solve(costs[item], a, b, mass=mass, **options)
            for field in ("value", "plan", "u", "v", "multiplier", "gap"):
                assert torch.equal(getattr(alone, field), getattr(batch, field)[item]), field
