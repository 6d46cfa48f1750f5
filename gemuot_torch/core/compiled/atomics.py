"""Counters that threads share inside kernels. What one wrote before it changed a counter, others then see."""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gemuot_torch.core.compiled.lanes import call_llvm

_X86 = platform.machine().lower() in ("x86_64", "amd64")
# About how many turns a loop of `peek` and `pause` makes in a millisecond.
SPINS_PER_MILLISECOND = 30_000 if _X86 else 1_000_000


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


def _update(operation: str, counters: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw(
            operation, _address(context, builder, signature, values), values[2], "acq_rel"
        )

    return types.int64(counters, types.intp, types.int64), generate


@intrinsic
def add_to(context: Any, counters: Any, place: Any, amount: Any) -> Any:
    """Add to an int64 of an array, and return what it was."""
    return _update("add", counters)


@intrinsic
def put(context: Any, counters: Any, place: Any, value: Any) -> Any:
    return _update("xchg", counters)


@intrinsic
def peek(context: Any, counters: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, values), "acquire", 8)

    return types.int64(counters, types.intp), generate


@intrinsic
def pause(context: Any) -> Any:
    """For a loop that waits: leaves the core to the other thread that it may be running."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if _X86:
            call_llvm(builder, "x86.sse2.pause", ir.VoidType(), [])

    return types.none(), generate
