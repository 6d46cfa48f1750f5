"""The two kinds of operator by which the package appears in a traced graph.

An *opaque* one reads values, and has no gradient. A *composite* one holds autograd functions. A tracer that
met those directly would keep only their forward pass, so the graph names the operator, which applies them.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.private import composite_keys, exporting, host_reading_tags, under_torch_func
from gemuot_torch.core.tracing import plain, recording, traced

Body = Callable[..., Any]
LOST = (
    "gemuot_torch cannot give this gradient, since its backward pass was dropped from the graph, as make_fx "
    "and run_decompositions do: use the program as torch.export returns it, or torch.compile"
)
_LIBRARY = torch.library.Library("gemuot", "FRAGMENT")


def _define(head: str, outputs: int, tags: tuple[torch.Tag, ...] = ()) -> Any:
    _LIBRARY.define(f"{head} -> ({', '.join(['Tensor'] * outputs)})", tags=tags)
    return getattr(torch.ops.gemuot, head.partition("(")[0]).default


def _batching_rule(overload: Any, out_dims: Any) -> Body:
    def batched(info: Any, dims: tuple[int | None, ...], *args: Any) -> tuple[Any, Any]:
        def lead(arg: Any, dim: Any) -> Any:
            if isinstance(arg, list):
                return list(map(lead, arg, dim))
            if not isinstance(arg, Tensor):
                return arg
            return arg.expand(info.batch_size, *arg.shape) if dim is None else arg.movedim(dim, 0)

        return overload(*map(lead, args, dims)), out_dims

    return batched


def operator(
    head: str, outputs: int, shapes: Body, *, backward: Body | None = None, out_dims: Any = 0
) -> Callable[[Body], Any]:
    """Register a function as an opaque operator, and return the operator.

    `head` is its name and arguments. `shapes` gives empty, contiguous outputs from the same arguments. All
    tensors, in and out, have the same number of leading batch dimensions, so that `vmap` only adds one.
    The function must detach its inputs: some tracers drop a `detach` that comes before it.
    """

    def register(function: Body) -> Any:
        overload = _define(head, outputs, host_reading_tags())
        _LIBRARY.impl(overload, plain(function), "CompositeExplicitAutograd")
        torch.library.register_fake(overload, shapes, lib=_LIBRARY)
        torch.library.register_vmap(overload, _batching_rule(overload, out_dims), lib=_LIBRARY)
        if backward is None:
            _LIBRARY.impl(overload, torch.library.fallthrough_kernel, "Autograd")
        else:
            torch.library.register_autograd(overload, backward, lib=_LIBRARY)
        return overload

    return register


def listing_operator(head: str, outputs: int, shapes: Body, listed: int) -> Callable[[Body], Body]:
    """An opaque operator whose output number `listed` is a list, (..., K), with K known only from values.

    The compiler reads K off the first output that has it, and cannot do so from one that `vmap` maps over.
    So `torch.func` gets a second operator, which puts an empty tensor (K, 0) first.
    """

    def with_length(function: Body) -> Body:
        def measured(*args: Any) -> tuple[Tensor, ...]:
            found = function(*args)
            return found[listed].new_empty((found[listed].shape[-1], 0)), *found

        return measured

    def register(function: Body) -> Body:
        usual, dims = operator(head, outputs, shapes)(function), (None, *[0] * outputs)
        define = operator(f"measured_{head}", 1 + outputs, with_length(shapes), out_dims=dims)
        measured = define(with_length(function))
        return lambda *args: measured(*args)[1:] if under_torch_func() else usual(*args)

    return register


def _raise_lost(ctx: Any, gradient: Tensor) -> None:
    raise RuntimeError(LOST)


def _same_shape(output: Tensor, _: list[Tensor]) -> Tensor:
    return output.new_empty(output.shape)


@operator("tripwire(Tensor output, Tensor[] inputs)", 1, _same_shape, backward=_raise_lost)
def _tripwire(output: Tensor, inputs: list[Tensor]) -> Tensor:
    """A copy of `output`, whose gradient in the inputs raises."""
    return output.clone(memory_format=torch.contiguous_format)


class _Guarded(torch.autograd.Function):
    """The identity. A tracer that drops backward passes drops this one too, which lays the tripwire bare."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, inputs: list[Tensor]) -> Tensor:
        return _tripwire(output, inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient, None


def _guarded(outputs: Any, args: tuple[Any, ...]) -> Any:
    leaves = [leaf for arg in args for leaf in (arg if isinstance(arg, list) else [arg])]
    inputs = [leaf for leaf in leaves if isinstance(leaf, Tensor) and leaf.is_floating_point()]

    def guard(output: Tensor) -> Tensor:
        return _Guarded.apply(output, inputs) if output.is_floating_point() else output

    return guard(outputs) if isinstance(outputs, Tensor) else tuple(map(guard, outputs))


def _may_lose_backward() -> bool:
    """`torch.compile` and `torch.func` take the backward pass themselves, so they lose nothing."""
    compiling = torch.compiler.is_compiling() and not exporting(in_doubt=True)
    return recording() and not (compiling or under_torch_func())


def composite(head: str, outputs: int) -> Callable[[Body], Body]:
    """Register a differentiable function as a composite operator. Eager code goes on calling it directly."""

    def register(function: Body) -> Body:
        overload = _define(head, outputs)

        def kernel(*args: Any) -> Any:
            found = function(*args)
            return _guarded(found, args) if _may_lose_backward() else found

        @wraps(function)
        def call(*args: Any) -> Any:
            return overload(*args) if traced() else function(*args)

        for key in composite_keys():
            _LIBRARY.impl(overload, kernel, key)
        return call

    return register
