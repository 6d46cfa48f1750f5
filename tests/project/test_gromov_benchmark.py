"""The Gromov-Wasserstein benchmark: its problems, and its quick mode."""

import numpy as np
import pytest

from benchmarks import common, gromov
from benchmarks.gromov_problems import CASES


def test_quick_mode_recomputes_our_energy_and_times_pot(monkeypatch, tmp_path):
    pytest.importorskip("ot")
    monkeypatch.setattr(common, "OUT", tmp_path)
    gromov.main(["--quick"])
    assert "at the median" in (tmp_path / "gromov-quick.md").read_text("utf-8")


def test_every_problem_has_its_stated_size(data_folder):
    for make in {case.make for case in CASES}:
        left, right, cost, *_ = make(np.random.default_rng(0), 30, 40)
        assert (left.shape, right.shape) == ((30, 30), (40, 40)) and left.max() == right.max() == 1
        assert cost is None or cost.shape == (30, 40)
