"""What a plan is multiplied by: a dense tensor, or a sparse matrix from PyTorch or SciPy."""

from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.sparse import Entries, Stored, as_entries, is_sparse, stored_entries
from gemuot_torch.core.tensors import as_real_tensor, broadcast_batch, cast

# As entries, they are in the order of their rows, with the padding last.
Features = Tensor | Entries


def as_features(name: str, value: Any, points: Tensor) -> tuple[Features, bool]:
    """Features (..., count, k) of points (..., count), and whether they came as a vector."""
    features = (stored_entries if is_sparse(value) else as_real_tensor)(name, value, points.device)
    given, count = tuple(features.shape), points.shape[-1]
    vector = len(given) == 1
    shape = (*given, 1) if vector else given
    if len(shape) < 2 or shape[-2] != count:
        raise ValueError(f"{name} must have shape (..., {count}, k) or ({count},), got {given}")
    if len(shape) > 2:
        broadcast_batch({"the solution": points.shape[:-1], name: features.shape[:-2]})
    if isinstance(features, Tensor):
        return cast(features.unsqueeze(-1) if vector else features, points.dtype), vector
    index = [*features.places, torch.zeros_like(features.places[0])] if vector else features.places
    return as_entries(Stored(index, features.values, shape), points.dtype), vector
