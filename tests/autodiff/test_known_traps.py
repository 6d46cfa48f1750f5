"""Faults that users of other transport libraries have met, and traps in PyTorch itself."""

import math
import subprocess
import sys

import pytest
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

from gemuot_torch import PointCloud, UOTLoss, sinkhorn, solve, uot_loss
from gemuot_torch.costs.clouds.metrics import METRICS
from tests.oracles import convex_optimum, recomputed_gap
from tests.training_cases import (
    OUTPUTS,
    draw,
    each_kind,
    gradients,
    largest_tensor,
    leaves,
    probe,
    squared_distances,
    step,
)

SPARSE_METHODS = ["simplex", "gem-ruot", "gem-uot"]
ANY_METHOD = [*({"method": method} for method in SPARSE_METHODS), {"method": "sinkhorn", "reg": 0.1}]
each_method = pytest.mark.parametrize("options", ANY_METHOD, ids=lambda options: options["method"])


def swap_cost(device):
    return 1 - torch.eye(2, dtype=torch.float64, device=device)


def test_sinkhorn_is_right_at_small_reg_and_large_tau(device):
    cost = swap_cost(device)
    a, b = cost.new_tensor([[0.3, 0.7], [0.7, 0.3]])
    value, plan = convex_optimum(cost, a, b, 100.0, reg=0.01)
    solution = sinkhorn(cost, a, b, tau=100.0, reg=0.01)
    assert solution.value.item() == pytest.approx(value, rel=1e-5)
    assert_close(solution.plan, cost.new_tensor(plan), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("options", "diagonal"), [({}, 0.32205361), ({"reference": "ones"}, 0.51122814)])
def test_the_entropic_conventions_do_not_change(options, diagonal, device):
    loss = UOTLoss(1.0, metric="precomputed", method="sinkhorn", reg=1.0, rtol=0, **options)
    plan = loss(swap_cost(device), return_solution=True)[1].plan
    assert plan.diagonal().tolist() == pytest.approx([diagonal] * 2, abs=1e-7)


@each_method
def test_one_hot_weights_give_a_finite_loss_and_gradients(options, device):
    square = torch.tensor([[0.0, 0], [1, 0], [1, 1], [0, 1]], dtype=torch.float64, device=device)
    x, y, a, b = leaves(square, square, *torch.eye(4).to(square)[:2])
    loss = uot_loss(x, y, a, b, tau=1.0, metric="euclidean", rtol=1e-9, **options)
    price = 2 + options.get("reg", 0)
    moved = math.exp(-1 / price)
    assert loss.item() == pytest.approx(price * (1 - moved))
    on_x, *others = gradients(loss, (x, y, a, b))
    assert_close(on_x, pad(x.new_tensor([[-moved]]), (0, 1, 0, 3)), atol=1e-4, rtol=0)
    assert all(slope.isfinite().all() for slope in others)


@each_method
@pytest.mark.parametrize("metric", METRICS)
def test_a_point_against_itself_has_loss_and_gradient_zero(options, metric, device):
    (x,) = draw(device, (1, 3))
    loss, (slope,) = step(lambda x: uot_loss(x, x, tau=1.0, metric=metric, **options), x)
    assert abs(loss) < 1e-12 and not slope.any()


@each_kind
def test_a_padded_batch_has_the_values_and_gradients_of_its_items(options, device):
    x, *targets = inputs = draw(device, (80, 2), (10, 2), (15, 2), (20, 2))
    y = torch.stack([pad(points, (0, 0, 0, 20 - len(points))) for points in targets])
    b = torch.stack([pad(torch.ones_like(p[:, 0]) / len(p), (0, 20 - len(p))) for p in targets])
    loss = UOTLoss(1.0, reduction="none", **options)
    together, apart = loss(x, y, b=b), torch.stack([loss(x, points) for points in targets])
    assert_close(together, apart)
    assert_close(*(gradients(probe(values), inputs) for values in (together, apart)), atol=1e-6, rtol=0)


@pytest.mark.parametrize("method", SPARSE_METHODS)
def test_unequal_masses_and_taus_give_a_true_positive_value(method, device):
    cost, a, b = (tensor.detach() for tensor in draw(device, (7, 6), (7,), (6,), low=0.0))
    problem = cost, 40 * a, 0.1 * b
    solution = solve(*problem, tau=(0.05, 30.0), method=method)
    assert solution.converged and solution.value > 0
    assert recomputed_gap(solution, *problem, (0.05, 30.0)) <= 1e-4 * solution.value
    assert solution.value.item() == pytest.approx(convex_optimum(*problem, (0.05, 30.0))[0], rel=1e-4)


@each_method
def test_a_class_penalty_does_not_underflow_in_float32(options, device):
    (cost,) = draw(device, (9, 8))
    cost = cost.detach() + 10 * (torch.arange(9)[:, None] % 3 != torch.arange(8) % 2).to(cost)
    loss = UOTLoss(1.0, metric="precomputed", rtol=1e-6, return_solution=True, **options)
    (narrow, found), (wide, expected) = loss(cost.float()), loss(cost)
    assert_close(narrow.double(), wide, rtol=1e-5, atol=0)
    # The third class has no partner, so its rows keep little mass, which must still be right.
    assert_close(found.marginal_a.double(), expected.marginal_a, rtol=2e-2, atol=0)


