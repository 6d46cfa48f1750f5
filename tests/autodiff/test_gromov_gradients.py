"""The gradient of a Gromov-Wasserstein value against finite differences, and what has none."""

import math

import pytest
import torch
from torch.testing import assert_close

from gemuot_torch import PointCloud, gromov_wasserstein
from tests.gromov_cases import distances, draw, problem
from tests.simulated_device import DEVICE, simulated_device

STEP = 1e-6


def assert_true_slopes(function, tensors):
    """Along a random direction for each tensor."""
    leaves = [own.clone().requires_grad_() for own in tensors]
    for k, gradient in enumerate(torch.autograd.grad(function(*leaves), leaves)):
        way = (draw(*gradient.shape, seed=k) - 0.3).where(tensors[k].isfinite() & (tensors[k] != 0), 0)
        ends = (function(*tensors[:k], tensors[k] + step * way, *tensors[k + 1 :]) for step in (STEP, -STEP))
        assert_close((gradient * way).sum(), torch.sub(*ends) / (2 * STEP), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("exact", ["neither", "a", "b", "both"])
@pytest.mark.parametrize("directed", [False, True])
def test_every_input_has_its_true_gradient(exact, directed):
    def value(left, right, a, b, cost, tau):
        b = b * a.sum() / b.sum() if exact == "both" else b
        taus = tuple(
            math.inf if exact in (side, "both") else own for side, own in zip("ab", tau, strict=True)
        )
        return gromov_wasserstein(left, right, a, b, tau=taus, cost=cost, starts=2).value + 0 * tau.sum()

    assert_true_slopes(value, [*problem(directed=directed, fused=True, masses=(1.5, 2)), 0.2 + draw(2)])


def test_points_get_gradients_through_a_batch_a_cloud_and_a_large_tau():
    def value(x, y, a):
        cloud, tau = PointCloud(x[..., :1], y[..., :1]), torch.tensor([0.3, 1e7])
        found = gromov_wasserstein(torch.cdist(x, x), torch.cdist(y, y), a.softmax(-1), tau=tau, cost=cloud)
        return found.value @ draw(2)

    assert_true_slopes(value, [draw(2, 8, 2), draw(6, 3, seed=1), draw(8, seed=2)])


def test_padding_and_points_with_no_partner_have_true_gradients():
    left, right, a, b, cost = problem(fused=True)
    a[2], left[2], left[:, 2], cost[2], cost[:, 4] = 0, math.nan, math.nan, math.nan, math.inf
    assert_true_slopes(
        lambda *own: gromov_wasserstein(*own[:4], tau=0.4, cost=own[4]).value, [left, right, a, b, cost]
    )


def test_a_gradient_that_does_not_exist_raises():
    left, right, *_ = problem()
    found = gromov_wasserstein(left.requires_grad_(), right, tau=1.0)
    for output in (found.plan, found.marginal_b, found.barycentric_map(right)):
        with pytest.raises(RuntimeError, match=r"no gradient.*detach\(\)"):
            output.sum().backward(retain_graph=True)
    assert not found.detach().plan.requires_grad
    (gradient,) = torch.autograd.grad(found.value, left, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        (gradient.square().sum() + found.value).backward()
    with pytest.raises(ValueError, match="vmap cannot map"):
        torch.vmap(lambda own: gromov_wasserstein(own, right, tau=1.0).value)(left.detach()[None])


def test_torch_func_and_the_compiler_give_the_same_gradient():
    def value(x):
        return gromov_wasserstein(
            distances(x), distances(draw(5, 3)), tau=1.0, cost=x[:, :1].expand(-1, 5) / 9
        ).value

    x = draw(6, 2).requires_grad_()
    (expected,) = torch.autograd.grad(value(x), x)
    assert_close(torch.func.grad(value)(x), expected)
    assert_close(torch.autograd.grad(torch.compile(value, backend="eager")(x), x)[0], expected)


@pytest.mark.parametrize("mps", [False, True], ids=["cuda", "mps"])
def test_a_device_gets_the_hosts_answer(mps):
    def run(device):
        leaves = [own.float().to(device).requires_grad_() for own in problem(fused=True)]
        found = gromov_wasserstein(*leaves[:4], tau=0.5, cost=leaves[4], init=torch.ones(6, 7), starts=2)
        outputs = [found.value, found.plan, found.matches(), *torch.autograd.grad(found.value, leaves)]
        assert {own.device.type for own in outputs} == {torch.device(device).type}
        return [own.detach().cpu() for own in outputs]

    with simulated_device(mps):
        found = run(DEVICE)
    assert_close(found, run("cpu"))
