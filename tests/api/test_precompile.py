"""`precompile` reaches every kernel, and changes nothing else."""

import json
import subprocess
import sys

import pytest
import torch

from gemuot_torch import precompile
from gemuot_torch.core.compiled import notice
from tests.project.test_docs import ROOT


def test_ordinary_calls_need_no_kernel_that_precompile_left_out():
    command = [sys.executable, "-m", "tests.api.after_precompile"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == [[], [], []]


def test_it_runs_in_any_mode_and_leaves_global_state_alone():
    random_state = torch.get_rng_state()
    with torch.inference_mode(), torch.device("meta"):
        precompile(torch.float64)
        assert torch.is_inference_mode_enabled() and torch.empty(0).is_meta
    assert torch.equal(torch.get_rng_state(), random_state)


def test_it_warns_if_kernels_could_not_be_kept(monkeypatch):
    monkeypatch.setattr(notice, "unsaved", {"advance"})
    with pytest.warns(RuntimeWarning, match="NUMBA_CACHE_DIR"):
        precompile([])


@pytest.mark.parametrize(
    ("dtypes", "error", "quoted"),
    [
        ([torch.float32, torch.int64], ValueError, "torch.int64"),
        (torch.complex64, ValueError, "torch.complex64"),
        ("float32", TypeError, "'float32'"),
        ([float], TypeError, "float"),
        (None, TypeError, "None"),
    ],
)
def test_bad_dtypes_are_named(dtypes, error, quoted):
    with pytest.raises(error, match=f"dtypes must .* got .*{quoted}"):
        precompile(dtypes)
