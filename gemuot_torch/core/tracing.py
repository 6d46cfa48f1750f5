"""Which of PyTorch's tools and modes is running this code, and how to keep them from where they do harm."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import has_torch_function_unary

from gemuot_torch.core.private import (
    TRACEABLE,
    checkpointed,
    exporting,
    in_forward_mode,
    may_be_in_dispatch_mode,
    under_torch_func,
)

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
_NOTHING = nullcontext()


def recording() -> bool:
    """Whether `make_fx` is recording operations, for the user or for the compiler's later stages."""
    if torch.compiler.is_dynamo_compiling() or not may_be_in_dispatch_mode():
        return False
    tracer = sys.modules.get("torch.fx.experimental.proxy_tensor")  # It is slow to import.
    return hasattr(tracer, "get_proxy_mode") and tracer.get_proxy_mode() is not None  # type: ignore[union-attr]


def traced() -> bool:
    """Whether this code is being turned into a graph, in which all that it reads would become a constant."""
    return torch.compiler.is_compiling() or recording()


def transformed() -> bool:
    """Whether a tracer or a `torch.func` transform is running this code."""
    return torch.compiler.is_compiling() or under_torch_func() or recording()


def intercepted() -> bool:
    """Whether eager code may be under a mode, a transform or a trace, which expects to see tensors."""
    modes = has_torch_function_unary(None) or may_be_in_dispatch_mode()
    return modes or under_torch_func() or torch.jit.is_tracing()


def replayed() -> bool:
    """Whether a graph is being made that may later run in another grad mode, on inputs that need gradients.

    `torch.compile` would trace again for those.
    """
    return exporting(in_doubt=True) or recording()


def may_remember() -> bool:
    """Whether a module may keep tensors from this call for the next."""
    return not (under_torch_func() or checkpointed() or exporting(in_doubt=False) or recording())


def keeping_gradients() -> bool:
    """Whether what is computed now may get a backward pass."""
    return torch.is_grad_enabled() or replayed()


def differentiating(*tensors: Tensor) -> bool:
    """Whether a derivative may be asked for. In `vmap` and forward mode, `requires_grad` cannot tell."""
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor.requires_grad:
                return True
    return under_torch_func() or in_forward_mode(tensors) or replayed()


def refuse_jit_trace() -> None:
    if torch.jit.is_tracing():
        raise RuntimeError(
            "gemuot_torch does not support torch.jit.trace, which would record the solution of these inputs "
            "as a constant: use torch.export or torch.compile"
        )


def has_storage(tensor: Tensor) -> bool:
    """Not so for the gradients of a backward pass with is_grads_batched=True."""
    try:
        tensor.data_ptr()
    except RuntimeError:
        return False
    return True


def full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """A context in which autocast is off on this tensor's device."""
    kind = "cpu" if like.is_cpu else like.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return _NOTHING


def default_device(device: torch.device | str) -> AbstractContextManager[Any]:
    """A context in which new tensors go to this device, if the user may have set a default of their own.

    PyTorch keeps a default device as a mode of this thread, which slows every operation. So none is set
    where there is no mode.
    """
    return torch.device(device) if has_torch_function_unary(None) else _NOTHING


def untraced(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """A function at which the compiler breaks its graph, and which it does not look into."""
    hidden: Callable[Arguments, Returned] | None = None

    @wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        nonlocal hidden
        # `disable` imports the compiler, which takes seconds. Until someone else has, there is no need.
        if hidden is None and "torch._dynamo" in sys.modules:
            hidden = torch.compiler.disable(function)
        return (hidden or function)(*args, **kwargs)

    return guarded


def plain(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Have a function that reads values run as written, with the CPU as the default device.

    After a graph break, `torch.compile` would trace every function that it calls, and Numba's too.
    """

    @wraps(function)
    def on_cpu(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with default_device("cpu"):
            return function(*args, **kwargs)

    return untraced(on_cpu)


def entry(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """A way into the package, where a compiler that cannot trace it breaks its graph and runs it eagerly."""
    return function if TRACEABLE else untraced(function)


def increment(tensor: Tensor, like: Tensor) -> Tensor:
    """Zeros with the gradient of `tensor`. Adding them leaves a certified output's bits as they are."""
    return (tensor - tensor.detach()).to(like.dtype)
