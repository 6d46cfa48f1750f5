"""GEM-RUOT's compiled start and steps against the PyTorch ones."""

import math

import pytest
import torch

from gemuot_torch.core.settings import Settings
from gemuot_torch.costs.dense import cost as dense
from gemuot_torch.problem.call import make_call
from gemuot_torch.problem.screening import screen
from gemuot_torch.solvers.gem.ruot import GemRuot
from gemuot_torch.solvers.gem.ruot_start import start
from gemuot_torch.solvers.monitor import Monitor

DTYPES = [torch.float32, torch.float64]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("entries", [0, math.inf], ids=["listed", "stored"])
def test_fused_steps_and_shifts_follow_the_pytorch_ones(entries, dtype, monkeypatch):
    monkeypatch.setattr(dense, "WORKING_SET_ENTRIES", entries)
    cost = torch.rand(3, 9, 14, dtype=dtype, generator=torch.Generator().manual_seed(0))
    cost[0, 1, 2], a = math.inf, torch.arange(9) / 20
    tau = torch.tensor([0.1, 5.0, math.inf]), 1.0
    states = []
    for kernels in ("fused", "torch"):
        monkeypatch.setenv("GEMUOT_KERNELS", kernels)
        solver = GemRuot(screen(make_call(cost, a, None, tau, 0.0, Settings())).problem)
        solver.cost = solver.problem.cost.near(solver.x_bar + 0.2, solver.centre)
        solver.advance(30, Monitor(Settings()))
        states.append([solver.offset, solver.x, solver.x_bar, solver.y, solver.y_prev, solver.d, solver.t])
    assert (solver.t < 30).any()  # A restart is part of what is compared.
    slack = 1000 * torch.finfo(dtype).eps
    torch.testing.assert_close(*states, rtol=slack, atol=slack)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_fused_start_is_the_pytorch_one(dtype, monkeypatch):
    cost = torch.rand(6, 9, 14, dtype=dtype, generator=torch.Generator().manual_seed(0))
    cost[0, 1, 2], cost[1, ::2, ::2], cost[4], cost[5, 0, 0] = math.inf, 1e9, 0, -30
    tau = torch.tensor([0.1, 5.0, math.inf, math.inf, 1.0, 0.1]), torch.tensor([1, 1, 1, math.inf, 1, 0.1])
    starts = []
    for kernels in ("fused", "torch"):
        monkeypatch.setenv("GEMUOT_KERNELS", kernels)
        starts.append(
            start(screen(make_call(cost, torch.arange(9) / 36, None, tau, 0.5, Settings())).problem, None)
        )
    slack = torch.finfo(dtype).eps ** 0.4  # The typical slack is a difference of large sums.
    torch.testing.assert_close(*starts, rtol=slack, atol=slack)
