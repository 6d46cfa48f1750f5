"""Batches whose items differ in size: lists of tensors or arrays, and nested tensors, filled to one shape."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gemuot_torch.core.tensors import as_real_tensor
from gemuot_torch.core.tracing import untraced

# A batch as the user may give it.
Sets = Tensor | Sequence[Tensor]
# How many points each item has on one side, or None where that side came as one tensor.
Sizes = tuple[int, ...] | None


class Stacked(NamedTuple):
    """An argument as one tensor."""

    tensor: Tensor
    sizes: tuple[Sizes, ...]  # For each of an item's dimensions.


def device_of(value: Any) -> torch.device | None:
    """The device of a tensor, or of the first one in a list."""
    if isinstance(value, list | tuple):
        return next((item.device for item in value if isinstance(item, Tensor)), None)
    return value.device if isinstance(value, Tensor) else None


def _items(value: Any, rank: int) -> Any:
    """The items, if they came one by one. Rows and nested numbers spell out one tensor instead."""
    if not isinstance(value, list | tuple):
        return None
    listed = any(isinstance(item, (Tensor, np.ndarray)) and item.ndim == rank for item in value)
    return value if listed else None


def _item(name: str, value: Any, shape: tuple[str, ...], device: torch.device | None) -> Tensor:
    item = as_real_tensor(name, value, device)
    if item.ndim != len(shape):
        raise ValueError(f"{name} must have shape ({', '.join(shape)}), got {tuple(item.shape)}")
    return item


def stack(name: str, value: Any, shape: tuple[str, ...], device: torch.device | None = None) -> Stacked:
    """As `as_real_tensor`, but items of the named `shape` may differ in size. Zeros then follow each."""
    if isinstance(value, Tensor) and value.is_nested:
        return _stack_nested(name, value, shape, device)
    items = _items(value, len(shape))
    if items is None:
        return Stacked(as_real_tensor(name, value, device), (None,) * len(shape))
    device = device or device_of(items)
    items = [_item(f"{name}[{k}]", item, shape, device) for k, item in enumerate(items)]
    sizes = tuple(tuple(item.shape[dim] for item in items) for dim in range(len(shape)))
    largest = [reduce(torch.sym_max, own) for own in sizes]

    def filled(item: Tensor) -> Tensor:
        extra = [most - size for most, size in zip(largest, item.shape, strict=True)]
        return pad(item, [count for after in reversed(extra) for count in (0, after)])

    return Stacked(torch.stack([filled(item) for item in items]), sizes)


@untraced
def _stack_nested(name: str, value: Tensor, shape: tuple[str, ...], device: torch.device | None) -> Stacked:
    """The compiler fails on the items of a nested tensor that was computed in its graph."""
    if value.size(0) == 0:
        raise ValueError(f"{name} is a nested tensor with no items")
    return stack(
        name,
        [_item(f"{name}[{k}]", item, shape, device) for k, item in enumerate(value.unbind())],
        shape,
        device,
    )


def is_ragged(sizes: Sizes) -> bool:
    return sizes is not None and min(sizes) != max(sizes)


def present(sizes: Sizes, width: int, device: torch.device) -> Tensor:
    """Which of a side's places hold a point and not filling: (B, width), or (width,) without sizes."""
    if sizes is None:
        return torch.ones(width, dtype=torch.bool, device=device)
    return torch.arange(width, device=device) < torch.tensor(sizes, device=device)[:, None]
