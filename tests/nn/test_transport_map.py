"""Where a fitted map sends new points, and how much of them it keeps."""

import math
from functools import partial

import numpy as np
import pytest
import torch

from benchmarks import maps
from gemuot_torch import PointCloud, TransportMap, solve
from gemuot_torch.nn.maps import queries
from gemuot_torch.penalties import KL, L2, TV, Between

METRICS = ["sqeuclidean", "euclidean", "l1", "cosine", torch.cdist]
SLOPE = torch.tensor([[1.5, 0.4], [0.4, 0.6]], dtype=torch.float64)  # Symmetric and positive, so optimal.


def normal(*shapes, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes]


def with_outliers():
    x, y, new = normal((100, 2), (90, 2), (200, 2))
    x[80:] -= 12
    return x, y + 0.5, new


def error(found, true):
    return (found - true).square().sum(-1).mean().sqrt().item()


def nearest_shift(transport, x, y, new):
    """What POT's `EMDTransport` makes of the same plan."""
    return new + (transport.solution.barycentric_map(y) - x)[torch.cdist(new, x).argmin(1)]


def test_between_gaussians_it_is_nearer_the_closed_form_than_pot():
    """POT's own solve takes seconds at this size, so benchmarks/maps.py runs it. The next test ties it in."""
    x, z, new = normal((4000, 2), (4000, 2), (1000, 2))
    y, true = z @ SLOPE + 2, new @ SLOPE + 2
    transport = TransportMap(math.inf).fit(x, y)
    ours, theirs = error(transport(new), true), error(nearest_shift(transport, x, y, new), true)
    assert ours < 0.1 and ours < 0.85 * theirs


def test_pot_shifts_with_the_nearest_and_agrees_at_the_fitted_points_without_smoothing():
    ot = pytest.importorskip("ot")
    x, y, new = normal((60, 3), (45, 3), (20, 3))
    peer = ot.da.EMDTransport().fit(Xs=x.numpy(), Xt=y.numpy())
    transport = TransportMap(math.inf, smoothing=0).fit(x, y)
    np.testing.assert_allclose(transport(x), peer.transform(Xs=x.numpy()), atol=1e-7)
    np.testing.assert_allclose(nearest_shift(transport, x, y, new), peer.transform(Xs=new.numpy()), atol=1e-7)


@pytest.mark.parametrize(("d", "count"), [(10, 400), (600, 150)])
def test_in_many_dimensions_it_neither_scatters_nor_collapses(d, count):
    x, z, new = normal((count, d), (count, d), (50, d))
    transport = TransportMap(math.inf).fit(x, 2 * z + 1)
    found, true = transport(new), 2 * new + 1
    assert error(found, true) < 0.4 * error(nearest_shift(transport, x, 2 * z + 1, new), true)
    assert found.std(0).mean() == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("d", [1, 2, 10])
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
def test_points_do_not_land_between_clusters(d, metric):
    x, y, new = normal((400, d), (400, d), (500, d))
    y[:, 0] += 8 * y[:, 0].sign()
    found = TransportMap(math.inf, metric=metric).fit(x, y)(new)[:, 0]
    assert (found.abs() > 6).all()
    assert (found.sign() == new[:, 0].sign()).double().mean() > 0.85


@pytest.mark.parametrize(
    "rule", [lambda x: -x, lambda x: x.flip(-1), lambda x: x @ torch.ones(2, 3).to(x).triu()]
)
def test_a_callable_may_turn_the_points_or_change_their_width(rule):
    x, z, new = normal((300, 2), (300, 2), (100, 2))
    transport = TransportMap(math.inf, metric=lambda p, q: torch.cdist(rule(p), q).square()).fit(x, rule(z))
    assert error(transport(new), rule(new)) < 0.25 * error(0, rule(new))


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_few_points_keep_their_own_targets(count):
    x, y, new = normal((count, 3), (count, 3), (9, 3))
    transport = TransportMap(math.inf).fit(x, y)
    torch.testing.assert_close(transport(x), y[solve(PointCloud(x, y), tau=math.inf).plan.argmax(1)])
    assert ((y.amin(0) <= transport(100 * new)) & (transport(100 * new) <= y.amax(0))).all()


