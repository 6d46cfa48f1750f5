"""New points as users give them: checked, dealt out to the items of a batch, and taken by blocks."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gemuot_torch.core.operators import operator
from gemuot_torch.core.tensors import as_real_tensor, broadcast_batch, sharing
from gemuot_torch.core.tracing import differentiating, transformed

# Numbers in the largest tensor of a block of points: enough to pay for setting up a search.
BLOCK_ENTRIES = 1 << 21
# Points of up to this width may be pixels, of which few differ. So many at a time are searched for repeats.
PIXEL_WIDTH, HASHED_POINTS = 4, 1 << 21
# The factor times a sum of two 32-bit numbers stays within 64 bits.
HASH_FACTOR, HASH_PRIME = 1_540_483_477, 2**31 - 1
Function = Callable[[Tensor], Tensor]
# From an item's number and its points, (q, d), to their results, (q, ...).
Answer = Callable[[int, Tensor], Tensor]


def block_size(entries: int) -> int:
    """How many points to take at once, if each needs so many numbers."""
    return max(1, BLOCK_ENTRIES // max(entries, 1))


def as_points(name: str, value: Any, width: int, device: torch.device) -> Tensor:
    if isinstance(value, Tensor) and value.device != device:
        raise ValueError(f"{name} is on {value.device}, but the map is on {device}: move either with .to")
    points = as_real_tensor(name, value, device)
    if points.ndim == 0 or points.shape[-1] != width:
        raise ValueError(
            f"{name} must have shape (..., {width}), since the map was fitted on points of that width, "
            f"got {tuple(points.shape)}"
        )
    return points


def _mask_shape(x: Tensor, name: str, check: bool) -> Tensor:
    return x.new_empty(x.shape[:-1], dtype=torch.bool)


@operator("usable(Tensor x, str name, bool check)", 1, _mask_shape)
def usable(x: Tensor, name: str, check: bool) -> Tensor:
    """Which points are finite, and small enough to be squared. With `check`, any other is an error."""
    x, limit = x.detach(), math.sqrt(torch.finfo(x.dtype).max / max(x.shape[-1], 1)) / 4
    if x.numel() == 0 or torch.stack(x.aminmax()).abs().max() < limit:
        return _mask_shape(x, name, check).fill_(True)
    good = x.abs() < limit
    if check:
        place = [int(own) for own in torch.unravel_index(good.flatten().byte().argmin(), x.shape)]
        value = x[tuple(place)].item()
        rule = f"small enough that its costs do not overflow {x.dtype}" if math.isfinite(value) else "finite"
        raise ValueError(f"{name} must be {rule}, but {name}{place} is {value:g}")
    return good.all(-1).contiguous()


def _in_turn(function: Function, x: Tensor, size: int) -> Tensor:
    """The results go straight into one tensor, since a list of them would fragment the heap."""
    first = function(x[:size])
    if len(x) <= size:
        return first
    out = first.new_empty((len(x), *first.shape[1:]))
    for start in range(0, len(x), size):
        out[start : start + size] = function(x[start : start + size]) if start else first
    return out


def _without_repeats(function: Function, x: Tensor) -> Tensor:
    """Equal points meet in a hash table, which is far quicker than sorting. A collision only costs time."""
    places, slots = torch.arange(len(x), device=x.device), x.new_zeros(len(x), dtype=torch.int64)
    for bits in x.contiguous().view(torch.int32).unbind(1):
        slots.add_(bits).mul_(HASH_FACTOR).remainder_(HASH_PRIME)
    slots.remainder_(len(x))
    twins = torch.empty_like(places).scatter_(0, slots, places)[slots]
    twins = twins.where((x[twins] == x).all(1), places)
    distinct = twins == places
    return function(x[distinct])[distinct.cumsum(0).sub_(1)[twins]]


def by_blocks(function: Function, x: Tensor, entries: int) -> Tensor:
    """The backward pass computes each block again, so that only the points are kept for it."""
    if transformed() or len(x) <= (size := block_size(entries)):
        return function(x)
    if torch.is_grad_enabled() and function(x[:1]).requires_grad:
        return torch.cat([checkpoint(function, block, use_reentrant=False) for block in x.split(size)])
    blocked = partial(_in_turn, function, size=size)
    if x.shape[1] > PIXEL_WIDTH or not x.is_cpu or differentiating(x):
        return blocked(x)
    return _in_turn(partial(_without_repeats, blocked), x, HASHED_POINTS)


def over_batch(answer: Answer, x: Tensor, batch: tuple[int, ...]) -> Tensor:
    """Without a batch, x is (..., d). With one, it is (..., q, d), and its leading dimensions broadcast."""
    if not batch:
        found = answer(0, x.reshape(-1, x.shape[-1]))
        return found.view((*x.shape[:-1], *found.shape[1:]))
    if x.ndim < 2:
        raise ValueError(f"x must have shape (..., q, d) for a batch of maps, got {tuple(x.shape)}")
    whole, count = broadcast_batch({"the map": batch, "x": x.shape[:-2]}), math.prod(batch)
    order = sharing(batch, whole, x.device).argsort(stable=True)
    sets = x.expand(*whole, -1, -1).reshape(math.prod(whole), *x.shape[-2:])
    own = order.view(count, len(order) // count)
    found = torch.cat([answer(item, sets[own[item]].flatten(0, 1)) for item in range(count)])
    found = found.view((*sets.shape[:2], *found.shape[1:]))[order.argsort()]
    return found.view((*whole, *found.shape[1:]))
