"""The Triton kernels: their results, their binaries, and the check that guards their first use."""

import os
import subprocess
import sys
import types
import warnings
from pathlib import Path

import pytest
import torch

from gemuot_torch import gem_ruot
from gemuot_torch.costs import dense
from gemuot_torch.costs.dense import cuda, reference

pytestmark = pytest.mark.standalone

SIZES = [(1, 1), (1, 67), (33, 1), (7, 13), (32, 64), (65, 129)]
KERNELS = "gemuot_torch.costs.dense.triton_kernels"


def test_the_kernels_equal_their_pytorch_forms(device):
    pytest.importorskip("triton")
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "tests/costs/triton_cases.py", "--device", str(device)],
        env={**os.environ, "TRITON_INTERPRET": str(int(device.type == "cpu"))},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize(("dtype", "pointer"), [(torch.float32, "*fp32"), (torch.float64, "*fp64")])
def test_every_kernel_compiles_to_a_cubin_without_atomics(capability, dtype, pointer, tmp_path, monkeypatch):
    triton = pytest.importorskip("triton")
    from triton.backends.compiler import GPUTarget

    from gemuot_torch.costs.dense.triton_kernels import c_transform_kernel, softmin_kernel, sweep_kernel

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    variants = [(sweep_kernel, {})]
    for side in (0, 1):
        variants += [(c_transform_kernel, {"side": side, "eps": torch.finfo(dtype).eps})]
        variants += [(softmin_kernel, {"side": side})]
    for kernel, fixed in variants:
        kinds = {"index": "*i64", "n": "i32", "m": "i32", **dict.fromkeys(fixed, "constexpr")}
        signature = {name: kinds.get(name, pointer) for name in kernel.arg_names}
        source = triton.compiler.ASTSource(kernel, signature, fixed)
        binary = triton.compile(source, target=GPUTarget("cuda", capability, 32))
        assert binary.asm["cubin"].startswith(b"\x7fELF")
        assert f".target sm_{capability}" in binary.asm["ptx"]
        assert "atomic_rmw" not in binary.asm["ttir"]
        assert binary.metadata.shared <= 48 * 1024  # What every GPU grants without being asked.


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


def test_a_good_kernel_is_checked_once_and_never_during_a_capture(stand_in, device, monkeypatch):
    arguments = cuda._trials("sweep", torch.ones(1, device=device))[0]
    random_state, calls = torch.get_rng_state(), []
    for capturing in (True, False, False, True):
        monkeypatch.setattr(cuda, "_capturing", lambda like, capturing=capturing: capturing)
        torch.testing.assert_close(cuda.sweep(*arguments), reference.sweep(*arguments))
        calls.append(stand_in.calls)
    assert calls == [0, 2, 3, 4]
    assert torch.equal(random_state, torch.get_rng_state())
