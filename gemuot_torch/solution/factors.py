"""Blocks of a dense plan times features, in float64. Points that move nothing may have any features."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gemuot_torch.core.private import mapped_items
from gemuot_torch.core.sparse import Entries
from gemuot_torch.core.tensors import widen
from gemuot_torch.core.tracing import traced
from gemuot_torch.solution.features import Features
from gemuot_torch.solution.product import multiply

# Multiplies a block (..., h, p) by the features of p consecutive points.
Factor = Callable[[Tensor, slice], Tensor]
ALL = slice(None)
# Up to this many numbers, it is quicker to give each item a copy of features that the items share.
COPIED_FEATURES = 2**18


def _dense_factor(features: Tensor, live: Tensor) -> Factor:
    wide = features.where(live.unsqueeze(-1), 0).double()
    return lambda block, points: block @ (wide if points == ALL else wide[..., points, :])


def _times(block: Tensor, features: Tensor) -> Tensor:
    """Unlike `@`, this copies neither factor along a batch dimension that only the other has."""
    return torch.einsum("...hp,...pk->...hk", block, features)


def _shared_factor(features: Tensor, live: Tensor) -> Factor:
    """A point may be live in only some items. So what is not finite is left out, and added to those alone."""
    wide, marks = features.where(features.isfinite(), 0).double(), live.unsqueeze(-2).double()
    up, down = (_times(marks, (~fine).double()) > 0 for fine in (features < math.inf, features > -math.inf))
    beyond = wide.new_zeros(up.shape).masked_fill(up, math.inf)
    beyond = beyond - wide.new_zeros(down.shape).masked_fill(down, math.inf)
    return lambda block, points: _times(block, wide[..., points, :]) + beyond


def _sparse_factor(features: Entries, live: Tensor) -> Factor:
    (count, width), values = features.size, features.values.double()
    batch = torch.broadcast_shapes(live.shape[:-1], features.rows.shape[:-1])
    rows, cols = widen(features.rows, batch, 1), widen(features.cols, batch, 1)
    used = features.used & widen(live, batch, 1).gather(-1, rows)

    def factor(block: Tensor, points: slice) -> Tensor:
        start, stop, _ = points.indices(count)
        inside = used & (rows >= start) & (rows < stop)
        transposed = Entries(cols, (rows - start).where(inside, 0), values, inside, (width, stop - start))
        return multiply(transposed, block.mT).mT

    return factor


def _copies_are_cheap(features: Tensor, live: Tensor) -> bool:
    if traced():  # Sizes may change, and the graph may later run under vmap.
        return False
    items = mapped_items(features, live)
    if items == 1 and features.shape[:-2] == live.shape[:-1]:
        return True
    return items * features.shape[:-2].numel() * live.numel() * features.shape[-1] <= COPIED_FEATURES


def factor_of(features: Features, live: Tensor) -> Factor:
    """For features (..., p, k) of points of which those in `live`, (..., p), move mass."""
    if not isinstance(features, Tensor):
        return _sparse_factor(features, live)
    return (_dense_factor if _copies_are_cheap(features, live) else _shared_factor)(features, live)
