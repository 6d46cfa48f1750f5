"""padding=False: a point of weight 0 is real, and its weight has the one-sided derivative."""

import math
import pickle
from functools import partial

import pytest
import torch
from torch.testing import assert_close

from gemuot_torch import (
    ConvergenceWarning,
    PointCloud,
    Status,
    UOTLoss,
    gem_ot,
    gem_ruot,
    gem_uot,
    sinkhorn,
    solve,
)
from gemuot_torch.core.private import TRACEABLE
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.costs.sources import called
from tests.simulated_device import DEVICE, simulated_device

INF, STEP = math.inf, 1e-6
SOLVERS = {
    "simplex": solve,
    "gem-ruot": partial(gem_ruot, rtol=1e-9),
    "gem-uot": partial(gem_uot, eta=0.3, rtol=1e-13),
    "sinkhorn": partial(sinkhorn, reg=0.2, rtol=1e-13),
}
# GEM-RUOT is too slow to take differences of.
ORACLES = SOLVERS | {"gem-ruot": solve}
TAUS = [0.7, (0.4, 2.0), (INF, 0.8), (0.8, INF)]
EMPTY_A, EMPTY_B = [1, 4], [0]


def problem():
    """Source 1 and target 0 have no weight, and lie on each other."""
    draw = partial(torch.rand, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x, y, a, b = draw(5, 2), draw(4, 2), 0.2 + draw(5), 0.2 + draw(4)
    a[EMPTY_A], b[EMPTY_B] = 0, 0
    x[1] = y[0] = 1.2
    return x, y, a, b


def slopes(function, *tensors):
    leaves = [tensor.clone().requires_grad_() for tensor in tensors]
    return torch.autograd.grad(function(*leaves), leaves)


def differences(function, *tensors, step=STEP):
    """Forward differences of second order in every entry."""

    def at(which, place, length):
        moved = [tensor.clone() for tensor in tensors]
        moved[which].view(-1)[place] += length
        return function(*moved).detach()

    base = at(0, 0, 0)
    return tuple(
        torch.stack([4 * at(k, i, step) - at(k, i, 2 * step) - 3 * base for i in range(own.numel())]).view_as(
            own
        )
        / (2 * step)
        for k, own in enumerate(tensors)
    )


def squared(x, y):
    return (x.unsqueeze(-2) - y.unsqueeze(-3)).square().sum(-1)


def test_one_point_beside_one_pair_has_the_closed_form():
    a = torch.tensor([1.0, 0.0], dtype=torch.float64, requires_grad=True)
    loss, solution = UOTLoss(2.0, padding=False)([[2.0], [0.0]], [[0.0]], a, return_solution=True)
    loss.backward()
    assert solution.u.tolist() == pytest.approx([2, -2])
    assert a.grad[1].item() == pytest.approx(2 * (1 - math.e))


@pytest.mark.parametrize("tau", TAUS)
@pytest.mark.parametrize("name", SOLVERS)
def test_the_value_has_its_one_sided_derivatives(name, tau):
    x, y, a, b = problem()
    found = slopes(lambda a, b: SOLVERS[name](PointCloud(x, y), a, b, tau=tau, padding=False).value, a, b)
    expected = differences(lambda a, b: ORACLES[name](PointCloud(x, y), a, b, tau=tau).value, a, b)
    assert_close(found, expected, rtol=0, atol=5e-4 if name == "gem-ruot" else 2e-5)


@pytest.mark.parametrize("solver", [partial(solve, tau=INF), partial(gem_ot, atol=1e-9)])
def test_with_both_sides_exact_the_slope_is_that_of_moving_weight_to_the_point(solver):
    x, y, a, b = problem()
    a, b, move = a / a.sum(), b / b.sum(), torch.tensor([-1.0, 1, 0, 0, 0], dtype=torch.float64)
    (found,) = slopes(lambda a: solver(PointCloud(x, y), a, b, padding=False).value, a)
    near, far = (solve(PointCloud(x, y), a + step * move, b, tau=INF).value for step in (0, STEP))
    assert_close(found @ move, (far - near) / STEP, rtol=0, atol=1e-5)


def every_output(solution):
    outputs = solution.plan, solution.marginal_a, solution.marginal_b, solution.u, solution.v
    flat = torch.cat([own.flatten() for own in (*outputs, solution.transport_cost)])
    return flat @ torch.arange(len(flat), dtype=flat.dtype).cos()


@pytest.mark.parametrize(
    ("name", "tau"), [*(("simplex", tau) for tau in TAUS), ("gem-ruot", 0.7), ("gem-uot", (0.4, 2.0))]
)
def test_the_plan_and_the_potentials_have_their_one_sided_derivatives(name, tau):
    x, y, a, b = problem()
    y[0] = torch.tensor([0.3, 0.1])  # A potential jumps when a weightless point on top of it gains weight.

    def output(solver, x, a, b):
        return every_output(solver(PointCloud(x, y), a, b, tau=tau, padding=False))

    x[4] = 1.5
    found = slopes(partial(output, SOLVERS[name]), x, a, b)
    # No gap pins down the potential of a point that weighs as little as the usual step.
    expected = differences(partial(output, ORACLES[name]), x, a, b, step=1e-3 if name == "gem-uot" else STEP)
    assert_close(found, expected, rtol=0, atol=2e-3)


def test_second_derivatives_of_the_value_are_one_sided_too():
    x, y, a, b = problem()

    def penalty(x, a, tau):
        leaves = [own if own.requires_grad else own.requires_grad_() for own in (x, a, tau)]
        value = solve(PointCloud(x, y), a, b, tau=tau, padding=False).value
        return sum(slope.sin().sum() for slope in torch.autograd.grad(value, leaves, create_graph=True))

    tensors = x, a, a.new_tensor(0.7)
    assert_close(slopes(penalty, *tensors), differences(penalty, *tensors), rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", ["simplex", "gem-uot", "sinkhorn"])
@pytest.mark.parametrize(("metric", "stream"), [(squared, False), (squared, True), ("sqeuclidean", True)])
def test_every_form_of_cost_gives_the_same_slopes(name, metric, stream, monkeypatch):
    x, y, a, b = problem()
    batch = torch.stack([a, a.flip(0), a + 1])

    def value(cost, a, b):
        return SOLVERS[name](cost, a, b, tau=0.7, padding=False).value.sum()

    expected = [slopes(partial(value, squared(x, y)), own, b) for own in batch]
    if stream:
        monkeypatch.setattr(streamed, "STREAM_ABOVE", 0)
        monkeypatch.setattr(called, "STORED_PAIRS", 0)
    on_a, on_b = slopes(partial(value, PointCloud(x, y, metric)), batch, b)
    assert_close(on_a, torch.stack([own for own, _ in expected]), rtol=0, atol=1e-3)
    assert_close(on_b, sum(own for _, own in expected), rtol=0, atol=1e-3)


def test_the_divergence_has_its_one_sided_derivatives():
    x, y, a, b = problem()
    loss = partial(UOTLoss, 0.7, method="sinkhorn", reg=0.2, rtol=1e-13, debias=True)
    expected = differences(partial(loss(), x, y), a, b)
    assert_close(slopes(partial(loss(padding=False), x, y), a, b), expected, rtol=0, atol=2e-5)


@pytest.mark.parametrize("name", SOLVERS)
def test_nothing_else_changes(name):
    x, y, a, b = problem()
    x.requires_grad_()
    real, padded = (SOLVERS[name](PointCloud(x, y), a, b, tau=0.7, padding=flag) for flag in (False, True))
    assert (real.value, real.gap) == (padded.value, padded.gap)
    assert torch.equal(real.plan, padded.plan) and torch.equal(real.u[a > 0], padded.u[a > 0])
    assert_close(*(torch.autograd.grad(own.value + own.transport_cost, x) for own in (real, padded)))


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("tau", [0.7, (INF, 0.7)])
def test_an_empty_side_is_drawn_to_the_other_sides_mass(name, tau):
    x, y, a, b = problem()
    value = partial(SOLVERS[name], PointCloud(x, y), tau=tau)
    on_a, on_b = slopes(lambda a, b: value(a, b, padding=False).value, 0 * a, b)
    assert value(1e-6 * a, b).value < value(0 * a, b).value - 5e-6
    assert on_a.tolist() == [-0.7] * 5 and on_b.tolist() == pytest.approx([0.7] * 4)


@pytest.mark.parametrize("name", SOLVERS)
def test_with_no_mass_anywhere_new_weight_can_only_be_abandoned(name):
    x, y, a, b = problem()
    found = slopes(
        lambda a, b: SOLVERS[name](squared(x, y), a, b, tau=(2, 3), padding=False).value, 0 * a, 0 * b
    )
    assert [own.tolist() for own in found] == [[2] * 5, [3] * 4]


@pytest.mark.parametrize("name", SOLVERS)
def test_forbidden_pairs(name):
    """Source 1 has no partner, and source 2 is the only one that target 1 has."""
    cost = torch.tensor([[5, INF], [INF, INF], [9, 9]], dtype=torch.float64)
    a, b = cost.new_tensor([1, 0, 0]), cost.new_ones(2)
    solver = partial(SOLVERS[name], cost, b=b, padding=False)
    assert solver(a, tau=2.0).u[1:].tolist() == [INF, -INF]
    (soft,) = slopes(lambda a: solver(a, tau=2.0).value, a)
    assert soft[1:].tolist() == pytest.approx([2 + 0.2 * 2 * (name == "sinkhorn"), -2])
    (exact,) = slopes(lambda a: solver(a, tau=(INF, 2.0)).value, a)
    assert -INF < exact[2] < 0 < exact[0] < exact[1] < INF
    with pytest.raises(RuntimeError, match="padding=False"):
        slopes(lambda a: solver(a, tau=2.0).marginal_b.sum(), a)


def test_against_all_ones_the_entropy_always_wants_some_weight():
    x, y, a, b = problem()
    value = partial(sinkhorn, PointCloud(x, y), b=b, tau=0.7, reg=0.5, reference="ones", rtol=1e-13)
    (found,), (expected,) = (
        slopes(lambda a: value(a, padding=False).value, a),
        differences(lambda a: value(a).value, a),
    )
    assert (expected[EMPTY_A] < -10).all() and found[EMPTY_A].tolist() == [-0.5, -0.5]


def test_sinkhorn_refuses_the_derivatives_that_it_lacks():
    x, y, a, b = problem()
    solver = partial(SOLVERS["sinkhorn"], b=b, tau=0.7, padding=False)
    with pytest.raises(RuntimeError, match="only the first derivative of value"):
        slopes(lambda a: solver(PointCloud(x, y), a).marginal_b.sum(), a)
    with pytest.raises(RuntimeError, match="only the first derivative of value"):
        slopes(lambda x: solver(PointCloud(x, y), a).u[1], x)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_a_slope_that_overflows_stays_finite_and_so_does_its_square(name, dtype):
    cost = torch.tensor([[0, 5000], [5000, 0], [5000, 4000]], dtype=torch.promote_types(dtype, torch.float32))
    solver = partial(SOLVERS[name], cost, tau=1.0, rtol=1e-3, padding=False)
    outputs = ["value"] if name == "sinkhorn" else ["value", "marginal_a"]
    for output, sign in zip(outputs, (-1, 1), strict=False):
        (found,) = slopes(
            lambda a, own=output: getattr(solver(a), own).sum(), torch.tensor([1, 0, 0], dtype=dtype)
        )
        assert (sign * found[1:] > 1e4).all()
        assert found.to(cost.dtype).square().sum().isfinite()


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("metric", ["precomputed", "l1", squared])
@pytest.mark.parametrize("bad", [math.nan, -INF])
def test_a_weightless_point_must_be_finite(name, metric, bad):
    x, y, a, b = problem()
    points, matrix = torch.stack([x, x]), squared(x, y).repeat(2, 1, 1)
    points[1, 1, 0] = matrix[1, 1, 0] = bad
    solver = partial(
        SOLVERS[name], matrix if metric == "precomputed" else PointCloud(points, y, metric), a, b, tau=1.0
    )
    assert solver().converged.all()
    with pytest.raises(ValueError, match=r"\[1, 0\] is (nan|-inf) at batch index 1"):
        solver(padding=False)
    with pytest.warns(ConvergenceWarning):
        assert solver(padding=False, check=False).status.tolist() == [Status.CONVERGED, Status.INVALID]


@pytest.mark.parametrize("options", [{}, {"eta": 0.3}, {"method": "sinkhorn", "reg": 0.2}])
def test_a_warm_start_serves_as_weights_come_and_go(options):
    x, y, a, b = problem()
    warm, cold = (
        UOTLoss(0.05, padding=False, rtol=1e-9, warm_start=flag, **options) for flag in (True, False)
    )
    for weights in [(a, b), (a + 1, b + 1), (0 * a, b), (a.flip(0), b), (a, b.flip(0))]:
        assert_close(*(slopes(partial(loss, x, y), *weights) for loss in (warm, cold)), rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"method": "sinkhorn", "reg": 0.2, "debias": True}])
