"""Helpers for tensors with batch dimensions that broadcast. Nothing here reads a value."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

UNEVEN = "its rows differ in length; only points, weights and costs may, as a list of tensors or arrays"


def broadcasts_to(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    if len(shape) > len(whole):
        return False
    return all(p == 1 or p == q for p, q in zip(shape[::-1], whole[::-1], strict=False))


def broadcast_batch(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape that named batch shapes broadcast to."""
    batch: tuple[int, ...] = ()
    for name, shape in shapes.items():
        if len(shape) == 0 or shape == batch:
            continue
        if len(batch) == 0:
            batch = tuple(shape)
            continue
        if any(p != q and p != 1 and q != 1 for p, q in zip(shape[::-1], batch[::-1], strict=False)):
            others = ", ".join(
                f"{key} {tuple(other)}" for key, other in shapes.items() if key != name and other
            )
            raise ValueError(f"the batch shape of {name}, {tuple(shape)}, does not broadcast with {others}")
        batch = tuple(torch.broadcast_shapes(batch, shape))
    return batch


def _from_array(array: np.ndarray, device: torch.device | None) -> Tensor:
    """PyTorch refuses negative strides and foreign byte order, and warns of read-only memory."""
    transposed = array.flags.fnc
    array = np.require(array, array.dtype.newbyteorder("="), ["F" if transposed else "C", "W"])
    if 1 in array.shape and min(array.strides) < 0:  # NumPy ignores the stride of such an axis.
        array = array.copy()
    try:
        tensor = torch.as_tensor(array, device=device)
    except TypeError:  # MPS has no float64. The device may be the default one, so only PyTorch knows it.
        if array.dtype != np.float64:
            raise
        tensor = torch.as_tensor(array.astype(np.float32), device=device)
    return tensor[None].contiguous()[0] if transposed else tensor  # In this form, all threads copy it.


def as_real_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """A tensor as it is, or an array or nested list as a tensor on `device`. Python floats give float64."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            if torch.compiler.is_dynamo_compiling():  # The compiler's arrays are tensors already.
                value = torch.as_tensor(array, device=device)
            else:
                value = _from_array(array, device)
        except (TypeError, ValueError, RuntimeError) as error:
            cause = UNEVEN if "inhomogeneous" in str(error) else error
            raise TypeError(f"{name} must be a tensor, array or nested list of numbers ({cause})") from None
    elif device is not None and value.device != device:
        raise ValueError(f"{name} is on {value.device}, but the cost is on {device}")
    if value.is_complex() or value.layout != torch.strided or value.is_nested:
        raise TypeError(f"{name} must be real and dense, got {value.dtype} with layout {value.layout}")
    return value


def widest_dtype(like: Tensor) -> torch.dtype:
    """The most precise type that this tensor's device has."""
    return torch.float32 if like.is_mps else torch.float64


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """float64 if any tensor is; half types give float32; integers alone give the widest, to hold them."""
    floats = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    if not floats:
        return widest_dtype(tensors[0])
    return torch.float64 if torch.float64 in floats else torch.float32


def cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor if tensor.dtype == dtype else tensor.to(dtype=dtype)  # Quicker by name.


def unexpanded(matrices: Tensor) -> Tensor:
    """(..., p, q) with size 1 in the batch dimensions along which it only repeats itself."""
    for dim, stride in enumerate(matrices.stride()[:-2]):
        if stride == 0 and matrices.shape[dim] > 1:
            matrices = matrices.narrow(dim, 0, 1)
    return matrices


def widen(tensor: Tensor, batch: tuple[int, ...], tail: int) -> Tensor:
    """A view of a tensor with `tail` trailing dimensions that has the whole batch shape."""
    return tensor.expand((*batch, *tensor.shape[tensor.ndim - tail :]))


def sharing(own: tuple[int, ...], batch: tuple[int, ...], device: torch.device) -> Tensor:
    """Which entry of the batch shape `own` each item of `batch` gets by broadcasting. Both count flat."""
    index = torch.arange(math.prod(own), device=device)
    return index if own == batch else index.view(own).expand(batch).reshape(-1).contiguous()


def flatten_shared(matrices: Tensor, batch: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The distinct matrices of (..., p, q), contiguous, and which of them each item of `batch` has."""
    matrices = unexpanded(matrices)
    own = matrices.shape[:-2]
    index = sharing(own, batch, matrices.device)
    return matrices.reshape(math.prod(own), *matrices.shape[-2:]).contiguous(), index
