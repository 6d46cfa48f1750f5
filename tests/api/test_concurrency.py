"""The loss from several threads and processes, and the same bits on every run."""

import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

from gemuot_torch import PointCloud, UOTLoss, solve
from tests.training_cases import assert_same_bits, draw, gradients, probe

PATIENCE = 300  # Seconds after which a process counts as hung.
KINDS = {
    "simplex": {},
    "gem": {"eta": 5.0, "rtol": 1e-2},  # GEM-RUOT, then GEM-UOT for the gradient of the potentials.
    "sinkhorn": {"method": "sinkhorn", "reg": 0.3},
}


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def wide_points(device, seed=0):
    """Enough pairs for the kernels to use both threads."""
    return draw(device, (8, 340, 2), (8, 300, 2), seed=seed, dtype=torch.float32)


def training_step(loss, x, y):
    value, solution = loss(x, y, return_solution=True)
    return value, solution.gap, gradients(value + probe(solution.u), (x, y))


@pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)
def test_every_run_gives_the_same_bits(options):
    loss, points = UOTLoss(0.1, **options), wide_points("cpu")
    assert_same_bits(training_step(loss, *points), training_step(loss, *points))


def test_threads_that_share_a_module_get_their_own_results(device):
    exact, smooth = UOTLoss(0.1), UOTLoss(0.1, **KINDS["sinkhorn"])
    calls = [(loss, *wide_points(device, seed)) for seed, loss in enumerate((exact, exact, exact, smooth))]
    expected = [training_step(*call) for call in calls]
    with ThreadPoolExecutor(len(calls)) as pool:
        found = list(pool.map(lambda call: training_step(*call), calls, timeout=PATIENCE))
    assert_close(found, expected)


class Matched(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, seed):
        x, y = (points.detach() for points in wide_points("cpu", seed))
        return solve(PointCloud(x, y), tau=0.1).barycentric_map(y)


@pytest.mark.skipif(sys.platform != "linux", reason="PyTorch is safe to fork only on Linux")
def test_forked_loader_workers_solve_after_their_parent_has():
    expected = [Matched()[seed] for seed in range(2)]
    loader = DataLoader(Matched(), None, num_workers=2, multiprocessing_context="fork", timeout=PATIENCE)
    assert_close(list(loader), expected)


class Matcher(nn.Module):
    def __init__(self):
        super().__init__()
        self.matrix = nn.Parameter(draw("cpu", (2, 2))[0])
        self.loss = UOTLoss(nn.Parameter(torch.tensor(0.7, dtype=torch.float64)), warm_start=True)

    def forward(self, x, y):
        value, solution = self.loss(x @ self.matrix, y, return_solution=True)
        return value + solution.marginal_a.square().mean()


def train(model, items):
    x, y = (points.detach()[items] for points in draw("cpu", (4, 6, 2), (4, 5, 2)))
    optimiser = torch.optim.SGD(model.parameters(), 0.1)
    for _ in range(3):
        optimiser.zero_grad()
        model(x, y).backward()
        optimiser.step()
    return [parameter.detach() for parameter in model.parameters()]


def train_one_rank(rank, folder):
    options = {"rank": rank, "world_size": 2, "timeout": timedelta(seconds=PATIENCE)}
    dist.init_process_group("gloo", f"file://{folder}/meeting", **options)
    trained = train(nn.parallel.DistributedDataParallel(Matcher()), slice(2 * rank, 2 * rank + 2))
    torch.save(trained, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_ddp_processes_train_like_one(tmp_path, monkeypatch):
    expected = train(Matcher(), slice(None))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    multiprocessing.set_forkserver_preload(["torch._dynamo", __name__])  # Both ranks share one import.
    torch.multiprocessing.start_processes(train_one_rank, (tmp_path,), nprocs=2, start_method="forkserver")
    assert_close([torch.load(tmp_path / f"{rank}.pt") for rank in range(2)], [expected] * 2)
