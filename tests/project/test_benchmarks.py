"""The benchmarks' instruments: a wrong one would flatter or wrong a peer without anyone noticing."""

import json
import math
import sys
import types

import numpy as np
import pytest
import torch

from benchmarks import __main__ as runner
from benchmarks import broad, common, peers_report, problems, rivals, search
from benchmarks.broad_problems import Recipe
from benchmarks.peers_report import Contest
from benchmarks.search import Findings, Point
from gemuot_torch import sinkhorn, solve


def test_an_unfinished_peer_gives_a_lower_bound_only_if_it_ran_longer_than_we_did():
    cells = [common.speedup(theirs, 2.0, finished) for finished in (True, False) for theirs in (1.0, 6.0)]
    assert cells == ["0.5", "3", common.NO_COMPARISON, "> 3"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_peak_memory_sees_a_temporary_that_is_gone_by_the_end(device):
    peak = common.peak_memory(lambda: torch.ones(10**7, device=device).sum(), device)
    assert 3.8e7 < peak < 5e7


def test_problems_repeat_and_their_points_give_their_cost():
    case = problems.clouds(3, n=9, batch=2)
    assert torch.equal(case.cost, problems.clouds(3, n=9, batch=2).cost)
    torch.testing.assert_close((case.x[:, :, None] - case.y[:, None]).square().sum(3), case.cost)
    assert (case.mean_cost, case.label) == (pytest.approx(1), "clouds-3, 2 × 9²")


def test_problems_without_their_data_are_skipped_with_a_message(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("GEMUOT_DATA", str(tmp_path))
    assert [case.name for case in problems.available([problems.dotmark, problems.paper])] == ["paper"]
    assert "GEMUOT_DATA" in capsys.readouterr().err


def test_plans_are_scored_by_the_solvers_objective_with_or_without_empty_points():
    case = problems.paper(6)
    case.a[0, 2] = 0
    for version in (case, rivals.without_empty_points(case, 0)):
        solution = solve(version.cost, version.a, version.b, tau=case.tau)
        assert rivals.objective(version, solution.plan) == pytest.approx(solution.value.item(), rel=1e-12)
    assert rivals.objective(case, case.cost * math.nan) == math.inf


@pytest.mark.parametrize("peer", rivals.ALL[:-1], ids=lambda peer: peer.name)
def test_a_peer_is_given_our_problem(peer):
    pytest.importorskip("geomloss" if peer.batched else "ot")
    case = problems.paper(5, batch=2)._replace(tau=0.7)
    plans = peer.prepare(case, 0.2 * peer.smoothed)(1000 if peer.smoothed else 30_000)
    if peer.smoothed:
        expected = sinkhorn(case.cost, case.a, case.b, tau=0.7, reg=0.2).plan
    else:
        expected = solve(case.cost, case.a, case.b, tau=0.7).plan
    np.testing.assert_allclose(np.stack(list(plans)), expected, atol=2e-3)


@pytest.fixture
def model(monkeypatch):
    """Peers on a clock of their own, with the error ε + 1/(ε · steps): at best 2/√steps."""
    clock = types.SimpleNamespace(now=0.0)
    clock.perf_counter = lambda: clock.now
    for module in (common, search):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(search, "objective", lambda case, error: [1 + error])

    def peer(name, step_seconds, floor=0.0):
        def run(eps, steps):
            clock.now += steps * step_seconds
            return floor + eps + 1 / (eps * steps)

        return rivals.Peer(name, lambda case, eps: lambda steps: run(eps, steps))

    return peer, clock


def test_the_search_finds_nearly_the_best_peer_and_setting_and_scales_to_the_batch(model):
    peer, _ = model
    peers = [peer("slow", 3e-6), peer("fast", 1e-6), peer("stuck", 1e-8, floor=0.05)]
    found = search.search(peers, problems.clouds(2, 4, batch=3), 1.0, [1e-1, 1e-2], 100)
    assert [found.fastest(error).peer for error in (1e-1, 1e-2)] == ["stuck", "fast"]
    assert 1 <= found.seconds(1e-2) / (3 * 40_000 * 1e-6) < 1.2


def test_a_search_out_of_time_gives_a_true_lower_bound(model):
    peer, clock = model
    found = search.search([peer("one", 1e-6), peer("two", 2e-6)], problems.clouds(2, 4, 1), 1.0, [1e-3], 1)
    assert clock.now < 1.5
    assert found.describe(1e-3).startswith("> ")
    assert 0.02 < found.seconds(1e-3) < 4e6 * 1e-6


def test_ratios_mark_their_lower_bounds_and_results_can_be_redrawn(monkeypatch, tmp_path):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(common, "OUT", tmp_path)
    contests = []
    for seconds, error in ((2.0, 1e-5), (0.5, 1e-5), (2.0, 1e-3), (0.5, 1e-3)):
        found = Findings([Point("GeomLoss", seconds, error, 0, 0.1, 10)], seconds, [])
        contests.append(Contest("paper", "paper, 9²", 1.0, 0.01, 0.02, [(0.1, 1e-3)], found))
    loaded = [Contest.load(fields) for fields in json.loads(json.dumps(contests))]
    rows = peers_report.against_peers(loaded).rows
    assert [row[-1] for row in rows] == ["200", "50", "> 200", "> 50"]
    peers_report.draw(loaded[:1], "plot")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_row_is_left_out_if_the_peers_had_too_little_time_but_never_if_one_won():
    contests = []
    for name, error in (("short", 0.5), ("lost", 1e-3)):
        found = Findings([Point("GeomLoss", 0.5, error, 0, 0.1, 10)], 0.5, [])
        contests.append(Contest(name, name, 1.0, 1.0, 1.0, [], found))
    table = peers_report.against_peers(contests)
    assert [(row[0], row[3], row[-1]) for row in table.rows] == [("lost", "0.5", common.NO_COMPARISON)]
    assert "short at τ = 1" in table.note


def test_the_broad_benchmark_checks_our_answer_against_pots(monkeypatch):
    recipe = Recipe("labels", "peaked", 1000, 500)
    assert all(seconds > 0 for seconds in broad.contest(recipe, True, 0)[1:])
    monkeypatch.setattr(broad, "solve", lambda cost, *weights, tau: solve(cost + 1e-6, *weights, tau=tau))
    with pytest.raises(RuntimeError, match="wrong"):
        broad.contest(recipe, True, 0)


def test_the_runner_finds_the_benchmarks_and_not_their_helpers():
    assert {"gem", "peers"} <= set(runner.names())
    assert not {"common", "problems", "search"} & set(runner.names())
