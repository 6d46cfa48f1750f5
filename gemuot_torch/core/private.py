"""Every use of PyTorch's private or recent interfaces. Each is looked up here once, and has a plain fallback.

A name below is None where this PyTorch lacks the interface.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def _find(path: str) -> Any:
    found: Any = torch
    for name in path.split("."):
        found = getattr(found, name, None)
    return found


_transforms_active = _find("_C._are_functorch_transforms_active")
_saved_tensor_hooks = _find("_C._autograd._top_saved_tensors_default_hooks")
_allocate_size = _find("_library.fake_impl.allocate_size")
_dual_level = _find("autograd.forward_ad._current_level")
_version = _find("Tensor._version")
_is_exporting = _find("compiler.is_exporting")
_is_wrapped = _find("_C._functorch.is_functorch_wrapped_tensor")
_unwrap = _find("_C._functorch.get_unwrapped")
_without_func = _find("_C._DisableFuncTorch")
_no_cuda_graph = _find("Tag.cudagraph_unsafe")
_precision = _find("backends.mkldnn.matmul")
_in_dispatch_mode = _find("utils._python_dispatch.is_in_torch_dispatch_mode")
_front_of_func = _find("DispatchKey.FuncTorchDynamicLayerFrontMode")
# The compiler of PyTorch 2.6 fails on some of this package's Python. That of 2.13 is the first known not to.
TRACEABLE = torch.__version__ >= "2.13"


class _Probe(torch.autograd.Function):
    """It has no `setup_context`, so `torch.func` refuses to run it."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


def under_torch_func() -> bool:
    """Whether a transform such as `vmap` or `grad` is running this code. In doubt, it is."""
    if _transforms_active is not None:
        return _transforms_active()
    if torch.compiler.is_dynamo_compiling():
        return True
    try:
        _Probe.apply()
    except RuntimeError:
        return True
    return False


def may_be_in_dispatch_mode() -> bool:
    """Whether any thread may have its operations intercepted, as tracers do. It is quick to ask."""
    return _in_dispatch_mode is None or _in_dispatch_mode()


def checkpointed() -> bool:
    """Whether activation checkpointing runs this code twice, and expects the same result both times."""
    if torch.compiler.is_compiling():
        return False
    if _saved_tensor_hooks is not None:
        hooks = _saved_tensor_hooks(True)
        return hooks is not None and getattr(hooks[0], "__module__", None) == "torch.utils.checkpoint"
    try:  # This raises under any hooks on saved tensors, and those of checkpointing are among them.
        with torch.autograd.graph.disable_saved_tensors_hooks("in use"):
            return False
    except RuntimeError:
        return True


def in_forward_mode(tensors: tuple[Tensor, ...]) -> bool:
    """Whether any of the tensors may carry a tangent."""
    if _dual_level is not None:
        return forward_ad._current_level >= 0
    return any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


def versions(tensors: tuple[Tensor, ...]) -> list[int] | None:
    """Numbers that change when a tensor is modified in place, or None if one has none."""
    try:
        return None if _version is None else [tensor._version for tensor in tensors]
    except RuntimeError:  # It is from inference mode.
        return None


def exporting(in_doubt: bool) -> bool:
    """Whether `torch.export` is running this code. PyTorch 2.6 cannot tell it from `torch.compile`."""
    if _is_exporting is not None:
        return torch.compiler.is_exporting()
    return in_doubt if torch.compiler.is_dynamo_compiling() else torch.compiler.is_compiling()


def layers(tensor: Tensor) -> list[Tensor]:
    """The tensor as each transform of `torch.func` sees it, or failing that, as the innermost one does."""
    found = [tensor]
    while _is_wrapped is not None and _unwrap is not None and _is_wrapped(found[-1]):
        found.append(_unwrap(found[-1]))
    return found


def layout_of(tensor: Tensor) -> torch.layout:
    """In PyTorch 2.6, `vmap` calls every tensor strided."""
    return (layers(tensor)[-1] if under_torch_func() and not torch.compiler.is_compiling() else tensor).layout


def as_constant(tensor: Tensor) -> AbstractContextManager[object]:
    """Hides work on a tensor that no transform follows. In 2.6, `func.grad` fails on any sparse one."""
    apart = _without_func is not None and _is_wrapped is not None and not _is_wrapped(tensor)
    return _without_func() if apart and under_torch_func() else nullcontext()


def mapped_items(*tensors: Tensor) -> float:
    """At least the number of items that `vmap` hides in these tensors, taken together."""
    if not under_torch_func():
        return 1
    if _is_wrapped is None or _unwrap is None:
        return math.inf
    return math.prod(layers(tensor)[-1].numel() // max(tensor.numel(), 1) for tensor in tensors)


def shortens_products(like: Tensor) -> bool:
    """Whether a float32 matrix product on this tensor's device may round its factors, as TF32 does."""
    if like.is_mps:  # These settings do not reach it.
        return False
    if _precision is None:  # Later releases raise here, once the setting for one backend has been used.
        return torch.get_float32_matmul_precision() != "highest" or torch.backends.cuda.matmul.allow_tf32
    backend = torch.backends.cuda.matmul if like.is_cuda else _precision
    return backend.fp32_precision not in ("none", "ieee")


def dynamic_size() -> Any:
    """A size that depends on values, for an operator's outputs.

    By the public way, plain `torch.compile` breaks its graph there and compiles what follows in many pieces.
    """
    context = torch.library.get_ctx()
    shapes = getattr(context, "_shape_env", None)
    return context.new_dynamic_size() if shapes is None or _allocate_size is None else _allocate_size(shapes)


def host_reading_tags() -> tuple[torch.Tag, ...]:
    """What keeps an operator that reads the device out of CUDA graphs."""
    return () if _no_cuda_graph is None else (_no_cuda_graph,)


def composite_keys() -> list[str]:
    """The dispatch keys at which a kernel runs before autograd, and before `torch.func`, sees the call."""
    return ["CompositeImplicitAutograd", *([] if _front_of_func is None else [_front_of_func.name])]
