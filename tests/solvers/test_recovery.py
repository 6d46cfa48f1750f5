"""From any rough plan, `recover` makes one within the limits, and loses little near the optimum."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from gemuot_torch import PointCloud
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import Settings
from gemuot_torch.penalties import KL, L2, TV, Between
from gemuot_torch.problem.call import make_call
from gemuot_torch.problem.certificate import certify
from gemuot_torch.problem.screening import screen
from gemuot_torch.solvers.recovery import recover
from gemuot_torch.solvers.repair.bounds import mass_range, reconciled_bounds
from tests.interval_cases import streaming
from tests.penalty_cases import FORMS, generic, primal

INF = math.inf


def screened(cost, a, b, penalty=None, mass=None, eta=0.0):
    call = make_call(cost, a, b, None, eta, Settings("auto", check=False), penalty, mass)
    return screen(call)


def listed(plans):
    rows, cols = (
        own.flatten().repeat(len(plans), 1) for own in torch.from_numpy(np.indices(plans.shape[1:]))
    )
    return Pairs(rows.to(plans.device), cols.to(plans.device), plans.flatten(1))


def dense(plan, n, m):
    return (
        plan.values.new_zeros(len(plan.rows), n * m)
        .scatter_add_(1, plan.rows * m + plan.cols, plan.values)
        .view(-1, n, m)
    )


def total_range(allowed, a, b, left, right):
    """By linear programming: the least and greatest mass of a plan within the bounds, or None."""
    rows, cols = np.nonzero(allowed)
    sums = np.vstack([rows == np.arange(len(a))[:, None], cols == np.arange(len(b))[:, None]]).astype(float)
    low, high = (np.concatenate([left[k] * a, right[k] * b]) for k in (0, 1))
    ends = [
        linprog(np.full(len(rows), sign), np.vstack([sums, -sums]), np.concatenate([high, -low]))
        for sign in (1, -1)
    ]
    return (ends[0].fun, -ends[1].fun) if ends[0].success else None


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_any_plan_is_brought_within_the_limits(form, dtype, device):
    cost, a, b = generic(0, dtype=dtype)
    generator = torch.Generator().manual_seed(0)
    rough = torch.rand(8, 9, 7, generator=generator) * torch.logspace(-6, 3, 8)[:, None, None]
    rough *= torch.rand(8, 9, 7, generator=generator) < torch.arange(8).remainder(4)[:, None, None] / 4
    uv = torch.randn(8, 16, generator=generator).to(device, dtype)
    problem = screened(cost.expand(8, -1, -1).to(device), a.to(device), b.to(device), **FORMS[form]).problem
    candidate = recover(problem, listed(rough.to(device, dtype)), uv, searches=None)
    proof = certify(problem, candidate)
    assert proof.gap.isfinite().all()
    values = [float(primal(plan, cost, a, b, **FORMS[form])) for plan in dense(candidate.plan, 9, 7)]
    assert proof.value.tolist() == pytest.approx(values, rel=1e-6)


@pytest.mark.parametrize("eta", [0.0, 0.5])
@pytest.mark.parametrize("mass", [False, True])
def test_near_the_optimum_the_loss_is_of_second_order(eta, mass):
    """The optimum is planted: a staircase of tight pairs, with one source at its kink and the rest full."""
    rng, n = np.random.default_rng(0), 30
    plan = (np.eye(n) + np.eye(n, k=1)) * rng.uniform(0.5, 1, (n, n))
    u, v = -rng.uniform(0.2, 1, (2, n))
    a, b, u[0], v[-1] = plan.sum(1), plan.sum(0), 0, 0 if mass else v[-1]
    a[0], b[-1] = 2 * a[0], (1 + mass) * b[-1]
    cost = u[:, None] + v + np.where(plan > 0, -2 * eta * plan, 1)
    form = {"penalty": Between(0, 1), "mass": plan.sum() if mass else None, "eta": eta}
    problem = screened(cost, a, b, **form).problem
    rough = torch.tensor(plan * (1 + 1e-4 * rng.normal(size=plan.shape)))
    candidate = recover(problem, listed(rough[None]), torch.tensor(np.concatenate([u, v]))[None])
    excess = primal(dense(candidate.plan, n, n)[0], cost, a, b, **form) - primal(plan, cost, a, b, **form)
    assert abs(excess) < 1e-6 and certify(problem, candidate).gap < 1e-6


@pytest.mark.parametrize("penalty", [TV(1e9), (L2(1e12), TV(1e9)), (KL(1e9), Between(0.5, 1))], ids=str)
def test_a_steep_penalty_is_met_like_a_limit(penalty):
    cost, a, b = generic(1)
    problem = screened(cost, a, b / b.sum(), penalty).problem
    proof = certify(problem, recover(problem, Pairs.empty(problem.weights), problem.origin, searches=None))
    assert proof.value < cost.max()


@pytest.mark.parametrize("storage", ["stored", "sparse", "streamed"])
@pytest.mark.parametrize("bounds", [((0, 1), (0, 1)), ((0.5, 1.5), (0.3, 1.2)), ((1, 1), (0, 2))], ids=str)
def test_a_plan_is_found_just_where_a_linear_program_finds_one(bounds, storage):
    rng, n, m = np.random.default_rng(0), 8, 6
    allowed = (rng.random((12, n, m)) < 0.15) | np.eye(n, m, dtype=bool) | np.eye(n, m, m - n, dtype=bool)
    a, b, masses = rng.dirichlet([2] * n, 12), rng.dirichlet([2] * m, 12), rng.uniform(0.6, 1, 12)
    masses = np.maximum(masses, bounds[0][0])
    ranges = [total_range(*own, *bounds) for own in zip(allowed, a, b, strict=True)]
    feasible = [
        bool(ends and ends[0] - 1e-9 <= mass <= ends[1] + 1e-9)
        for ends, mass in zip(ranges, masses, strict=True)
    ]
    cost = given = torch.tensor(np.where(allowed, 1 + rng.random(allowed.shape), INF))
    if storage == "sparse":
        given = cost.nan_to_num(posinf=0).to_sparse()
    elif storage == "streamed":
        given = PointCloud(1 / cost, torch.eye(m).double(), lambda rows, columns: 1 / (rows @ columns.mT))
    penalty = tuple(Between(*own) for own in bounds)
    with streaming(storage == "streamed"):
        problem = screened(given, a, b, penalty, masses).problem
    _, infeasible = reconciled_bounds(problem, torch.ones(12, dtype=torch.bool))
    assert 1 < sum(feasible) < 11 and (~infeasible).tolist() == feasible
    plans = dense(recover(problem, Pairs.empty(problem.weights), problem.origin, searches=None).plan, n, m)
    for item, ends in enumerate(ranges):
        assert (primal(plans[item], cost[item], a[item], b[item], penalty, masses[item]) < INF) == feasible[
            item
        ]
        found = mass_range(problem.select(torch.tensor([item])))
        assert (found and tuple(map(float, found))) == (ends and pytest.approx(ends))


@pytest.mark.parametrize("shape", [(1, 5000), (5000, 2), (300, 300)], ids=str)
@pytest.mark.parametrize(
    "form", [{"mass": 1.0}, {"mass": 1e-12}, {"penalty": (Between(1, 1), Between(0, 1))}], ids=str
)
def test_light_points_and_masks_keep_no_plan_from_its_limits(shape, form):
    rng = np.random.default_rng(0)
    a, b = ((own := np.exp(-80 * rng.random(size))) / own.sum() for size in shape)
    cost = np.where(rng.random(shape) < 0.3 * (min(shape) > 2), 1e9, rng.random(shape))
    problem = screened(cost, a, b, **form).problem
    proof = certify(problem, recover(problem, Pairs.empty(problem.weights), problem.origin, searches=None))
    assert proof.met and proof.value < 1
