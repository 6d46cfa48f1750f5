"""A counter that the threads of a kernel can share, to hand out work as each becomes free."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def take_ticket(_typing: Any, counter: Any) -> Any:
    """In a kernel: add 1 to `counter[0]`, an int64, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, args[0])
        return builder.atomic_rmw("add", array.data, ir.Constant(ir.IntType(64), 1), "monotonic")

    return types.int64(counter), generate
