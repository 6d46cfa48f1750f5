"""Every output's first and second derivatives in every input, against finite differences and closed forms."""

import math

import pytest
import torch
from torch.testing import assert_close

from gemuot_torch import PointCloud, gem_ot, gem_ruot, gem_uot, sinkhorn, solve, uot_loss
from gemuot_torch.autodiff import entropic
from gemuot_torch.costs.clouds.metrics import METRICS
from gemuot_torch.costs.sources import called
from gemuot_torch.solution import entropic_plan
from tests.training_cases import (
    OUTPUTS,
    SOLVERS,
    check_derivatives,
    draw,
    each_solver,
    gradients,
    leaves,
    probe,
    squared_distances,
)


def outputs(solution, names=OUTPUTS):
    return tuple(getattr(solution, name) for name in names)


@each_solver
@pytest.mark.parametrize("cost_shape", [(2, 4, 5), (4, 5)], ids=["own cost", "shared cost"])
def test_every_output_has_its_derivatives_in_every_input(solver, cost_shape, device):
    def function(cost, a, b, tau_a, tau_b, eta):
        return outputs(solver(cost, a, b, (tau_a, tau_b), eta))

    check_derivatives(function, draw(device, cost_shape, (2, 4), (5,), (), (2,), (2,)))


@each_solver
@pytest.mark.parametrize("metric", METRICS)
def test_points_have_their_derivatives_under_each_metric(solver, metric, device):
    def function(x, y):
        solution = solver(PointCloud(x, y, metric), a.detach(), None, 0.7)
        return *outputs(solution, ("value", "transport_cost", "u")), solution.barycentric_map(y)

    x, y, a = draw(device, (2, 4, 3), (3, 3), (4,), seed=2, low=-0.5)
    a = a + 1
    check_derivatives(function, (x, y))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("shapes", [((3, 2, 6, 5), (2, 7, 5)), ((3, 1, 6, 5), (2, 7, 5)), ((6, 5), (7, 5))])
def test_the_fused_backward_pass_equals_the_differentiable_one(metric, shapes, device):
    x, y = draw(device, *shapes, low=-0.5)
    scalar = probe(uot_loss(x, y, tau=1.0, metric=metric, reduction="none", method="simplex"))
    assert_close(gradients(scalar, (x, y)), gradients(scalar, (x, y), create_graph=True))


@each_solver
@pytest.mark.parametrize("exact", [0, 1])
def test_an_exact_side_has_its_derivatives(solver, exact, device):
    def function(cost, a, b, tau, eta):
        return outputs(solver(cost, a, b, (tau, math.inf) if exact else (math.inf, tau), eta))

    check_derivatives(function, draw(device, (4, 3), (4,), (3,), (), (), seed=3))


@each_solver
def test_balanced_transport_has_its_derivatives(solver, device):
    def function(cost, a, b, eta):
        solution = solver(cost, a / a.sum(), b / b.sum(), math.inf, eta)
        return *outputs(solution, OUTPUTS[:5]), solution.u[:, None] + solution.v

    check_derivatives(function, draw(device, (4, 5), (4,), (5,), (), seed=4))


def test_sinkhorn_with_the_all_ones_reference_has_its_derivatives(device):
    def function(cost, a, b, tau):
        return outputs(SOLVERS["sinkhorn"](cost, a, b, tau, reference="ones"))

    check_derivatives(function, draw(device, (3, 4), (3,), (4,), ()))


@each_solver
def test_products_with_the_plan_have_their_derivatives(solver, device):
    def function(cost, f, g):
        solution = solver(cost, None, None, 1.0)
        return solution.apply(f), solution.apply_transpose(g), solution.barycentric_map(f)

    check_derivatives(function, draw(device, (2, 4, 5), (5, 2), (2, 4, 3)))


@pytest.mark.parametrize("method", ["simplex", "gem-ruot"])
def test_the_sparse_plan_has_the_gradient_of_the_dense_one(method, device):
    (cost,) = draw(device, (2, 6, 5))
    solution = solve(cost, tau=1.0, method=method, rtol=1e-2)
    assert_close(
        gradients(probe(solution.sparse_plan.to_dense()), cost), gradients(probe(solution.plan), cost)
    )


