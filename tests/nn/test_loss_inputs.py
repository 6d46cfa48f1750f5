"""Input as people pass it gives the clean input's result, or an error that names the cause."""

import math

import numpy as np
import pytest
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

from gemuot_torch import ConvergenceWarning, PointCloud, Status, UOTLoss, solve, uot_loss
from gemuot_torch.costs.clouds.metrics import METRICS
from tests.training_cases import OUTPUTS, draw, each_kind, gradients, leaves, probe, step

FOREIGN = {
    "array": lambda array: array,
    "list": lambda array: array.tolist(),
    "Fortran order": np.asfortranarray,
    "negative strides": lambda array: array[::-1].copy()[::-1],
    "read-only": lambda array: np.broadcast_to(array, array.shape),
    "other byte order": lambda array: array.astype(array.dtype.newbyteorder()),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("convert", FOREIGN.values(), ids=FOREIGN)
def test_arrays_and_lists_give_the_result_of_tensors(convert):
    tensors = [tensor.detach() for tensor in draw("cpu", (2, 4, 3), (5, 3), (2, 4), (5,), (2,))]
    *foreign, tau = (convert(tensor.numpy()) for tensor in tensors)
    expected = uot_loss(*tensors[:4], tau=tensors[4])
    assert_close(uot_loss(*foreign, tau=tau), expected)
    assert_close(UOTLoss(tau)(tensors[0], *foreign[1:]), expected)
    assert_close(solve(foreign[0], tau=tau).plan, solve(tensors[0], tau=tensors[4]).plan)


@pytest.mark.parametrize("tau", [2, np.int64(2), np.float32(2), np.array(2.0), torch.tensor(2)], ids=repr)
def test_tau_may_be_any_kind_of_number(tau, device):
    x, y = draw(device, (4, 2), (5, 2))
    assert_close([uot_loss(x, y, tau=tau), UOTLoss(tau)(x, y)], [uot_loss(x, y, tau=2.0)] * 2)


@pytest.mark.parametrize("dtype", [torch.int64, torch.uint8, torch.bool])
def test_integer_counts_and_pixels_are_taken_at_their_value(dtype, device):
    x, y, a = (
        torch.tensor(v, device=device).to(dtype) for v in ([[0], [200], [7]], [[250], [3]], [3, 0, 200])
    )
    assert_close(
        step(UOTLoss(90.0), x, *leaves(y.double()), a),
        step(UOTLoss(90.0), x.double(), *leaves(y.double()), a.double()),
    )


@each_kind
def test_views_give_the_result_of_their_copies(options, device):
    def function(prepare):
        def run(x, y, a, tau):
            views = x.permute(2, 1, 0)[:, ::2], y.expand(3, 5, 2), a.expand(3, 4), a.expand(5), tau[::2]
            *inputs, own_tau = map(prepare, views)
            loss, solution = uot_loss(*inputs, tau=own_tau, return_solution=True, **options)
            return loss + probe(solution.plan)

        return run

    inputs = draw(device, (2, 8, 3), (5, 2), (), (6,))
    assert_close(step(function(lambda view: view), *inputs), step(function(torch.Tensor.contiguous), *inputs))


@each_kind
@pytest.mark.parametrize("view", [lambda c: c.mT.expand(3, -1, -1), lambda c: c[:1].expand(3, 4, -1)])
def test_a_viewed_cost_gets_the_gradient_of_its_copy(view, options, device):
    (cost,) = draw(device, (4, 5))
    loss = UOTLoss(cost.new_tensor([0.5, 1, 2]), metric="precomputed", **options)
    assert_close(step(lambda c: loss(view(c)), cost), step(lambda c: loss(view(c).contiguous()), cost))


@pytest.mark.parametrize(
    ("points", "weights"), [(torch.float32, torch.float64), (torch.float64, torch.float16)]
)
def test_weights_of_another_type_follow_the_points(points, weights, device):
    (x, y), (a, b) = draw(device, (4, 2), (5, 2), dtype=points), draw(device, (4,), (5,), dtype=weights)
    loss, slopes = step(UOTLoss(1.0), x, y, a, b)
    expected, wanted = step(UOTLoss(1.0), x, y, *leaves(a.to(points), b.to(points)))
    assert_close(loss, expected)
    assert_close(slopes, [slope.to(tensor.dtype) for slope, tensor in zip(wanted, (x, y, a, b), strict=True)])


@pytest.mark.parametrize("options", [{}, {"method": "sinkhorn", "reg": 0.1}], ids=["exact", "sinkhorn"])
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
def test_float32_points_far_from_the_origin_lose_nothing(metric, options, device):
    # More than 25 rows, from which `torch.cdist` would switch to a matrix product.
    far = leaves(*(1e4 + points for points in draw(device, (30, 3), (28, 3), dtype=torch.float32)))
    loss = UOTLoss(1.0, metric=metric, **options)
    assert_close(step(loss, *far), step(loss, *leaves(*(points - 1e4 for points in far))))


@each_kind
def test_coincident_points_have_finite_euclidean_derivatives(options, device):
    (x,) = draw(device, (30, 3))
    y = torch.cat([x[:20], x[:5] + 0.01]).detach()
    loss = UOTLoss(1.0, metric="euclidean", **options)
    distances = torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")  # Its slope at 0 is 0.
    expected = uot_loss(distances, tau=1.0, metric="precomputed", **options)
    assert_close(step(loss, x, y), (expected, gradients(-2 * expected, x)))
    (slope,) = gradients(loss(x, y), x, create_graph=True)
    assert gradients(probe(slope), x)[0].isfinite().all()


@each_kind
@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_an_empty_batch_gives_zero_and_zero_gradients(options, reduction, device):
    x, y, b, tau = inputs = draw(device, (0, 4, 2), (5, 2), (5,), ())
    loss, solution = uot_loss(x, y, None, b, tau=tau, reduction=reduction, return_solution=True, **options)
    assert_close(loss, x.new_zeros((0,) if reduction == "none" else ()))
    assert solution.plan.shape == (0, 4, 5)
    total = loss.sum() + sum(getattr(solution, name).sum() for name in OUTPUTS)
    assert_close(gradients(total, inputs), [torch.zeros_like(tensor) for tensor in inputs])


@each_kind
@pytest.mark.parametrize("n", [0, 3], ids=["no rows", "only padding"])
def test_an_item_without_sources_costs_tau_times_the_other_mass(options, n, device):
    x, y, b, tau = draw(device, (n, 2), (5, 2), (5,), ())
    loss, solution = uot_loss(
        x * math.nan, y, x.new_zeros(n), b, tau=(9.0, tau), return_solution=True, **options
    )
    expected = [torch.zeros_like(y), tau.expand(5), b.sum()]
    assert_close(loss, tau * b.sum())
    assert_close(gradients(loss, (y, b, tau)), expected)
    assert_close(
        gradients(loss + sum(getattr(solution, name).sum() for name in OUTPUTS[1:5]), (y, b, tau)), expected
    )
    assert_close(solution.barycentric_map(y, fill=7.0), x.new_full((n, 2), 7))


@each_kind
@pytest.mark.parametrize("metric", METRICS)
def test_nan_padding_under_zero_weights_is_never_read(options, metric, device):
    def run(x, y, a, b):
        loss, solution = UOTLoss(1.0, metric=metric, **options)(x, y, a, b, return_solution=True)
        return loss + probe(solution.plan) + probe(solution.barycentric_map(y)) + solution.transport_cost

    def padded(x, y, a, b):
        return run(*(pad(p, (0, 0, 0, 2), value=math.nan) for p in (x, y)), pad(a, (0, 2)), pad(b, (0, 2)))

    inputs = draw(device, (4, 3), (5, 3), (4,), (5,))
    assert_close(step(padded, *inputs), step(run, *inputs), atol=1e-5, rtol=1e-5)


@each_kind
def test_a_nan_item_raises_or_spoils_only_itself(options, device):
    x, y = draw(device, (3, 4, 2), (3, 5, 2))
    expected = uot_loss(x, y, tau=1.0, reduction="none", **options)
    x.detach()[1, 2, 0] = math.nan
    with pytest.raises(ValueError, match=r"x must be finite.*batch index 1"):
        uot_loss(x, y, tau=1.0, **options)
    with pytest.warns(ConvergenceWarning, match="INVALID"):
        losses, solution = UOTLoss(1.0, reduction="none", check=False, **options)(x, y, return_solution=True)
    assert losses[1].isnan() and solution.status.tolist() == [0, Status.INVALID, 0]
    assert_close(losses[::2], expected[::2])


@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        ([[0.0, 1.0], [2.0]], TypeError, "x must be a tensor, array or nested list"),
        (np.array([["a", "b"]]), TypeError, "x must be a tensor, array or nested list"),
        (torch.ones(3, 2, dtype=torch.complex64), TypeError, "x must be real"),
        (torch.eye(2).to_sparse(), TypeError, "x must be real and dense"),
        (torch.ones(2), ValueError, r"x and y must have shapes \(\.\.\., n, d\)"),
        (torch.full((3, 2), 1e30), ValueError, "overflows torch.float32"),
    ],
    ids=["ragged", "text", "complex", "sparse", "no coordinates", "huge"],
)
def test_what_cannot_be_points_gets_an_error_that_says_why(x, error, message):
    with pytest.raises(error, match=message):
        solve(PointCloud(x, torch.ones(4, 2)), tau=1.0)
