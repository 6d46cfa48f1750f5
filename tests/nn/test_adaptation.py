import math
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import log_softmax, softmax

from gemuot_torch import ConvergenceWarning, DomainAdaptationLoss
from gemuot_torch.core.private import TRACEABLE
from tests.oracles import convex_optimum, to_numpy

WEIGHTS = {"feature_weight": 0.3, "label_weight": 0.2}
NAMES = ("source_features", "source_labels", "target_features", "target_logits")


def make_batch(device, n=6, m=5, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    source, target, logits = (
        torch.randn(shape, generator=generator).to(device, dtype).requires_grad_()
        for shape in ((n, 2), (m, 2), (m, 3))
    )
    return [source, torch.arange(n, device=device) % 3, target, logits]


def joint_cost(batch):
    source, labels, target, logits = map(to_numpy, batch)
    return 0.3 * cdist(source, target, "sqeuclidean") - 0.2 * log_softmax(logits, 1).T[labels.astype(int)]


def convex_plan(cost, tau, **smoothing):
    n, m = cost.shape
    return convex_optimum(cost, np.full(n, 1 / n), np.full(m, 1 / m), tau, **smoothing)[1]


@pytest.mark.parametrize(
    ("tau", "smoothing", "solver"),
    [
        (0.7, {}, {}),
        ((0.3, math.inf), {}, {"method": "simplex"}),
        (math.inf, {}, {}),
        (math.inf, {}, {"method": "gem-ot", "atol": 1e-4}),
        (0.7, {"eta": 0.5}, {"method": "gem-ruot", "rtol": 1e-8}),
        (0.7, {"eta": 0.5}, {"method": "gem-uot"}),
        (0.7, {"reg": 0.1, "reference": "product"}, {"method": "sinkhorn"}),
        (0.7, {"reg": 0.1, "reference": "ones"}, {"method": "sinkhorn"}),
        (math.inf, {"reg": 0.1}, {"method": "sinkhorn"}),
    ],
)
def test_the_loss_is_the_cost_of_a_convex_solvers_plan(tau, smoothing, solver, device):
    batch = make_batch(device)
    cost = joint_cost(batch)
    loss = DomainAdaptationLoss(tau, **WEIGHTS, **smoothing, **solver)(*batch)
    assert loss.item() == pytest.approx((convex_plan(cost, tau, **smoothing) * cost).sum(), abs=2e-4)


def test_the_balanced_loss_is_the_best_assignment(device):
    batch = make_batch(device, 20, 20)
    cost = joint_cost(batch)
    loss = DomainAdaptationLoss(math.inf, **WEIGHTS)(*batch)
    assert loss.item() == pytest.approx(cost[linear_sum_assignment(cost)].mean(), rel=1e-4)


def test_gradients_hold_the_plan_fixed(device):
    batch = make_batch(device)
    loss, solution = DomainAdaptationLoss(0.7, **WEIGHTS)(*batch, return_solution=True)
    (-2 * loss).backward()
    plan, (source, labels, target, logits) = to_numpy(solution.plan), map(to_numpy, batch)
    rows, cols = plan.sum(1)[:, None], plan.sum(0)[:, None]
    expected = {
        0: 0.6 * (rows * source - plan @ target),
        2: 0.6 * (cols * target - plan.T @ source),
        3: 0.2 * (cols * softmax(logits, 1) - plan.T @ np.eye(3)[labels.astype(int)]),
    }
    for index, gradient in expected.items():
        np.testing.assert_allclose(to_numpy(batch[index].grad), -2 * gradient, atol=1e-12)


def test_an_outlier_pulls_on_the_balanced_loss_only(device):
    pulls = {}
    for tau in (0.7, math.inf):
        batch = make_batch(device)
        batch[2].data[0] += 30
        DomainAdaptationLoss(tau, **WEIGHTS)(*batch).backward()
        pulls[tau] = batch[2].grad[0].norm().item()
    assert pulls[0.7] < 1e-9 and pulls[math.inf] > 1


def test_float32_features_far_from_the_origin_keep_their_digits(device):
    source, labels, target, logits = make_batch(device, dtype=torch.float32)
    batch = [source + 1e4, labels, target + 1e4, logits]
    cost = joint_cost(batch)
    loss = DomainAdaptationLoss(0.7, **WEIGHTS, method="simplex")(*batch)
    assert loss.item() == pytest.approx((convex_plan(cost, 0.7) * cost).sum(), abs=2e-4)


def test_half_precision_under_autocast_gives_the_float32_loss(device):
    batch = make_batch(device, dtype=torch.bfloat16)
    criterion = DomainAdaptationLoss(0.7, **WEIGHTS)
    with torch.autocast(device.type, torch.bfloat16):
        loss = criterion(*batch)
    assert loss.dtype == torch.float32
    assert loss == criterion(batch[0].float(), batch[1].byte(), batch[2].float(), batch[3].float())


def test_a_masked_class_is_never_matched(device):
    batch = make_batch(device)
    batch[3].data[:, 2] = -math.inf
    loss, solution = DomainAdaptationLoss(0.7, **WEIGHTS)(*batch, return_solution=True)
    loss.backward()
    assert solution.marginal_a[batch[1] == 2].sum() == 0 < loss < math.inf
    assert all(batch[index].grad.isfinite().all() for index in (0, 2, 3))


def test_a_pickled_or_compiled_loss_gives_the_same_value_and_gradient(device):
    batch = make_batch(device)
    criterion = DomainAdaptationLoss(0.7, **WEIGHTS)
    compiled = torch.compile(criterion, fullgraph=TRACEABLE, backend="aot_eager")
    losses = [module(*batch) for module in (criterion, pickle.loads(pickle.dumps(criterion)), compiled)]
    results = [(loss, *torch.autograd.grad(loss, batch[2])) for loss in losses]
    torch.testing.assert_close(results[1:], results[:1] * 2)


def test_unchecked_nan_reaches_the_loss_for_a_gradient_scaler_to_see(device):
    batch = make_batch(device)
    batch[2].data[1] = math.nan
    with pytest.warns(ConvergenceWarning, match="INVALID"):
        loss = DomainAdaptationLoss(0.7, check=False)(*batch)
    loss.backward()
    assert loss.isnan() and batch[2].grad.isnan().any()


def test_an_exact_source_whose_class_is_masked_has_an_infinite_loss(device):
    batch = make_batch(device)
    batch[3].data[:, 2] = -math.inf
    with pytest.warns(ConvergenceWarning, match="INFEASIBLE"):
        assert DomainAdaptationLoss((math.inf, 0.7))(*batch) == math.inf


@pytest.mark.parametrize(
    ("index", "spoil", "message"),
    [
        (0, lambda x: x[:0], "not empty"),
        (0, lambda x: x / 0, "must be finite"),
        (1, lambda y: y[1:], "5 entries"),
        (1, lambda y: y.double(), "integer"),
        (1, lambda y: y.tolist(), "must be a tensor"),
        (1, lambda y: y - 1, r"\[0, 3\).* row 0"),
        (1, lambda y: y + 1, r"\[0, 3\).* row 2"),
        (2, lambda x: x[:, :1], "width 1"),
        (2, lambda x: x[None], "2-D"),
        (2, lambda x: x.to("meta"), "is on meta"),
        (2, lambda x: x * math.nan, "must be finite"),
        (3, lambda x: x[1:], "4 rows"),
        (3, lambda x: x * math.nan, "NaN"),
    ],
)
def test_bad_tensors_are_named(index, spoil, message, device):
    batch = make_batch(device)
    batch[index] = spoil(batch[index])
    with pytest.raises((ValueError, TypeError), match=f"^{NAMES[index]}.*{message}"):
        DomainAdaptationLoss(1.0)(*batch)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 0.0}, "tau"),
        ({"tau": (1.0, math.nan)}, "tau"),
        ({"tau": [0.3, 0.3]}, "tau"),
        ({"tau": torch.ones(2)}, "tau"),
        ({"feature_weight": -1.0}, "feature_weight"),
        ({"label_weight": math.inf}, "label_weight"),
        ({"eta": -1.0}, "eta"),
        ({"method": "emd"}, "method"),
        ({"method": "sinkhorn"}, "reg"),
        ({"reg": 0.1}, "reg"),
        ({"method": "sinkhorn", "reg": 0.1, "eta": 1.0}, "eta"),
        ({"method": "gem-ot", "atol": 0.1}, "tau=math.inf"),
    ],
)
def test_bad_options_fail_when_the_loss_is_made(options, message):
    with pytest.raises(ValueError, match=message):
        DomainAdaptationLoss(**{"tau": 1.0, **options})


