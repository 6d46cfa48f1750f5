"""The linear system behind a plan's gradients, against its solution in exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch.nn.functional import pad

from gemuot_torch import ConvergenceWarning
from gemuot_torch.autodiff import saddle_cpu
from gemuot_torch.autodiff.saddle import System, solve_saddle

# Sources 0 to 3 and targets 4 to 8. The last point has no entry.
CHAIN = [(0, 4), (1, 4), (1, 5), (2, 5), (2, 6), (3, 6), (3, 7)]
TWO_TREES = [(0, 4), (0, 5), (1, 5), (2, 6), (3, 6), (3, 7)]
CYCLE_WITH_TAIL = [*CHAIN, (0, 5)]
TWO_CYCLES = [(0, 4), (0, 5), (1, 4), (1, 5), (2, 6), (2, 7), (3, 6), (3, 7)]
GRAPHS = {
    "chain": CHAIN,
    "two trees": TWO_TREES,
    "cycle with tail": CYCLE_WITH_TAIL,
    "two cycles": TWO_CYCLES,
}


def make_system(edges, n, weights, curvature, eta):
    """One item, with an entry that is not tight at the end."""
    heads, tails = np.array([*edges, (0, len(weights) - 1)]).T
    links = coo_array((np.ones(len(edges)), (heads[:-1], tails[:-1])), (len(weights),) * 2)
    component = connected_components(links, directed=False)[1].astype(np.int64)
    tight, sign = np.arange(len(heads)) < len(edges), np.where(np.arange(len(weights)) < n, 1.0, -1.0)
    fields = curvature, np.array([float(eta)]), heads, tails, tight, component, sign, weights
    return System(*map(torch.tensor, fields))


def exactly(system, on_entries, on_points):
    """Gauss-Jordan elimination. Where both sides are exact, the curvature is 1e-60 of the weight."""
    curvature = system.curvature.where(system.curvature.any(), 1e-60 * system.weights)
    count, curvature = len(on_entries) - 1, curvature.clamp(max=1e60)
    matrix = np.diag([*[-2 * system.eta.item()] * count, *curvature.tolist()])
    for ends in (system.heads, system.tails):
        places = count + ends[:-1].numpy()
        matrix[range(count), places] = matrix[places, range(count)] = 1
    right = [*on_entries[:-1].tolist(), *on_points.tolist()]
    rows = [[*map(Fraction, row), Fraction(last)] for row, last in zip(matrix.tolist(), right, strict=True)]
    for k in range(len(rows)):
        rows.insert(k, rows.pop(next(i for i in range(k, len(rows)) if rows[i][k])))
        rows[k] = lead = [value / rows[k][k] for value in rows[k]]
        for i, row in enumerate(rows):
            if i != k and row[k]:
                rows[i] = [own - row[k] * other for own, other in zip(row, lead, strict=True)]
    solution = torch.tensor([float(row[-1]) for row in rows], dtype=torch.float64)
    return solution[:count], solution[count:]


def assert_solves(system, on_entries, on_points, each=False):
    p, q = solve_saddle(system, on_entries, on_points)
    assert p[-1] == 0
    for found, true in zip((p[:-1], q), exactly(system, on_entries, on_points), strict=True):
        assert ((found - true).abs() <= 1e-9 * (true.abs() if each else true.abs().max()) + 1e-20).all()


def numbers(count, seed=0):
    """Whole numbers, whose sums have no rounding."""
    return torch.tensor(np.random.default_rng(seed).integers(-99, 99, count), dtype=torch.float64)


@pytest.mark.parametrize("softness", [1e6, 1.0, 1e-7, 1e-14, 0.0])
@pytest.mark.parametrize("graph", GRAPHS)
def test_any_tau_and_eta_give_the_exact_solution(graph, softness):
    edges, weights = GRAPHS[graph], np.random.default_rng(0).uniform(0.5, 2, 9)
    for eta in (1e-9, 1e-3, 1e4, *[0] * ("cycle" not in graph)):
        system = make_system(edges, 4, weights, softness * weights, eta)
        on_entries, on_points = numbers(len(edges) + 1), numbers(9, 1)
        assert_solves(system, on_entries, 0 * on_points)
        if softness:
            assert_solves(system, on_entries, on_points)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("softness", [1.0, 0.0])
@pytest.mark.parametrize("graph", GRAPHS)
def test_pinned_points_give_the_limit_of_a_huge_curvature(graph, softness):
    for eta, pinned in ((1e-9, [0, 7]), (0.1, [0, 1, 4, 6]), (1e4, [1, 6])):
        curvature = np.append(np.full(8, softness), 1.0)
        curvature[pinned] = np.inf
        system = make_system(GRAPHS[graph], 4, np.ones(9), curvature, eta)
        assert_solves(system, numbers(len(GRAPHS[graph]) + 1), numbers(9, 1))


@pytest.mark.parametrize("softness", [1.0, 1e-5])
@pytest.mark.parametrize("graph", ["chain", "cycle with tail", "two cycles"])
def test_a_loss_on_the_marginals_keeps_its_digits_at_a_tiny_eta(graph, softness):
    """p is of the size of D, but is a difference of terms of the size of 1/η.

    Round a cycle, the last digit of those terms decides. That adds nothing to any point's sum.
    """
    system = make_system(GRAPHS[graph], 4, np.ones(9), np.full(9, softness), 1e-9)
    slopes = numbers(9)
    right = slopes[system.heads] + slopes[system.tails], 0 * slopes
    p, true = solve_saddle(system, *right)[0], pad(exactly(system, *right)[0], (0, 1))
    sums = np.bincount(torch.cat([system.heads, system.tails]), (p - true).repeat(2))
    assert np.abs(sums).max() <= 1e-9 * true.abs().max()
    assert (p - true).abs().max() <= np.spacing(right[0].abs().max().item()) / 1e-9


@pytest.mark.parametrize("eta", [1e-3, 1.0])
def test_a_light_point_keeps_its_digits_and_spoils_no_others(eta):
    """A barycentric map divides by each point's mass, so the gradient in a light entry is huge."""
    weights = np.array([1, 1, 1, 1e-12, 1, 1, 1, 1e-25, 1])
    on_entries = numbers(9) * torch.tensor([1, 1, 1, 1, 1, 1e12, 1e25, 1, 1], dtype=torch.float64)
    assert_solves(
        make_system(CYCLE_WITH_TAIL, 4, weights, weights, eta), on_entries, 0 * numbers(9), each=True
    )


