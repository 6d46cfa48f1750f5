"""`gromov_wasserstein`: its value, the minima that it finds, batches, starts and limits."""

import itertools
import math
import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from gemuot_torch import ConvergenceWarning, PointCloud, Status, gromov_wasserstein, sinkhorn, solve
from gemuot_torch.solvers.gromov import anneal, starts
from tests.allocations import Allocations
from tests.autodiff.test_modes import matmul_precision
from tests.gromov_cases import distances, draw, objective, problem

TAUS = [0.02, 1.0, 1e6, (0.3, 2.0), (math.inf, 0.5), (0.5, math.inf), math.inf]


@pytest.mark.parametrize("tau", TAUS, ids=str)
@pytest.mark.parametrize(
    ("directed", "fused"), [(False, False), (True, True)], ids=["plain", "directed-fused"]
)
def test_the_value_is_the_objective_at_a_plan_that_is_stationary(tau, directed, fused, device):
    *given, cost = problem(directed=directed, fused=fused, masses=(2, 2 if tau in (math.inf, 1e6) else 3))
    there = cost.to(device) if fused else None
    found = gromov_wasserstein(*(own.to(device) for own in given), tau=tau, cost=there)
    plan = found.plan.cpu().requires_grad_()
    value = objective(plan, *given, tau, cost)
    assert found.converged and found.value.device.type == device.type
    assert found.value.item() == pytest.approx(value.item(), rel=1e-7)
    # No plan with the same marginals lies downhill, and scaling the plan gains nothing.
    (slope,) = torch.autograd.grad(value, plan)
    plan = plan.detach()
    assert solve(slope, plan.sum(1), plan.sum(0), tau=math.inf).value > (slope * plan).sum() - 1e-6
    if tau in (0.02, 1.0, (0.3, 2.0)):
        assert (slope * plan).abs().max() < 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_offset_and_the_units_change_nothing(dtype):
    left, right, a, b, cost = (own.to(dtype) for own in problem(9, 8, fused=True))
    left, right = ((own * 256).round() / 256 for own in (left, right))
    value = gromov_wasserstein(left, right, a, b, tau=0.5, cost=cost).value
    assert value.dtype == dtype
    assert_close(gromov_wasserstein(left + 4096, right + 4096, a, b, tau=0.5, cost=cost).value, value)
    for unit, mass in ((1e-6, 1.0), (1e6, 1e-4), (1.0, 1e5)):
        sides = left * unit, right * unit, a * mass, b * mass
        other = gromov_wasserstein(*sides, tau=0.5 * unit**2, cost=cost * mass * unit**2).value
        assert_close(other / (unit * mass) ** 2, value, rtol=1e-5, atol=0)


def test_small_sets_reach_the_best_permutation():
    left, right = (
        torch.stack(own) for own in zip(*(problem(6, 6, 10 * k)[:2] for k in range(20)), strict=True)
    )
    orders = torch.tensor(list(itertools.permutations(range(6))))
    best = (left[:, None] - right[:, orders[:, :, None], orders[:, None]]).square().mean((2, 3)).amin(1)
    excess = gromov_wasserstein(left, right, tau=math.inf).value / best - 1
    assert (excess < 1e-9).sum() >= 18 and excess.max() < 0.1


@pytest.mark.parametrize("kind", ["points", "graph", "directed"])
@pytest.mark.parametrize("n", [30, 140])
def test_a_shuffled_copy_is_matched_exactly(kind, n):
    edges = draw(n, n) < 0.2
    left = {
        "points": distances(draw(n, 3)).float(),
        "graph": edges.triu(1) | edges.triu(1).T,
        "directed": edges,
    }[kind]
    order = draw(n, seed=1).argsort()
    found = gromov_wasserstein(left, left[order][:, order], tau=1.0)
    assert order[found.matches()].tolist() == list(range(n))
    assert 0 <= found.value < 1e-9


