"""Lists and nested tensors of sets of different sizes give what each set gives on its own."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from gemuot_torch import PointCloud, UOTLoss, gem_ot, gem_ruot, gem_uot, sinkhorn, solve, uot_loss
from gemuot_torch.core.private import TRACEABLE
from tests.simulated_device import DEVICE, simulated_device

SOURCES, TARGETS = (4, 7, 0, 2), (5, 1, 3, 5)
FORMS = {
    "list": list,
    "tuple": tuple,
    "jagged": lambda items: torch.nested.as_nested_tensor(list(items), layout=torch.jagged),
}


def draw(sizes, *tail, seed=0):
    generator = torch.Generator().manual_seed(seed)
    shapes = [(size, *tail) for size in sizes]
    return [
        (0.2 + torch.rand(own, generator=generator, dtype=torch.float64)).requires_grad_() for own in shapes
    ]


def angle(x, y):
    """NaN at a zero vector."""
    return 1 - (x / x.norm(dim=-1, keepdim=True)) @ (y / y.norm(dim=-1, keepdim=True)).mT


def assert_same(found, expected, leaves, atol=1e-6):
    assert_close(found, expected, rtol=0, atol=atol)
    scale = torch.arange(1.0, len(found) + 1)
    slopes = (
        torch.autograd.grad((own * scale).sum(), leaves, materialize_grads=True) for own in (found, expected)
    )
    assert_close(*slopes, rtol=0, atol=atol)


@pytest.mark.parametrize(("form", "weighted"), [("list", True), ("tuple", False), ("jagged", True)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metric": angle, "padding": False},
        {"eta": 0.2, "rtol": 1e-13, "metric": "cosine"},
        {"method": "sinkhorn", "reg": 0.3, "rtol": 1e-13, "debias": True, "padding": False},
        {"method": "sinkhorn", "reg": 0.3, "rtol": 1e-13, "reference": "ones"},
    ],
)
def test_values_and_gradients_are_those_of_each_pair_of_sets(form, weighted, options):
    sides = [draw(SOURCES, 3), draw(TARGETS, 3, seed=1), *[draw(SOURCES), draw(TARGETS)] * weighted]
    loss = UOTLoss(0.8, reduction="none", **options)
    expected = torch.stack([loss(*item) for item in zip(*sides, strict=True)])
    assert_same(loss(*map(FORMS[form], sides)), expected, [leaf for side in sides for leaf in side])


@pytest.mark.parametrize(
    "solver",
    [
        *(partial(solver, tau=1.0, rtol=1e-7) for solver in (solve, gem_ruot, gem_uot)),
        partial(sinkhorn, tau=1.0, reg=0.2, rtol=1e-12),
        partial(gem_ot, atol=1e-7),
    ],
)
def test_a_solution_is_filled_with_zeros_after_each_set(solver):
    x, y = draw((4, 2), 2), draw((3, 6), 2, seed=1)
    whole = solver(PointCloud(x, y), padding=False)
    assert whole.plan.shape == (2, 4, 6)
    assert_close(whole.value, torch.stack([solver(PointCloud(*own)).value for own in zip(x, y, strict=True)]))
    for filling in (whole.plan[1, 2:], whole.plan[0, :, 3:], whole.u[1, 2:], whole.v[0, 3:]):
        assert not filling.any()


@pytest.mark.parametrize("solver", [solve, partial(sinkhorn, reg=0.3, rtol=1e-13)])
def test_the_filling_is_no_point_that_could_gain_weight(solver):
    x, (y,), a = draw((4, 2), 2), draw((3,), 2, seed=1), draw((4, 2))

    def outputs(x, a):
        solution = solver(PointCloud(x, y), a, tau=1.0, padding=False)
        return solution.u.sum(-1) + solution.transport_cost

    assert_same(outputs(x, a), torch.stack([outputs(*item) for item in zip(x, a, strict=True)]), x + a)


@pytest.mark.parametrize("batch", [(), (4,)])
def test_one_side_may_be_a_plain_tensor(batch):
    x, y = draw(SOURCES, 2), torch.rand(*batch, 6, 2, dtype=torch.float64, requires_grad=True)
    loss, b = UOTLoss(1.0, reduction="none"), torch.rand(6, dtype=torch.float64)
    expected = torch.stack([loss(own, other, b=b) for own, other in zip(x, y.expand(4, 6, 2), strict=True)])
    assert_close(loss(y, x, b), expected)
    assert_same(loss(x, y, b=b), expected, [*x, y])


def test_cost_matrices_may_differ_in_both_dimensions():
    costs, b = [draw((n,), m)[0] for n, m in zip(SOURCES, TARGETS, strict=True)], draw(TARGETS)
    loss = UOTLoss(1.0, metric="precomputed", reduction="none", padding=False)
    expected = torch.stack([loss(cost, b=own) for cost, own in zip(costs, b, strict=True)])
    assert_same(loss(costs, b=b), expected, costs + b)


def test_a_jagged_tensor_gets_a_jagged_gradient():
    sets, y = draw((4, 2), 2), torch.zeros(3, 2, dtype=torch.float64)
    x = torch.nested.nested_tensor([own.detach() for own in sets], layout=torch.jagged, requires_grad=True)
    uot_loss(x, y, tau=1.0).backward()
    assert_close(x.grad.unbind(), torch.autograd.grad(uot_loss(sets, y, tau=1.0), sets))


def test_a_jagged_view_with_holes_has_only_its_own_points():
    (whole,), y = draw((2,), 5, 2), torch.zeros(3, 2, dtype=torch.float64)
    x = torch.nested.narrow(whole, 1, torch.tensor([1, 0]), torch.tensor([3, 2]), layout=torch.jagged)
    loss = UOTLoss(1.0, reduction="none")
    assert_same(loss(x, y), loss([whole[0, 1:4], whole[1, :2]], y), [whole])


def test_lists_of_arrays_and_of_numbers():
    x = [np.zeros((2, 1)), np.ones((3, 1), np.int32)]
    loss = UOTLoss(1.0, reduction="none")
    assert loss(x, [[0.0]], [np.full(2, 0.5), [1 / 3] * 3]).tolist() == pytest.approx(
        [0, 2 - 2 * math.exp(-0.5)]
    )
    assert loss([np.zeros(1), np.zeros(1)], [[0.0]]).shape == ()  # Two points, not two sets.
    assert loss([np.zeros((0, 1))] * 2, x).tolist() == pytest.approx([1, 1])


@pytest.mark.filterwarnings("ignore:NestedTensor does not implement")
def test_a_compiled_step_may_compute_its_jagged_tensor():
    loss, y, x = UOTLoss(1.0, reduction="none"), torch.zeros(3, 2, dtype=torch.float64), draw((4, 2), 2)
    step = torch.compile(lambda sets: loss(2 * sets, y), backend="eager")
    assert_same(step(FORMS["jagged"](x)), loss([2 * own for own in x], y), x)


@pytest.mark.skipif(not TRACEABLE, reason="needs the automatic sizes of a recent torch.export")
def test_an_exported_loss_takes_lists_whichever_set_is_longest():
    loss, y = UOTLoss(1.0), torch.zeros(3, 2, dtype=torch.float64)
    sizes = [{0: torch.export.Dim.AUTO}] * 2, None
    program = torch.export.export(loss, (draw((5, 3), 2), y), dynamic_shapes=sizes, strict=False).module()
    for x in (draw((4, 9), 2), draw((4, 4), 2)):
        assert_close(program(x, y), loss(x, y))


@pytest.mark.parametrize("debias", [False, True])
def test_sinkhorn_gives_no_nan_where_every_target_set_is_empty(debias):
    (x,), y = draw((3,), 2), torch.zeros(0, 2, dtype=torch.float64)
    loss = partial(uot_loss, y=y, tau=1.0, method="sinkhorn", reg=0.3, debias=debias)
    assert torch.autograd.gradcheck(loss, x, atol=1e-4)


def test_padding_gets_no_gradient_from_the_divergence():
    (x, y), b = draw((2, 2), 2), torch.tensor([1.0, 0.0], dtype=torch.float64, requires_grad=True)
    uot_loss(x, y, torch.ones(2), b, tau=1.0, method="sinkhorn", reg=0.3, debias=True).backward()
    assert b.grad[0] != 0 and b.grad[1] == 0


def test_rows_of_numbers_that_differ_in_length_are_told_what_to_be():
    with pytest.raises(TypeError, match=r"a must be .* as a list of tensors or arrays"):
        uot_loss(draw((3, 1), 2), torch.zeros(3, 2), [[1, 1, 1], [1]], tau=1.0)


def test_lists_work_under_vmap_and_the_compiler():
    loss, y = UOTLoss(1.0, reduction="none"), torch.zeros(3, 2, dtype=torch.float64)
    compiled = torch.compile(loss, fullgraph=TRACEABLE, backend="aot_eager")
    x = draw((4, 2), 2)
    assert_same(compiled(x, y), loss(x, y), x)
    assert_close(torch.vmap(lambda *x: loss(x, y))(*(own[None] for own in x))[0], loss(x, y))


def test_arrays_follow_the_other_side_to_its_device():
    x, y = [np.zeros((2, 1)), np.ones((3, 1))], [torch.zeros(1, 1), torch.ones(4, 1)]
    with simulated_device():
        loss = uot_loss(x, [own.to(DEVICE) for own in y], tau=1.0, padding=False)
        assert loss.device == DEVICE and loss.item() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": draw((1, 2, 3), 2)}, r"batch shape of y, \(3,\), does not broadcast with x \(2,\)"),
        ({"a": draw((4, 3))}, r"a\[1\] has 3 weights, but its set has 2 source points"),
        ({"a": draw((4, 4))}, r"a\[1\] has 4 weights"),
        ({"a": draw((4, 2, 1))}, "a has weights for 3 sets, but there are 2 source sets"),
        ({"a": draw((4,))}, "a has weights for 1 sets"),
        ({"a": torch.ones(2, 4)}, "a must be a list or a nested tensor"),
        ({"b": draw((3, 1))}, r"b\[1\] has 1 weights, but its set has 3 target points"),
        ({"x": [torch.ones(4, 2), torch.ones(2, 3)]}, r"one dimension d, got \[2, 3\]"),
        ({"x": [torch.ones(4, 2), torch.ones(2)]}, r"x\[1\] must have shape \(points, d\), got \(2,\)"),
        ({"x": [torch.ones(4, 2), torch.ones(2, 2, device="meta")]}, r"x\[1\] is on meta"),
        ({"x": [torch.ones(4, 2), torch.full((2, 2), math.nan)]}, r"x\[0, 0\] is nan at batch index 1"),
    ],
)
def test_a_mismatch_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        uot_loss(**{"x": draw((4, 2), 2), "y": torch.ones(3, 2)} | change, tau=1.0)
