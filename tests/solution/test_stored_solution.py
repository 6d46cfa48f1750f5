"""The stored form of a `Solution`. The literal states are a promise to users: never edit them."""

import io
import math
import pickle

import pytest
import torch
from torch import tensor
from torch.testing import assert_close

from gemuot_torch import PointCloud, Solution, sinkhorn, solve
from tests.training_cases import OUTPUTS, assert_same_bits, draw, each_solver, squared_distances

FIELDS = (*OUTPUTS, "gap", "tolerance", "status", "iterations", "converged")

# Unit weights and τ = 1. Each source has one cheap target, and moves e^(−C/2) to it.
COST = [[9.0, 1.0, 9.0], [2.0, 9.0, math.inf]]
B = [1.0, 1.0, 0.0]
SPARSE_1 = {
    "format": 1,
    "method": "simplex",
    "value": tensor(2.0511799),
    "transport_cost": tensor(1.3422895),
    "gap": tensor(1e-7),
    "tolerance": tensor(2e-3),
    "status": tensor(0),
    "iterations": tensor(3),
    "mass": tensor([0.36787944, 0.0, 0.60653066, 0.0]),
    "rows": tensor([1, 0, 0, 0]),
    "cols": tensor([0, 0, 1, 0]),
    "u": tensor([0.5, 1.0]),
    "marginal_a": tensor([0.60653066, 0.36787944]),
    "v": tensor([1.0, 0.5, 0.0]),
    "marginal_b": tensor([0.36787944, 0.60653066, 0.0]),
}

# One pair at cost 5 with reg = 0.5, which moves e^(−2).
ENTROPIC_1 = {
    "format": 1,
    "method": "sinkhorn",
    "value": tensor(2.1616618),
    "transport_cost": tensor(0.67667642),
    "gap": tensor(1e-7),
    "tolerance": tensor(2e-3),
    "status": tensor(0),
    "iterations": tensor(10),
    "mass": tensor([]),
    "rows": tensor([], dtype=torch.int64),
    "cols": tensor([], dtype=torch.int64),
    "u": tensor([2.0]),
    "marginal_a": tensor([0.13533528]),
    "v": tensor([2.0]),
    "marginal_b": tensor([0.13533528]),
    "row_exponent": tensor([4.0], dtype=torch.float64),
    "column_exponent": tensor([4.0], dtype=torch.float64),
    "reg": 0.5,
}
MATRIX_1 = {"cost": tensor([[5.0]])}
POINTS_1 = {"x": tensor([[0.0, 0.0]]), "y": tensor([[1.0, 2.0]]), "metric": "sqeuclidean"}

# The same cost with mass=1.5: all of the pair at cost 1, and half of that at cost 2, which sets the price.
PARTIAL_3 = {
    "format": 3,
    "method": "simplex",
    "value": tensor(2.0),
    "transport_cost": tensor(2.0),
    "multiplier": tensor(2.0),
    "gap": tensor(0.0),
    "tolerance": tensor(2e-3),
    "status": tensor(0),
    "iterations": tensor(3),
    "mass": tensor([1.0, 0.5]),
    "rows": tensor([0, 1]),
    "cols": tensor([1, 0]),
    "u": tensor([-1.0, 0.0]),
    "marginal_a": tensor([1.0, 0.5]),
    "v": tensor([0.0, 0.0, 0.0]),
    "marginal_b": tensor([0.5, 1.0, 0.0]),
}


def layout(state):
    return {name: (v.dtype, v.ndim) if isinstance(v, torch.Tensor) else v for name, v in state.items()}


def test_a_literal_sparse_state_of_format_1_opens_and_starts_a_solve():
    stored = Solution.from_state_dict(SPARSE_1)
    fresh = solve(tensor(COST), [1.0, 1.0], B, tau=1.0, init=stored)
    assert_close(stored.plan, tensor([[0, math.exp(-0.5), 0], [math.exp(-1), 0, 0]]))
    assert_close(*([getattr(solution, name) for name in OUTPUTS] for solution in (stored, fresh)))
    assert stored.converged and stored.method == "simplex" and stored.iterations == 3
    assert layout(fresh.state_dict()) == layout(SPARSE_1)


@pytest.mark.parametrize("cost", [MATRIX_1, POINTS_1], ids=["matrix", "points"])
def test_a_literal_sinkhorn_state_of_format_1_opens_and_starts_a_solve(cost):
    stored = Solution.from_state_dict(ENTROPIC_1 | cost)
    fresh = sinkhorn(cost["cost"] if "cost" in cost else PointCloud(**cost), tau=1.0, reg=0.5, init=stored)
    assert_close(stored.plan, tensor([[math.exp(-2)]]))
    assert_close(*([getattr(solution, name) for name in OUTPUTS] for solution in (stored, fresh)))
    assert layout(fresh.state_dict()) == layout(ENTROPIC_1 | cost)


def test_a_literal_state_of_format_3_keeps_its_multiplier_and_earlier_ones_have_0():
    stored = Solution.from_state_dict(PARTIAL_3)
    assert stored.multiplier == 2 and Solution.from_state_dict(SPARSE_1).multiplier == 0
    assert layout(stored.state_dict()) == layout(PARTIAL_3)
    assert pickle.loads(pickle.dumps(stored)).multiplier == 2


def through_a_file(solution):
    file = io.BytesIO()
    torch.save(solution.state_dict(), file)
    return Solution.from_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))


