"""Moves many tensors between the host and a device in one copy, since the host waits for each copy."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.tracing import differentiating, transformed

HOST = "cpu"  # By name, since importing the package makes no call to PyTorch.
# A tensor of more bytes goes alone. Packing would hold it twice more, and a wait is nothing beside its copy.
MOST_PACKED = 1 << 26


def _distinct(tensor: Tensor) -> Tensor:
    """With size 1 along every dimension in which it only repeats itself."""
    for dim, stride in enumerate(tensor.stride()):
        if stride == 0 and tensor.shape[dim] > 1:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor


def _joined(vectors: list[Tensor]) -> Tensor:
    return vectors[0] if len(vectors) == 1 and vectors[0].stride(0) == 1 else torch.cat(vectors)


def _in_one_copy(runs: list[Tensor], device: torch.device) -> list[Tensor]:
    """Vectors of different dtypes, the widest first so that each begins at a multiple of its own size."""
    if len(runs) == 1:
        return [runs[0].to(device)]
    parcel = torch.cat([run.view(torch.uint8) for run in runs]).to(device)
    parts = parcel.split([run.nbytes for run in runs])
    return [part.view(run.dtype) for part, run in zip(parts, runs, strict=True)]


def _packed(tensors: dict[int, Tensor], device: torch.device) -> dict[int, Tensor]:
    """Contiguous copies. On a device each has memory of its own, since a user may change or save it."""
    dtypes = sorted({own.dtype for own in tensors.values()}, key=lambda dtype: (-dtype.itemsize, str(dtype)))
    groups = [{key: own for key, own in tensors.items() if own.dtype == dtype} for dtype in dtypes]
    runs = _in_one_copy([_joined([own.flatten() for own in group.values()]) for group in groups], device)
    cut, copies = torch.as_strided if device.type == HOST else torch.as_strided_copy, {}
    for group, run in zip(groups, runs, strict=True):
        start = run.storage_offset()
        for key, own in group.items():
            strides = [math.prod(own.shape[dim + 1 :]) for dim in range(own.ndim)]
            copies[key], start = cut(run, own.shape, strides, start), start + own.numel()
    return copies


def moved(tensors: Sequence[Tensor], device: torch.device | str) -> list[Tensor]:
    """The tensors' values on the device, without gradients. One that is expanded is not copied in full."""
    device = torch.device(device)
    with torch.no_grad():
        away = {id(own): _distinct(own) for own in tensors if own.device != device}
        small = {key: own for key, own in away.items() if 0 < own.nbytes <= MOST_PACKED}
        copies = _packed(small, device) if len({own.device for own in small.values()}) == 1 else {}
        for key in away.keys() - copies.keys():
            own = away[key]
            copies[key] = own.to(device) if own.numel() else own.new_empty(own.shape, device=device)
        found = [copies.get(id(own), own) for own in tensors]
        found = [own.detach() if own.requires_grad else own for own in found]
    pairs = zip(found, tensors, strict=True)
    return [copy if copy.shape == own.shape else copy.expand(own.shape) for copy, own in pairs]


class _Copied(torch.autograd.Function):
    """`source.to(device)`, for a copy that is already made."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, copy: Tensor) -> Tensor:
        ctx.device = source.device
        return copy.detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient.to(ctx.device), None


def carried(tensors: Sequence[Tensor], device: torch.device | str) -> list[Tensor]:
    """`moved`, with gradients of every order."""
    if transformed():
        return [own.to(device) for own in tensors]
    pairs = zip(tensors, moved(tensors, device), strict=True)
    return [_Copied.apply(own, copy) if differentiating(own) else copy for own, copy in pairs]