def test_one_pair_has_the_closed_form_derivatives(device):
    cost, tau = draw(device, (1, 1), ())
    value = solve(cost, tau=tau, method="simplex").value
    expected = 2 * tau * (1 - (-cost[0, 0] / (2 * tau)).exp())
    for _ in range(3):
        value, expected = (
            sum(map(probe, gradients(f, (cost, tau), create_graph=True))) for f in (value, expected)
        )
        assert_close(value, expected)


@pytest.mark.parametrize("solver", [gem_ruot, gem_uot])
def test_gem_keeps_its_own_plan_and_gets_the_derivatives_of_the_exact_one(solver, device):
    inputs = draw(device, (3, 12, 10), (3, 12), (10,), ())
    cost, a, b, tau = inputs
    rough, exact = solver(cost, a, b, tau=tau, rtol=1e-2), solve(cost, a, b, tau=tau, method="simplex")
    assert (rough.plan - exact.plan).abs().max() > 1e-3
    for name in OUTPUTS[1:]:
        assert torch.equal(getattr(rough, name), getattr(rough.detach(), name))
        assert_close(*(gradients(probe(getattr(s, name)), inputs) for s in (rough, exact)))
    slopes = [gradients(s.value.sum(), cost, create_graph=True)[0] for s in (rough, exact)]
    assert_close(slopes[0], rough.plan)
    assert_close(*(gradients(probe(slope), inputs) for slope in slopes))


@pytest.mark.parametrize("metric", ["sqeuclidean", squared_distances])
@pytest.mark.parametrize("eta", [1e-3, 0.3])
def test_a_rough_float32_solve_gets_the_derivatives_of_the_regularised_optimum(
    eta, metric, device, monkeypatch
):
    def matching(x, y, **options):
        return probe(solve(PointCloud(x, y, metric), tau=1.0, eta=eta, **options).plan)

    monkeypatch.setattr(called, "STORED_PAIRS", 0)
    x, y, move = draw(device, (2, 20, 8), (20, 8), (2, 20, 8), dtype=torch.float32)
    with torch.no_grad():
        ends = [matching(x.double() + h * move.double(), y.double(), rtol=1e-13) for h in (1e-6, -1e-6)]
    slope = (gradients(matching(x, y), x)[0] * move).sum()
    assert slope.item() == pytest.approx((ends[0] - ends[1]).item() / 2e-6, rel=2e-3)


def test_gem_ot_gets_the_derivatives_of_balanced_transport(device):
    cost, a, b = draw(device, (5, 6), (5,), (6,))
    weights = a / a.sum(), b / b.sum()
    rough, exact = gem_ot(cost, *weights, atol=1e-2), solve(cost, *weights, tau=math.inf, method="simplex")
    assert_close(*(gradients(probe(s.plan), (cost, a, b)) for s in (rough, exact)))


def test_a_batch_may_mix_zero_and_positive_eta(device):
    cost, a = draw(device, (2, 5, 4), (2, 5))
    mixed = solve(cost, a, tau=1.0, eta=torch.tensor([0.0, 0.3], device=device), rtol=1e-9).plan
    apart = [SOLVERS[name](cost[k], a[k], None, 1.0).plan for k, name in enumerate(("exact", "quadratic"))]
    assert_close(*(gradients(probe(p), (cost, a)) for p in (mixed, torch.stack(apart))), atol=1e-4, rtol=0)


@pytest.mark.parametrize("eta", [0.0, 2.0])
def test_a_plan_of_thousands_of_points_has_its_gradient(eta, device):
    x, y, step = draw(device, (1500, 2), (1600, 2), (1500, 2))

    def mapped(points):
        method = {"method": "gem-uot", "rtol": 0} if eta else {"method": "simplex"}
        return probe(
            solve(PointCloud(points, y.detach()), tau=0.01, eta=eta, init=start, **method).marginal_a
        )

    start = None
    start = solve(PointCloud(x, y), tau=0.01, eta=eta, method="auto" if eta else "simplex").detach()
    with torch.no_grad():
        difference = (mapped(x + 1e-8 * step) - mapped(x - 1e-8 * step)) / 2e-8
    assert_close((gradients(mapped(x), x)[0] * step).sum(), difference, rtol=1e-2, atol=0)