@each_solver
@pytest.mark.parametrize("metric", [None, "cosine", squared_distances], ids=["matrix", "named", "callable"])
def test_a_saved_solution_comes_back_whole(solver, metric, device):
    x, y, a = draw(device, (2, 1, 6, 3), (5, 3), (3, 6))
    with torch.set_grad_enabled(not callable(metric)):
        solution = solver(PointCloud(x, y, metric) if metric else squared_distances(x, y), a, None, 1.0)
    loaded = through_a_file(solution)
    assert loaded.method == solution.method and not loaded.value.requires_grad
    assert_close(*([getattr(s, name) for name in FIELDS] for s in (loaded, solution)), rtol=1e-14, atol=0)


@pytest.mark.parametrize(("reg", "sparse"), [(None, False), (0.5, False), (0.5, True)])
def test_a_solution_with_a_mass_comes_back_whole(reg, sparse, device):
    cost, mass = draw(device, (4, 3))[0].detach(), tensor([0.3, 0.8], device=device)
    cost = cost.to_sparse() if sparse else cost
    solution = sinkhorn(cost, mass=mass, reg=reg) if reg else solve(cost, mass=mass)
    loaded = through_a_file(solution)
    assert solution.state_dict()["format"] == 3 and loaded.multiplier.all()
    assert_close(*([getattr(s, name) for name in (*FIELDS, "multiplier")] for s in (loaded, solution)))
    assert_close(loaded.plan.sum((1, 2)), mass.double())


@pytest.mark.parametrize("method", ["simplex", "gem-ruot"])
def test_a_saved_solution_is_a_warm_start_in_any_float_type(method, device):
    cloud = PointCloud(*draw(device, (30, 2), (30, 2)))
    narrow = solve(PointCloud(cloud.x.float(), cloud.y.float()), tau=1.0, method=method)
    cold, warm = (
        solve(cloud, tau=1.0, method=method, rtol=1e-3, init=s) for s in (None, through_a_file(narrow))
    )
    assert 2 * warm.iterations <= cold.iterations
    assert (warm.value - cold.value).abs() <= warm.gap.maximum(cold.gap)


def test_a_state_does_not_follow_later_changes_to_the_points(device):
    x, y = draw(device, (4, 2), (3, 2))
    solution = sinkhorn(PointCloud(x, y), tau=1.0, reg=0.5)
    plan = solution.detach().plan
    x.detach().add_(1)
    assert_same_bits(through_a_file(solution).plan, plan)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (SPARSE_1 | {"format": 4}, "format 4.*upgrade"),
        (SPARSE_1 | {"format": 3}, "no tensor 'multiplier'"),
        (PARTIAL_3 | {"format": 1}, "format 1 has no 'multiplier'"),
        (PARTIAL_3 | {"multiplier": torch.ones(2)}, "'multiplier' has the wrong shape"),
        (PARTIAL_3 | {"multiplier": tensor(2)}, "'multiplier' is torch.int64"),
        ({"weight": torch.ones(1)}, "no 'format'"),
        (SPARSE_1 | {"method": "other"}, "its method"),
        (SPARSE_1 | {"u": None}, "no tensor 'u'"),
        (SPARSE_1 | {"v": torch.ones(3).double()}, "'v' is torch.float64"),
        (SPARSE_1 | {"mass": torch.ones(3)}, "wrong shape"),
        (SPARSE_1 | {"mass": -torch.ones(4)}, "'mass' is negative"),
        (SPARSE_1 | {"mass": torch.full((4,), math.nan)}, "'mass' is negative or not finite"),
        (SPARSE_1 | {"rows": tensor([2, 0, 0, 0])}, "'rows' is out of range"),
        (SPARSE_1 | {"cols": tensor([-1, 0, 0, 0])}, "'cols' is out of range"),
        (ENTROPIC_1, "no tensor 'cost'"),
        (ENTROPIC_1 | {"cost": torch.ones(3, 1, 1)}, "'cost' has the wrong shape"),
        (ENTROPIC_1 | POINTS_1 | {"y": torch.ones(1, 3)}, "'y' has the wrong shape"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_or_newer_state_is_refused(state, message):
    with pytest.raises(ValueError, match=message):
        Solution.from_state_dict(state)


def test_an_init_that_cannot_serve_says_why():
    stored = Solution.from_state_dict(SPARSE_1)
    with pytest.raises(TypeError, match=r"use Solution\.from_state_dict"):
        solve(COST, tau=1.0, init=SPARSE_1)
    with pytest.raises(ValueError, match="init solves a problem of 2 × 3 points"):
        solve(torch.ones(3, 2), tau=1.0, init=stored)
    with pytest.raises(ValueError, match=r"init has the batch shape \(4,\)"):
        solve(torch.ones(2, 3), tau=1.0, init=solve(torch.ones(4, 2, 3), tau=1.0, init=stored))


@each_solver
def test_a_pickled_solution_loads_with_weights_only_once_its_class_is_allowed(solver, device, tmp_path):
    solution = solver(*draw(device, (2, 3, 4)), None, None, 1.0)
    torch.save({"solution": solution}, tmp_path / "checkpoint.pt")
    with torch.serialization.safe_globals([Solution]):
        loaded = torch.load(tmp_path / "checkpoint.pt", weights_only=True)["solution"]
    torch.testing.assert_close((loaded.value, loaded.plan), (solution.value, solution.plan), rtol=0, atol=0)
