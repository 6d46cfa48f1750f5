"""`UOTLoss` as a module: its options, its state, and the Sinkhorn divergence."""

import copy
import io
import math
import pickle
from collections import OrderedDict

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from gemuot_torch import PointCloud, UOTLoss, sinkhorn, solve, uot_loss
from gemuot_torch.costs.clouds.metrics import METRICS
from tests.oracles import convex_optimum
from tests.training_cases import (
    check_derivatives,
    draw,
    each_kind,
    gradients,
    squared_distances,
    step,
)

DEBIASED = {"method": "sinkhorn", "reg": 0.2, "debias": True}


@each_kind
def test_the_loss_is_the_optimum_of_a_convex_solver(options, device):
    x, y, a, b = draw(device, (6, 2), (5, 2), (6,), (5,))
    cost, smoothing = squared_distances(x, y), (options.get("eta", 0), options.get("reg"))
    expected = pytest.approx(convex_optimum(cost, a, b, (0.7, 2.0), *smoothing)[0], rel=1e-5)
    assert UOTLoss((0.7, 2.0), **options)(x, y, a, b).item() == expected
    assert uot_loss(cost, a=a, b=b, tau=(0.7, 2.0), metric="precomputed", **options).item() == expected


def test_reductions_run_over_every_batch_dimension(device):
    x, y = draw(device, (2, 3, 4, 2), (3, 5, 2))
    values = solve(squared_distances(x, y), tau=1.0).value
    for reduction, expected in (("none", values), ("sum", values.sum()), ("mean", values.sum() / 6)):
        assert_close(UOTLoss(1.0, reduction=reduction)(x, y), expected)


def test_the_loss_and_the_plan_come_from_one_solve(device):
    def metric(x, y):
        calls.append(x.shape)
        return squared_distances(x, y)

    calls = []
    x, y = draw(device, (2, 6, 2), (2, 5, 2))
    module = UOTLoss(1.0, metric=metric, return_solution=True)
    loss, solution = module(x, y)
    expected = solve(PointCloud(x, y), tau=1.0)
    assert_close((loss, solution.plan), (expected.value.mean(), expected.plan))
    assert calls == [x.shape]
    assert_close(module(x, y, return_solution=False), loss)


def test_an_optimiser_learns_tau(device):
    x, y = (points.detach() for points in draw(device, (8, 2), (7, 2)))
    wanted = solve(PointCloud(x, y + 1), tau=0.6).marginal_a
    module = UOTLoss(nn.Parameter(x.new_tensor(1.0)), return_solution=True)
    optimiser = torch.optim.LBFGS(module.parameters(), line_search_fn="strong_wolfe", tolerance_grad=1e-10)

    def misfit():
        optimiser.zero_grad()
        error = (module(x, y + 1)[1].marginal_a - wanted).square().sum()
        error.backward()
        return error

    optimiser.step(misfit)
    assert module.tau.item() == pytest.approx(0.6, rel=1e-3)


def learnable(tau_a=0.5, tau_b=2.0, eta=0.1, **options):
    return UOTLoss((nn.Parameter(torch.tensor(tau_a)), torch.tensor(tau_b)), eta=torch.tensor(eta), **options)


def test_the_module_moves_with_its_parameters_and_buffers():
    module = learnable().to("meta", torch.float64)
    assert [name for name, _ in module.named_parameters()] == ["tau_a"]
    assert [name for name, _ in module.named_buffers()] == ["tau_b", "eta"]
    assert {(t.device.type, t.dtype) for t in module.state_dict().values()} == {("meta", torch.float64)}


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda module: pickle.loads(pickle.dumps(module))])
def test_a_copy_of_a_used_module_computes_the_same_loss(duplicate, device):
    x, y = draw(device, (6, 2), (5, 2))
    module = learnable(warm_start=True, metric="l1").to(device)
    expected = step(module, x, y)
    assert_close(step(duplicate(module), x, y), expected)


