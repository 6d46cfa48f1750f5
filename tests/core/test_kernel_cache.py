"""Importing is light, and compiled kernels are found again wherever they could be kept."""

import importlib
import inspect
import pkgutil
from pathlib import Path

import pytest
from numba.extending import is_jitted

import gemuot_torch
from benchmarks.startup import Install
from gemuot_torch.core.compiled import jit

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


def test_a_cache_that_names_a_class_which_has_since_moved_is_compiled_again(install):
    program = PROGRAM.replace("run(1)", "run(Wrapped(1))").replace("import run", "import Wrapped, run")
    (install.package / "caller.py").write_text(
        CALLER.replace("step(x)", "step(x[0])").replace("import step", "import Wrapped, step")
    )
    for module in ("before", "after"):
        (install.package / "before.py").unlink(missing_ok=True)
        (install.package / f"{module}.py").write_text(
            "import collections\nWrapped = collections.namedtuple('Wrapped', 'x')"
        )
        (install.package / "callee.py").write_text(
            f"from gemuot_torch.{module} import Wrapped" + CALLEE.format(1)
        )
        assert install.run(program) == {"light": True, "result": 2, "loaded": False, "gc": True}
    assert install.run(program)["loaded"]


def _reached(function, seen):
    """The files of a kernel's compiled callees, and theirs in turn."""
    names, scopes = function.__code__.co_names, [function.__globals__]
    scopes += [vars(found) for name in names if inspect.ismodule(found := function.__globals__.get(name))]
    for found in (scope.get(name) for scope in scopes for name in names):
        callee = getattr(found, "py_func", getattr(found, "_defn", found))
        if inspect.isfunction(callee) and callee.__module__.startswith("gemuot_torch") and callee not in seen:
            seen.add(callee)
            _reached(callee, seen)
    return {Path(callee.__code__.co_filename) for callee in seen}


def test_the_cache_of_every_kernel_watches_the_files_of_all_its_callees():
    found = pkgutil.walk_packages(gemuot_torch.__path__, "gemuot_torch.")
    modules = [importlib.import_module(module.name) for module in found if "triton" not in module.name]
    kernels = {own.py_func for module in modules for own in vars(module).values() if is_jitted(own)}
    for kernel in kernels:
        assert _reached(kernel, set()) <= set(jit._sources(Path(kernel.__code__.co_filename))), kernel
    (advance,) = (kernel for kernel in kernels if kernel.__name__ == "advance")
    assert {"penalty_cpu.py", "lanes.py", "forest.py"} <= {path.name for path in _reached(advance, set())}
