"""A batch of sparse matrices times features. Their batch shapes broadcast, and the result is dense."""

import math

import torch
from torch import Tensor

from gemuot_torch.core.private import mapped_items
from gemuot_torch.core.sparse import Entries
from gemuot_torch.core.tensors import broadcast_batch, widen
from gemuot_torch.core.tracing import traced
from gemuot_torch.costs.sources.slopes import add_up, take
from gemuot_torch.solution.contraction import RESULT, Terms, contract
from gemuot_torch.solution.features import Features

# Up to this many numbers, it is quicker to hold every term of the product at once.
HELD_TERMS = 2**18


def _starts(batch: tuple[int, ...], length: int, like: Tensor) -> Tensor:
    """Where each item begins, (*batch, 1), when items of this length are laid end to end."""
    return torch.arange(math.prod(batch), device=like.device).view((*batch, 1)) * length


def _sum_terms(matrix: Entries, terms: Terms, features: Tensor, batch: tuple[int, ...], rows: int) -> Tensor:
    """Lay the batch end to end, as one matrix. Features that items share then stay shared."""
    end = terms.end + _starts(batch, rows, terms.end)
    lists = (widen(own, batch, 1).flatten() for own in (matrix.values, terms.first, terms.span, end))
    weights, *flat = lists
    return contract(RESULT, math.prod(batch) * rows, weights.unsqueeze(-1), features, *flat, terms.shift)


def _is_small(matrix: Entries, features: Tensor, batch: tuple[int, ...]) -> bool:
    if traced():  # The number of entries is not known.
        return False
    terms = math.prod(batch) * matrix.cols.shape[-1] * features.shape[-1]
    return terms * mapped_items(matrix.values, features) <= HELD_TERMS


def _by_dense(matrix: Entries, features: Tensor, batch: tuple[int, ...]) -> Tensor:
    (n, m), width = matrix.size, features.shape[-1]
    if _is_small(matrix, features, batch):
        taken = take(features, widen(matrix.cols, batch, 1) if batch else matrix.cols, matrix.used)
        return add_up(matrix.values.unsqueeze(-1) * taken, matrix.rows, n)
    first = matrix.cols + _starts(features.shape[:-2], m, features)
    terms = Terms(first, matrix.used.long(), matrix.rows, first.new_empty(0))
    return _sum_terms(matrix, terms, features.flatten(0, -2), batch, n).view((*batch, n, width))


def _by_sparse(matrix: Entries, features: Entries, batch: tuple[int, ...]) -> Tensor:
    """Each stored number is a row of width 1, and an entry meets the run of them that is its point's."""
    (n, m), width, own = matrix.size, features.size[1], features.rows.shape[:-1]
    starts = _starts(own, m + 1, matrix.cols)
    keys, sought = (features.rows.where(features.used, m) + starts).flatten(), matrix.cols + starts
    first, last = (torch.searchsorted(keys, sought.contiguous(), right=right) for right in (False, True))
    terms = Terms(first, (last - first) * matrix.used, matrix.rows * width, features.cols.flatten())
    values = features.values.flatten().unsqueeze(-1)
    return _sum_terms(matrix, terms, values, batch, n * width).view((*batch, n, width))


def multiply(matrix: Entries, features: Features) -> Tensor:
    """(..., n, m) times (..., m, k). A row of the features that no used entry meets may hold NaN."""
    own = features.shape[:-2] if isinstance(features, Tensor) else features.rows.shape[:-1]
    plan = matrix.rows.shape[:-1]
    batch = broadcast_batch({"the plan": plan, "the features": own}) if own else plan
    if isinstance(features, Tensor):
        return _by_dense(matrix, features, batch)
    return _by_sparse(matrix, features, batch)
