"""The Triton kernels: their results, their binaries, and the check that guards their first use."""

import os
import re
import subprocess
import sys
import types
import warnings
from pathlib import Path

import pytest
import torch

import gemuot_torch
from benchmarks import kernels
from gemuot_torch import gem_ruot
from gemuot_torch.core.backend import load
from gemuot_torch.costs import dense
from gemuot_torch.costs.dense import cuda, reference
from gemuot_torch.solvers.gem import resident

pytestmark = pytest.mark.standalone

SIZES = [(1, 1), (1, 67), (33, 1), (7, 13), (32, 64), (65, 129)]
CASES = ("tests/costs/triton_cases.py", "tests/solvers/resident_cases.py")
KERNELS = "gemuot_torch.costs.dense.triton_kernels"


def test_the_kernels_equal_their_pytorch_forms(device):
    pytest.importorskip("triton")
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", *CASES, "--device", str(device)],
        env={**os.environ, "TRITON_INTERPRET": str(int(device.type == "cpu"))},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    """An empty cache of binaries, which these tests share."""
    pytest.importorskip("triton")
    with pytest.MonkeyPatch.context() as change:
        change.setenv("TRITON_CACHE_DIR", str(tmp_path_factory.mktemp("triton")))
        yield


@pytest.mark.parametrize(("dtype", "capability"), [("float64", 80), ("float32", 90)])
def test_every_kernel_compiles_without_spills_atomics_or_tf32(dtype, capability, cache):
    """Each dtype and each target once. `python -m benchmarks.kernels` builds all four cases."""
    built = list(kernels.binaries(getattr(torch, dtype), capability))
    sources = "".join(path.read_text("utf-8") for path in Path(gemuot_torch.__file__).parent.rglob("*.py"))
    launched = re.findall(r"^@kernel\ndef (\w+)", sources, re.MULTILINE)
    assert {binary.name for binary in built} == set(launched)
    for binary in built:
        assert binary.asm["cubin"].startswith(b"\x7fELF")
        assert f".target sm_{capability}" in binary.asm["ptx"]
        assert kernels.usage(binary).spilled == 0, binary.name
        assert "atomic_rmw" not in binary.asm["ttir"] and "tf32" not in binary.asm["ptx"]
        assert binary.metadata.shared <= 48 * 1024  # What every GPU grants without being asked.


def test_a_spill_would_be_seen(cache):
    starved = next(kernels.binaries(torch.float64, 80, maxnreg=32))
    assert kernels.usage(starved).spilled > 0


def test_the_benchmark_lists_a_kernel_for_all_four_targets(cache, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    kernels.main(["--quick"])
    assert re.search(r"\| sweep_kernel( +\| \d+){4} +\| 0 ", capsys.readouterr().out)


def test_no_size_or_alignment_makes_another_binary():
    pytest.importorskip("triton")
    for kernel, fixed in kernels.variants(torch.float32):
        assert {own.name for own in kernel.params if not own.do_not_specialize} == set(fixed)


@pytest.fixture
def stand_in(monkeypatch):
    """Sends every solve to the CUDA backend, with a module of counted PyTorch forms as its kernels."""
    module = types.SimpleNamespace(calls=0)

    def counted(form):
        def call(*arguments):
            module.calls += 1
            return form(*arguments)

        return call

    for name in ("sweep", "c_transform", "softmin"):
        setattr(module, name, counted(getattr(reference, name)))
    monkeypatch.setitem(sys.modules, KERNELS, module)
    monkeypatch.setenv("GEMUOT_KERNELS", "torch")
    monkeypatch.setattr(dense, "load", lambda name: cuda)
    monkeypatch.setattr(cuda, "_chosen", {})
    monkeypatch.setattr(cuda, "_failed", set())
    return module


def _fails_to_build(*arguments):
    raise RuntimeError("no C compiler")


def _miscounts(*arguments):
    sums, counts = reference.sweep(*arguments)
    return sums, counts + 1


def _rounds_up(*arguments):
    best = reference.c_transform(*arguments)
    return best.nextafter(best + 1)


@pytest.mark.parametrize(
    ("broken", "cause"),
    [
        (None, "ModuleNotFoundError"),
        ({"sweep": _fails_to_build, "c_transform": _fails_to_build}, "no C compiler"),
        ({"sweep": _miscounts}, "differs"),
        ({"c_transform": _rounds_up}, "differs"),
    ],
)
def test_a_bad_kernel_gives_one_warning_and_the_right_answer(stand_in, broken, cause, device, monkeypatch):
    if broken is None:
        monkeypatch.setitem(sys.modules, KERNELS, None)
    vars(stand_in).update(broken or {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for dtype in (torch.float32, torch.float64, torch.float32):
            solution = gem_ruot(torch.ones(1, 1, dtype=dtype, device=device), tau=1.0)
            assert solution.value.item() == pytest.approx(2 - 2 * torch.e**-0.5, rel=1e-3)
    (warning,) = caught
    assert cause in str(warning.message)
    assert "PyTorch form runs instead" in str(warning.message)


def test_without_triton_a_whole_solve_gives_one_warning(stand_in, device, monkeypatch):
    for module in (KERNELS, "gemuot_torch.solvers.gem.resident.trial"):
        monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr(dense, "on_fused_cuda", lambda tensor: True)
    monkeypatch.setattr(resident, "load", load.__wrapped__)
    with pytest.warns(RuntimeWarning, match="GEM-RUOT kernel cannot be used") as caught:
        values = [gem_ruot(torch.ones(1, 1, device=device), tau=1.0).value.item() for _ in range(2)]
    assert len(caught) == 1 and values == pytest.approx([2 - 2 * torch.e**-0.5] * 2, rel=1e-3)


def test_a_good_kernel_is_checked_once_and_never_during_a_capture(stand_in, device, monkeypatch):
    arguments = cuda._trials("sweep", torch.ones(1, device=device))[0]
    random_state, calls = torch.get_rng_state(), []
    for capturing in (True, False, False, True):
        monkeypatch.setattr(cuda, "_capturing", lambda like, capturing=capturing: capturing)
        torch.testing.assert_close(cuda.sweep(*arguments), reference.sweep(*arguments))
        calls.append(stand_in.calls)
    assert calls == [0, 2, 3, 4]
    assert torch.equal(random_state, torch.get_rng_state())
