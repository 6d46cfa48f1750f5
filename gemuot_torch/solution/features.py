"""What a plan is multiplied by: a dense tensor, or a sparse matrix from PyTorch or SciPy."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gemuot_torch.core.tensors import as_real_tensor, broadcast_batch, cast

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


# As entries, they are in the order of their rows, with the padding last.
Features = Tensor | Entries


def is_sparse(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.layout in SPARSE_LAYOUTS
    # Whoever has a SciPy matrix has imported SciPy.
    return (
        hasattr(value, "tocoo")
        and "scipy.sparse" in sys.modules
        and sys.modules["scipy.sparse"].issparse(value)
    )


def _from_scipy(name: str, matrix: Any, device: torch.device) -> Tensor:
    matrix = matrix.tocoo()
    index = np.stack(getattr(matrix, "coords", None) or (matrix.row, matrix.col))
    values = as_real_tensor(name, matrix.data, device)
    place = torch.as_tensor(index, dtype=torch.int64, device=device)
    return torch.sparse_coo_tensor(place, values, matrix.shape, device=device, check_invariants=False)


def _as_tensor(name: str, value: Any, device: torch.device) -> Tensor:
    """A dense tensor, or a sparse one in any layout."""
    if not is_sparse(value):
        return as_real_tensor(name, value, device)
    if not isinstance(value, Tensor):
        return _from_scipy(name, value, device)
    # A dense stand-in gets the usual checks of dtype and device.
    as_real_tensor(name, torch.empty(0, dtype=value.dtype, device=value.device), device)
    return value


def _coordinates(sparse: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Each stored number's place in the flattened tensor, in rising order, and its value."""
    sparse = cast(sparse.to_sparse_coo(), dtype).coalesce()
    index, values = sparse.indices(), sparse.values()
    place = index.new_zeros(index.shape[1])
    for coordinate, size in zip(index, sparse.shape, strict=False):
        place = place * size + coordinate
    run = math.prod(values.shape[1:])  # A hybrid tensor stores a dense run of numbers at each index.
    return (place[:, None] * run + torch.arange(run, device=place.device)).flatten(), values.flatten()


def _as_entries(sparse: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Entries:
    place, values = _coordinates(sparse, dtype)
    *batch, count, width = shape
    if batch:
        bounds = torch.arange(math.prod(batch) + 1, device=place.device) * (count * width)
        ends = torch.searchsorted(place, bounds)
        longest = int(ends.diff().max()) if len(place) else 0
        slot = ends[:-1].view(*batch, 1) + torch.arange(longest, device=place.device)
        used = slot < ends[1:].view(*batch, 1)
        slot = slot.where(used, 0)
        place, values = place[slot] % max(count * width, 1), values[slot]
    else:
        used = torch.ones_like(place, dtype=torch.bool)
    return Entries(place // max(width, 1), place % max(width, 1), values, used, (count, width))


def as_features(name: str, value: Any, points: Tensor) -> tuple[Features, bool]:
    """Features (..., count, k) of points (..., count), and whether they came as a vector."""
    features, count = _as_tensor(name, value, points.device), points.shape[-1]
    given, vector = tuple(features.shape), features.ndim == 1
    shape = (*given, 1) if vector else given
    if len(shape) < 2 or shape[-2] != count:
        raise ValueError(f"{name} must have shape (..., {count}, k) or ({count},), got {given}")
    if len(shape) > 2:
        broadcast_batch({"the solution": points.shape[:-1], name: features.shape[:-2]})
    if features.layout != torch.strided:
        return _as_entries(features, shape, points.dtype), vector
    return cast(features.unsqueeze(-1) if vector else features, points.dtype), vector
