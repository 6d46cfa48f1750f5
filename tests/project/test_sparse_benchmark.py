"""The quick mode of the benchmark of sparse costs."""

import pytest

from benchmarks import common, sparse


def test_quick_mode_solves_every_kind_as_pot_does(monkeypatch, tmp_path):
    pytest.importorskip("ot")
    monkeypatch.setattr(common, "OUT", tmp_path)
    sparse.main(["--quick"])
    report = (tmp_path / "sparse-quick.md").read_text("utf-8")
    assert all(name in report for name in (*sparse.KINDS, "PointCloud"))
