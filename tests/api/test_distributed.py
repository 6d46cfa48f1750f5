"""Problems shared between processes, over gloo on the loopback interface."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest
import torch
import torch.distributed as dist
from torch._subclasses import FakeTensorMode

from gemuot_torch import PointCloud, solve, uot_loss
from tests.api import ranks_worker
from tests.project.test_docs import ROOT, samples

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
ENVIRONMENT = os.environ | {"GLOO_SOCKET_IFNAME": LOOPBACK, "OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}


def test_every_rank_passes_every_check(tmp_path):
    size = len(ranks_worker.SOURCES)
    command = [sys.executable, "-m", ranks_worker.__name__, str(tmp_path / "store")]
    logs = [tmp_path / f"{rank}.log" for rank in range(size)]
    ranks = []
    try:
        for rank, log in enumerate(logs):
            with log.open("w") as file:
                arguments = [*command, str(rank), str(size)]
                ranks.append(subprocess.Popen(arguments, env=ENVIRONMENT, stdout=file, stderr=file))
        codes = [process.wait(600) for process in ranks]
    finally:
        for process in ranks:
            process.kill()
    outputs = [log.read_text() for log in logs]
    assert codes == [0] * size, "\n".join(outputs)
    checks = {name for name in vars(ranks_worker) if name.startswith("check_")}
    assert all(checks <= set(output.split()) for output in outputs)


def test_the_manuals_sample_runs_under_torchrun(tmp_path):
    (tmp_path / "train.py").write_text(samples(ROOT / "docs/distributed.md")[0])
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = "--master-addr=127.0.0.1", f"--master-port={free.getsockname()[1]}"
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *address, "train.py"]
    run = subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stderr
    assert "[100, 300]" in run.stdout and "[150, 300]" in run.stdout


def test_something_that_is_no_group_is_refused():
    with pytest.raises(TypeError, match="group must be"):
        solve(torch.ones(2, 2), tau=1.0, group="world")


@pytest.fixture
def exchanges(monkeypatch):
    """Stands in for NCCL: the current CUDA device at each exchange of objects. Rank 1 has failed."""
    current, seen = [torch.device("cuda:0")], []

    @contextmanager
    def select(device):
        current.append(device)
        yield
        current.pop()

    def gather(replies, own, group):
        seen.append(current[-1])
        replies[:] = own, (None, (False, "its input is bad"))

    monkeypatch.setattr(torch.cuda, "device", select)
    monkeypatch.setattr(dist, "all_gather_object", gather)
    monkeypatch.setattr(
        "gemuot_torch.api.distributed._require_supported", lambda call: None
    )  # It reads values.
    return seen


@pytest.mark.parametrize("device", ["cuda:1", "cpu"])
def test_messages_and_errors_travel_through_the_device_of_the_tensors(device, exchanges):
    group = dist.ProcessGroup(dist.HashStore(), 0, 2)
    with FakeTensorMode():
        x = torch.empty(3, 2, device=device)
        for tau, message in ((1.0, "on rank 1: its input is bad"), ((1.0,) * 3, "tau as a tuple")):
            for cost in (x, PointCloud(x, x)):
                with pytest.raises(ValueError, match=message):
                    solve(cost, tau=tau, group=group)
            with pytest.raises(ValueError, match=message):
                uot_loss(x, x, tau=tau, group=group)
    assert exchanges == [torch.device("cuda:0" if device == "cpu" else device)] * 6