@pytest.mark.parametrize("tau", [1.0, (math.inf, 0.2), math.inf])
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", None])
def test_streamed_sinkhorn_gradients_equal_stored_ones(metric, tau, device, monkeypatch):
    def all_gradients():
        cost = PointCloud(x, y, metric) if metric else squared_distances(x, y)
        solution = sinkhorn(cost, a / a.sum(-1, keepdim=True), tau=tau, reg=0.1)
        found = [*outputs(solution, OUTPUTS[:5]), solution.apply_transpose(x), solution.barycentric_map(y)]
        return found, gradients(sum(map(probe, found)), (x, y, a))

    x, y, a = draw(device, (2, 7, 2), (6, 2), (2, 7))
    stored = all_gradients()
    monkeypatch.setattr(entropic, "STORED_ENTRIES", 0)
    monkeypatch.setattr(entropic_plan, "BLOCK_ENTRIES", 50)
    assert_close(all_gradients(), stored)


class Mahalanobis(torch.nn.Module):
    def __init__(self, matrix):
        super().__init__()
        self.matrix = torch.nn.Parameter(matrix)

    def forward(self, x, y):
        x, y = (points @ self.matrix / points.norm(dim=-1, keepdim=True) for points in (x, y))
        return squared_distances(x, y)


@each_solver
@pytest.mark.parametrize("stored_pairs", [called.STORED_PAIRS, 0], ids=["stored", "streamed"])
def test_a_callable_metric_and_its_parameters_get_gradients(solver, stored_pairs, device, monkeypatch):
    def two_orders(cost, weights):
        solution = solver(cost, weights, None, 1.0)
        first = gradients(solution.value.sum(), inputs, create_graph=True)
        plain = gradients(solution.value.sum(), inputs)
        return (
            first,
            plain,
            gradients(sum(map(probe, (*first, solution.plan, solution.transport_cost))), inputs),
        )

    monkeypatch.setattr(called, "STORED_PAIRS", stored_pairs)
    x, y, a, matrix = draw(device, (2, 5, 3), (2, 4, 3), (2, 5), (3, 3), low=0.1)
    metric = Mahalanobis(matrix)
    inputs = (x, y, a, metric.matrix)
    # The padding is NaN in one item, and in the other a point at which the metric has no gradient.
    padding = torch.tensor([math.nan, 0.0], device=device).view(2, 1, 1).expand(2, 1, 3)
    padded = PointCloud(torch.cat([x, padding], 1), y, metric)
    found = two_orders(padded, torch.nn.functional.pad(a, (0, 1)))
    assert_close(found, two_orders(metric(x, y), a), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("stored_pairs", [called.STORED_PAIRS, 0], ids=["stored", "streamed"])
def test_a_metric_learns_when_nothing_else_needs_a_gradient(stored_pairs, device, monkeypatch):
    monkeypatch.setattr(called, "STORED_PAIRS", stored_pairs)
    x, y, matrix = (tensor.detach() for tensor in draw(device, (5, 3), (4, 3), (3, 3)))
    metric = Mahalanobis(matrix)
    losses = uot_loss(x, y, tau=1.0, metric=metric), uot_loss(metric(x, y), tau=1.0, metric="precomputed")
    assert_close(*(gradients(loss, metric.matrix) for loss in losses))


@each_solver
def test_removed_and_stranded_points_leave_the_gradients_of_the_others_alone(solver, device):
    cost, a, b, tau = draw(device, (4, 3), (4,), (3,), ())
    # Row 4 is removed and holds NaN; row 5 has weight but no partner.
    extra = torch.tensor([[math.nan] * 3, [math.inf] * 3], device=device)
    wide_cost, wide_a = leaves(torch.cat([cost, extra]), torch.cat([a, a.new_tensor([0, 0.5])]))
    wide, plain = solver(wide_cost, wide_a, b, tau), solver(cost, a, b, tau)
    for name in OUTPUTS[1:]:
        part = getattr(wide, name)
        on_cost, on_a, *rest = gradients(probe(part[:4] if part.ndim else part), (wide_cost, wide_a, b, tau))
        assert_close(
            (on_cost[:4], on_a[:4], *rest), gradients(probe(getattr(plain, name)), (cost, a, b, tau))
        )
        assert not on_cost[4:].any() and not on_a[4:].any()
    on_a, on_tau = gradients(wide.value, (wide_a, tau), create_graph=True)
    entropy = 0.5 * b.sum() if wide.method == "sinkhorn" else 0
    assert_close(on_a[4:], torch.stack([0 * tau, tau + entropy]))
    assert_close(on_tau, gradients(plain.value, tau)[0] + 0.5)
    assert all(
        second.isfinite().all() for second in gradients(on_a.sum() + on_tau, (wide_cost, wide_a, b, tau))
    )


def test_potentials_keep_their_gradients_where_masses_underflow(device):
    # Row 1 hangs on column 0. Row 2 and column 1 are a pair that is far from everything, and from each other.
    (cost,) = leaves(torch.tensor([[0.1, 900], [200, 900], [900, 300]], device=device))
    solution = solve(cost, tau=1.0, method="simplex")
    assert not solution.plan[1:].any()
    assert_close(gradients(solution.u[1], cost)[0], cost.new_tensor([[-0.5, 0], [1, 0], [0, 0]]))
    assert_close(gradients(solution.u[2], cost)[0], cost.new_tensor([[0, 0], [0, 0], [0, 0.5]]))
    assert_close(gradients(solution.plan.sum(), cost)[0], -solution.plan / 2)


@each_solver
def test_a_far_point_follows_its_nearest_partner(solver, device):
    (cost,) = leaves(torch.tensor([[0.1, 0.3], [0.4, 0.2], [2e3, 3e3]], dtype=torch.float64, device=device))
    solution = solver(cost, None, None, 1.0)
    share = 1 / 1.5 if solution.method == "sinkhorn" else 1
    expected = -gradients(solution.v[0], cost)[0]
    expected[2, 0] += 1
    assert_close(gradients(solution.u[2], cost)[0], share * expected)


@pytest.mark.filterwarnings("ignore::gemuot_torch.ConvergenceWarning")
@each_solver
@pytest.mark.parametrize("bad", range(3), ids=["x", "a", "tau"])
@pytest.mark.parametrize("metric", ["euclidean", squared_distances])
def test_an_invalid_item_adds_nothing_to_any_gradient(solver, bad, metric, device):
    def run(x, a, tau_a):
        solution = solver(PointCloud(x, y, metric), a, b, (tau_a, tau_b), eta, check=False)
        scalar = sum(probe(field) for field in outputs(solution))
        penalty = sum(probe(slope) for slope in gradients(solution.value.sum(), (x, y), create_graph=True))
        return solution, gradients(scalar + penalty, (x, a, tau_a, y, b, tau_b))

    *own, y, b, tau_b, eta = draw(device, (2, 4, 2), (2, 4), (2,), (3, 2), (3,), (), ())
    _, expected = run(*leaves(*(tensor[:1] for tensor in own)))
    own[bad].detach()[1] = math.nan
    solution, found = run(*own)
    assert solution.value.isnan().tolist() == [False, True]
    assert_close([*(g[:1] for g in found[:3]), *found[3:]], expected, atol=1e-6, rtol=1e-6)
    assert not any(g[1].any() for g in found[:3])


@each_solver
def test_a_gradient_is_refused_once_an_input_has_changed_in_place(solver, device):
    (cost,) = draw(device, (3, 4))
    solution, before = solver(cost, None, None, 1.0), solver(cost.detach().clone(), None, None, 1.0)
    with torch.no_grad():
        cost.mul_(2)
    for name in OUTPUTS:
        assert_close(getattr(solution, name), getattr(before, name))
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            gradients(getattr(solution, name).sum(), cost)


def test_reading_the_plan_without_gradients_first_loses_nothing(device):
    (cost,) = draw(device, (3, 4))
    solution = solve(cost, tau=1.0)
    for context in (torch.no_grad, torch.inference_mode):
        with context():
            assert not solution.plan.requires_grad
    assert_close(*(gradients(probe(s.plan), cost) for s in (solution, solve(cost, tau=1.0))))


def test_forward_mode_raises_instead_of_giving_zero(device):
    cost = draw(device, (3, 4))[0].detach()
    with pytest.raises(NotImplementedError, match="jvp"):
        torch.func.jvp(lambda c: solve(c, tau=1.0).value, (cost,), (cost,))
    with torch.autograd.forward_ad.dual_level(), pytest.raises(NotImplementedError, match="jvp"):
        solve(torch.autograd.forward_ad.make_dual(cost, cost), tau=1.0)
