"""Solving on arrays gives what the general way gives: the same bits, warnings and errors."""

import math
import warnings

import numpy as np
import pytest
import torch

from gemuot_torch import PointCloud, UOTLoss, solve, uot_loss
from gemuot_torch.api import direct
from gemuot_torch.costs.dense import cpu, reference
from gemuot_torch.nn import loss as losses
from gemuot_torch.solvers import engine

TAUS = [1.0, 30, np.float64(0.1), 1e-4, 1e9, math.inf, math.inf, (math.inf, 2.0), (0.5, 3.0)]
BAD = [math.nan, math.inf, -math.inf, -1.0, 0.0, 1e300]
OPTIONS = [{"check": False}, {"max_iter": 3}, {"time_limit": 0}, {"rtol": 1e-30}, {"method": "simplex"}]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def draw_cost(rng, shape):
    cost = rng.random(shape)
    return pick(
        rng, [cost, cost, np.round(3 * cost), 0 * cost, cost + 1e4, cost - 0.5, -70 * cost, -1e3 * cost]
    )


def draw_weights(rng, shape):
    weights = rng.random(shape) ** pick(rng, [1, 1, 40]) * (rng.random(shape) < pick(rng, [1, 1, 0.7]))
    weights /= weights.sum(-1, keepdims=True) + 1e-300
    return weights * pick(rng, [1, 1, 1, 1, 1 + 1e-9, 1 + 1e-5, 3])


def disguised(rng, array):
    """The values, now and then with a bad one, in one of the forms that users have them in."""
    if rng.random() < 0.06:
        array.flat[rng.integers(array.size)] = pick(rng, BAD)
    with np.errstate(over="ignore"):
        array = array.astype(pick(rng, ["f8", "f8", "f8", "f4", "f4", ">f8"]))
    if array.dtype.isnative and rng.random() < 0.3:
        return torch.from_numpy(array)
    frozen = np.broadcast_to(array, array.shape)
    return pick(rng, [array, array, frozen, np.asfortranarray(array), array[::-1].copy()[::-1]])


def draw_call(seed):
    rng = np.random.default_rng(seed)
    batch, (n, m) = pick(rng, [(), (), (), (1,), (3,), (2, 2)]), rng.integers(1, 20, 2)
    cost = disguised(rng, draw_cost(rng, (*pick(rng, [batch, batch, ()]), n, m)))
    if rng.random() < 0.1:
        cost = PointCloud(rng.random((*batch, n, 3)), rng.random((m, 3)))
    weights = [draw_weights(rng, (*pick(rng, [batch, ()]), size)) for size in (n, m)]
    a, b = (disguised(rng, own) if rng.random() < 0.7 else None for own in weights)
    tau = pick(rng, TAUS if rng.random() < 0.95 else [*BAD, torch.tensor(2.0), (1.0, 1.0, 1.0)])
    return (cost, a, b), {"tau": tau, **(pick(rng, OPTIONS) if rng.random() < 0.3 else {})}


def all_that_shows(arguments, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solution = solve(*arguments, **options)
        except ValueError as error:
            return str(error)
    fields = [(own.dtype, own.shape, own.is_contiguous(), own.numpy().tobytes()) for own in solution._result]
    return fields, solution.method, [(own.category, str(own.message), own.filename) for own in caught]


def shut_out(monkeypatch):
    for module in (direct, engine):
        monkeypatch.setattr(module, "suits_host", lambda settings: False)


def test_awkward_calls_show_no_difference(monkeypatch):
    calls, general, screen = [draw_call(seed) for seed in range(350)], [], engine.screen
    monkeypatch.setattr(engine, "screen", lambda *given: general.append(1) or screen(*given))
    found = [all_that_shows(*call) for call in calls]
    assert 35 < len(general) < 140
    shut_out(monkeypatch)
    for seed, call in enumerate(calls):
        assert all_that_shows(*call) == found[seed], seed


@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy])
def test_a_plain_small_call_makes_no_call_record_and_leaves_its_inputs_alone(kind, monkeypatch):
    monkeypatch.setattr("gemuot_torch.api.make_call", None)
    given = 1 - np.eye(2), np.array([0.25, 0.75]), np.array([0.5, 0.5 + 1e-10])
    inputs = [kind(own.copy()) for own in given]
    assert float(solve(*inputs, tau=math.inf).value) == pytest.approx(0.25)
    assert all((np.asarray(own) == old).all() for own, old in zip(inputs, given, strict=True))


