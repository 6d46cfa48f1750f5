"""The benchmarks of points on a line and of wide points give their peers our problem."""

import pytest

from benchmarks import line, wide


@pytest.mark.filterwarnings("ignore:The use of `x.T`")
def test_pot_solves_the_same_problems_on_a_line(monkeypatch):
    pytest.importorskip("ot")
    monkeypatch.setattr(line, "TAUS", [(1.0, 2.0)])
    cases = list(line.cases(400))
    assert all(float(row[-1]) < 1e-10 for row in line.balanced(cases, 0).rows)
    assert all(0 <= float(row[-1]) < 1e-2 for row in line.unbalanced(cases[:1], 0).rows)


def test_cdist_gives_the_same_problems_as_wide_points(device):
    cases = tuple(case._replace(points=20) for case in wide.CASES)
    assert all(float(row[-1]) < 1e-3 for row in wide.against_cdist(cases, [32], device).rows)
