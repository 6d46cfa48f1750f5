"""A Numba with other private interfaces costs time, and never an answer."""

import json
import os
import re
import subprocess
import sys

import pytest

from gemuot_torch.core.compiled.jit import BARE, PLAIN, RECIPE
from tests.project.test_docs import ROOT

# For each change in `other_numbas`: the style that is left, and whether kernels are still cached.
EXPECTED = {
    "unchanged": (RECIPE.style, True),
    "newer_version": (BARE, True),
    "library_class_gone": (BARE, True),
    "library_keeps_its_code_elsewhere": (BARE, True),
    "compiler_gives_wrong_code": (BARE, True),
    "private_options_refused": (PLAIN, True),
    "cache_class_gone": (RECIPE.style, False),
    "cache_never_asked": (RECIPE.style, False),
    "saving_changed": (RECIPE.style, False),
    "loading_changed": (RECIPE.style, False),
}


@pytest.mark.standalone
@pytest.mark.skipif(sys.platform != "linux", reason="PyTorch is safe to fork only on Linux")
def test_a_kernel_is_right_whichever_private_interface_breaks(tmp_path):
    command = [sys.executable, "-m", "tests.core.other_numbas", tmp_path, *EXPECTED]
    environment = os.environ | {"GEMUOT_QUIET": "0"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    for change, (style, cached, right, said) in json.loads(done.stdout).items():
        assert (style, cached, right) == (*EXPECTED[change], True), change
        assert said.count("\n") == 1 and ("cannot be kept" in said) != cached, change


def test_only_the_files_that_are_tried_first_import_private_modules():
    private = re.compile(r"^(from|import) (numba\.(?!extending\b)|llvmlite\.binding)", re.MULTILINE)
    files = (ROOT / "gemuot_torch").rglob("*.py")
    found = {file.name for file in files if private.search(file.read_text("utf-8"))}
    assert found == {"cache.py", "pipeline.py"}
