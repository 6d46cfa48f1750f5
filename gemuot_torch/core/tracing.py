"""What it takes to run under `torch.compile`, `torch.func` and autocast, and to skip it in eager code."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

_LIBRARY = torch.library.Library("gemuot", "FRAGMENT")


def under_torch_func() -> bool:
    """Whether a transform such as `vmap` or `grad` is running this code."""
    return torch._C._are_functorch_transforms_active()


def has_storage(tensor: Tensor) -> bool:
    """Not so for the gradients of a backward pass with is_grads_batched=True."""
    return torch._C._has_storage(tensor)


def transformed() -> bool:
    """Whether `torch.compile` or a `torch.func` transform is running this code."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def checkpointed() -> bool:
    """Whether activation checkpointing runs this code twice, and expects the same result both times."""
    if torch.compiler.is_compiling():
        return False
    hooks = torch._C._autograd._top_saved_tensors_default_hooks(True)
    return hooks is not None and getattr(hooks[0], "__module__", None) == "torch.utils.checkpoint"


def differentiating(*tensors: Tensor) -> bool:
    """Whether a derivative may be asked for. In `vmap` and forward mode, `requires_grad` cannot tell."""
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor.requires_grad:
                return True
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """A context in which autocast is off on this tensor's device."""
    kind = "cpu" if like.is_cpu else like.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


def operator(head: str, outputs: int, shapes: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Register a function as an operator that the compiler treats as opaque, and return the operator.

    `head` is its name and arguments. `shapes` gives empty, contiguous outputs from the same arguments. All
    tensors, in and out, have the same number of leading batch dimensions, so that `vmap` only adds one.
    """
    name, schema = head.partition("(")[0], f"{head} -> ({', '.join(['Tensor'] * outputs)})"

    def register(function: Callable[..., Any]) -> Any:
        _LIBRARY.define(schema, tags=(torch.Tag.cudagraph_unsafe,))
        _LIBRARY.impl(name, function, "CompositeExplicitAutograd")
        overload = getattr(torch.ops.gemuot, name).default

        def batched(info: Any, dims: tuple[int | None, ...], *args: Any) -> tuple[Any, int]:
            def lead(arg: Any, dim: Any) -> Any:
                if isinstance(arg, list):
                    return list(map(lead, arg, dim))
                if not isinstance(arg, Tensor):
                    return arg
                return arg.expand(info.batch_size, *arg.shape) if dim is None else arg.movedim(dim, 0)

            return overload(*map(lead, args, dims)), 0

        torch.library.register_fake(overload, shapes, lib=_LIBRARY)
        torch.library.register_vmap(overload, batched, lib=_LIBRARY)
        return overload

    return register


def distinct(tensors: Iterable[Tensor]) -> list[Tensor]:
    """Views of the tensors, since the compiler refuses to give an autograd function one of them twice."""
    return [tensor.view(tensor.shape) for tensor in tensors]


def increment(tensor: Tensor, like: Tensor) -> Tensor:
    """Zeros with the gradient of `tensor`. Adding them leaves a certified output's bits as they are."""
    return (tensor - tensor.detach()).to(like.dtype)
