"""Options that come as NumPy scalars mean what Python's numbers do."""

from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import torch

from gemuot_torch import ConvergenceWarning, Status, UOTLoss, gem_ruot, gem_uot, sinkhorn, solve
from gemuot_torch.core.private import TRACEABLE
from tests.small_problems import draw

SOLVERS = [solve, gem_ruot, gem_uot, partial(sinkhorn, reg=1e-3)]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", [np.uint8, np.int8, np.uint64])
def test_a_narrow_integer_limits_the_steps(solver, kind):
    with pytest.warns(ConvergenceWarning):
        narrow, plain = (draw(30, 30).solved_by(solver, max_iter=own(5), rtol=1e-9) for own in (kind, int))
    assert narrow.status == Status.ITERATION_LIMIT
    assert (narrow.iterations, narrow.value) == (plain.iterations, plain.value)


def test_a_narrow_time_limit_does_not_round_the_clock(monkeypatch):
    monkeypatch.setattr("time.monotonic", lambda: 2.0**30 + 1)  # In float32, 20 s later is a second earlier.
    assert draw(30, 30).solved_by(gem_ruot, time_limit=np.float32(20), rtol=1e-6).converged


def test_odd_numbers_pass_through_the_operator():
    options = {"tau": 1.0, "reg": 0.25, "rtol": 2.0**-8}
    odd = {"tau": np.uint8(1), "reg": np.float16(0.25), "rtol": Fraction(1, 256), "max_iter": 10**30}
    costs = draw().cost[None]
    mapped = torch.vmap(lambda cost: sinkhorn(cost, check=np.True_, accelerate=1, **odd).value)(costs)
    assert mapped == sinkhorn(costs, **options).value


def test_a_loss_with_numpy_options_compiles():
    loss = UOTLoss(np.float32(1), metric="precomputed", max_iter=np.uint16(999), check=np.True_)
    cost = draw().cost
    assert torch.compile(loss, fullgraph=TRACEABLE, backend="eager")(cost) == solve(cost, tau=1.0).value