@each_kind
def test_each_item_follows_its_own_incoming_gradient(options, device):
    x, y, a, tau = inputs = draw(device, (3, 4, 2), (3, 5, 2), (3, 4), (3,))
    losses, scale = uot_loss(x, y, a, tau=tau, reduction="none", **options), x.new_tensor([-1, 0, 2.5])
    expected = [scale.view(3, *[1] * (slope.ndim - 1)) * slope for slope in gradients(losses.sum(), inputs)]
    assert_close(gradients(losses, inputs, grad_outputs=scale), expected)


def test_a_gradient_penalty_keeps_the_term_from_the_plan(device):
    (x,) = leaves(torch.tensor([[0.8]], dtype=torch.float64, device=device))
    slopes = [
        gradients(value, x, create_graph=True)[0]
        for value in (uot_loss(x, torch.zeros_like(x), tau=1.0), 2 - 2 * (-x.square().sum() / 2).exp())
    ]
    assert_close(*(gradients(slope.square().sum(), x) for slope in slopes))


@pytest.mark.filterwarnings("ignore::gemuot_torch.ConvergenceWarning")
@pytest.mark.parametrize("options", [{"method": "gem-ruot"}, {"method": "sinkhorn", "reg": 1e-3}])
def test_the_graph_keeps_no_more_after_more_iterations(options, device):
    def kept(max_iter):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            _, solution = uot_loss(x, y, tau=1.0, rtol=0, max_iter=max_iter, return_solution=True, **options)
        assert solution.iterations == max_iter
        return len(sizes), sum(sizes)

    x, y = draw(device, (60, 2), (60, 2))
    (few, early), (many, late) = kept(20), kept(120)
    assert few == many and late <= early


def test_the_backward_pass_makes_no_tensor_of_all_pairs(device):
    x, y, a = inputs = draw(device, (200, 2), (200, 2), (200,))
    loss, solution = uot_loss(x, y, a, tau=1.0, return_solution=True)
    largest = largest_tensor(lambda: gradients(loss + probe(solution.barycentric_map(y)), inputs))
    assert largest < 200 * 200 / 10 < largest_tensor(lambda: solution.plan)


def whole_step(options, x, y):
    loss, solution = uot_loss(x, y, tau=1.0, return_solution=True, **options)
    again = uot_loss(x, y, tau=1.0, init=solution, **options)
    fields = [getattr(solution, name) for name in OUTPUTS] + [solution.barycentric_map(y)]
    return fields, gradients(loss + again + sum(field.square().sum() for field in fields), (x, y))


@each_method
def test_everything_is_made_on_the_device_and_in_the_type_of_the_input(options, device):
    x, y = draw(device, (2, 5, 2), (4, 2), dtype=torch.float32)
    expected = whole_step(options, x, y)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):  # A tensor that is made without naming a device has no values.
            found = whole_step(options, x, y)
    finally:
        torch.set_default_dtype(torch.float32)
    assert_close(found, expected)


@each_method
def test_a_step_changes_neither_its_input_nor_any_global_setting(options, device):
    def everything():
        flags = torch.is_grad_enabled(), torch.get_num_threads(), torch.get_float32_matmul_precision()
        return flags, torch.get_default_dtype(), torch.get_rng_state().tolist(), x.tolist(), y.tolist()

    x, y = draw(device, (2, 5, 2), (4, 2))
    before = everything()
    whole_step(options, x, y)
    assert everything() == before


def test_coarse_matrix_products_do_not_reach_the_cost(device):
    x, y = draw(device, (40, 64), (40, 64), dtype=torch.float32)
    expected = solve(squared_distances(x.double(), y.double()), tau=10.0).value
    torch.set_float32_matmul_precision("medium")
    try:
        found = solve(PointCloud(x, y), tau=10.0, method="simplex").value
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_close(found, expected, check_dtype=False, rtol=2e-6, atol=0)


IMPORT = """
import sys, torch

class NoTensors(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, function, *rest):
        raise AssertionError(f"the import called {function}")

def refuse(*args):
    raise AssertionError("the import asked about CUDA")

torch.cuda._lazy_init = torch.cuda.is_available = torch.cuda.device_count = refuse
before = set(sys.modules)
with NoTensors():
    import gemuot_torch
print(sorted({"numba", "triton", "torch._dynamo"} & (set(sys.modules) - before)))
"""


@pytest.mark.standalone
def test_the_import_touches_no_device_and_loads_no_compiler(pytestconfig):
    ran = subprocess.run(
        [sys.executable, "-c", IMPORT], capture_output=True, text=True, cwd=pytestconfig.rootpath
    )
    assert ran.stdout.strip() == "[]", ran.stderr


def test_a_status_that_was_changed_in_place_cannot_silence_the_gradient(device):
    (cost,) = draw(device, (4, 3))
    solution = sinkhorn(cost, tau=1.0, reg=0.1)
    solution.status.fill_(5)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        solution.value.backward()
