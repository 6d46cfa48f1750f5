"""What must not change an answer: units, neighbours, the way a batch is written, and the kernels."""

import math
import random

import numpy as np
import pytest
import torch

from benchmarks import problems
from gemuot_torch import solve
from gemuot_torch.costs.dense import cost as dense
from tests.oracles import recomputed_gap

every_method = pytest.mark.parametrize(
    ("method", "eta"), [("simplex", 0.0), ("gem-ruot", 0.0), ("gem-ruot", 0.3), ("gem-uot", 0.3)]
)


@every_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_answer_scales_with_the_cost_and_with_the_mass(method, eta, dtype, device):
    _, cost, a, b, *_ = problems.paper(9).to(device, dtype)
    plain = solve(cost, a, b, tau=0.7, eta=eta, method=method)
    for s in (2.0**-30, 2.0**30):
        dearer = solve(s * cost, a, b, tau=s * 0.7, eta=s * eta, method=method)
        heavier = solve(cost, s * a, s * b, tau=0.7, eta=eta / s, method=method)
        for scaled in (dearer, heavier):
            assert (scaled.value / s - plain.value).abs() <= plain.gap + scaled.gap / s
            assert scaled.iterations <= 1.5 * plain.iterations + 10


@every_method
def test_an_item_is_solved_as_if_alone(method, eta, device):
    case = problems.clouds(2, 12, 3).to(device)
    tau = case.cost.new_tensor([0.05, 1.0, 30.0])
    options = {"eta": eta, "method": method, "rtol": 1e-3}
    together = solve(case.cost, tau=tau, **options)
    for k in range(3):
        alone = solve(case.cost[k], tau=tau[k], **options)
        assert alone.iterations == together.iterations[k]
        torch.testing.assert_close(alone.plan, together.plan[k])


@every_method
def test_batch_dimensions_broadcast(method, eta, device):
    _, cost, a, b, *_ = problems.paper(5, batch=3).to(device)
    tau = cost.new_tensor([[0.5], [2.0]])
    shared = solve(cost[0], a, b[0], tau=(tau, 1.0), eta=eta, method=method)
    assert shared.value.shape == (2, 3) and shared.plan.shape == (2, 3, 5, 5)
    one = solve(cost[0], a[2], b[0], tau=(2.0, 1.0), eta=eta, method=method)
    torch.testing.assert_close(shared.plan[1, 2], one.plan)


@every_method
def test_a_solve_changes_neither_its_inputs_nor_any_global_state(method, eta, device):
    def state():
        seeds = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        modes = torch.is_grad_enabled(), torch.get_default_dtype(), torch.get_num_threads(), np.geterr()
        return seeds, modes, torch.get_float32_matmul_precision(), [tensor.tolist() for tensor in tensors]

    tensors = problems.paper(6).to(device)[1:4]
    tensors[0][0, 1, 2], tensors[1][0, 3] = math.inf, 0
    before = state()
    solve(*tensors, tau=1.0, eta=eta, method=method)
    assert state() == before


@pytest.mark.parametrize("eta", [0.0, 0.3])
def test_working_sets_and_plain_kernels_certify_the_same_optimum(eta, monkeypatch):
    case = problems.clouds(2, 30, 1)
    problem = case.cost[0], case.a[0], case.b[0]
    exact = solve(*problem, tau=1.0, eta=eta, rtol=1e-10).value
    for entries, kernels in [(0, "fused"), (math.inf, "fused"), (0, "torch"), (math.inf, "torch")]:
        monkeypatch.setattr(dense, "WORKING_SET_ENTRIES", entries)
        monkeypatch.setenv("GEMUOT_KERNELS", kernels)
        solution = solve(*problem, tau=1.0, eta=eta, method="gem-ruot")
        assert solution.value - solution.gap <= exact <= solution.value + 1e-10
        assert recomputed_gap(solution, *problem, 1.0, eta) == pytest.approx(solution.gap.item(), abs=1e-12)
