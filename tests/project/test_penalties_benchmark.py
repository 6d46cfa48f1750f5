"""The quick mode of the benchmark of penalties."""

import pytest

from benchmarks import common, penalties


def test_quick_mode_agrees_with_pot_and_times_every_form(monkeypatch, tmp_path):
    pytest.importorskip("ot")
    monkeypatch.setattr(common, "OUT", tmp_path)
    penalties.main(["--quick"])
    report = (tmp_path / "penalties-quick.md").read_text("utf-8")
    assert all(name in report for name in ("times faster", "TV", "L2", "bounds", "KL with mass"))
