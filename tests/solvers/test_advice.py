"""The warning that τ is so far below the costs that no mass moves."""

import math
import re
import warnings
from functools import partial

import pytest
import torch

from gemuot_torch import (
    ConvergenceWarning,
    DomainAdaptationLoss,
    PointCloud,
    UOTLoss,
    gem_ruot,
    gem_uot,
    sinkhorn,
    solve,
)
from gemuot_torch.core.private import TRACEABLE
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.penalties import KL, L2, TV, Between
from gemuot_torch.solvers import advice
from tests.simulated_device import DEVICE, simulated_device

SOLVERS = {
    "simplex": solve,
    "gem-ruot": gem_ruot,
    "gem-uot": gem_uot,
    "eta": partial(solve, eta=0.1),
    "sinkhorn": partial(sinkhorn, reg=0.5),
    "ones": partial(sinkhorn, reg=0.5, reference="ones"),
}


def features(dtype=torch.float32, seed=0):
    return torch.randn(2, 12, 512, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def advice_from(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run()
    return [own for own in caught if "no mass moves" in str(own.message)]


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(("dtype", "stream"), [(torch.float32, False), (torch.float64, True)])
def test_it_names_tau_and_the_size_of_the_costs(name, dtype, stream, monkeypatch):
    if stream:
        monkeypatch.setattr(streamed, "STREAM_ABOVE", 0)
    x, y = features(dtype)
    (warning,) = advice_from(lambda: SOLVERS[name](PointCloud(x, y), tau=1.0))
    size = float(str(warning.message).split("tau is 1, and the costs are about ")[1].split(". ")[0])
    assert size == pytest.approx(torch.cdist(x, y).square().mean().item(), rel=0.02)
    assert (warning.category, warning.filename) == (UserWarning, __file__)


@pytest.mark.parametrize("options", [{}, {"eta": 0.1}, {"method": "sinkhorn", "reg": 0.5, "debias": True}])
def test_a_training_loop_is_told_once(options):
    def train():
        for step in range(4):
            x, y = features(seed=step).requires_grad_() * (1 + step)
            loss, solution = UOTLoss(1.0 + step, return_solution=True, **options)(x, y)
            with warnings.catch_warnings():  # This makes Python forget what it has shown.
                (loss + solution.marginal_a.sum()).backward()

    assert len(advice_from(train)) == 1


def test_a_compiled_loss_names_the_users_line():
    loss = torch.compile(UOTLoss(1.0), fullgraph=TRACEABLE, backend="eager")
    assert [own.filename for own in advice_from(lambda: loss(*features()))] == [__file__]


def test_the_adaptation_loss_is_told_too():
    x, y = features()
    loss = partial(DomainAdaptationLoss(0.5), x, torch.zeros(12, dtype=torch.int64), y, torch.zeros(12, 2))
    assert len(advice_from(loss)) == 1


def test_a_batch_names_its_first_such_item():
    (warning,) = advice_from(lambda: solve(torch.full((2, 2), 50.0), tau=(torch.tensor([9, 1, 0.1]), 0.5)))
    assert "2 of 3 problems: tau is (1, 0.5), and the costs are about 50 at batch index 1" in str(
        warning.message
    )


FAR = torch.full((3, 3), 100.0)
QUIET = {
    "mass moves": (FAR, {"tau": 10.0}),
    "one pair is near": (FAR - 99 * torch.eye(3) * torch.eye(3)[0], {}),
    "an exact side": (FAR, {"tau": (math.inf, 1.0)}),
    "no points": (FAR[:0], {}),
    "no items": (FAR.expand(0, 3, 3), {}),
    "padded out": (FAR, {"a": torch.zeros(3)}),
    "no weight": (FAR, {"a": torch.zeros(3), "padding": False}),
    "all forbidden": (FAR * math.inf, {}),
    "invalid": (FAR, {"a": -torch.ones(3), "check": False}),
    "infeasible": (FAR * math.inf, {"tau": (math.inf, 1.0)}),
    "tiny masses": (FAR / 100, {"a": torch.full((3,), 1e-20), "b": torch.full((3,), 1e-20)}),
    "no steps": (FAR - 99 * torch.eye(3), {"max_iter": 0}),
    "no steps, and any gap": (FAR - 99 * torch.eye(3), {"max_iter": 0, "atol": 1e9}),
    "no time": (FAR - 99 * torch.eye(3), {"time_limit": 0}),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_it_is_silent_where_tau_is_not_the_cause(name):
    for case, (cost, options) in QUIET.items():
        assert advice_from(partial(SOLVERS[name], cost, **{"tau": 1.0} | options)) == [], case


def test_it_is_silent_where_eta_holds_the_mass_back():
    assert advice_from(lambda: solve(FAR.double() / 100, tau=1.0, eta=1e12)) == []


def test_a_program_that_raises_convergence_warnings_goes_on():
    with pytest.warns(UserWarning, match="no mass moves"):
        warnings.simplefilter("error", ConvergenceWarning)
        assert solve(FAR, tau=1.0).value == pytest.approx(2)


def test_it_adds_no_wait_for_a_device(monkeypatch):
    def waits():
        with simulated_device() as found:
            return len(advice_from(lambda: gem_ruot(FAR.to(DEVICE), tau=1.0))), len(found)

    warned, count = waits()
    monkeypatch.setattr(advice, "_may_be_still", lambda *_: False)
    assert (warned, waits()) == (1, (0, count))


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ({"penalty": TV(100.0)}, "dropping a unit of mass costs about 100,"),
        ({"penalty": L2(1200.0)}, "costs about 63.2, .* Under L2 that price is tau times a point's weight"),
        ({"penalty": (KL(1.0), Between(0, 2))}, r"costs about \(1, 0\)"),
        ({"penalty": Between(0, 1)}, "allow an empty plan .* as mass="),
        ({"penalty": Between(0, 0)}, "allow an empty plan"),
        ({"penalty": TV(1000.0)}, None),
        ({"penalty": Between(1e-9, 1)}, None),
        ({"mass": 1e-9}, None),
    ],
    ids=range(8),
)
@pytest.mark.parametrize("solver", [solve, gem_ruot])
def test_each_penalty_gets_its_own_advice_and_a_small_mass_that_was_asked_for_gets_none(solver, form, words):
    found = advice_from(lambda: solver(PointCloud(*features(torch.float64)), **form, rtol=1e-2))
    assert [bool(re.search(words or "", str(own.message))) for own in found] == [True] * bool(words)
