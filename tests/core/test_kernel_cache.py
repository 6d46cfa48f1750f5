"""Importing is light, and compiled kernels are found again wherever they could be kept."""

import inspect
import io
import random
import sys
from pathlib import Path

import numba
import pytest

from benchmarks.startup import Install
from gemuot_torch.core.compiled import files, jit, notice
from tests.core.kernels import compiled_functions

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
    assert not list(install.package.rglob("*.nbc"))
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


@pytest.fixture
def start_anew(tmp_path, monkeypatch):
    """Gives a kernel as a new process would have it. Its cache is under `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(notice, "unsaved", set())
    monkeypatch.delenv("GEMUOT_QUIET", raising=False)

    def start():
        monkeypatch.setattr(notice, "_announced", False)
        return jit.kernel()(_affine)

    return start


def _affine(x):
    return 3 * x + 0x1234567


def _alter_the_constant(stored):
    constant = (0x1234567).to_bytes(4, "little")
    return stored.replace(constant, constant[::-1]) if constant in stored else _flip_bits(stored)


def _flip_bits(stored):
    return bytes(byte ^ (place % 97 == 96) for place, byte in enumerate(stored))


DAMAGE = {
    "empty": lambda stored: b"",
    "cut": lambda stored: stored[: len(stored) // 2],
    "last byte lost": lambda stored: stored[:-1],
    "zeros": lambda stored: bytes(len(stored)),
    "garbage": lambda stored: random.Random(0).randbytes(len(stored)),
    "flipped bits": _flip_bits,
    "machine code that runs and is wrong": _alter_the_constant,
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_file_is_compiled_again_and_repaired(damage, start_anew, tmp_path):
    start_anew()(1)
    (file,) = tmp_path.rglob("*.*")
    file.write_bytes(damage(file.read_bytes()))
    for loaded in (False, True):
        run = start_anew()
        assert (run(2), bool(run.stats.cache_hits)) == (_affine(2), loaded)


def test_the_file_of_one_signature_is_not_taken_for_that_of_another(start_anew, tmp_path):
    run = start_anew()
    run(1), run(1.0)
    first, second = tmp_path.rglob("*.*")
    first.write_bytes(second.read_bytes())
    run = start_anew()
    assert (run(2), run(0.5), len(run.stats.cache_hits)) == (_affine(2), _affine(0.5), 1)


def test_a_file_that_can_be_neither_read_nor_replaced_fails_no_call(start_anew, tmp_path):
    start_anew()(1)
    (file,) = tmp_path.rglob("*.*")
    file.unlink()
    file.mkdir()
    assert start_anew()(2) == _affine(2)
    assert notice.unsaved == {"test_kernel_cache._affine"}
    assert list(file.parent.iterdir()) == [file]


def test_one_line_tells_of_compiling_and_none_of_loading(start_anew, capsys):
    run = start_anew()
    assert capsys.readouterr() == ("", "")
    run(1), run(1.0)
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert "compiling" in err and "GEMUOT_QUIET=1" in err
    start_anew()(1)
    assert capsys.readouterr() == ("", "")


def test_the_line_can_be_silenced(start_anew, capsys, monkeypatch):
    monkeypatch.setenv("GEMUOT_QUIET", "1")
    start_anew()(1)
    assert capsys.readouterr() == ("", "")


def test_a_process_without_stderr_compiles_in_silence(start_anew, capsys, monkeypatch):
    closed = io.StringIO()
    closed.close()
    for stream, x in ((None, 1), (closed, 1.0)):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stream)
            assert start_anew()(x) == _affine(x)
    assert capsys.readouterr() == ("", "")


def _reached(function, seen):
    """The files of a kernel's compiled callees, and theirs in turn."""
    names, scopes = function.__code__.co_names, [function.__globals__]
    scopes += [vars(found) for name in names if inspect.ismodule(found := function.__globals__.get(name))]
    named = [scope.get(name) for scope in scopes for name in names]
    for found in (own for each in named for own in getattr(each, "choices", [each])):
        callee = getattr(found, "py_func", getattr(found, "_defn", found))
        if inspect.isfunction(callee) and callee.__module__.startswith("gemuot_torch") and callee not in seen:
            seen.add(callee)
            _reached(callee, seen)
    return {Path(callee.__code__.co_filename) for callee in seen}


def test_the_cache_of_every_kernel_watches_the_files_of_all_its_callees():
    kernels = {own.py_func for own in compiled_functions()}
    for kernel in kernels:
        assert _reached(kernel, set()) <= set(files.sources(Path(kernel.__code__.co_filename))), kernel
    (advance,) = (kernel for kernel in kernels if kernel.__name__ == "advance")
    assert {"kl_cpu.py", "lanes.py", "forest.py"} <= {path.name for path in _reached(advance, set())}
