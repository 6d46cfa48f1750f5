"""`Solution`: products with the plan, and plans too large to be dense."""

import copy
import dataclasses
import gc
import math
import pickle
import weakref

import pytest
import torch
from torch.testing import assert_close

from gemuot_torch import PointCloud, Solution, solve
from gemuot_torch.core import memory
from tests.training_cases import OUTPUTS, SOLVERS, draw, each_solver, gradients, largest_tensor


@pytest.mark.parametrize("kind", ["exact", "quadratic"])
@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_the_sparse_plan_lists_each_nonzero_of_the_dense_one_once(kind, batch, device):
    cost, a = draw(device, (*batch, 6, 5), (*batch, 6))
    solution = SOLVERS[kind](cost, a * (a > 0.4), None, 1.0)
    sparse, expected = solution.sparse_plan, solution.plan.to_sparse()
    assert sparse.is_coalesced()
    assert_close((sparse.indices(), sparse.values()), (expected.indices(), expected.values()))


def test_sinkhorn_has_no_sparse_plan(device):
    with pytest.raises(ValueError, match="Sinkhorn's plan is dense"):
        _ = SOLVERS["sinkhorn"](*draw(device, (3, 4)), None, None, 1.0).sparse_plan


@each_solver
@pytest.mark.parametrize("shape", [(5,), (5, 3), (2, 5, 3), (4, 1, 5, 3)])
def test_products_equal_those_of_the_dense_plan(solver, shape, device):
    cost, f = draw(device, (2, 5, 5), shape)
    solution = solver(cost, None, None, 1.0)
    plan = solution.plan
    assert_close(solution.apply(f), plan @ f)
    assert_close(solution.apply_transpose(f), plan.mT @ f)
    assert_close(solution.barycentric_map(f), plan / plan.sum(-1, keepdim=True) @ f)
    assert_close((solution.marginal_a, solution.marginal_b), (plan.sum(-1), plan.sum(-2)))
    assert_close(solution.transport_cost, (plan * cost).sum((-2, -1)))


@each_solver
def test_points_that_move_no_mass_are_mapped_to_the_fill(solver, device):
    cost, x, y = draw(device, (3, 2), (3, 4), (2, 4))
    cost.detach()[1] = math.inf
    solution = solver(cost, cost.new_tensor([1, 1, 0]), None, 1.0)
    assert not solution.barycentric_map(y)[1:].any()
    assert solution.barycentric_map(y, fill=math.nan).isnan().any(1).tolist() == [False, True, True]
    kept = solution.barycentric_map(y, fill=x)
    assert_close(kept[1:], x[1:])
    assert_close(gradients(kept.sum(), x)[0][:, 0], x.new_tensor([0, 1, 1]))


def test_features_of_the_wrong_shape_are_named(device):
    solution = solve(*draw(device, (2, 3, 4)), tau=1.0)
    ones = solution.u.new_ones
    with pytest.raises(ValueError, match=r"f must have shape \(\.\.\., 4, k\) or \(4,\), got \(3, 2\)"):
        solution.apply(ones(3, 2))
    with pytest.raises(ValueError, match="batch shape of f"):
        solution.apply_transpose(ones(5, 3, 2))
    with pytest.raises(ValueError, match=r"fill must broadcast to \(2, 3, 2\)"):
        solution.barycentric_map(ones(4, 2), fill=ones(4, 2))


def test_a_plan_of_terabytes_serves_everything_but_its_dense_form(device):
    n = 10**6
    small = solve(torch.ones(1, 1, device=device), tau=1.0).state_dict()
    points = {name: small[name].expand(n) for name in ("u", "v", "marginal_a", "marginal_b", "mass")}
    rows = torch.arange(n, device=device)
    solution = Solution.from_state_dict({**small, **points, "rows": rows, "cols": rows.flip(0)})
    with pytest.raises(MemoryError, match=r"needs 4,000\.0 GB.*sparse_plan"):
        _ = solution.plan
    assert solution.sparse_plan.values().shape == (n,)
    assert_close(solution.barycentric_map(rows), rows.flip(0).float())
    assert_close(solution.apply_transpose(rows), small["mass"] * rows.flip(0))


def test_sinkhorn_streams_its_products_where_its_plan_cannot_fit(monkeypatch):
    x, y = (points.detach() for points in draw("cpu", (100, 2), (90, 2)))
    solution = SOLVERS["sinkhorn"](PointCloud(x, y), None, None, 1.0)
    monkeypatch.setattr(memory, "SURELY_FITS", 0)
    monkeypatch.setattr(memory, "_before_kill", lambda: 50_000)
    monkeypatch.setattr("gemuot_torch.solution.entropic_plan.BLOCK_ENTRIES", 900)
    with pytest.raises(MemoryError, match="use apply"):
        _ = solution.plan
    assert_close(solution.apply(torch.ones(90)), solution.marginal_a)
    assert largest_tensor(lambda: solution.barycentric_map(y)) <= 900


def test_a_solution_is_frozen_and_says_what_it_is(device):
    solution = solve(torch.ones(2, 1, 1, device=device), tau=1.0, method="simplex")
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.value = None
    assert repr(solution).startswith("Solution(method='simplex', shape=(2, 1, 1), value=0.786939, gap=")
    assert repr(solution).endswith("status=2 CONVERGED)")


@each_solver
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda solution: pickle.loads(pickle.dumps(solution))])
def test_a_solution_with_gradients_is_copied_without_them(solver, duplicate, device):
    (x,) = draw(device, (3, 4))
    solution = solver(2 * x, None, None, 1.0)
    expected = [getattr(solution, name) for name in OUTPUTS]
    found = [getattr(duplicate(solution), name) for name in OUTPUTS]
    assert_close(found, expected)
    assert not any(field.requires_grad for field in found)


@each_solver
def test_a_step_frees_its_inputs_without_the_cycle_collector(solver, device):
    def used_solution():
        cost = 2 * draw(device, (3, 4))[0]
        solution = solver(cost, None, None, 1.0)
        sum(getattr(solution, name).sum() for name in OUTPUTS).backward()
        return weakref.ref(cost), solution.detach()

    gc.disable()
    try:
        cost, detached = used_solution()
        assert cost() is None and not detached.plan.requires_grad
    finally:
        gc.enable()