def three_batches(device):
    generator = torch.Generator().manual_seed(0)
    f, g, logits = (torch.randn(3, *shape, generator=generator) for shape in ((6, 4), (5, 4), (5, 3)))
    return [own.to(device) for own in (f, torch.randint(3, (3, 6), generator=generator), g, logits)]


def test_vmap_agrees_with_a_loop_and_still_checks_the_values(device):
    inputs = three_batches(device)
    function = torch.func.grad_and_value(DomainAdaptationLoss(1.0, padding=False), (0, 2, 3))
    slopes, values = torch.vmap(function)(*inputs)
    for item, (f, labels, g, logits) in enumerate(zip(*inputs, strict=True)):
        leaves = [own.clone().requires_grad_() for own in (f, g, logits)]
        value = DomainAdaptationLoss(1.0)(leaves[0], labels, *leaves[1:])
        found = values[item], [own[item] for own in slopes]
        torch.testing.assert_close(found, (value, torch.autograd.grad(value, leaves)))
    inputs[1][1, 4] = 3
    with pytest.raises(ValueError, match=r"source_labels must lie in \[0, 3\), which fails at row 4"):
        torch.vmap(function)(*inputs)


@pytest.mark.parametrize("tool", ["compile", "export"])
def test_a_traced_loss_gives_the_eager_gradients_and_checks_the_values(tool, device):
    loss = DomainAdaptationLoss(np.float32(1), feature_weight=np.float64(0.2), rtol=np.float32(1e-3))
    first, (f, labels, g, logits), _ = zip(*three_batches(device), strict=True)
    if tool == "compile":
        traced = torch.compile(loss, backend="aot_eager", fullgraph=TRACEABLE)
    else:
        traced = torch.export.export(loss, first, strict=False).module()
    leaves = [own.requires_grad_() for own in (f, g, logits)]
    values = [own(f, labels, g, logits) for own in (traced, loss)]
    torch.testing.assert_close(*((value, torch.autograd.grad(value, leaves)) for value in values))
    with pytest.raises(ValueError, match="source_labels must lie in"):
        traced(f, labels - 5, g, logits)
