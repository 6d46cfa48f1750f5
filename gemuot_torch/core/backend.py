"""The operations that solvers ask of a stored cost, in plain PyTorch and fused.

A backend is a module with the functions of `reference`: `cpu` (Numba), `cuda` (Triton) or `reference`
itself, which runs on any device. The setting GEMUOT_KERNELS=torch turns the fused forms off.
"""

import os
from functools import cache
from importlib import import_module
from typing import Any

from torch import Tensor


@cache
def _load(name: str) -> Any:
    return import_module(f"gemuot_torch.costs.dense.{name}")


def _fusable(tensor: Tensor) -> bool:
    """Subclasses, such as fake tensors, may have no memory for a kernel to read."""
    return type(tensor) is Tensor and os.environ.get("GEMUOT_KERNELS") != "torch"


def on_fused_cpu(tensor: Tensor) -> bool:
    """Whether Numba kernels serve this tensor."""
    return tensor.is_cpu and _fusable(tensor)


def backend(tensor: Tensor) -> Any:
    """The fastest kernels for this tensor's device, imported on first use."""
    if on_fused_cpu(tensor):
        return _load("cpu")
    return _load("cuda" if tensor.is_cuda and _fusable(tensor) else "reference")
