"""With exact marginals too, the optimum is in [value − gap, value], and an optimal answer says so."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow
from scipy.special import logsumexp, softmax

from gemuot_torch import PointCloud, Status, gem_ruot, gem_uot, sinkhorn, solve
from tests.interval_cases import FALSE, SOLVERS, describe, draw_trial, faults, run_trial, streaming
from tests.oracles import convex_optimum
from tests.penalty_cases import FORMS
from tests.penalty_intervals import draw_penalty_trial, penalty_faults

INF = math.inf
SWAP = [[0.0, 1.0], [1.0, 0.0]], [0.2, 0.8], [0.8, 0.2]
pytestmark = pytest.mark.filterwarnings("ignore::gemuot_torch.ConvergenceWarning")
EVERY = {
    "simplex": solve,
    "gem-ruot": gem_ruot,
    "gem-uot": gem_uot,
    "sinkhorn": lambda *args, **options: sinkhorn(*args, reg=0.05, **options),
}


def holds(solution, optimum, error=0.0):
    value, gap = solution.value.item(), solution.gap.item()
    return value - gap - error <= optimum <= value + error < INF


@pytest.mark.parametrize("first", range(0, 6 * len(SOLVERS), 2 * len(SOLVERS)))
def test_a_slice_of_the_sweep_finds_no_fault(first, device):
    for seed in range(first, first + 2 * len(SOLVERS)):
        trial = draw_trial(seed, 4)
        assert list(faults(trial, run_trial(trial, device))) == [], describe(trial)


def test_a_slice_of_the_sweep_finds_no_fault_on_sparse_costs(device):
    for seed in range(2 * len(SOLVERS)):
        trial = draw_trial(seed, 4, sparse=True)
        assert list(faults(trial, run_trial(trial, device))) == [], describe(trial)


@pytest.mark.parametrize("first", range(0, 2 * len(FORMS), len(FORMS)))
def test_a_slice_of_the_sweep_finds_no_fault_under_any_penalty(first, device):
    for seed in range(first, first + len(FORMS)):
        trial = draw_penalty_trial(seed, 3)
        assert list(penalty_faults(trial, run_trial(trial, device))) == [], describe(trial)


@pytest.mark.parametrize("field", ["value", "multiplier"])
def test_the_sweep_sees_a_value_or_a_multiplier_that_is_slightly_off_under_a_mass(field):
    trials = (draw_penalty_trial(seed, 2) for seed in range(list(FORMS).index("partial"), 5000, len(FORMS)))
    trial = next(own for own in trials if (own.solver, own.oracle, own.limit) == ("simplex", "planted", {}))
    solution = run_trial(trial)
    getattr(solution, field).add_(1e-3 * (solution.value.abs() + solution.multiplier.abs()))
    assert len(list(penalty_faults(trial, solution))) >= 2


@pytest.mark.parametrize("shift", [-1e-6, 1e-6])
def test_the_sweep_sees_a_value_that_is_slightly_off(shift):
    trials = (draw_trial(seed, 2) for seed in range(0, 1000, len(SOLVERS)))
    trial = next(own for own in trials if own.oracle == "by_sorting" and not own.limit)
    solution = run_trial(trial)
    solution.value.add_(shift + 4 * math.copysign(1, shift) * solution.gap)
    assert [kind for kind, _ in faults(trial, solution)] == [FALSE] * 2


def test_a_solve_at_a_limit_is_not_below_the_optimum():
    solution = solve(*SWAP, tau=INF, max_iter=0)
    assert holds(solution, 0.6, 1e-15) and solution.value <= 1
    assert solution.transport_cost == pytest.approx(solution.plan[0, 1] + solution.plan[1, 0])
    # The entropy of the plan [[0.2, 0], [0.6, 0.2]] against the product of the weights.
    smoothed = 0.6 + 1e-3 * (0.4 * math.log(0.2 / 0.16) + 0.6 * math.log(0.6 / 0.64))
    solution = sinkhorn(*SWAP, tau=INF, reg=1e-3, max_iter=5)
    assert holds(solution, smoothed, 1e-15) and solution.value <= 1


def test_the_gradient_at_a_limit_is_the_plan_that_is_returned():
    cost = torch.rand(30, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    solution = solve(cost.requires_grad_(), tau=INF, max_iter=2)
    solution.value.backward()
    assert solution.status == Status.ITERATION_LIMIT and torch.equal(cost.grad, solution.plan)
    assert solution.value.item() == pytest.approx((cost * cost.grad).sum().item())


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-2}], ids=str)
def test_6000_points_in_float32_converge_to_the_sorted_matching(options):
    torch.manual_seed(0)
    x, y = torch.randn(2, 6000, 1)
    optimum = (x.double().sort(0).values - y.double().sort(0).values).square().mean().item()
    solution = solve(PointCloud(x, y), tau=INF, **options)
    # The costs and the weights of 1/6000 are themselves rounded to float32.
    assert solution.converged and holds(solution, optimum, 1e-7 * optimum)


def test_a_converged_sinkhorn_in_float32_holds_the_optimum_tightly():
    torch.manual_seed(0)
    x, y = torch.randn(2, 150, 1)
    cost, uniform = (x - y.T).square().double().numpy(), np.full(150, 1 / 150)

    def minus_dual(v):
        logs = (v - cost) / 0.01 + np.log(uniform)
        return 0.01 * uniform @ logsumexp(logs, 1) - uniform @ v, uniform @ softmax(logs, 1) - uniform

    def hessian(v):
        shares = softmax((v - cost) / 0.01, 1)
        return (np.diag(uniform @ shares) - shares.T @ shares / 150) / 0.01

    optimum = -minimize(minus_dual, 0 * uniform, jac=True, hess=hessian, method="trust-exact", tol=1e-9).fun
    solution = sinkhorn(PointCloud(x, y), tau=INF, reg=0.01)
    assert solution.converged and holds(solution, optimum, 1e-8) and solution.gap < 2e-5 * optimum


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(1, 2000), (2000, 1), (1, 100_000), (3, 1500)])
@pytest.mark.parametrize("tau", [INF, (INF, 1.0), (1.0, INF)], ids=str)
def test_long_sums_do_not_keep_an_optimum_from_converging(dtype, shape, tau):
    solution = solve(torch.ones(shape, dtype=dtype), tau=tau, rtol=0)
    assert solution.converged and holds(solution, 1, 4 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("name", ["simplex", "gem-ruot", "gem-uot"])
def test_the_interval_holds_in_exact_arithmetic_where_float32_cannot_hold_the_plan(name):
    rng = np.random.default_rng(0)
    for _ in range(20):
        a, b = (np.float32(rng.dirichlet([1, 1])) for _ in "ab")
        b = a + np.float32([1e-5, -1e-5]) if rng.random() < 0.5 else b
        solution = EVERY[name](np.float32(SWAP[0]), a, b, tau=INF)
        p, q = ([Fraction(float(weight)) for weight in side] for side in (a, b))
        assert holds(solution, abs(p[0] - q[0] * sum(p) / sum(q)), 1e-15)


@pytest.mark.parametrize("name", EVERY)
def test_classes_whose_masses_differ_only_by_rounding_are_feasible(name):
    rng = np.random.default_rng(0)
    left, right = np.arange(8) % 2, np.arange(9) % 2
    cost = np.where(left[:, None] == right, rng.random((8, 9)), INF)
    a, b = ((own := rng.random(len(side))) / np.bincount(side, 2 * own)[side] for side in (left, right))
    solution = EVERY[name](*map(np.float32, (cost, a, b)), tau=INF)
    optimum, _ = convex_optimum(cost, a, b, INF, reg=0.05 if name == "sinkhorn" else None)
    assert solution.converged and holds(solution, optimum, 1e-6)


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("streamed", [False, True])
def test_a_plan_is_found_at_a_limit_just_where_a_maximum_flow_finds_one(name, streamed):
    rng, (n, m) = np.random.default_rng(0), (12, 8)
    allowed = rng.random((24, n, m)) < 0.3
    feasible = []
    for pattern in allowed:  # Each row has m units and each column n.
        graph = np.zeros((n + m + 2,) * 2, np.int32)
        graph[:n, n:-2], graph[-2, :n], graph[n:-2, -1] = n * m * pattern, m, n
        feasible.append(maximum_flow(csr_array(graph), n + m, n + m + 1).flow_value == n * m)
    cost = torch.tensor(np.where(allowed, rng.random(allowed.shape), -1))

    def metric(rows, columns):
        found = rows @ columns.mT
        return found.where(found >= 0, INF)

    with streaming(streamed), torch.no_grad():
        solution = EVERY[name](
            PointCloud(cost, torch.eye(m).double(), metric), tau=INF, max_iter=0, check=False
        )
    assert 3 < sum(feasible) < 21 and solution.value.isfinite().tolist() == feasible
    assert (solution.status != Status.INFEASIBLE).tolist() == feasible


@pytest.mark.parametrize(
    ("pattern", "mask"),
    [("band", INF), ("classes", INF), ("classes", 1e9), ("random", INF), ("random", 1e30)],
)
def test_a_repair_finds_its_way_round_masks(mask, pattern):
    rng, index = np.random.default_rng(0), np.arange(400)
    allowed = {
        "band": abs(index[:, None] - index) <= 2,
        "classes": index[:, None] % 5 == index % 5,
        "random": rng.random((400, 400)) < 0.2,
    }[pattern][:, rng.permutation(400)]
    solution = solve(np.where(allowed, 1.0, mask), tau=INF, max_iter=0)
    assert holds(solution, 1, 1e-12) and solution.value < 1 + 1e-12


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_light_points_keep_no_class_from_being_feasible(dtype):
    rng, left, right = np.random.default_rng(0), np.arange(5) % 2, np.arange(3) % 2
    a, b = np.exp(-60 * rng.random((1000, 5))), np.exp(-60 * rng.random((1000, 3)))
    for own in (0, 1):
        b[:, right == own] *= a[:, left == own].sum(1, keepdims=True) / b[:, right == own].sum(
            1, keepdims=True
        )
    arguments = [
        part.astype(dtype) for part in (np.where(left[:, None] == right, rng.random((1000, 5, 3)), INF), a, b)
    ]
    assert solve(*arguments, tau=INF).converged.all()
    assert gem_ruot(*arguments, tau=INF, max_iter=20).value.isfinite().all()


def test_sinkhorns_outputs_belong_to_its_plan_when_b_is_rescaled():
    generator = torch.Generator().manual_seed(0)
    cost, a, b = torch.rand(7, 9, generator=generator), torch.full((7,), 1 / 7), torch.full((9,), 1.0002 / 9)
    solution = sinkhorn(cost, a, b, tau=INF, reg=0.1)
    torch.testing.assert_close(solution.plan.sum(0), solution.marginal_b, rtol=1e-6, atol=0)
    torch.testing.assert_close(solution.marginal_b, torch.full((9,), 1 / 9), rtol=1e-5, atol=0)