@pytest.mark.parametrize("entry", [0.5, -2.0, math.inf, -math.inf, math.nan])
def test_a_survey_in_bands_is_that_of_the_whole(entry, monkeypatch):
    monkeypatch.setattr(cpu, "SURVEY_ENTRIES", 100)
    data = torch.rand(3, 40, 30, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    weights, index = torch.ones(3, 70, dtype=torch.float64), torch.arange(3)
    data[:, 35, 2], weights[1, :20], weights[2, :40] = entry, 0, 0
    torch.testing.assert_close(cpu.survey(data, index, weights), reference.survey(data, index, weights))


@pytest.mark.parametrize("view", [np.transpose, lambda cost: cost[:1][::-1]], ids=["transposed", "reversed"])
def test_a_view_of_a_large_array_is_solved_as_its_copy(view, monkeypatch):
    monkeypatch.setattr(direct, "MOST_COPIED", 0)
    monkeypatch.setattr(direct, "MOST_ENTRIES", 0)
    cost = view(np.random.default_rng(0).random((7, 9)))
    assert all_that_shows([cost], {"tau": 1.0}) == all_that_shows([cost.copy()], {"tau": 1.0})


def all_that_a_loss_shows(seed):
    """Its value and its first two derivatives, or its error, and its warnings."""
    rng = np.random.default_rng(seed)
    batch, (n, m), d = pick(rng, [(), (), (1,), (3,), (2, 2)]), rng.integers(1, 12, 2), pick(rng, [1, 2, 9])
    dtype, spread = pick(rng, [torch.float32, torch.float64]), pick(rng, [1, 1, 1, 30])
    x, y = (torch.tensor(spread * rng.random((*batch, size, d)), dtype=dtype) for size in (n, m))
    if rng.random() < 0.05:
        x[..., 0, 0] = pick(rng, BAD[:3])
    x, y = x.requires_grad_(), pick(rng, [y, y.mT.contiguous().mT, torch.nn.Parameter(y)])
    a, b = (disguised(rng, draw_weights(rng, size)) if rng.random() < 0.4 else None for size in (n, m))
    options = {"tau": pick(rng, TAUS), **(pick(rng, OPTIONS) if rng.random() < 0.3 else {})}
    options |= {"metric": pick(rng, ["sqeuclidean", "euclidean", "l1"]), "reduction": "none"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = uot_loss(x, y, a, b, **options) if seed % 2 else UOTLoss(**options)(x, y, a, b)
        except ValueError as error:
            return str(error)
        scale, inputs = torch.tensor(rng.random(batch), dtype=dtype), [x, y][: 1 + y.requires_grad]
        found = [value, *torch.autograd.grad(value, inputs, scale, retain_graph=True)]
        if seed % 5 == 0:
            slope = torch.autograd.grad(value, x, scale, create_graph=True)[0]
            found += [slope, *torch.autograd.grad(slope.square().sum(), inputs, materialize_grads=True)]
    fields = [(own.dtype, own.shape, own.detach().numpy().tobytes()) for own in found]
    return fields, [(own.category, str(own.message), own.filename) for own in caught]


def test_awkward_losses_show_no_difference(monkeypatch):
    general, make_call = [], losses.make_call
    monkeypatch.setattr(losses, "make_call", lambda *given: general.append(1) or make_call(*given))
    found = [all_that_a_loss_shows(seed) for seed in range(150)]
    assert 30 < len(general) < 90
    shut_out(monkeypatch)
    for seed in range(150):
        assert all_that_a_loss_shows(seed) == found[seed], seed


def test_a_loss_notices_points_that_changed_before_its_backward_pass():
    x, y = torch.rand(2, 5, 2, generator=torch.Generator().manual_seed(0)).unbind()
    value = uot_loss(x.clone().requires_grad_(), y := y.clone(), tau=1.0)
    y += 1
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        value.backward()