@pytest.mark.parametrize("laplacian", [False, True])
def test_a_copy_of_a_graph_that_is_nearly_a_chain_is_found(laplacian):
    nodes = torch.arange(1, 90)
    graph = torch.zeros(90, 90, dtype=torch.float64)
    graph[nodes, (nodes - 1 - (3 * draw(89)).long()).clamp(min=0)] = graph[nodes[4::6], nodes[4::6] - 5] = 1
    graph = graph.maximum(graph.T)
    graph, order = graph.sum(1).diag() - graph if laplacian else graph, draw(90, seed=1).argsort()
    assert gromov_wasserstein(graph, graph[order][:, order], tau=1.0).value < 1e-12


def test_by_default_a_large_problem_goes_on_to_its_minimum():
    left, right = (distances(draw(260, 20, seed=seed)) for seed in range(2))
    found = gromov_wasserstein(left, right, tau=0.3)
    assert_close(gromov_wasserstein(left, right, tau=0.3, init=found, rtol=1e-13).plan, found.plan)


def test_many_starts_find_groups_that_the_first_start_confuses():
    centres = 4 * torch.randn(7, 4, generator=torch.Generator().manual_seed(7), dtype=torch.float64)
    x, y = (centres[k + torch.arange(120) % 6] + draw(120, 4, seed=k) for k in range(2))
    one, many = (gromov_wasserstein(distances(x), distances(y), tau=1.0, starts=count) for count in (1, None))
    shared = torch.arange(120) % 6 > 0
    assert many.value < 0.9 * one.value
    assert (many.matches()[shared] % 6 == torch.arange(120)[shared] % 6 - 1).all()


def test_a_race_between_groups_ends_as_low_as_one_between_the_points(monkeypatch):
    *given, cost = problem(150, 20, fused=True)
    direct = gromov_wasserstein(*given, tau=0.5, cost=cost, rtol=1e-4).value
    monkeypatch.setattr(starts, "HUGE", 100)
    monkeypatch.setattr(starts, "MIDDLE_GROUPS", 70)
    assert gromov_wasserstein(*given, tau=0.5, cost=cost, rtol=1e-4).value < 1.02 * direct


def test_an_item_depends_neither_on_its_padding_nor_on_its_neighbours():
    items = [problem(n, m, n, n == 9, fused=True) for n, m in ((5, 7), (9, 4), (6, 6), (70, 20), (1, 3))]
    left, right, a, b, cost = map(list, zip(*items, strict=True))
    together = gromov_wasserstein(left, right, a, b, tau=0.5, cost=cost)
    for k, (*sides, own) in enumerate(items):
        alone, (n, m) = gromov_wasserstein(*sides, tau=0.5, cost=own), own.shape
        assert_close(together.value[k], alone.value)
        assert_close(together.plan[k, :n, :m], alone.plan, rtol=1e-5, atol=1e-9)
        assert (together.matches()[k, n:] == -1).all() and not together.marginal_b[k, m:].any()


def test_a_weight_of_0_removes_its_point_wherever_it_stands():
    left, right, a, b, cost = problem(fused=True)
    keep = torch.tensor([1, 2, 4, 5])
    expected = gromov_wasserstein(left[keep][:, keep], right, a[keep], b, tau=0.5, cost=cost[keep])
    a[[0, 3]], left[0], left[:, 3], cost[3] = 0, math.nan, math.inf, math.nan
    found = gromov_wasserstein(left, right, a, b, tau=0.5, cost=cost)
    assert_close((found.value, found.plan[keep]), (expected.value, expected.plan))


def test_batches_broadcast_and_may_be_empty():
    left, right = distances(draw(2, 1, 5, 2)), distances(draw(4, 3))
    found = gromov_wasserstein(left, right, tau=torch.tensor([0.1, 1.0, math.inf]))
    assert found.plan.shape == (2, 3, 5, 4) and found.sample(9)[0].shape == (2, 3, 9)
    assert_close(found.value[1, 1], gromov_wasserstein(left[1, 0], right, tau=1.0).value)
    assert gromov_wasserstein(left[:0], right, tau=1.0).plan.shape == (0, 1, 5, 4)
    assert gromov_wasserstein(torch.empty(0, 0), right, b=torch.ones(4), tau=0.5).value == 0.5 * 4**2


