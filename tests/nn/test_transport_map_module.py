"""A fitted map as a module: its inputs and errors, its state, and PyTorch's tools."""

import copy
import io
import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from gemuot_torch import ConvergenceWarning, TransportMap
from gemuot_torch.penalties import TV
from tests.nn.test_transport_map import normal
from tests.simulated_device import DEVICE, simulated_device

X, Y, NEW = (own.float() for own in normal((30, 3), (40, 3), (12, 3)))


def answers(transport, new=NEW):
    return transport(new), transport.kept(new)


def assert_same(transport, other):
    torch.testing.assert_close(answers(transport), answers(other), atol=0, rtol=0)


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.fixture
def transport():
    return TransportMap(2.0).fit(X, Y)


def test_new_points_come_in_any_shape_and_type(transport):
    moved, kept = answers(transport)
    image = answers(transport, NEW.view(2, 2, 3, 3).numpy())
    assert torch.equal(image[0], moved.view(2, 2, 3, 3)) and torch.equal(image[1], kept.view(2, 2, 3))
    assert torch.equal(transport(NEW[5]), moved[5]) and transport.kept(NEW[5]).shape == ()
    assert [own.shape for own in answers(transport, torch.zeros(4, 0, 3))] == [(4, 0, 3), (4, 0)]
    assert torch.equal(transport(np.uint8([[1, 0, 200]])), transport(torch.tensor([[1.0, 0, 200]])))
    assert transport(NEW.double()).dtype == torch.float64 and transport(NEW.half()).dtype == torch.float32
    assert torch.equal(torch.cat(transport([NEW[:5], NEW[5:]])), moved)
    pixels = np.uint8([[0, 0, 0], [250, 250, 250]])
    assert (
        TransportMap(math.inf).fit(pixels, pixels[::-1] // 2)(pixels).round().tolist()
        == (pixels // 2).tolist()
    )


def test_each_item_of_a_batch_is_its_own_map():
    sets, taus = [X, X[:7] + 1, X[:0]], torch.tensor([2.0, 3.0, 4.0])
    ragged, shared = TransportMap(taus).fit(sets, Y), TransportMap(taus).fit(X, Y)
    found = answers(ragged, [NEW, NEW[:5], NEW[:0]])
    for k, count in enumerate((12, 5)):
        expected = answers(TransportMap(taus[k]).fit(sets[k], Y), NEW[:count])
        torch.testing.assert_close((found[0][k], found[1][k]), expected)
    assert ragged.kept(NEW)[2].tolist() == [0] * 12
    with pytest.raises(ValueError, match="map at batch index 2 has no source"):
        ragged(NEW)
    two = shared(NEW.view(2, 1, 6, 3))
    assert two.shape == (2, 3, 6, 3)
    torch.testing.assert_close(two[:, 1].flatten(0, 1), TransportMap(3.0).fit(X, Y)(NEW))
    nested = torch.nested.as_nested_tensor([NEW, NEW[:5], NEW[:1]], layout=torch.jagged)
    assert torch.equal(shared(nested).unbind()[1], two[0, 1, :5])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda _: TransportMap(1.0)(NEW), "not fitted: call fit"),
        (lambda _: TransportMap(1.0).kept(NEW), "not fitted: call fit"),
        (lambda own: own(NEW[:, :2]), r"x must have shape \(..., 3\).*got \(12, 2\)"),
        (lambda own: own.kept([NEW, NEW.T]), r"x\[1\] must have shape \(..., 3\)"),
        (lambda own: own([[0, 0, 0], [0, math.nan, 0]]), r"x must be finite, but x\[1, 1\] is nan"),
        (lambda own: own.kept(NEW * 1e30), "do not overflow torch.float32"),
        (lambda own: own(NEW.to("meta")), "x is on meta, but the map is on cpu"),
        (lambda own: own.fit(X * math.inf, Y), "x must be finite"),
        (lambda own: own.fit(X, Y[:0]), "y must hold points"),
        (lambda own: own.fit(X, Y, torch.zeros(30)), "no source with weight"),
        (lambda _: TransportMap().fit(X, Y), "tau must be given"),
        (lambda _: TransportMap(-1.0), "tau must be > 0"),
        (lambda _: TransportMap(1.0, penalty=TV(1.0)), "not both"),
        (lambda _: TransportMap(nn.Parameter(torch.ones(()))), "tau requires a gradient"),
        (lambda _: TransportMap(1.0, metric="precomputed"), "metric must be one of"),
        (lambda _: TransportMap(1.0, smoothing=0.5), "smoothing must be None or a number of neighbours"),
        (lambda _: TransportMap(torch.ones(2)).fit(X, Y)([NEW] * 3), "x has 3 sets"),
    ],
)
def test_an_error_names_its_cause_and_loses_nothing(transport, action, message):
    before, solution = copy.deepcopy(transport), transport.solution
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        action(transport)
    assert_same(transport, before)
    assert transport.solution is solution


