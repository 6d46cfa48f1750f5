"""Compiles every Triton kernel for sm_80 and sm_90, and lists its registers and spills. Needs no GPU."""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib import import_module
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import torch

from benchmarks.common import Report, Table, parser

TILED = "gemuot_torch.costs.dense.triton_kernels"
MODULES = (TILED, *(f"gemuot_torch.solvers.gem.resident.{name}" for name in ("steps", "proposal", "records")))
# The arguments that are not pointers to numbers of the cost's dtype.
KINDS = {"index": "*i64", "plans": "*fp64", "wide": "*fp64", "numbers": "*fp64"}
KINDS |= dict.fromkeys(("n", "m", "interval", "stiff_only", "which"), "i32")


class Usage(NamedTuple):
    registers: int
    spilled: int  # The bytes of a thread's stack and local memory.


def variants(dtype: torch.dtype) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each kernel, with each value of its compile-time arguments. Block shapes never vary."""
    choices = {"side": (0, 1), "eps": (torch.finfo(dtype).eps,)}
    for module in MODULES:
        for name, kernel in vars(import_module(module)).items():
            if name.endswith("_kernel"):
                fixed = [own.name for own in kernel.params if own.is_constexpr]
                for values in product(*(choices[own] for own in fixed)):
                    yield kernel, dict(zip(fixed, values, strict=True))


def binaries(dtype: torch.dtype, capability: int, **options: int) -> Iterator[Any]:
    """Every variant, compiled with the options of a launch."""
    import triton
    from triton.backends.compiler import GPUTarget

    pointer, options = f"*fp{8 * dtype.itemsize}", import_module(TILED).OPTIONS | options
    for kernel, fixed in variants(dtype):
        kinds = KINDS | dict.fromkeys(fixed, "constexpr")
        source = triton.compiler.ASTSource(
            kernel, {own: kinds.get(own, pointer) for own in kernel.arg_names}, fixed
        )
        yield triton.compile(source, target=GPUTarget("cuda", capability, 32), options=options)


def usage(binary: Any) -> Usage:
    """What the `cuobjdump` that ships with Triton says."""
    tool = Path(import_module("triton").__file__).parent / "backends/nvidia/bin/cuobjdump"
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(binary.asm["cubin"])
        text = subprocess.run([tool, "-res-usage", path], capture_output=True, text=True, check=True).stdout
    ((registers, stack, local),) = re.findall(r"REG:(\d+) STACK:(\d+) SHARED:\d+ LOCAL:(\d+)", text)
    return Usage(int(registers), int(stack) + int(local))


def main(arguments: list[str] | None = None) -> None:
    options = parser(__doc__).parse_args(arguments)
    report = Report("kernels", options.device, options.quick)
    if find_spec("triton") is None:
        report.add("Triton is not installed.")
        return
    targets = list(product((torch.float32, torch.float64), (80, 90)))
    names = [f"{str(dtype).removeprefix('torch.')}, sm_{capability}" for dtype, capability in targets]
    table, spills = Table("Registers a thread", "kernel", *names, "bytes spilled"), 0
    for row in zip(*(binaries(*target) for target in targets), strict=True):
        registers, spilled = zip(*map(usage, row), strict=True)
        table.add(row[0].name, *registers, sum(spilled))
        spills += sum(spilled)
        if options.quick:
            break
    report.add(table)
    if spills:
        sys.exit("A kernel spills registers.")


if __name__ == "__main__":
    main()