def test_every_form_of_structure_and_cost_gives_one_answer():
    (left, right), x, y = (draw(n, n, seed=n) < 0.4 for n in (7, 8)), draw(7, 2), draw(8, 2, seed=1)
    cost = torch.cdist(x, y).square()
    expected = gromov_wasserstein(left.double(), right.double(), tau=1.0, cost=cost).value
    for given in (
        (left, right.numpy().astype(np.int8), PointCloud(x, y)),
        (scipy.sparse.csr_array(left.numpy()), right.double().to_sparse(), cost.to_sparse_csr()),
    ):
        assert_close(gromov_wasserstein(*given[:2], tau=1.0, cost=given[2]).value, expected)
    assert gromov_wasserstein(left.half(), right.half(), tau=1.0).value.dtype == torch.float32


@pytest.mark.parametrize("tau", [0.5, (0.5, math.inf), math.inf], ids=str)
def test_forbidden_pairs_get_no_mass(tau):
    left, right, a, b, cost = problem(8, 8, fused=True)
    a = b
    cost[(draw(8, 8, seed=9) < 0.5) & ~torch.eye(8, dtype=torch.bool)] = math.inf
    if tau != math.inf:
        cost[0] = math.inf  # A source with no partner.
        cost[1, 0] = 0.1
    found = gromov_wasserstein(left, right, a, b, tau=tau, cost=cost)
    assert not found.plan[cost.isinf()].any()
    assert_close(found.value, objective(found.plan, left, right, a, b, tau, cost))


def test_one_pair_has_the_mass_that_a_search_over_it_finds():
    masses = torch.linspace(0, 3, 300_001, dtype=torch.float64)
    for cost in (-2.0, 0.0, 0.3, 1.5, 2.0):
        values = (
            0.25 * masses**2
            + cost * masses
            + 2 * 0.7 * (masses.square().xlogy(masses.square()) - masses**2 + 1)
        )
        with pytest.warns(UserWarning, match="no mass moves") if values.argmin() == 0 else np.errstate():
            found = gromov_wasserstein([[1.0]], [[0.5]], tau=0.7, cost=[[cost]])
        assert found.value.item() == pytest.approx(values.min().item(), abs=1e-8)
        assert found.plan.item() == pytest.approx(masses[values.argmin()].item(), abs=1e-5)


def test_a_tau_near_the_rounding_of_the_structures_creates_no_mass():
    left = distances(draw(20, 3)).float()
    for found in (gromov_wasserstein(left, left, tau=1e-9, cost=cost) for cost in (None, 1e-12 * left)):
        assert found.converged and found.marginal_a.sum() <= 1 + 1e-6 and 0 <= found.value < 2e-9


def test_a_tiny_tau_leaves_the_value_of_moving_next_to_nothing():
    for seed in range(6):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = gromov_wasserstein(draw(5, 5, seed=seed), 30 * draw(3, 3, seed=seed), tau=1e-7)
        assert found.converged and 1.8e-7 < found.value <= 2e-7


def test_a_start_is_followed_and_never_made_worse():
    x = torch.linspace(0, 1, 12, dtype=torch.float64)[:, None] ** 1.1
    same, mirrored = distances(x), torch.eye(12).flip(0)
    assert gromov_wasserstein(same, same, tau=1.0, init=mirrored).matches().tolist() == list(
        range(11, -1, -1)
    )
    assert gromov_wasserstein(same, same, tau=1.0, init=mirrored, starts=4).matches().tolist() == list(
        range(12)
    )
    for start in (sinkhorn(same, tau=1.0, reg=0.1), solve(same, tau=1.0), torch.zeros(12, 12)):
        assert gromov_wasserstein(same, same, tau=math.inf, init=start).value < 1e-12
    left, right = ((own := draw(n, n, seed=n).triu(1) > 0.7) | own.T for n in (20, 22))
    first = gromov_wasserstein(left, right, tau=0.02)
    again = gromov_wasserstein(left, right, tau=0.02, init=first, max_iter=0)
    assert again.converged and again.iterations == 0 and again.value <= first.value * (1 + 1e-12)


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_iter": 0}, Status.ITERATION_LIMIT),
        ({"max_iter": 1}, Status.ITERATION_LIMIT),
        ({"time_limit": 0}, Status.TIME_LIMIT),
    ],
)
@pytest.mark.parametrize("tau", [0.1, math.inf])
def test_a_limit_gives_a_warning_and_a_true_value(limit, status, tau):
    *given, cost = problem(70, 12, directed=True, fused=True)
    with pytest.warns(ConvergenceWarning, match=f"{status.name}: raise {next(iter(limit))}") as caught:
        found = gromov_wasserstein(*given, tau=tau, cost=cost, rtol=1e-12, **limit)
    assert [own.filename for own in caught] == [__file__]
    assert found.status == status and not found.converged and found.iterations == limit.get("max_iter", 0)
    assert_close(found.value, objective(found.plan, *given, tau, cost))


