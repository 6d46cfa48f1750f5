"""What each rank checks in `test_distributed`. Each builds the whole problem, and so knows the answer."""

import math
import sys
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from gemuot_torch import ConvergenceWarning, PointCloud, Status, UOTLoss, gem_ruot, solve, uot_loss
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.penalties import KL, L2, TV, Between
from tests import penalty_cases
from tests.oracles import dual_value, primal_value

N, M = 13, 11
# Each rank's points: unequal shares, and an empty one.
SOURCES, TARGETS = [5, 0, 8], [6, 5, 0]


def mine(sizes):
    rank = dist.get_rank()
    return slice(sum(sizes[:rank]), sum(sizes[: rank + 1]))


def random(*shapes):
    generator = torch.Generator().manual_seed(0)
    return [torch.rand(shape, generator=generator, dtype=torch.float64) + 0.1 for shape in shapes]


def whole(part, dim):
    parts = [None] * dist.get_world_size()
    dist.all_gather_object(parts, part.detach())
    return torch.cat(parts, dim)


def check_certificates_cover_all_ranks(group):
    cost, a, b = random((2, N, M), (2, N), (M,))
    cost[0, 2], cost[1, 3, 4], a[1, 7], cost[1, 7] = math.inf, math.inf, 0, math.nan
    rows = mine(SOURCES)
    for tau, eta in [(1.0, 0.0), (0.5, 0.05), ((2.0, math.inf), 0.0)]:
        shared = solve(cost[:, rows], a[:, rows], b, tau=tau, eta=eta, rtol=1e-3, group=group)
        exact = solve(cost, a, b, tau=tau, eta=eta, rtol=1e-10)
        assert shared.converged.all() and shared.method == "gem-ruot"
        assert ((shared.value - shared.gap <= exact.value) & (exact.value - exact.gap <= shared.value)).all()
        assert (whole(shared.v[None], 0) == shared.v).all()
        plan, u = whole(shared.plan, 1), whole(shared.u, 1)
        for k in range(2):
            problem = (cost[k], a[k], b, tau, eta)
            gap = primal_value(plan[k], *problem) - dual_value(u[k], shared.v[k], *problem)
            assert float(gap) == pytest.approx(shared.gap[k].item(), abs=1e-12)
    assert whole(shared.matches(), 1).equal(plan.argmax(2).where(plan.any(2), -1))
    if SOURCES[dist.get_rank()]:  # The rank with no rows stays out, so this would hang if it sent anything.
        assert (shared.plan[torch.arange(2)[:, None], *shared.sample(20)] > 0).all()
    warm = solve(cost[:, rows], a[:, rows], b, tau=tau, rtol=1e-2, group=group, init=shared)
    assert (warm.iterations == 0).all()


def check_other_penalties_and_their_gradients(group):
    cost, a, b = penalty_cases.generic(0, N, M)
    cost[2], cost[3, 4], a[7], rows = math.inf, math.inf, 0, mine(SOURCES)
    tau, high = (torch.tensor(own, dtype=torch.float64, requires_grad=True) for own in (0.3, 1.3))
    pairs = (TV(tau), L2(10 * high)), (Between(0, high), KL(tau)), (TV(tau), Between(0.4, high))
    for penalty, eta in zip(pairs, (0.0, 0.5, 0.5), strict=True):
        shared = solve(cost[rows], a[rows], b, penalty=penalty, eta=eta, rtol=1e-5, group=group)
        alone = solve(cost, a, b, penalty=penalty, eta=eta, rtol=1e-7, method="gem-ruot")
        assert shared.converged and shared.value - shared.gap <= alone.value
        with torch.no_grad():
            own = penalty_cases.primal(whole(shared.plan, 0), cost, a, b, penalty, eta=eta)
        assert shared.value.item() == pytest.approx(own, rel=1e-12)
        slopes = (torch.autograd.grad(own.value, (tau, high), retain_graph=True) for own in (shared, alone))
        torch.testing.assert_close(*slopes, rtol=0, atol=2e-3)
    last = dist.get_rank() == dist.get_world_size() - 1
    for options, message in [
        ({"penalty": L2(1.0) if last else TV(1.0)}, "the kind of penalty must be the same"),
        ({"tau": 1.0, "mass": 0.5 if last else None}, "group cannot be used with mass"),
        ({"penalty": Between(0.5 * last, 2.0)}, "bounds one side from below and the other from above"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(cost[rows], a[rows], b, **options, group=group)


def check_weights_of_zero_that_are_real(group):
    x, y, a, b = random((N, 2), (M, 2), (2, N), (M,))
    a[0, ::3], a[1], b[2::4] = 0, 0, 0
    leaves, rows, cols = [a.requires_grad_(), b.requires_grad_()], mine(SOURCES), mine(TARGETS)
    options = {"tau": 1.0, "padding": False, "rtol": 1e-9}
    expected = torch.autograd.grad(uot_loss(x, y, a, b, **options), leaves)
    on_a, on_b = torch.autograd.grad(
        uot_loss(x[rows], y[cols], a[:, rows], b[cols], **options, group=group), leaves
    )
    for ours, theirs in [(on_a[:, rows], expected[0][:, rows]), (on_b[cols], expected[1][cols])]:
        torch.testing.assert_close(ours / dist.get_world_size(), theirs, rtol=0, atol=1e-3)


def check_ragged_shares(group):
    x, y, rows, cols = *random((N, 2), (M, 2)), mine(SOURCES), mine(TARGETS)
    options = {"tau": 1.0, "reduction": "none", "padding": False, "rtol": 1e-7, "return_solution": True}
    near_x, near_y = (points[points[:, 0] < 0.7] for points in (x[rows], y[cols]))
    found, solution = uot_loss([x[rows], near_x], [y[cols], near_y], **options, group=group)
    expected, _ = uot_loss([x, whole(near_x, 0)], [y, whole(near_y, 0)], **options)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=0)
    assert (solution.v[1] != 0).sum() == len(whole(near_y, 0))


def check_gradients_of_a_streamed_cloud(group):
    x, y, a, b, tau, eta = (t.requires_grad_() for t in random((N, 2), (M, 2), (N,), (M,), (), ()))
    leaves, rows = (x, a, y, b, tau, eta), mine(SOURCES)
    expected = torch.autograd.grad(solve(PointCloud(x, y), a, b, tau=tau, eta=eta, rtol=1e-12).value, leaves)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streamed, "STREAM_ABOVE", 0)
        shared = gem_ruot(PointCloud(x[rows], y), a[rows], b, tau=tau, eta=eta, rtol=1e-10, group=group)
    found = torch.autograd.grad(shared.value, leaves, retain_graph=True)
    for k, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        part = rows if k < 2 else ...
        torch.testing.assert_close(ours[part], theirs[part], rtol=0, atol=1e-4)
    with pytest.raises(RuntimeError, match="only the first derivatives of value"):
        torch.autograd.grad(shared.marginal_b.sum(), b)