def test_without_checks_only_what_is_bad_gets_nan(transport):
    with pytest.warns(ConvergenceWarning, match="INVALID"):
        lenient = TransportMap(2.0, check=False).fit(torch.stack([X, X * math.nan]), Y)
    new = torch.cat([NEW, NEW[:1] * math.inf])
    for found, expected in zip(answers(lenient, new), answers(transport), strict=True):
        torch.testing.assert_close(found[0, :-1], expected)
        assert found[0, -1].isnan().all() and found[1].isnan().all()


def test_a_refit_can_start_warm_and_the_map_owns_its_points(transport):
    x, y, cold = X.clone().requires_grad_(), Y.clone(), transport.solution
    again = TransportMap(2.0).fit(x, y, init=cold)
    y.zero_()
    torch.testing.assert_close(answers(again), answers(transport))
    assert again.solution.iterations < cold.iterations and not again(NEW).requires_grad


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_state_carries_its_options_into_any_instance(dtype):
    options = {"penalty": TV(torch.tensor(0.6)), "metric": "l1", "eta": 1.0, "smoothing": 1}
    saved = TransportMap(**options).fit(X.to(dtype), Y.to(dtype))
    for other in (TransportMap(), TransportMap(**options), TransportMap(9.0).fit(X[:5, :2], Y[:, :2])):
        with torch.inference_mode():
            nn.Sequential(other).load_state_dict(through_a_file(nn.Sequential(saved).state_dict()))
        assert_same(other, saved)
        assert other.solution is None
        other(NEW.clone().requires_grad_()).sum().backward()
    assert_same(pickle.loads(pickle.dumps(saved)), saved)
    assert_same(copy.deepcopy(saved), saved)
    other.load_state_dict(through_a_file(TransportMap(1.0).state_dict()))
    assert "not fitted" in repr(other) and "fitted on (30, 3) sources" in repr(saved)


def test_a_state_of_version_1_keeps_its_meaning():
    """Written by hand from docs/maps.md: the sources 0 and 1 go to 2 and 4, under KL(2)."""
    whole = {"version": 1, "codes": [1, 0], "counts": [2, 2, 2, 1], "matches": [0, 1]}
    real = {
        "sources": [[0], [1]],
        "weights": [1, 1],
        "shares": [1, 1],
        "images": [[2], [4]],
        "reaches": [9, 9],
    }
    real |= {"targets": [[2], [4]], "potentials": [[1, 0.5], [0, 0]], "slope": [[[2]]], "box": [[[2], [4]]]}
    real |= {"probe": [[[0] * 4] * 4], "terms": [[[0, 0], [1, 0], [0, 0], [2, 0]]]}
    state = {key: torch.tensor(own) for key, own in whole.items()}
    loaded = TransportMap()
    loaded.load_state_dict(state | {key: torch.tensor(own, dtype=torch.float32) for key, own in real.items()})
    moved, kept = answers(loaded, torch.tensor([0.25]))
    assert [moved.item(), kept.item()] == pytest.approx([2.5, math.exp(-(1.75**2 - 1.5) / 2)])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda state: state["version"].add_(1), "version 2.*upgrade gemuot_torch"),
        (lambda state: state._metadata[""].update(version=3), "version 3.*upgrade gemuot_torch"),
        (lambda state: state.pop("slope"), "no tensor 'slope'"),
        (lambda state: state.update(images=state["images"][1:]), r"images has shape \(8, 3\)"),
        (lambda state: state.update(potentials=state["potentials"].half()), "lost the fit's digits"),
        (lambda state: state["matches"].add_(99), "matches is out of range"),
        (lambda state: state["codes"].zero_(), "pass the same callable"),
        (lambda state: state.clear(), 'Missing key.*"version"'),
    ],
)
def test_a_state_that_cannot_be_read_changes_nothing(transport, damage, message):
    state, before = TransportMap(1.0).fit(X[:9], Y).state_dict(), copy.deepcopy(transport)
    damage(state)
    with pytest.raises(RuntimeError, match=message):
        transport.load_state_dict(state)
    assert_same(transport, before)


