"""A cost that is stored, and its kernels for each device."""

from typing import Any

from torch import Tensor

from gemuot_torch.core.backend import fusable, load, on_fused_cpu


def on_fused_cuda(tensor: Tensor) -> bool:
    """Whether Triton kernels serve this tensor, once they have passed their check."""
    return tensor.is_cuda and fusable(tensor)


def backend(tensor: Tensor) -> Any:
    """The fastest module with the functions of `reference`: `cpu` (Numba), `cuda` (Triton) or itself."""
    if on_fused_cpu(tensor):
        return load("costs.dense.cpu")
    return load("costs.dense.cuda" if on_fused_cuda(tensor) else "costs.dense.reference")