def test_progress_shows_and_nothing_else_changes(capsys):
    given, state = problem(fused=True), torch.get_rng_state()
    copies = [own.clone() for own in given]
    with torch.device("meta"), torch.autocast("cpu"):
        shown = gromov_wasserstein(*given[:4], tau=1.0, cost=given[4], progress=True)
    assert "slack" in capsys.readouterr().err and torch.equal(state, torch.get_rng_state())
    assert all(map(torch.equal, given, copies))
    assert shown.value == gromov_wasserstein(*given[:4], tau=1.0, cost=given[4]).value


def test_the_result_has_the_plans_members_and_survives_a_pickle():
    left, right, *_ = problem()
    found = pickle.loads(pickle.dumps(gromov_wasserstein(left.requires_grad_(), right, tau=1.0)))
    plan, f = found.plan, draw(7, 2)
    assert_close((found.sparse_plan.to_dense(), found.apply(f)), (plan, plan @ f))
    assert_close(found.apply_transpose(found.marginal_a), plan.T @ plan.sum(1))
    assert_close(found.barycentric_map(f), plan @ f / plan.sum(1, keepdim=True))
    assert torch.equal(found.matches(), plan.argmax(1)) and plan[found.sample(50)].all()
    assert not hasattr(found, "gap") and repr(found).startswith("Alignment(shape=(6, 7), value=")


@pytest.mark.parametrize(
    ("size", "dtype", "directed", "plans"),
    [(520, torch.float32, False, 5), (250, torch.float64, True, 6.5)],
    ids=str,
)
def test_its_tensors_are_a_few_plans_in_size(size, dtype, directed, plans):
    left, right, _, _, cost = (own.to(dtype) for own in problem(size, size, 0, directed, True))
    with Allocations() as held:
        gromov_wasserstein(left, right, tau=1.0, cost=cost if directed else None, rtol=0.01)
    assert held.peak < (2 + directed + plans) * left.nbytes  # The inputs count too.


@pytest.mark.parametrize("items", [1, 3])
def test_the_layout_of_the_tensors_changes_nothing(items):
    given = [
        torch.stack(own)
        for own in zip(*(problem(16, 32, seed, True, True) for seed in range(items)), strict=True)
    ]
    given.append(draw(items * 16, 32).abs().view(items, 16, 32))
    flipped = [own.mT.contiguous().mT for own in given]
    plans = []
    for left, right, a, b, cost, init in (given, flipped):
        found = gromov_wasserstein(left, right, a, b, tau=0.5, cost=cost, init=init, starts=0)
        truth = [
            objective(*own, 0.5, fused).item()
            for *own, fused in zip(found.plan, left, right, a, b, cost, strict=True)
        ]
        assert found.converged.all() and found.value.tolist() == pytest.approx(truth, rel=1e-7)
        plans.append(found.plan)
    torch.testing.assert_close(*plans)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_short_matrix_products_cost_it_no_digits(dtype):
    *given, cost = (own.to(dtype) for own in problem(20, 25, directed=True, fused=True))
    expected = gromov_wasserstein(*given, tau=0.5, cost=cost)
    with matmul_precision("medium"):
        found = gromov_wasserstein(*given, tau=0.5, cost=cost)
    assert found.converged and found.value.item() == pytest.approx(expected.value.item(), rel=1e-5)


def test_an_estimate_that_overflows_is_not_taken_for_convergence(monkeypatch):
    given = problem()[:4]
    monkeypatch.setattr(anneal, "entropies", lambda _, own: torch.full_like(own[..., :2], math.inf))
    found = gromov_wasserstein(*given, tau=10.0)
    assert found.converged and found.plan.sum() > 0.9
    assert_close(found.value, objective(found.plan, *given, 10.0, None))