class Stretched(nn.Module):
    def __init__(self, scale):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(scale))

    def forward(self, x, y):
        return torch.cdist(x * self.scale, y)


def test_a_metrics_parameters_travel_and_a_changed_metric_is_noticed():
    saved, loaded = TransportMap(2.0, metric=Stretched(2.0)).fit(X, Y), TransportMap(metric=Stretched(1.0))
    loaded.load_state_dict(saved.state_dict())
    assert_same(loaded, saved)
    torch.testing.assert_close(loaded.double()(NEW).float(), saved(NEW))
    loaded.metric.scale.data += 0.1
    with pytest.raises(RuntimeError, match="metric no longer gives the costs"):
        loaded.kept(NEW)


def test_casts_keep_the_digits_of_the_potentials():
    transport = TransportMap((1.0, math.inf)).fit(X.double(), Y.double() + 300)
    expected = answers(transport)
    assert {own.dtype for own in transport.half().buffers()} == {torch.float32, torch.int64}
    torch.testing.assert_close(answers(transport), expected, atol=0.03, rtol=0, check_dtype=False)
    assert transport(NEW.half()).dtype == torch.float16
    assert transport.to(torch.float64)(NEW).dtype == transport.fit(X, Y).kept(NEW).dtype == torch.float64
    assert transport.to("meta")(NEW.to("meta")).is_meta


def test_pytorchs_tools_change_nothing(transport):
    expected, new = answers(transport), NEW.clone().requires_grad_()
    (slope,) = torch.autograd.grad(transport(new).sum(), new)
    with torch.autocast("cpu", torch.bfloat16):
        assert_same(TransportMap(2.0).fit(X, Y), transport)
        torch.testing.assert_close(answers(transport), expected, atol=0, rtol=0)
    torch.testing.assert_close(torch.vmap(torch.func.jacrev(transport))(NEW).sum(1), slope)
    compiled = torch.compile(lambda points: answers(transport, points), backend="eager")
    torch.testing.assert_close(compiled(NEW), expected)
    with pytest.raises(ValueError, match="x must be finite"):
        compiled(NEW * math.nan)


@pytest.mark.parametrize("mps", [False, True])
@pytest.mark.parametrize(
    "options", [{"tau": 2.0}, {"mass": 0.7, "metric": torch.cdist}], ids=["kl", "callable"]
)
def test_it_fits_on_a_device_and_moves_to_one(options, mps):
    on_host = TransportMap(**options).fit(X, Y)
    expected = answers(on_host)
    with simulated_device(mps):
        for there in (TransportMap(**options).fit(X.to(DEVICE), Y.to(DEVICE)), on_host.to(DEVICE)):
            assert {own.device for own in there.buffers()} == {DEVICE}
            found = [own.cpu() for own in answers(there, NEW.to(DEVICE))]
            torch.testing.assert_close(found, list(expected), atol=1e-3, rtol=0)
