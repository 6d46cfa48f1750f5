"""The quick modes of the benchmarks for η > 0."""

import pytest
import torch

from benchmarks import awkward, matching


def test_the_awkward_sweep_passes_and_can_fail(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert awkward.main(["--quick"]) == 0
    monkeypatch.setattr(awkward, "interval_faults", lambda *_: ["false"])
    assert awkward.main(["--quick"]) == 1


def test_a_larger_eta_gives_the_layer_more_partners():
    for row in matching.layers(torch.device("cpu"), quick=True).rows:
        partners = [float(cell.split("(")[1][:-1]) for cell in row[3:]]
        assert partners == sorted(set(partners))


def test_regot_reaches_our_optimum():
    pytest.importorskip("regot")
    (row,) = matching.against_regot(quick=True).rows
    assert not row[-1].startswith(">")
