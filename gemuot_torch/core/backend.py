"""Whether a compiled kernel may serve a tensor, and how Python reaches one.

The setting GEMUOT_KERNELS=torch leaves only the plain PyTorch form of each operation that has one.
"""

import math
import os
from functools import cache
from importlib import import_module
from typing import Any

from numpy import ndarray as Array
from torch import Tensor

# Any other process that has this module is a fork.
IMPORTING_PROCESS = os.getpid()


@cache
def load(module: str) -> Any:
    """A module of this package, imported on first use: `import gemuot_torch` must not import Numba."""
    return import_module(f"gemuot_torch.{module}")


def kernels_wanted() -> bool:
    return os.environ.get("GEMUOT_KERNELS") != "torch"


def fusable(tensor: Tensor) -> bool:
    """Subclasses, such as fake tensors, may have no memory for a kernel to read."""
    return type(tensor) is Tensor and kernels_wanted()


def on_fused_cpu(tensor: Tensor) -> bool:
    """Whether Numba kernels serve this tensor."""
    return tensor.is_cpu and fusable(tensor)


def host(tensor: Tensor) -> Array:
    """A contiguous array of the tensor's values. It shares the memory of a contiguous CPU tensor."""
    return tensor.contiguous().numpy(force=True)


def flat(array: Array, tail: int) -> Array:
    """A view with one batch dimension before the last `tail`."""
    rank = array.ndim - tail
    return array if rank == 1 else array.reshape(math.prod(array.shape[:rank]), *array.shape[rank:])
