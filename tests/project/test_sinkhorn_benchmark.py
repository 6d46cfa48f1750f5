"""The instruments of `benchmarks/sinkhorn.py`."""

import math

import pytest

from benchmarks import sinkhorn as benchmark
from benchmarks import sinkhorn_penalties
from gemuot_torch import sinkhorn


def test_its_objective_is_ours():
    case = benchmark.draw("paper", (1, 5, 7), 0.7)
    solution = sinkhorn(case.cost[0], case.a[0], case.b[0], tau=0.7, reg=0.2)
    arrays = (own.numpy() for own in (solution.plan, case.cost[0], case.a[0], case.b[0]))
    assert benchmark.entropic_objective(*arrays, 0.7, 0.2) == pytest.approx(solution.value.item(), rel=1e-12)


def test_the_quick_run_times_pot_in_every_contest(tmp_path, monkeypatch):
    pytest.importorskip("ot")
    monkeypatch.chdir(tmp_path)
    benchmark.main(["--quick"])
    lines = (tmp_path / "out/sinkhorn-quick.md").read_text("utf-8").splitlines()
    ratios = [float(line.split("|")[-3]) for line in lines if line.startswith("| clouds")]
    assert len(ratios) == len(benchmark.CONTESTS) * len(benchmark.TOLERANCES)
    assert all(0 < ratio < math.inf for ratio in ratios)


def test_each_penalty_is_timed_at_the_mass_that_kl_moves():
    found = [call() for call in sinkhorn_penalties.calls(benchmark.draw("clouds", (1, 9, 7), 0.3), 0.03)]
    moved = [solution.marginal_a.sum().item() for solution in found]
    assert moved == pytest.approx([moved[0]] * (1 + len(sinkhorn_penalties.NAMES)), rel=0.1)