def test_one_part_does_not_drown_another():
    on_entries = numbers(9) * torch.tensor([1e200] * 4 + [1e-3] * 5, dtype=torch.float64)
    assert_solves(
        make_system(TWO_CYCLES, 4, np.ones(9), np.ones(9), 0.1), on_entries, 0 * numbers(9), each=True
    )


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("graph", GRAPHS)
def test_a_gradient_that_is_not_finite_stays_so(graph, bad):
    """A gradient scaler skips its step by this."""
    on_entries = numbers(len(GRAPHS[graph]) + 1)
    on_entries[0] = bad
    p, q = solve_saddle(make_system(GRAPHS[graph], 4, np.ones(9), np.ones(9), 0.1), on_entries, numbers(9))
    assert not p[0].isfinite()
    assert not q[0].isfinite()


def _band(width, softness):
    """Sixty points a side, each linked to the next few. One has no weight."""
    edges = [(i, 60 + j) for i in range(60) for j in range(i, min(i + width, 59))]
    weights = np.append(np.random.default_rng(width).uniform(0.1, 1, 119), 0)
    system = make_system(edges, 60, weights, weights * np.repeat(softness, 60), 0.05)
    return system, numbers(len(edges) + 1), numbers(120, 1)


@pytest.mark.parametrize("softness", [(1, 1), (0, 1), (0, 0), (1e-9, 1e-9), (np.inf, 0)])
@pytest.mark.parametrize("width", [2, 3, 20])
def test_the_twin_agrees_with_the_pytorch_form(width, softness, monkeypatch):
    found = solve_saddle(*_band(width, softness))
    monkeypatch.setenv("GEMUOT_KERNELS", "torch")
    for own, plain in zip(found, solve_saddle(*_band(width, softness)), strict=True):
        assert (own - plain).abs().max() <= 1e-9 * plain.abs().max()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("graph", ["cycle with tail", "two cycles"])
def test_an_exact_marginal_has_no_gradient_and_no_warning(graph, seed):
    system, slopes = make_system(GRAPHS[graph], 4, np.ones(9), np.zeros(9), 0.25), numbers(9, seed) / 7
    assert solve_saddle(system, slopes[system.heads], 0 * slopes)[0].abs().max() < 1e-13


def test_a_solve_that_falls_short_warns(monkeypatch):
    monkeypatch.setattr(saddle_cpu, "INEXACT", 0.0)
    with pytest.warns(ConvergenceWarning, match="the gradient may be inexact"):
        solve_saddle(*_band(20, (1, 1)))
