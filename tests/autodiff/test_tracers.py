"""Graphs that are recorded once and run later keep their gradients or say that they cannot."""

import math

import pytest
import torch
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

from gemuot_torch import DomainAdaptationLoss, UOTLoss, solve
from tests.training_cases import OUTPUTS, SOLVERS, draw, gradients, probe, step


class Module(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x, y):
        return self.function(x, y)


def every_output(kind):
    def function(cost, a):
        solution = SOLVERS[kind](cost, a, None, 1.0)
        return *(getattr(solution, name) for name in OUTPUTS), solution.barycentric_map(cost.T)

    return function


def inputs(device, seed):
    return tuple(draw(device, (4, 3), (4,), seed=seed))


@pytest.mark.parametrize("kind", ["quadratic", "sinkhorn"])
def test_each_exported_output_has_its_gradient_until_decomposing_makes_it_raise(kind, device):
    function, later = every_output(kind), inputs(device, 1)
    program = torch.export.export(Module(function), inputs(device, 0), strict=False)
    outputs = function(*later), program.module()(*later), program.run_decompositions().module()(*later)
    for expected, kept, decomposed in zip(*outputs, strict=True):
        assert_close((kept, decomposed), (expected, expected))
        assert_close(gradients(probe(kept), later), gradients(probe(expected), later))
        with pytest.raises(RuntimeError, match="gemuot_torch cannot give this gradient"):
            gradients(probe(decomposed), later)


def test_an_exported_solve_under_no_grad_stays_without_a_gradient(device):
    def function(cost, a):
        with torch.no_grad():
            solution = solve(cost, a, tau=1.0)
        return (solution.plan * cost).sum() + solution.value * a.sum()

    program = torch.export.export(Module(function), inputs(device, 0), strict=False).module()
    assert_close(*(step(own, *inputs(device, 1)) for own in (program, function)))


def test_make_fx_records_no_constant(device):
    loss, (first, later) = UOTLoss(1.0), (draw(device, (4, 2), (3, 2), seed=seed) for seed in (0, 1))
    assert_close(make_fx(lambda x, y: step(loss, x, y))(*first)(*later), step(loss, *later))
    value = make_fx(lambda x, y: loss(x, y))(*first)(*later)
    assert_close(value, loss(*later))
    with pytest.raises(RuntimeError, match="gemuot_torch cannot give this gradient"):
        value.backward()


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
def test_jit_trace_is_refused(device):
    x, y = draw(device, (4, 2), (3, 2))
    labels, solution = torch.zeros(4, dtype=torch.long, device=device), solve(x @ y.T, tau=1.0).detach()
    for function in (UOTLoss(1.0), lambda x, y: DomainAdaptationLoss(1.0)(x, labels, y, y)):
        with pytest.raises(RuntimeError, match=r"gemuot_torch does not support torch\.jit\.trace"):
            torch.jit.trace(function, (x, y))
    # A plan that was solved beforehand is rightly a constant.
    assert_close(torch.jit.trace(lambda y: solution.apply(y), y)(2 * y), solution.plan @ (2 * y))


def test_a_program_exported_by_the_first_release_can_still_call_its_operator(device):
    """It passes these arguments, and reads the value at this place."""
    cost, weight, eta = (torch.full(shape, 1.0, device=device) for shape in ((1, 1), (1,), ()))
    tensors = [cost, weight, weight, 0 * eta.double(), eta.double(), eta.double()]
    options = "auto", "adaptive", None, None, None, None, True, False, None, "product", True
    outputs = torch.ops.gemuot.solve([], tensors, "precomputed", "KL", "KL", 1e-7, *options)
    assert outputs[8].item() == pytest.approx(2 - 2 * math.exp(-0.5))
