"""Streamed solves under any penalty: merged copies, clusters, netting and warm starts."""

import numpy as np
import pytest
import torch

from gemuot_torch import PointCloud, gem_ruot, solve
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.penalties import KL, L2, TV, Between
from gemuot_torch.solvers.large import coarse
from gemuot_torch.solvers.large.groups import Restriction, group_sides
from tests.penalty_cases import generic
from tests.solvers.test_recovery import screened

FORMS = [
    {"penalty": TV(0.1)},
    {"penalty": (L2(30.0), KL(0.3))},
    {"penalty": (Between(1, 1), Between(0, 1))},
    {"mass": 0.3},
    {"mass": 1.0},
    {"mass": 0.7, "penalty": KL(0.2)},
]


@pytest.fixture(autouse=True)
def stream_small_clouds(monkeypatch):
    monkeypatch.setattr(streamed, "STREAM_ABOVE", 1000)


def overlap(first, second):
    return max(first.value - first.gap, second.value - second.gap) <= min(first.value, second.value) + 1e-12


def clouds(copies=False):
    x, y = torch.rand(2, 90, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return ((8 * x).round() / 8, (8 * y[:80]).round() / 8 + 0.25) if copies else (x, y[:80] + 0.25)


@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.parametrize("copies", [False, True])
def test_a_streamed_solve_agrees_with_a_stored_one(form, copies):
    x, y = clouds(copies)
    ours = gem_ruot(PointCloud(x, y), **form, rtol=1e-2)
    assert ours.converged and overlap(ours, gem_ruot(torch.cdist(x, y).square(), **form, rtol=1e-2))


@pytest.mark.parametrize("penalty", [L2(3.0), (TV(0.3), L2(3.0))], ids=str)
def test_clusters_of_equally_many_copies_have_the_same_optimum(penalty):
    _, a, b = generic(0)
    x, y = (points[:size] for points, size in zip(clouds(), (9, 7), strict=True))
    cloud, a, b = PointCloud(x.repeat(6, 1), y.repeat(4, 1)), a.repeat(6) / 6, b.repeat(4) / 4
    whole = screened(cloud, a, b, penalty).problem
    sides = group_sides(whole, lambda own, _: np.unique(own, True, True, axis=0)[:0:-1])
    fewer = Restriction(whole, sides).problem()
    kinds = penalty if isinstance(penalty, tuple) else (penalty, penalty)
    pooled = tuple(type(own)(fewer.side_penalty.side(k).tau.item()) for k, own in enumerate(kinds))
    found = solve(fewer.cost.block(0, 9)[0], *fewer.goals[0].split([9, 7]), penalty=pooled).value
    assert found == pytest.approx(solve(torch.cdist(cloud.x, cloud.y) ** 2, a, b, penalty=penalty).value)


def test_two_weightings_of_the_same_points_are_netted_with_their_mass_given():
    x, (_, a, b) = clouds()[0], generic(0, 90, 90)
    form = {"penalty": Between(1, 1), "mass": 1.0, "rtol": 1e-2}
    ours = gem_ruot(PointCloud(x, x, "euclidean"), a, b / 1.1, **form)
    assert ours.converged and overlap(ours, gem_ruot(torch.cdist(x, x), a, b / 1.1, **form))


@pytest.mark.parametrize("form", FORMS[:4], ids=str)
def test_a_warm_start_is_kept_unless_the_weights_have_changed(form, monkeypatch):
    cloud, cold_starts, start = PointCloud(*clouds()), [], coarse._coarse_start
    first = gem_ruot(cloud, **form, rtol=1e-2)
    monkeypatch.setattr(coarse, "_coarse_start", lambda *own: cold_starts.append(1) or start(*own))
    assert gem_ruot(cloud, **form, rtol=1e-2, init=first).converged and not cold_starts
    a = torch.linspace(0.01, 1, 90, dtype=torch.float64) ** 3
    assert gem_ruot(cloud, a / a.sum(), **form, rtol=0.1, init=first).converged and cold_starts
