"""Reads the stored entries of a sparse matrix from PyTorch or SciPy, without importing SciPy."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gemuot_torch.core.private import as_constant, layout_of, mapped_items
from gemuot_torch.core.tensors import as_real_tensor, cast, working_dtype

SPARSE_LAYOUTS = (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc, torch.sparse_bsr, torch.sparse_bsc)


class Entries(NamedTuple):
    """A batch of sparse matrices of one `size`: `values` at (`rows`, `cols`), each (..., K).

    Entries that are not `used` are padding, with valid indices.
    """

    rows: Tensor
    cols: Tensor
    values: Tensor
    used: Tensor
    size: tuple[int, int]


class Stored(NamedTuple):
    """The numbers that a sparse array stores, in any order. Those in one place add up."""

    places: list[Tensor]  # For each dimension, (K,) in int64.
    values: Tensor  # (K,)
    shape: tuple[int, ...]


def is_sparse(value: Any) -> bool:
    if isinstance(value, Tensor):
        return layout_of(value) in SPARSE_LAYOUTS
    # Whoever has a SciPy matrix has imported SciPy.
    return (
        hasattr(value, "tocoo")
        and "scipy.sparse" in sys.modules
        and sys.modules["scipy.sparse"].issparse(value)
    )


def _scipy_entries(matrix: Any) -> tuple[Any, np.ndarray]:
    if matrix.format == "csr" and len(matrix.shape) == 2:  # SciPy's own conversion outlasts a small solve.
        ends = matrix.indptr
        rows = np.arange(len(ends) - 1).repeat(ends[1:] - ends[:-1])
        return (rows, matrix.indices[: len(rows)]), matrix.data[: len(rows)]
    if matrix.format == "dia":  # Its conversion drops zeros, so it converts their numbers instead.
        numbers = np.arange(1, matrix.data.size + 1).reshape(matrix.data.shape)
        found = type(matrix)((numbers, matrix.offsets), matrix.shape).tocoo()
        return (found.row, found.col), matrix.data.ravel()[found.data - 1]
    matrix = matrix.tocoo()
    return getattr(matrix, "coords", None) or (matrix.row, matrix.col), matrix.data


def ordered_arrays(value: Any, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """A SciPy matrix's rows, columns and values, if they are valid, row-major and at most so many."""
    if isinstance(value, Tensor) or not is_sparse(value) or value.format not in ("csr", "coo"):
        return None
    if len(value.shape) != 2 or not 0 < value.nnz <= most:
        return None
    (index, values), (n, m) = _scipy_entries(value), value.shape
    rows, cols = (own.astype(np.int64) for own in index)
    inside = rows.view(np.uint64).max() < n and cols.view(np.uint64).max() < m  # Negative ones are huge.
    places = rows * m + cols
    return (rows, cols, values) if inside and (places[1:] > places[:-1]).all() else None


def _from_scipy(name: str, matrix: Any, device: torch.device | None) -> Stored:
    index, values = _scipy_entries(matrix)
    places = [torch.as_tensor(own.astype(np.int64), device=device) for own in index]
    return Stored(places, as_real_tensor(name, values, device), tuple(matrix.shape))


def _from_compressed(tensor: Tensor) -> tuple[list[Tensor], Tensor]:
    """PyTorch's own conversion has no gradient for a batch."""
    by_rows = tensor.layout == torch.sparse_csr
    ends = (tensor.crow_indices() if by_rows else tensor.ccol_indices()).long()
    inner = (tensor.col_indices() if by_rows else tensor.row_indices()).long()
    steps = torch.arange(inner.shape[-1], device=inner.device).expand(inner.shape).contiguous()
    outer = torch.searchsorted(ends, steps, right=True) - 1
    items = torch.ones_like(inner).nonzero().T[:-1] if inner.ndim > 1 else ()
    index = [own.flatten() for own in ((outer, inner) if by_rows else (inner, outer))]
    return [*items, *index], tensor.values().flatten(0, inner.ndim - 1)


