"""The compiled passes over a plan's entries, against SciPy and against their PyTorch forms."""

import pytest
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gemuot_torch import PointCloud
from gemuot_torch.autodiff.support_cpu import connected, merged
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.clouds.metrics import METRICS
from gemuot_torch.costs.sources.points import PointSource
from gemuot_torch.solution.sparse_plan import SparsePlan

N, M = 9, 11


def some_pairs(count, seed):
    """Three items of distinct pairs, of which a third have no mass."""
    generator = torch.Generator().manual_seed(seed)
    keys, mass = torch.rand(2, 3, N * M, generator=generator, dtype=torch.float64)
    keys = keys.argsort(1)[:, :count]
    return Pairs(keys // M, keys % M, (mass[:, :count] - 1 / 3).clamp(min=0))


@pytest.mark.parametrize("own", [0, 1, 40, N * M])
def test_merging_keeps_the_plan_and_its_first_entries_and_lists_no_pair_twice(own):
    first, second = some_pairs(own, 0), some_pairs(60, 1)
    plan = merged(first.joined(second), own)
    assert torch.equal(plan.rows[:, :own], first.rows)
    assert torch.equal(plan.cols[:, :own], first.cols)
    before, after = (SparsePlan(*pairs, None, N, M).dense() for pairs in (first.joined(second), plan))
    assert torch.equal(before, after)
    assert plan.values.count_nonzero() == after.count_nonzero()


@pytest.mark.parametrize("count", [0, 15, 30, 90])
def test_parts_are_scipys_and_only_cycles_are_cut(count):
    plan, acyclic = some_pairs(count, 2), torch.tensor([True, False, True])
    given = plan.values > 0
    kept, part, linked = connected(plan, given, acyclic, N, M)
    for item in range(3):
        for tight in (given[item], kept[item]):
            ends = plan.rows[item, tight].numpy(), plan.cols[item, tight].numpy() + N
            parts, labels = connected_components(coo_array((tight[tight].numpy(), ends), (N + M,) * 2))
            same = torch.tensor(labels[:, None] == labels)
            assert torch.equal(part[item, :, None] == part[item], same)
        assert torch.equal(linked[item], same.sum(1) > 1)
        assert kept[item].sum() == (N + M - parts if acyclic[item] else given[item].sum())


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("metric", METRICS)
def test_the_twins_of_listed_point_costs_agree_with_autograd(metric, shared):
    generator = torch.Generator().manual_seed(3)
    x, y = (torch.randn(3, count, 5, generator=generator, dtype=torch.float64) for count in (N, M))
    x[:, 0], x[:, 1], x[:, 2], x[:, 3] = 0, y[:, 1], torch.nan, torch.inf
    source = PointSource.of(PointCloud(x.requires_grad_(), (y[0] if shared else y).requires_grad_(), metric))
    rows, cols, mass = some_pairs(90, 4)
    used, scale = (mass > 0) & (rows != 2) & (rows != 3), torch.tensor([1.0, -2, 3], dtype=torch.float64)
    costs = source.pair_costs(rows, cols, used)
    slopes = torch.autograd.grad((costs * mass).sum(1) @ scale, source.tensors)
    with torch.no_grad():
        torch.testing.assert_close(source.pair_costs(rows, cols, used), costs)
        torch.testing.assert_close(source.pull_pairs(Pairs(rows, cols, mass * used), used, scale), slopes)