def test_vmap_and_the_compiler_give_the_same_slopes(options):
    x, y, a, b = problem()
    loss, batch = UOTLoss(0.7, padding=False, metric=squared, **options), torch.stack([a, 0 * a])
    expected = torch.stack([slopes(lambda a: loss(x, y, a, b), own)[0] for own in batch])
    assert_close(torch.vmap(torch.func.grad(lambda a: loss(x, y, a, b)))(batch), expected)
    compiled = torch.compile(loss, fullgraph=TRACEABLE, backend="eager")
    assert_close(slopes(lambda a: compiled(x, y, a, b), a)[0], expected[0])


def test_the_plans_slopes_are_the_same_under_vmap_and_the_compiler():
    x, y, a, b = problem()

    def output(a):
        return every_output(solve(PointCloud(x, y), a, b, tau=0.7, padding=False))

    expected = slopes(output, a)
    assert_close(torch.vmap(torch.func.grad(output))(a[None])[0], expected[0])
    assert_close(slopes(torch.compile(output, fullgraph=TRACEABLE, backend="aot_eager"), a), expected)


def test_another_device_gives_the_same_slopes():
    def output(*tensors):
        solution = solve(PointCloud(*tensors[:2]), *tensors[2:], tau=0.7, method="simplex", padding=False)
        return solution.value + solution.marginal_b.sum()

    expected = slopes(output, *problem())
    with simulated_device():
        found = [own.cpu() for own in slopes(output, *(own.to(DEVICE) for own in problem()))]
    assert_close(tuple(found), expected)


