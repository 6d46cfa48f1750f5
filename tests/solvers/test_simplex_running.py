"""Limits, interruption, progress, warm starts, repeatability, and the kernel under bounds checking."""

import math
import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.problems import clouds
from gemuot_torch import ConvergenceWarning, Status, gem_ruot, gem_uot, sinkhorn, solve
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.simplex import batch
from tests.oracles import recomputed_gap
from tests.simplex_cases import draw_case, faults, solve_cases

simplex = partial(solve, method="simplex")


@pytest.fixture
def case(device):
    return clouds(2, n=60, batch=3).to(device)


def same_bits(first, second):
    return all(torch.equal(getattr(first, name), getattr(second, name)) for name in ("plan", "u", "v", "gap"))


@pytest.mark.parametrize("tau", [30.0, (math.inf, 30.0)])
@pytest.mark.parametrize(
    "limit", [{"max_iter": 0}, {"max_iter": 5}, {"max_iter": 25}, {"max_iter": 60}, {"time_limit": 0}]
)
def test_a_solve_that_is_cut_short_has_a_true_gap(case, tau, limit):
    optimum = simplex(case.cost[0], tau=tau).value.item()
    with pytest.warns(ConvergenceWarning):
        short = simplex(case.cost[0], tau=tau, rtol=1e-12, **limit)
    assert short.status == (Status.ITERATION_LIMIT if "max_iter" in limit else Status.TIME_LIMIT)
    assert short.iterations == limit.get("max_iter", 0)
    assert short.value - short.gap <= optimum <= short.value
    assert recomputed_gap(short, case.cost[0], case.a[0], case.b[0], tau) == pytest.approx(short.gap.item())


def test_a_balanced_solve_that_is_cut_short_gives_a_forest_with_both_marginals(case):
    with pytest.warns(ConvergenceWarning):
        short = simplex(case.cost, tau=math.inf, max_iter=20)
    optimum, plan = simplex(case.cost, tau=math.inf).value, short.plan
    assert ((short.value - short.gap <= optimum) & (optimum <= short.value + 1e-15) & (short.value < 1)).all()
    assert (plan.count_nonzero((1, 2)) < sum(plan.shape[1:])).all()
    for marginal in (plan.sum(1), plan.sum(2)):
        torch.testing.assert_close(marginal, torch.full_like(marginal, 1 / 60), rtol=1e-13, atol=0)


def test_neither_pauses_nor_threads_nor_earlier_solves_change_a_bit(device, monkeypatch):
    rng = np.random.default_rng(0)
    cases = [draw_case(rng, 45, 50) for _ in range(40)]
    _, whole = solve_cases(cases, device=device)
    monkeypatch.setattr(batch, "SLICE", 500)
    monkeypatch.setattr(batch, "thread_count", lambda work: 3)
    _, paused = solve_cases(cases, device=device)
    _, backward = solve_cases(cases[::-1], device=device)
    assert same_bits(whole, paused)
    assert torch.equal(backward.plan.flip(0), whole.plan)


def test_an_interrupt_ends_the_solve_after_its_slice_and_harms_no_later_one(case, monkeypatch):
    expected, advance, calls = simplex(case.cost, tau=30.0), batch.advance, []

    def interrupted(*arguments):
        calls.append(advance(*arguments))
        if len(calls) == 5:
            signal.raise_signal(signal.SIGINT)
        return calls[-1]

    with monkeypatch.context() as patch:
        patch.setattr(batch, "SLICE", 500)
        patch.setattr(batch, "thread_count", lambda work: 1)
        patch.setattr(batch, "advance", interrupted)
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            with pytest.raises(KeyboardInterrupt):
                simplex(case.cost, tau=30.0)
        finally:
            signal.signal(signal.SIGINT, before)
    assert calls == [False] * 5
    assert same_bits(simplex(case.cost, tau=30.0), expected)


