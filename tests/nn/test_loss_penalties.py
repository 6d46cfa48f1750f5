"""The losses under other penalties and a given mass, against cvxpy and closed forms."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from gemuot_torch import DomainAdaptationLoss, UOTLoss, uot_loss
from gemuot_torch.penalties import KL, L2, TV, Between
from tests.penalty_cases import FORMS, optimum
from tests.training_cases import draw, needs_whole_graphs, squared_distances, step

SOME = ("TV-TV", "L2-Between", "KL-TV", "partial", "KL-mass")
each_form = pytest.mark.parametrize("form", [FORMS[name] for name in SOME], ids=SOME)
SYMMETRIC = {
    "TV": {"penalty": TV(0.3)},
    "L2": {"penalty": L2(3.0)},
    "Between": {"penalty": Between(0.4, 1.3)},
    "partial": {"mass": 0.6},
    "KL-mass": {"tau": 0.4, "mass": 0.7},
}


def uniform(points):
    return points.new_full((len(points),), 1 / len(points))


@each_form
@pytest.mark.parametrize("whole", [False, True], ids=["value only", "with the solution"])
def test_the_loss_and_its_gradient_are_those_of_a_convex_solvers_plan(form, whole, device):
    def loss(x, y):
        found = UOTLoss(**form, return_solution=whole)(x, y)
        return found[0] if whole else found

    x, y = draw(device, (7, 2), (5, 2))
    cost = squared_distances(x, y)
    best = optimum(cost, uniform(x), uniform(y), **form)
    value, slopes = step(loss, x, y)
    assert value.item() == pytest.approx(best.value, abs=1e-6)
    assert_close(uot_loss(cost, metric="precomputed", **form), value)
    expected = torch.autograd.grad(cost, (x, y), -2 * cost.new_tensor(best.plan))
    assert_close(slopes, expected, atol=2e-4, rtol=0)


@pytest.mark.parametrize("form", SYMMETRIC.values(), ids=SYMMETRIC)
def test_a_gradient_penalty_is_the_same_with_and_without_the_solution(form, device):
    def penalised(loss):
        (slope,) = torch.autograd.grad(loss, x, create_graph=True)
        return loss, torch.autograd.grad(slope.square().sum(), (x, y))

    x, y = draw(device, (7, 2), (5, 2))
    assert_close(
        penalised(uot_loss(x, y, **form)), penalised(uot_loss(x, y, **form, return_solution=True)[0])
    )


@pytest.mark.filterwarnings("ignore:the penalty is so far below")
def test_parameters_inside_a_penalty_and_a_mass_get_their_gradients(device):
    def parameter(value):
        return nn.Parameter(torch.tensor(value))

    x, y = torch.zeros(1, 1, device=device), torch.ones(1, 1, device=device)
    # One pair at cost 1 is dropped under TV(0.3), and moves 1 − 1/2τ under L2, or just what it must.
    for arguments, slope in (
        ({"penalty": TV(parameter(0.3))}, 2),
        ({"penalty": L2(parameter(2.0))}, 1 / 16),
        ({"penalty": (Between(parameter(0.5), 2), Between(0, 2))}, 1),
        ({"mass": parameter(0.5)}, 1),
    ):
        module = UOTLoss(**arguments).to(device)
        module(x, y).backward()
        assert next(module.parameters()).grad.item() == pytest.approx(slope)


@each_form
@pytest.mark.parametrize("padding", [True, False])
def test_sets_of_different_sizes_have_the_losses_that_they_have_alone(form, padding, device):
    *sets, y = draw(device, (3, 2), (7, 2), (5, 2))
    module = UOTLoss(**form, padding=padding, reduction="none")
    assert_close(module(sets, y), torch.stack([module(x, y) for x in sets]))


@pytest.mark.filterwarnings("ignore:.*INFEASIBLE")
def test_a_warm_start_survives_a_change_of_penalty_and_mass(device):
    x, y = draw(device, (2, 8, 2), (2, 6, 2))
    warm = UOTLoss(mass=0.5, warm_start=True, check=False, reduction="none")
    for penalty, mass in (
        (None, 0.5),
        (None, 0.9),
        (None, 2.0),
        (TV(0.1), None),
        (KL(1.0), 0.3),
        (L2(1), None),
    ):
        warm.penalty, warm.mass = penalty, mass
        assert_close(warm(x, y), uot_loss(x, y, penalty=penalty, mass=mass, check=False, reduction="none"))


@pytest.mark.parametrize("form", SYMMETRIC.values(), ids=SYMMETRIC)
def test_the_divergence_is_0_at_a_set_itself_and_positive_elsewhere(form, device):
    x, y, b = draw(device, (5, 2), (4, 2), (4,))
    a, b, options = uniform(x), b / 3, {"method": "sinkhorn", "reg": 0.2, **form}
    plain, divergence = UOTLoss(**options), UOTLoss(**options, debias=True)
    within = (plain(x, x, a, a) + plain(y, y, b, b)) / 2
    expected = plain(x, y, a, b) - within + 0.1 * (1 - b.sum()) ** 2
    assert expected > 1e-3
    assert_close(divergence(x, y, a, b), expected)
    value, (slope,) = step(lambda own: divergence(own, x.detach()), x)
    assert value < 1e-8 and slope.abs().max() < 1e-3


@pytest.mark.filterwarnings("ignore:.*INFEASIBLE")
def test_the_divergence_at_a_mass_that_no_plan_has_is_infinite(device):
    options = {"method": "sinkhorn", "reg": 0.2, "debias": True, "check": False, "reduction": "none"}
    losses = uot_loss(*draw(device, (5, 2), (4, 2)), mass=torch.tensor([0.5, 2.0], device=device), **options)
    assert losses[0].isfinite() and losses[1] == math.inf


@each_form
def test_the_adaptation_loss_is_the_cost_of_a_convex_solvers_plan(form, device):
    f, g, logits = draw(device, (7, 2), (5, 2), (5, 3))
    labels = torch.arange(7, device=device) % 3
    cost = squared_distances(f, g) - 0.1 * logits.log_softmax(1).T[labels]
    plan = cost.new_tensor(optimum(cost, uniform(f), uniform(g), **form).plan)
    loss = DomainAdaptationLoss(**form, feature_weight=1.0)(f, labels, g, logits)
    assert_close(loss, (plan * cost).sum(), atol=1e-4, rtol=0)


@needs_whole_graphs
def test_a_compiled_loss_follows_its_parameters_and_a_new_mass(device):
    x, y = draw(device, (7, 2), (5, 2))
    module = UOTLoss(penalty=Between(0, nn.Parameter(torch.tensor(1.5))), mass=0.5).to(device)
    compiled = torch.compile(module, fullgraph=True, backend="eager")
    for module.mass in (0.5, 0.8):
        found, expected = (
            step(lambda x, *_, own=own: own(x, y), x, module.penalty.high) for own in (compiled, module)
        )
        assert_close(found, expected)
