"""Importing is light, and compiled kernels are found again wherever they could be kept."""

import pytest

from benchmarks.startup import Install

pytestmark = pytest.mark.standalone

# A kernel with a subroutine in another file, as the simplex has, that compiles in no time.
CALLER = """
from gemuot_torch.callee import step
from gemuot_torch.core.compiled.jit import kernel

@kernel()
def run(x):
    return step(x)
"""
CALLEE = """
from gemuot_torch.core.compiled.jit import subroutine

@subroutine()
def step(x):
    return x + {}
"""
PROGRAM = """
import gc, json, sys
import gemuot_torch
light = "numba" not in sys.modules
from gemuot_torch.caller import run
result, loaded = run(1), bool(run.stats.cache_hits)
print(json.dumps({"light": light, "result": result, "loaded": loaded, "gc": gc.isenabled()}))
"""


@pytest.fixture
def install(tmp_path):
    install = Install(tmp_path)
    (install.package / "caller.py").write_text(CALLER)
    (install.package / "callee.py").write_text(CALLEE.format(1))
    return install


def test_a_cache_is_read_even_when_read_only_and_an_edited_subroutine_voids_it(install):
    assert install.run(PROGRAM) == {"light": True, "result": 2, "loaded": False, "gc": True}
    assert install.run(PROGRAM, read_only=True)["loaded"]
    (install.package / "callee.py").write_text(CALLEE.format(10))
    assert install.run(PROGRAM) == {"light": True, "result": 11, "loaded": False, "gc": True}


def test_a_read_only_install_without_a_home_caches_in_a_private_temporary_folder(install):
    assert not install.run(PROGRAM, read_only=True)["loaded"]
    assert not list(install.package.rglob("*.nbi"))
    (folder,) = (install.root / "tmp").glob("gemuot-torch-*")
    assert folder.stat().st_mode & 0o077 == 0
    assert install.run(PROGRAM, read_only=True)["loaded"]
