import math

import numpy as np
import pytest
import torch

from gemuot_torch import ConvergenceWarning, sinkhorn
from tests.oracles import convex_optimum, entropic_values, to_numpy
from tests.small_problems import KINDS, assert_brackets, draw, optimum

both_references = pytest.mark.parametrize("reference", ["product", "ones"])
both_iterations = pytest.mark.parametrize("accelerate", [True, False])
SWAP = [[0.0, 1.0], [1.0, 0.0]]


def entropic_value_and_gap(solution, problem, reg, reference):
    primal, dual = entropic_values(solution.plan, solution.u, solution.v, *problem, reg, reference)
    return float(primal), float(primal - dual)


@both_references
@both_iterations
@pytest.mark.parametrize("kind", KINDS)
def test_the_value_is_cvxpys_within_a_gap_that_numpy_confirms(kind, accelerate, reference, device):
    problem = KINDS[kind].to(device)
    solution = problem.solved_by(sinkhorn, reg=0.1, reference=reference, accelerate=accelerate)
    best, plan = optimum(kind, reg=0.1, reference=reference)
    assert solution.converged and solution.gap < 1e-6
    assert_brackets(solution, best)
    np.testing.assert_allclose(to_numpy(solution.plan), plan, atol=1e-3)
    expected = entropic_value_and_gap(solution, problem, 0.1, reference)
    assert (solution.value.item(), solution.gap.item()) == pytest.approx(expected, abs=1e-11)


@both_references
@pytest.mark.parametrize("kind", ["wide", "exact rows"])
def test_stopping_early_warns_and_keeps_a_true_gap(kind, reference, device):
    problem = KINDS[kind].to(device)
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        solution = problem.solved_by(sinkhorn, reg=0.02, reference=reference, max_iter=3)
    assert_brackets(solution, optimum(kind, reg=0.02, reference=reference)[0])
    gap = entropic_value_and_gap(solution, problem, 0.02, reference)[1]
    assert 1e-4 < solution.gap.item() == pytest.approx(gap, rel=1e-9)


def test_a_balanced_plan_with_unmet_marginals_has_not_converged(device):
    with pytest.warns(ConvergenceWarning):
        solution = KINDS["both exact"].to(device).solved_by(sinkhorn, reg=0.01, atol=10.0, max_iter=3)
    assert not solution.converged


@both_iterations
def test_each_item_has_its_own_tau(accelerate, device):
    cost, a, b, _ = draw(4, 6).to(device)
    tau_a, tau_b = cost.new_tensor([[0.2, math.inf, 3.0], [1.0, 0.5, math.inf]])
    solution = sinkhorn(cost, a, b, tau=(tau_a, tau_b), reg=0.2, accelerate=accelerate)
    for item in range(3):
        assert_brackets(solution, convex_optimum(cost, a, b, (tau_a[item], tau_b[item]), reg=0.2)[0], item)


def test_the_plain_iteration_is_the_textbooks_scaling(device):
    cost, a, b, tau = problem = KINDS["wide"].to(device)
    kernel, power, right = torch.exp(-cost / 0.1), tau / (tau + 0.1), torch.ones_like(b)
    for _ in range(5):
        left = (a / (kernel @ right)) ** power
        right = (b / (left @ kernel)) ** power
    with pytest.warns(ConvergenceWarning):
        solution = problem.solved_by(sinkhorn, reg=0.1, reference="ones", accelerate=False, max_iter=5)
    torch.testing.assert_close(solution.plan, left[:, None] * kernel * right)


def test_acceleration_saves_most_iterations_at_large_tau(device):
    problem = draw(20, 20, tau=10.0).to(device)
    fast, plain = (problem.solved_by(sinkhorn, reg=0.05, accelerate=flag) for flag in (True, False))
    assert 5 * fast.iterations < plain.iterations
    assert (fast.value - plain.value).abs() <= fast.gap + plain.gap