def test_the_state_dict_survives_a_file_inside_a_model(device):
    saved, loaded = (
        nn.ModuleDict({"loss": loss}).to(device) for loss in (learnable(), learnable(9.0, 9.0, 9.0))
    )
    file = io.BytesIO()
    torch.save(saved.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert list(state) == ["loss.tau_a", "loss.tau_b", "loss.eta"]
    assert state._metadata["loss"] == {"version": 1}
    loaded.load_state_dict(state)
    x, y = draw(device, (6, 2), (5, 2))
    assert_close(loaded["loss"](x, y), saved["loss"](x, y))


def stored_state(version, **tensors):
    state = OrderedDict({name: torch.tensor(number) for name, number in tensors.items()})
    if version is not None:
        state._metadata = {"": {"version": version}}
    return state


@pytest.mark.parametrize("version", [1, None], ids=["version 1", "stripped of its version"])
def test_a_literal_version_1_state_still_loads(version):
    single, sided = UOTLoss(nn.Parameter(torch.tensor(9.0))), learnable(9.0, 9.0, 9.0)
    single.load_state_dict(stored_state(version, tau=1.0))
    sided.load_state_dict(stored_state(version, tau_a=0.5, tau_b=1.5, eta=0.0))
    for module in (single, sided):  # One pair at cost 1 has the value s (1 − e^(−1/s)), for s = τ_a + τ_b.
        assert module(torch.zeros(1, 1), torch.ones(1, 1)).item() == pytest.approx(2 * (1 - math.exp(-0.5)))


def test_a_state_from_a_later_release_is_refused_and_changes_nothing():
    module = UOTLoss(torch.tensor(3.0))
    with pytest.raises(RuntimeError, match=r"version 3.*upgrade"):
        module.load_state_dict(stored_state(3, tau=1.0), strict=False)
    assert module.tau == 3


def test_plain_numbers_and_the_warm_start_stay_out_of_the_state(device):
    module = UOTLoss(1.0, warm_start=True)
    module(*draw(device, (6, 2), (5, 2)))
    assert not module.state_dict()


def test_the_repr_shows_what_differs_from_the_defaults():
    assert repr(UOTLoss(2.0)) == "UOTLoss(tau=2.0)"
    assert repr(learnable(metric="l1")) == "UOTLoss(tau_a=0.5, tau_b=2, eta=0.1, metric='l1')"


@pytest.mark.parametrize("method", ["simplex", "gem-ruot"])
def test_a_warm_start_halves_the_work_on_points_that_moved_a_little(method, device):
    x, y, move = draw(device, (2, 40, 2), (2, 40, 2), (2, 40, 2), low=-0.5)
    warm, cold = (
        UOTLoss(0.2, method=method, rtol=1e-3, warm_start=w, return_solution=True) for w in (True, False)
    )
    warm(x, y)
    found, expected = (loss(x + 1e-3 * move, y)[1] for loss in (warm, cold))
    assert 2 * found.iterations.sum() <= expected.iterations.sum()
    assert ((found.value - expected.value).abs() <= found.gap.maximum(expected.gap)).all()


@pytest.mark.filterwarnings("ignore:.*INVALID")
@each_kind
def test_a_warm_starting_module_takes_any_sequence_of_batches(options, device):
    warm, cold = (UOTLoss(1.0, warm_start=w, check=False, **options) for w in (True, False))
    x, y, a = draw(device, (3, 6, 2), (3, 5, 2), (6,))
    calls = [(x, y), (x * math.nan, y), (x, y + 30), (x, y, a * (a > 0.7)), (x, y, a), (x[:2], y[:2]), (y, x)]
    for call in calls:
        assert_close(warm(*call), cold(*call), equal_nan=True)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("tau", [0.05, 5.0])
def test_the_divergence_follows_its_formula_which_is_never_negative(metric, tau, device):
    def value(x, y, a, b):
        return sinkhorn(PointCloud(x, y, metric), a, b, tau=tau, reg=0.2).value

    x, y, a, b = draw(device, (8, 5, 2), (8, 5, 2), (8, 5), (8, 5))
    apart = torch.logspace(-2, 0, 8).to(x)  # From nearly the same set to another one.
    y, b = x.lerp(y, apart[:, None, None]), a.lerp(3 * b, apart[:, None])
    formula = value(x, y, a, b) - (value(x, x, a, a) + value(y, y, b, b)) / 2 + 0.1 * (a - b).sum(1) ** 2
    assert (formula > 0).all()
    assert_close(uot_loss(x, y, a, b, tau=tau, metric=metric, reduction="none", **DEBIASED), formula)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_divergence_of_nearly_equal_sets_is_zero_and_not_below(dtype, device):
    x, a = draw(device, (16, 7, 2), (16, 7), dtype=dtype)
    losses = uot_loss(x, x.flip(1) + 1e-7, a, a.flip(1), tau=1.0, reduction="none", **DEBIASED)
    assert ((losses >= 0) & (losses < 1e-3)).all()
    assert gradients(losses.sum(), x)[0].abs().max() < 1e-2


def test_the_divergence_has_its_derivatives(device):
    def function(x, y, a, b, tau):
        return uot_loss(x, y, a, b, tau=tau, rtol=0, **DEBIASED)

    check_derivatives(function, draw(device, (4, 2), (3, 2), (4,), (3,), ()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"debias": True}, "exact loss has no bias"),
        ({"debias": True, "eta": 0.1}, "could be negative"),
        ({**DEBIASED, "reference": "ones"}, "reference='product'"),
        ({**DEBIASED, "tau": (1.0, 2.0)}, "one tau"),
        ({**DEBIASED, "metric": "precomputed"}, "needs the points"),
        ({"method": "sinkhorn"}, "reg"),
        ({"method": "sinkhorn", "reg": 0.1, "eta": 0.1}, "eta must be 0"),
        ({"reg": 0.1}, "reg goes with"),
        ({"reference": "ones"}, "reference goes with"),
        ({"reduction": "max"}, "reduction must be"),
        ({"metric": "l2"}, "metric must be"),
        ({"tau": 0.0}, "tau must be > 0"),
        ({"tau": (1.0, 1.0, 1.0)}, "3 entries"),
        ({"eta": -1.0}, "eta must be"),
    ],
)
def test_bad_options_are_refused_when_the_module_is_built(options, message):
    with pytest.raises(ValueError, match=message):
        UOTLoss(**{"tau": 1.0, **options})


def test_points_and_a_cost_cannot_be_mixed_up():
    with pytest.raises(ValueError, match="y is missing"):
        UOTLoss(1.0)(torch.ones(3, 3))
    with pytest.raises(ValueError, match="y must be None"):
        UOTLoss(1.0, metric="precomputed")(torch.ones(3, 3), torch.ones(3))
