"""The operations that solvers ask of a stored cost, in plain PyTorch and fused.

A backend is a module with the functions of `reference`: `cpu` (Numba) or `reference` itself, which runs on
any device. The setting GEMUOT_KERNELS=torch turns the fused forms off.
"""

import os
from functools import cache
from importlib import import_module
from typing import Any

from torch import Tensor


@cache
def _load(name: str) -> Any:
    return import_module(f"{__name__}.{name}")


def on_fused_cpu(tensor: Tensor) -> bool:
    """Whether Numba kernels serve this tensor. Subclasses, such as fake tensors, may have no memory."""
    return tensor.is_cpu and type(tensor) is Tensor and os.environ.get("GEMUOT_KERNELS") != "torch"


def backend(tensor: Tensor) -> Any:
    """The fastest kernels for this tensor's device, imported on first use."""
    return _load("cpu" if on_fused_cpu(tensor) else "reference")