@both_references
@both_iterations
def test_a_warm_start_saves_iterations(accelerate, reference, device):
    problem = KINDS["a point with no partner"].to(device)
    options = {"reg": 0.05, "reference": reference, "accelerate": accelerate}
    earlier = problem.solved_by(sinkhorn, **options)
    assert problem.solved_by(sinkhorn, init=earlier, **options).iterations == 0
    moved = problem._replace(cost=1.001 * problem.cost)
    assert moved.solved_by(sinkhorn, init=earlier, **options).iterations < earlier.iterations


@pytest.mark.parametrize("reg", [0.01, 1e-4])
def test_small_smoothing_at_large_tau_agrees_with_cvxpy(reg, device):
    cost, a, b = (torch.tensor(x, dtype=torch.float64, device=device) for x in (SWAP, [0.3, 0.7], [0.7, 0.3]))
    solution = sinkhorn(cost, a, b, tau=100.0, reg=reg)
    best, plan = convex_optimum(cost, a, b, 100.0, reg=reg)
    assert_brackets(solution, best)
    np.testing.assert_allclose(to_numpy(solution.plan), plan, atol=1e-4)


@both_iterations
@pytest.mark.parametrize(("reference", "diagonal"), [("product", 0.32205361), ("ones", 0.51122814)])
def test_each_reference_gives_its_known_plan(reference, diagonal, accelerate, device):
    cost = torch.tensor(SWAP, dtype=torch.float64, device=device)
    solution = sinkhorn(cost, tau=1.0, reg=1.0, reference=reference, accelerate=accelerate, rtol=1e-14)
    assert solution.plan.diagonal().tolist() == pytest.approx([diagonal] * 2, abs=1e-7)


@both_references
def test_one_hot_weights_give_the_closed_form_and_finite_gradients(reference, device):
    corners = torch.tensor([[0, 0], [1, 0], [1, 1], [0, 1]], dtype=torch.float64, device=device)
    a, b = torch.eye(4, dtype=torch.float64, device=device)[:2]
    inputs = [tensor.clone().requires_grad_() for tensor in (torch.cdist(corners, corners), a, b)]
    value = sinkhorn(*inputs, tau=1.0, reg=0.1, reference=reference).value
    assert value.item() == pytest.approx(2 - 2.1 * math.exp(-1 / 2.1) + 0.1 * (reference == "product"))
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(value, inputs))


def test_a_point_against_itself_costs_nothing(device):
    assert sinkhorn(torch.zeros(1, 1, device=device), tau=1.0, reg=0.1).value.item() == pytest.approx(0)


@both_references
def test_padding_changes_nothing(reference, device):
    cost, a, b, tau = draw(8, 6).to(device)
    padded = b * (torch.arange(6, device=device) < torch.tensor([[2], [4]], device=device))
    solution = sinkhorn(cost, a, padded, tau=tau, reg=0.1, reference=reference)
    for item, m in enumerate((2, 4)):
        short = sinkhorn(cost[:, :m], a, b[:m], tau=tau, reg=0.1, reference=reference)
        torch.testing.assert_close(solution.value[item], short.value)
        assert solution.plan[item, :, m:].count_nonzero() == 0


@both_references
def test_float32_gives_the_float64_answer_where_the_kernel_underflows(reference, device):
    problem = draw(6, 6, tau=20.0).to(device)
    problem.cost[:2] += 10
    options = {"reg": 0.1, "reference": reference, "rtol": 1e-5}
    wide, narrow = (
        problem.to(dtype).solved_by(sinkhorn, **options) for dtype in (torch.float64, torch.float32)
    )
    assert narrow.value.item() == pytest.approx(wide.value.item(), rel=2e-5)
    torch.testing.assert_close(narrow.plan.double(), wide.plan, atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reg": 0.0}, "reg must be"),
        ({"reg": math.nan}, "reg must be"),
        ({"reference": "uniform"}, "reference"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sinkhorn(torch.ones(2, 2), **{"tau": 1.0, "reg": 0.1, **options})
