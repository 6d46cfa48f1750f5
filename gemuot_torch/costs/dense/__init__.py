"""A cost that is stored, and its kernels for each device."""

from typing import Any

from torch import Tensor

from gemuot_torch.core.backend import fusable, load


def backend(tensor: Tensor) -> Any:
    """The fastest module with the functions of `reference`: `cpu` (Numba), `cuda` (Triton) or itself."""
    if fusable(tensor) and (tensor.is_cpu or tensor.is_cuda):
        return load("costs.dense.cpu" if tensor.is_cpu else "costs.dense.cuda")
    return load("costs.dense.reference")
