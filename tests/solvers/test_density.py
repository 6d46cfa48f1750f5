"""An η that makes the plan too dense for memory is refused at once, and one that does not is solved."""

import math
import re
import subprocess
import sys

import pytest
import torch

from gemuot_torch import PointCloud, gem_ruot, gem_uot, solve
from gemuot_torch.core import memory
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.costs.dense.cost import DenseCost
from gemuot_torch.solvers import engine
from tests.project.test_docs import ROOT

N = 1000


def clouds(n=N):
    return torch.randn(2, n, 4, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def free(monkeypatch):
    """Sets the bytes left before the system would kill the process."""
    monkeypatch.setattr(memory, "SURELY_FITS", 0)
    return lambda size: monkeypatch.setattr(memory, "_before_kill", lambda: size)


@pytest.mark.parametrize("solver", [gem_ruot, gem_uot])
@pytest.mark.parametrize("form", ["stored", "streamed", "callable", "batch"])
def test_a_plan_that_cannot_fit_is_refused_before_the_solve(solver, form, free, monkeypatch):
    x, y = clouds()
    cost, eta = PointCloud(x, y, torch.cdist if form == "callable" else "sqeuclidean"), 1e8
    if form == "batch":  # Each of these would fit alone.
        cost, eta = PointCloud(x[:300], y[:300]), torch.tensor([1e-3] * 7 + [1e8] + [0] * 4)
    elif form != "stored":
        monkeypatch.setattr(streamed, "STREAM_ABOVE", 300**2)
    free(2e7)
    with torch.no_grad(), pytest.raises(MemoryError, match=r"at eta = 1e\+08, solving for .* lower eta"):
        solver(cost, tau=10.0, eta=eta)


@pytest.mark.parametrize("tau", [10.0, math.inf])
def test_the_line_is_drawn_near_the_plans_true_size(tau, free):
    cost = PointCloud(*clouds())
    entries = solve(cost, tau=tau, eta=1e5).sparse_plan.values().numel()
    assert 20 * N < entries < N * N / 2
    free(85 * entries)
    assert solve(cost, tau=tau, eta=1e5).converged
    free(50 * entries)
    with pytest.raises(MemoryError, match="at eta"):
        solve(cost, tau=tau, eta=1e5)


def test_a_start_from_clusters_lists_few_more_pairs_than_the_plan_has(free):
    """All 16 million pairs would need a gigabyte."""
    free(10**8)
    x, y = torch.randn(2, 4000, 3, generator=torch.Generator().manual_seed(0))
    solution = solve(PointCloud(x, y), tau=10.0, eta=400.0)
    assert solution.converged and solution.iterations <= 200


def test_ties_among_the_pairs_that_stay_empty_are_no_alarm(free):
    free(2e7)
    assert solve(1 - torch.eye(N), tau=10.0, eta=100.0).sparse_plan.values().numel() == N


@pytest.mark.parametrize("kernels", ["numba", "torch"])
@pytest.mark.parametrize("stream", [False, True])
def test_what_the_sample_misses_is_refused_before_it_is_listed(kernels, stream, free, monkeypatch):
    monkeypatch.setattr(engine, "require_sparse_enough", lambda *_: None)
    monkeypatch.setenv("GEMUOT_KERNELS", kernels)
    if stream:
        monkeypatch.setattr(streamed, "STREAM_ABOVE", 0)
    free(1e5)
    with pytest.raises(MemoryError, match=r"eta makes denser .*a list of [\d,]+ pairs"):
        solve(PointCloud(*clouds(60)), tau=10.0, eta=1e6)


def test_a_failed_allocation_names_eta_and_other_errors_pass(monkeypatch):
    monkeypatch.setattr(DenseCost, "above", lambda *_: torch.empty(2**50))
    with pytest.raises(RuntimeError, match="lower eta"):
        solve(torch.ones(2, 2), tau=1.0, eta=1.0)
    monkeypatch.setattr(DenseCost, "above", lambda *_: torch.empty(-1))
    with pytest.raises(RuntimeError, match=r"^Trying to create"):
        solve(torch.ones(2, 2), tau=1.0, eta=1.0)


UNDER_A_LIMIT = """
import resource, torch
from gemuot_torch import PointCloud, solve
x, y = torch.randn(2, 6000, 4)
solve(PointCloud(x[:9], y[:9]), tau=10.0, eta=1.0)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 10**9, used + 10**9))
solve(PointCloud(x, y), tau=10.0, eta=1e9)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_limit_on_the_address_space_counts_what_is_in_use():
    run = subprocess.run(
        [sys.executable, "-c", UNDER_A_LIMIT], cwd=ROOT, capture_output=True, text=True, timeout=600
    )
    assert re.search(r"MemoryError: .*at eta = 1e\+09.* at most (0\.\d|1\.0) GB free", run.stderr), run.stderr
