"""The instruments of `benchmarks.paper`, and its quick mode without data."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks import paper, paper_speed, paper_tools, problems
from tests.oracles import convex_optimum, primal_value
from tests.small_problems import balanced, draw


def test_runs_are_skipped_only_after_success_has_turned_to_failure():
    results = paper_speed.until_failure([lambda x=x: x for x in (math.nan, 1.0, 2.0, math.nan, 3.0)])
    np.testing.assert_array_equal(results, [math.nan, 1.0, 2.0, math.nan, math.nan])


def test_rounding_meets_the_marginals_and_leaves_a_feasible_plan_alone():
    cost, a, b, _ = balanced(draw(4, 6))
    plan = paper_tools.rounded(0.1 * cost * (torch.arange(6) > 0), a, b)
    assert plan.min() >= 0
    torch.testing.assert_close((plan.sum(1), plan.sum(0)), (a, b))
    torch.testing.assert_close(paper_tools.rounded(a.diag(), a, a), a.diag())


def test_sinkhorns_plan_is_scored_without_its_smoothing():
    case = problems.paper(4)
    problem = case.cost[0], case.a[0], case.b[0], case.tau
    solution = paper_tools.run(paper_tools.STRONG, case, reg=0.3)
    expected = primal_value(solution.plan[0], *problem) - convex_optimum(*problem)[0]
    gap = paper_tools.primal_gap(case, solution, paper_tools.exact(case).value)
    assert 0.01 < gap == pytest.approx(expected, abs=1e-4)


def test_quick_mode_draws_what_needs_no_data_and_skips_the_rest(tmp_path, monkeypatch, capsys, device):
    monkeypatch.delenv("GEMUOT_DATA", raising=False)
    monkeypatch.chdir(tmp_path)
    paper.main(["--quick", "--device", str(device)])
    drawn = {path.stem.split("-")[1] for path in Path("out").glob("*.png")}
    assert drawn == set(paper.EXPERIMENTS) - {"images", "eta"}
    assert "skipped the experiment 'images'" in capsys.readouterr().err
    report = Path("out/paper-quick.md").read_text(encoding="utf-8")
    (row,) = (line for line in report.splitlines() if line.startswith("| as a share of the paper's bound"))
    shares = [float(cell) for cell in row.split("|")[2:] if cell.strip()]
    assert shares and all(share <= 1 for share in shares)