def test_copies_of_a_point_count_as_their_weight_and_padding_as_nothing():
    x, y, new = normal((40, 2), (30, 2), (20, 2))
    copies = torch.arange(40) % 3 + 1
    merged = TransportMap(2.0).fit(x, y, copies / 80, torch.full((30,), 1 / 32))
    sources, targets = (
        torch.cat([x.repeat_interleave(copies, 0), x[:1] * math.nan]),
        torch.cat([y, y * math.inf]),
    )
    a, b = torch.tensor([1 / 80] * 79 + [0]), torch.tensor([1 / 32] * 30 + [0] * 30)
    repeated = TransportMap(2.0).fit(sources, targets, a, b)
    torch.testing.assert_close(repeated(new), merged(new), atol=1e-5, rtol=0)
    torch.testing.assert_close(repeated.kept(new), merged.kept(new), atol=1e-5, rtol=0)


@pytest.mark.parametrize(("scale", "shift"), [(1e-3, 0), (1e3, 0), (1, 100), (1, 3000)])
def test_the_answer_scales_and_shifts_in_float32(scale, shift):
    x, y, new = normal((300, 2), (300, 2), (100, 2))
    found = TransportMap(math.inf).fit((scale * x).float(), (scale * y + shift).float())(
        (scale * new).float()
    )
    assert found.dtype == torch.float32
    assert error((found - shift) / scale, TransportMap(math.inf).fit(x, y)(new)) < 0.01
    kept = TransportMap(scale**2).fit((scale * x + shift).float(), (scale * y + shift).float()).kept
    torch.testing.assert_close(
        kept((scale * new + shift).float()).double(), TransportMap(1).fit(x, y).kept(new), atol=0.01, rtol=0
    )


TERMS = [
    {"tau": 4.0},
    {"tau": (4.0, math.inf)},
    {"tau": 4.0, "mass": 0.8},
    {"mass": 0.8},
    {"penalty": TV(4.0)},
    {"penalty": L2(400.0)},
    {"penalty": (TV(4.0), KL(4.0))},
    {"penalty": (Between(0, 1.25), Between(1, 1))},
    {"tau": 4.0, "eta": 30.0, "rtol": 1e-10},
    {"mass": 0.78, "eta": 30.0, "rtol": 1e-10},
    {"penalty": L2(400.0), "eta": 30.0, "rtol": 1e-10},
    *({"tau": 2.0, "metric": metric} for metric in ("l1", "euclidean", torch.cdist)),
]


@pytest.mark.parametrize("terms", TERMS, ids=lambda terms: "-".join(terms))
def test_kept_is_the_plans_share_and_tells_far_points_from_the_data(terms):
    x, y, new = with_outliers()
    transport = TransportMap(**terms).fit(x, y)
    shares = 100 * transport.solution.marginal_a
    torch.testing.assert_close(transport.kept(x), shares, atol=1e-4, rtol=0)
    assert transport.kept(new).quantile(0.15) > 0.5
    far = torch.tensor([[-12.0, -12.0], [20.0, 20.0], [1e9, 0.0]])
    assert transport.kept(far).max() < 0.01 and transport(far).isfinite().all()


@pytest.mark.parametrize(
    "terms", [{"tau": 3.0}, {"tau": 3.0, "mass": 0.5}, {"mass": 0.8}, {"penalty": TV(3.0)}]
)
def test_kept_is_what_a_light_extra_source_moves(terms):
    """Under a mass of 0.8, the solver may price the first outlier, and the last point would then be kept."""
    x, y, _ = with_outliers()
    new = torch.tensor([[0.0, 0.0], [-0.5, 0.3], [5.0, -5.0], [-7.0, -7.0]], dtype=torch.float64)
    a = torch.tensor([0.01] * 100 + [1e-9], dtype=torch.float64)
    again = solve(PointCloud(torch.cat([x.expand(4, -1, -1), new[:, None]], 1), y), a, **terms)
    found = TransportMap(**terms).fit(x, y).kept(new)
    torch.testing.assert_close(found, again.marginal_a[:, -1] / a[-1], atol=1e-4, rtol=0)


def test_beside_a_starved_target_kept_is_the_greatest_fitted_share():
    x, y, _ = with_outliers()
    y[0] = 500
    transport = TransportMap((1.0, 4.0)).fit(x, y)
    assert transport.kept(y[0]) == pytest.approx(100 * transport.solution.marginal_a.max())
    assert transport.kept(y[0] - 20) < 1e-6  # Though that is far nearer to it than any source is.
    assert transport(y[0]).max() < 10
    assert TransportMap(math.inf).fit(x, y).kept(100 * y).tolist() == [1] * 90


def test_without_padding_a_weightless_target_can_receive():
    x, y, b = torch.tensor([[0.0], [9.0]]), torch.tensor([[0.0], [9.5]]), torch.tensor([0.5, 0.0])
    for padding in (True, False):
        transport = TransportMap(penalty=(TV(5.0), TV(1.0)), padding=padding).fit(x, y, b=b)
        assert transport.kept(x).tolist() == [1, not padding]
        assert transport(x)[1] == (0 if padding else 9.5)