def _from_listed(tensor: Tensor) -> tuple[list[Tensor], Tensor]:
    if not tensor.is_coalesced():  # Only then does it give its values. Narrow types would overflow.
        tensor = cast(tensor, working_dtype(tensor)).coalesce()
    return list(tensor.indices()), tensor.values()


def _from_torch(name: str, tensor: Tensor, device: torch.device | None) -> Stored:
    if 1 < mapped_items(tensor) < math.inf:
        raise ValueError(f"vmap cannot map over {name}, which is sparse: pass it with its batch dimensions")
    # A dense stand-in gets the usual checks of dtype and device.
    as_real_tensor(name, torch.empty(0, dtype=tensor.dtype, device=tensor.device), device)
    with as_constant(tensor):
        compressed = tensor.layout in (torch.sparse_csr, torch.sparse_csc)
        index, values = _from_compressed(tensor) if compressed else _from_listed(tensor.to_sparse_coo())
    if values.ndim > 1:  # A hybrid tensor stores a dense run of numbers at each index.
        owner, *within = torch.ones_like(values, dtype=torch.bool).nonzero().T
        index, values = [own[owner] for own in index] + within, values.flatten()
    return Stored(index, values, tuple(tensor.shape))


def stored_entries(name: str, value: Any, device: torch.device | None = None) -> Stored:
    """For a value that `is_sparse`. The numbers of a PyTorch tensor keep its gradient."""
    stored = (_from_torch if isinstance(value, Tensor) else _from_scipy)(name, value, device)
    # Neither library checks this unless it is asked to, and compiled kernels trust it.
    for own, size in zip(stored.places, stored.shape, strict=True):
        least, most = own.aminmax() if len(own) else (0, -1)
        if int(least) < 0 or int(most) >= size:
            raise ValueError(f"{name} stores an entry outside its shape, {stored.shape}")
    return stored


def _coalesced(index: list[Tensor], values: Tensor, shape: tuple[int, ...]) -> tuple[list[Tensor], Tensor]:
    """In row-major order, with each place once."""
    place = index[0]
    for own, size in zip(index[1:], shape[1:], strict=True):
        place = own.add(place, alpha=size)
    if len(place) < 2 or int(place.diff().min()) > 0:
        return index, values
    place, order = place.sort(stable=True)
    values, steps = values.index_select(0, order), place.diff()
    if int(steps.min()) == 0:
        first = torch.cat([steps.new_ones(1), steps]) > 0
        order = order[first]
        values = values.new_zeros(len(order)).index_add(0, first.cumsum(0) - 1, values)
    return [own.index_select(0, order) for own in index], values


def as_entries(stored: Stored, dtype: torch.dtype) -> Entries:
    """Each item's entries in row-major order, with the padding last. The shape is (..., p, q)."""
    *batch, height, width = stored.shape
    (*items, rows, cols), values = _coalesced(stored.places, cast(stored.values, dtype), stored.shape)
    if not batch:
        return Entries(rows, cols, values, torch.ones_like(rows, dtype=torch.bool), (height, width))
    item = items[0]
    for own, size in zip(items[1:], batch[1:], strict=True):
        item = own.add(item, alpha=size)
    ends = torch.searchsorted(item.contiguous(), torch.arange(math.prod(batch) + 1, device=item.device))
    longest = int(ends.diff().max()) if len(item) else 0
    slot = ends[:-1].view(*batch, 1) + torch.arange(longest, device=item.device)
    used = slot < ends[1:].view(*batch, 1)
    slot = slot.where(used, 0)
    return Entries(rows[slot], cols[slot], values[slot], used, (height, width))


def as_coo(entries: Entries) -> Tensor:
    """The used entries as a coalesced COO tensor."""
    rows, cols, values, used, size = entries
    index = torch.stack([*used.nonzero().T[:-1], rows[used], cols[used]])
    shape = (*values.shape[:-1], *size)
    listed = torch.sparse_coo_tensor(index, values[used], shape, device=values.device, check_invariants=False)
    return listed.coalesce()


def as_dense(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """A value that `is_sparse`, with 0 where it stores nothing."""
    places, values, shape = stored_entries(name, value, device)
    return values.new_zeros(shape).index_put(tuple(places), values, accumulate=True)