class Model(nn.Module):
    def __init__(self, group):
        super().__init__()
        torch.manual_seed(0)
        self.embed = nn.Linear(3, 2, bias=False, dtype=torch.float64)
        tau = nn.Parameter(torch.tensor(0.3, dtype=torch.float64))
        self.loss = UOTLoss(tau, eta=0.1, rtol=1e-10, group=group, warm_start=True)

    def forward(self, x, y):
        return self.loss(self.embed(x), self.embed(y))


def check_ddp_gives_the_gradients_of_one_process(group):
    x, y = random((N, 3), (M, 3))
    alone, together = Model(None), DistributedDataParallel(Model(group))
    for _ in range(2):
        expected, found = alone(x, y), together(x[mine(SOURCES)], y[mine(TARGETS)])
        assert found.item() == pytest.approx(expected.item(), rel=1e-9)
        expected.backward()
        found.backward()
    for ours, theirs in zip(together.parameters(), alone.parameters(), strict=True):
        torch.testing.assert_close(ours.grad, theirs.grad, rtol=1e-3, atol=0)


def check_bad_input_on_one_rank_raises_on_all(group):
    cost, a, b, x, y = random((4, M), (4,), (M,), (4, 2), (M, 2))
    last = dist.get_rank() == dist.get_world_size() - 1

    def broken_metric(x, y):
        if last:
            raise ValueError("this metric is broken")
        return torch.cdist(x, y)

    faults = [
        ({"cost": cost * math.nan}, "cost must be finite"),
        ({"a": -a}, "a must be finite and >= 0"),
        ({"a": a[:3]}, "a must have shape"),
        ({"b": 2 * b}, "b must be the same on every rank"),
        ({"tau": 2.0}, "tau must be the same on every rank"),
        ({"rtol": -1.0}, "rtol must be"),
        ({"max_iter": 5}, "max_iter must be the same on every rank"),
        ({"cost": cost.float()}, "dtype must be the same"),
        ({"method": "simplex"}, "group needs adaptive GEM-RUOT"),
        ({"cost": cost.to_sparse()}, "group cannot be used with a sparse cost"),
    ]
    for change, message in faults:
        with pytest.raises(ValueError, match=message):
            solve(**{"cost": cost, "a": a, "b": b, "tau": 1.0, **(change if last else {})}, group=group)
    with pytest.raises(ValueError, match="this metric is broken"):
        solve(PointCloud(x, y, broken_metric), tau=1.0, group=group)
    with pytest.raises(ValueError, match="shape of y"):
        uot_loss(*((x[:, :1], y[:, :1]) if last else (x, y)), tau=1.0, group=group)
    with pytest.warns(ConvergenceWarning):
        unchecked = solve(
            torch.stack([cost * math.nan if last else cost, cost]), tau=1.0, check=False, group=group
        )
    assert unchecked.status.tolist() == [Status.INVALID, Status.CONVERGED]
    with pytest.warns(ConvergenceWarning):
        assert solve(cost, tau=1.0, time_limit=0 if last else None, group=group).status == Status.TIME_LIMIT


if __name__ == "__main__":
    store, rank, size = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    dist.init_process_group("gloo", f"file://{store}", timedelta(seconds=200), size, rank)
    for name, check in list(globals().items()):
        if name.startswith("check_"):
            check(dist.group.WORLD)
            print(name, flush=True)
    dist.destroy_process_group()
