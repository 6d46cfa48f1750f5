"""PyTorch's tools as people first meet them: in a new process, with nothing warmed up."""

import subprocess
import sys

import pytest

from tests.autodiff import fresh_cases
from tests.project.test_docs import ROOT


@pytest.mark.parametrize("cases", ["default_compile", "compile_in_pieces", "export load", "default_device"])
def test_the_first_call_gives_the_eager_value_and_gradients(cases, device, tmp_path):
    for case in cases.split():
        command = [sys.executable, "-m", fresh_cases.__name__, case, str(device), str(tmp_path)]
        run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=900)
        assert run.returncode == 0, run.stderr
        assert "numba" not in run.stderr  # The compiler warns when it strays into Numba.
