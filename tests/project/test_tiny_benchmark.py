"""The quick mode of the benchmark of tiny problems."""

import pytest

from benchmarks import tiny


def test_both_sides_of_each_row_solve_the_same_problem():
    pytest.importorskip("ot")
    rows = tiny.against_pot(quick=True).rows
    assert len(rows) == 2 and all(float(row[-1]) < 1e-12 for row in rows)
