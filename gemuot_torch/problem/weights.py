"""One side's weights as the user gave them, matched with the points of that side."""

from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.ragged import Sizes, is_ragged, present, stack
from gemuot_torch.core.tensors import cast, widest_dtype

SIDES = {"a": "source", "b": "target"}


def uniform(own: Tensor, counts: Tensor, dtype: torch.dtype) -> Tensor:
    """Weights of mass 1 on the places that are a set's `own`, given how many it has, (..., 1)."""
    return (own / counts.clamp(min=1).to(widest_dtype(own))).to(dtype)


def _default(size: int, sizes: Sizes, like: Tensor) -> Tensor:
    if sizes is None:
        return like.new_full((size,), 1 / max(size, 1))
    own = present(sizes, size, like.device)
    return uniform(own, own.sum(-1, keepdim=True), like.dtype)


def _match_sets(name: str, given: Sizes, sizes: Sizes, size: int) -> None:
    """Raise unless each set has as many weights as points."""
    side = SIDES[name]
    if given is None:
        raise ValueError(f"{name} must be a list or a nested tensor, since the {side} sets differ in size")
    if sizes is not None and len(sizes) not in (1, len(given)):
        raise ValueError(f"{name} has weights for {len(given)} sets, but there are {len(sizes)} {side} sets")
    for item, count in enumerate(given):
        points = size if sizes is None else sizes[item % len(sizes)]
        if count != points:
            raise ValueError(f"{name}[{item}] has {count} weights, but its set has {points} {side} points")


def as_weights(name: str, value: Any, size: int, sizes: Sizes, like: Tensor) -> tuple[Tensor, float]:
    """The weights (..., size) in the dtype of `like`, and the machine epsilon of the type they came in."""
    if value is None:
        return _default(size, sizes, like), 0.0
    weights, (given,) = stack(name, value, ("points",), like.device)
    if is_ragged(sizes) or is_ragged(given):
        _match_sets(name, given, sizes, size)
    if weights.ndim == 0 or weights.shape[-1] != size:
        raise ValueError(
            f"{name} must have shape (..., {size}), one weight a {SIDES[name]} point, "
            f"got {tuple(weights.shape)}"
        )
    eps = torch.finfo(weights.dtype).eps if weights.is_floating_point() else 0.0
    return cast(weights, like.dtype), eps
