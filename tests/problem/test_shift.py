"""The best shift of the potentials under any penalties, in PyTorch and compiled."""

import itertools
import math

import pytest
import torch

from gemuot_torch.core.settings import Settings
from gemuot_torch.penalties import KL, L2, TV, Between
from gemuot_torch.problem.call import make_call
from gemuot_torch.problem.screening import screen
from tests.simulated_device import DEVICE, simulated_device

TAU = torch.tensor([1e-3, 0.3, 0.3, 5, 1e6, 2])
LOW, HIGH = torch.tensor([[0, 0, 0.4, 0.5, 0.9, 0], [math.inf, 1, 1.3, math.inf, 1.5, 1e9]])
KINDS = {"KL": KL(TAU), "TV": TV(TAU), "L2": L2(TAU), "Between": Between(LOW, HIGH), "exact": TV(math.inf)}
PAIRS = [
    pair for pair in itertools.combinations_with_replacement(KINDS, 2) if set(pair) not in ({"KL"}, {"exact"})
]


def _problem(pair, device="cpu"):
    a, b = torch.rand(2, 6, 30, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).to(device)
    a[:, 0] = 0
    weights, penalty = (
        (a / a.sum(1, keepdim=True), 0.95 * b / b.sum(1, keepdim=True)),
        tuple(map(KINDS.get, pair)),
    )
    return screen(make_call(a.new_ones(30, 30), *weights, None, 0.0, Settings(), penalty)).problem


@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_no_shift_has_a_larger_dual_value_than_the_best(pair, monkeypatch):
    noise = 0.01 * torch.randn(6, 60, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    found = []
    for kernels in ("fused", "torch"):
        monkeypatch.setenv("GEMUOT_KERNELS", kernels)
        problem = _problem(pair)
        uv = problem.admissible(noise + problem.origin) + 0.02 * problem.direction
        found.append(problem.best_shift(uv))
        best = problem.admissible(uv + found[-1] * problem.direction)
        assert problem.dual(best).isfinite().all()
        for step in (-1, -1e-3, -1e-6, 1e-6, 1e-3, 1):
            other = problem.dual(best + step * problem.direction)
            assert (other <= problem.dual(best) + 1e-12 * (1 + best.nan_to_num(neginf=0).abs().amax(1))).all()
    torch.testing.assert_close(*found, rtol=1e-7, atol=1e-8)


def test_on_a_device_it_takes_few_operations_and_never_waits(monkeypatch):
    monkeypatch.setitem(KINDS, "TV", TV(0.3))
    with simulated_device() as waits:
        problem = _problem(("TV", "TV"), DEVICE)
        uv = problem.origin
        waits.clear()
        problem.best_shift(uv)
        assert not waits and len(waits.operations) < 400