def test_progress_shows_falling_gaps_and_changes_nothing(case, monkeypatch):
    expected, gaps = simplex(case.cost[0], tau=30.0), []
    monkeypatch.setattr(batch, "SLICE", 500)
    monkeypatch.setattr(batch, "PROGRESS_SHARE", math.inf)
    monkeypatch.setattr(Monitor, "report", lambda self, iterations, gap, left: gaps.append(gap))
    assert same_bits(simplex(case.cost[0], tau=30.0, progress=True), expected)
    assert len(gaps) > 10 and all(0 <= gap < math.inf for gap in gaps)
    assert gaps[0] > 1 and gaps[-2] < 1e-3


@pytest.mark.parametrize("d", [2, 64])
@pytest.mark.parametrize("tau", [1.0, 100.0, math.inf])
def test_slowly_moving_points_need_under_half_the_pivots(d, tau, device):
    case = clouds(d, batch=4).to(device)
    move = 0.003 / math.sqrt(d) * torch.randn(case.x.shape, generator=torch.Generator().manual_seed(1))
    cost = torch.cdist(case.x + move.to(device), case.y).square()
    cold, warm = simplex(cost, tau=tau), simplex(cost, tau=tau, init=simplex(case.cost, tau=tau))
    assert torch.allclose(warm.value, cold.value, rtol=1e-12, atol=0)
    assert 2 * warm.iterations.sum() <= cold.iterations.sum()


@pytest.mark.parametrize(
    "solver", [gem_ruot, partial(gem_uot, eta=0.1), partial(sinkhorn, reg=0.05), simplex]
)
def test_any_solvers_answer_is_finished_exactly(case, solver):
    cost = case.cost[0]
    finished = simplex(cost, tau=1.0, init=solver(cost, tau=1.0, rtol=1e-3))
    assert 0 <= recomputed_gap(finished, cost, case.a[0], case.b[0], 1.0) < 1e-14


def test_a_start_from_an_unrelated_problem_does_no_harm(device):
    rng = np.random.default_rng(1)
    for n, m in ((1, 3), (5, 4), (30, 37)):
        earlier, later = ([draw_case(rng, n, m) for _ in range(100)] for _ in range(2))
        _, start = solve_cases(earlier, device=device)
        assert faults(*solve_cases(later, device=device, init=start)) == []


BOUNDS_PROGRAM = """
import math
import numpy as np, pytest, torch
from gemuot_torch.solvers.simplex import batch
from tests.simplex_cases import draw_case, faults, solve_cases

rng = np.random.default_rng(2)
for n, m in [(1, 1), (1, 40), (40, 1), (2, 3), (17, 16), (31, 33), (32, 64), (3, 200), (129, 97), (250, 260)]:
    cases = [draw_case(rng, n, m) for _ in range(40 if n < 100 else 10)]
    held, cold = solve_cases(cases)
    assert faults(held, cold) == []
    assert faults(*solve_cases(cases[::-1], init=cold)) == []
    for limit in (0, 3, 40):
        solve_cases(cases, max_iter=limit, init=cold if limit == 3 else None)
    # Sizes that overflow every intermediate result may fail to converge, but must stay in bounds.
    extreme = [case._replace(cost=case.cost * 10.0 ** rng.choice([-310, 290])) for case in cases]
    solve_cases(extreme, check=False, max_iter=5000)

for n, m, kind in [(520, 400, "points"), (450, 450, "constant"), (2000, 5, "uniform"), (5, 2000, "ties")]:
    cases = [draw_case(rng, n, m, kind, weights, "both exact") for weights in ("uniform", "wide")]
    assert faults(*solve_cases(cases)) == []

advance = batch.advance
batch.advance = lambda job, space, *rest: advance(job, space._replace(tree=space.tree[:-1]), *rest)
with pytest.raises(IndexError):
    solve_cases(cases)
"""


@pytest.mark.standalone
def test_the_kernel_stays_in_bounds():
    environment = os.environ | {
        "NUMBA_BOUNDSCHECK": "1",
        "NUMBA_OPT": "1",
        "NUMBA_LOOP_VECTORIZE": "0",
        "GEMUOT_KERNELS": "torch",
    }
    command = [sys.executable, "-c", BOUNDS_PROGRAM]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, timeout=900
    )
    assert done.returncode == 0, done.stderr.decode()