@pytest.mark.parametrize("terms", [{"tau": 1.0}, {"mass": 0.5}, {"penalty": TV(0.5)}, {"penalty": L2(9.0)}])
def test_weights_may_be_too_light_for_the_points_type(terms):
    grid = torch.linspace(-20, 20, 81)[:, None]
    a, b = ((-(grid[:, 0].double() - centre).square()).softmax(0) for centre in (0, 2))
    transport = TransportMap(**terms).fit(grid, grid, a, b)
    assert transport(grid + 0.1).isfinite().all() and transport.kept(grid + 0.1).isfinite().all()
    shares = transport.solution.marginal_a / a
    torch.testing.assert_close(transport.kept(grid)[35:45], shares[35:45].float(), atol=1e-3, rtol=1e-4)


def test_a_plan_that_moves_nothing_still_points_to_the_targets():
    x, y, new = with_outliers()
    with pytest.warns(UserWarning, match="tau is so far below"):
        transport = TransportMap(0.01).fit(x, y + 100)
    assert transport.kept(new).max() == 0 and transport(new).min() > 95


@pytest.mark.parametrize(
    "terms",
    [*({"tau": 1.0, "metric": own} for own in METRICS), *TERMS[8:11]],
    ids=lambda terms: str(terms).split(" at 0x")[0],
)
def test_gradients_match_finite_differences_in_any_blocks(terms, monkeypatch):
    x, y, new = normal((40, 3), (50, 3), (4, 3))
    with torch.inference_mode():
        transport = TransportMap(**terms).fit(x, y + 0.5).float().double()

    def both(points):
        return torch.cat([transport(points), transport.kept(points)[:, None]], 1)

    whole = both(new.requires_grad_())
    assert torch.autograd.gradcheck(both, new, fast_mode=True)
    (slope,) = torch.autograd.grad(whole.sum(), new)
    assert slope.any(1).all()
    monkeypatch.setattr(queries, "BLOCK_ENTRIES", 1)
    torch.testing.assert_close(torch.autograd.grad(both(new).sum(), new)[0], slope)
    torch.testing.assert_close(both(new.detach()), whole, atol=1e-12, rtol=0)
    assert torch.autograd.grad(both(x.requires_grad_()).sum(), x)[0].isfinite().all()


def test_the_backward_pass_keeps_only_the_points(monkeypatch):
    monkeypatch.setattr(queries, "BLOCK_ENTRIES", 100_000)
    x, y, new = normal((200, 2), (200, 2), (2000, 2))
    transport, saved = TransportMap(1.0, metric=torch.cdist).fit(x, y), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda own: saved.append(own.numel()) or own, lambda own: own
    ):
        transport.kept(new.requires_grad_())
    assert sum(saved) <= 2 * new.numel()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_image_with_few_colours_gets_the_results_of_those(dtype, monkeypatch):
    x, y, colours = (own.to(dtype) for own in normal((50, 3), (50, 3), (300, 3)))
    transport, pixels = TransportMap(1.0).fit(x, y), torch.arange(1500).view(30, 50) * 7 % 300
    expected = transport(colours)[pixels], transport.kept(colours)[pixels]
    monkeypatch.setattr(queries, "BLOCK_ENTRIES", 3000)
    monkeypatch.setattr(queries, "HASHED_POINTS", 800)
    torch.testing.assert_close((transport(colours[pixels]), transport.kept(colours[pixels])), expected)


def test_the_plain_search_gives_the_same(monkeypatch):
    x, y, new = with_outliers()
    transport = TransportMap(mass=0.6, metric="cosine").fit(x, y)
    expected = transport(new), transport.kept(new)
    monkeypatch.setenv("GEMUOT_KERNELS", "torch")
    torch.testing.assert_close((transport(new), transport.kept(new)), expected)


def test_the_benchmark_finds_smoothing_no_worse_than_pot():
    pytest.importorskip("ot")
    (row,) = maps.accuracy(torch.device("cpu"), quick=True, seeds=1).rows
    assert float(row[-1]) < 1


@pytest.mark.parametrize(
    ("metric", "width"), [("l1", 1), ("euclidean", 1), ("l1", 2), (partial(torch.cdist, p=1), 1)]
)
def test_rounding_does_not_choose_the_side_where_costs_tie(metric, width):
    x, y, new = normal((120, width), (90, width), (2000, width))
    transport = TransportMap(tau=1.0, metric=metric).fit(x, y / 2 + 1)
    assert (transport(new + 1e-12) - transport(new)).abs().max() < 1e-7