@pytest.mark.parametrize("name", ["simplex", "gem-ruot", "gem-uot"])
def test_a_partner_that_moves_next_to_nothing_still_gives_the_right_sign(name):
    """Target 1 has the potential 1000. The simplex stops at 600, and GEM wherever the gap allows."""
    cost = torch.tensor([[0, 1000], [9e3, 997], [9e3, 1003]], dtype=torch.float64)
    solution = SOLVERS[name](cost, [1, 0, 0], [1, 1], tau=1.0, rtol=1e-6, padding=False)
    assert solution.u[1:].tolist() == pytest.approx([-3, 3], abs=0.5)


@pytest.mark.parametrize("padding", [True, False])
def test_a_pixel_that_reached_zero_comes_back(padding):
    grid = torch.cartesian_prod(torch.arange(4.0), torch.arange(4.0))
    first, second = (grid[:, 0] < 2).float(), (grid[:, 0] >= 2).float()
    image, loss = torch.full((16,), 0.5, requires_grad=True), UOTLoss(1.0, padding=padding)
    optimiser = torch.optim.Adam([image], lr=0.1, betas=(0.0, 0.5))

    def learn(target):
        for _ in range(40):
            optimiser.zero_grad()
            loss(grid / 2, grid / 2, image, target).backward()
            optimiser.step()
            image.data.clamp_(min=0)

    learn(first)
    assert (image[second > 0] == 0).all()
    learn(second)
    if padding:
        assert (image[second > 0] == 0).all()
    else:
        assert_close(image.data, second, rtol=0, atol=0.2)


def test_the_option_is_checked_shown_and_stored():
    with pytest.raises(TypeError, match="padding must be True or False"):
        UOTLoss(1.0, padding="zeros")
    loss = pickle.loads(pickle.dumps(UOTLoss(1.0, padding=False)))
    assert repr(loss) == "UOTLoss(tau=1.0, padding=False)"
    del loss.padding  # As in a pickle from before the option.
    x, y, a, b = problem()
    assert slopes(lambda a: loss(x, y, a, b), a)[0][EMPTY_A].tolist() == [0, 0]
