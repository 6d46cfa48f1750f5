"""Problems shared between processes, over gloo on the loopback interface."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from gemuot_torch import solve
from tests import ranks_worker


@pytest.mark.parametrize("size", [2, 3])
def test_every_rank_passes_every_check(size, tmp_path):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", ranks_worker.__name__, str(tmp_path / "store")]
    logs = [tmp_path / f"{rank}.log" for rank in range(size)]
    ranks = []
    try:
        for rank, log in enumerate(logs):
            with log.open("w") as file:
                options = {
                    "env": environment,
                    "cwd": Path(__file__).parents[1],
                    "stdout": file,
                    "stderr": file,
                }
                ranks.append(subprocess.Popen([*command, str(rank), str(size)], **options))
        codes = [process.wait(600) for process in ranks]
    finally:
        for process in ranks:
            process.kill()
    outputs = [log.read_text() for log in logs]
    assert codes == [0] * size, "\n".join(outputs)
    checks = {name for name in vars(ranks_worker) if name.startswith("check_")}
    assert all(checks <= set(output.split()) for output in outputs)


def test_something_that_is_no_group_is_refused():
    with pytest.raises(TypeError, match="group must be"):
        solve(torch.ones(2, 2), tau=1.0, group="world")
