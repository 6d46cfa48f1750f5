"""The CUDA backend: Triton kernels, each used only once it has matched its PyTorch form on the device.

Operations that have no kernel are those of `reference`.
"""

import math
import threading
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.costs.dense import reference

KERNELS = ("sweep", "c_transform", "softmin")
# The trial problem spans several tiles each way, and ends in the middle of one.
TRIAL_SIZE = (71, 133)
# Sums may be added in another order, and a GPU's exponential is approximate: allow this many epsilons.
TRIAL_ROUNDING = 64

# Gives a kernel for tensors like its argument, or raises if that cannot be built or is wrong.
Verifier = Callable[[Tensor], Any]

_chosen: dict[tuple[str, torch.device, torch.dtype], Any] = {}
_failed: set[torch.device] = set()
_lock = threading.RLock()


def _trials(name: str, like: Tensor) -> list[tuple[Any, ...]]:
    """Arguments for a kernel: a shared cost with forbidden pairs, and potentials with removed points."""
    n, m = TRIAL_SIZE
    steps = torch.arange(2 * n * m, dtype=like.dtype, device=like.device)
    noise = steps.sin()  # Irregular enough, and it leaves the random generators alone.
    data = (1 + noise).masked_fill_(steps % 11 == 0, math.inf).view(2, n, m)
    uv = (noise / 2).masked_fill_(steps % 13 == 0, -math.inf)[: 3 * (n + m)].view(3, n + m)
    index = torch.arange(1, 4, device=like.device) % 2
    if name == "sweep":
        return [(data, index, uv)]
    reg = [0.1 ** steps[:3]] if name == "softmin" else []
    return [(data, index, uv, *reg, side) for side in (0, 1)]


def _verified(name: str, like: Tensor) -> Callable[..., Any]:
    """The kernel, or an exception if it cannot be built or disagrees with its PyTorch form."""
    fused = getattr(import_module("gemuot_torch.costs.dense.triton_kernels"), name)
    # A c-transform proves feasibility, so it must be the same to the last bit.
    slack = 0 if name == "c_transform" else TRIAL_ROUNDING * torch.finfo(like.dtype).eps
    for arguments in _trials(name, like):
        results = fused(*arguments), getattr(reference, name)(*arguments)
        found, expected = (torch.stack(result) if name == "sweep" else result for result in results)
        if not torch.allclose(found, expected, rtol=slack, atol=slack):
            raise ArithmeticError("its result differs from that of the PyTorch form")
    return fused


def _choose(name: str, like: Tensor, verified: Verifier) -> Any:
    """One failure turns off every kernel not yet checked on the device, so that it is reported once."""
    if like.device in _failed:
        return None
    try:
        return verified(like)
    except torch.OutOfMemoryError:
        raise  # That says nothing about the kernel.
    except Exception as error:  # Triton, its compilers and the driver share no narrower type.
        if like.device not in _failed:  # A check may use other kernels, which are then checked within it.
            _failed.add(like.device)
            warnings.warn(
                f"the Triton {name} kernel cannot be used on {like.device}, so the slower PyTorch form runs "
                f"instead; GEMUOT_KERNELS=torch skips this check. {type(error).__name__}: {error}",
                RuntimeWarning,
                stacklevel=2,
            )
    return None


def _capturing(like: Tensor) -> bool:
    return like.is_cuda and torch.cuda.is_current_stream_capturing()


def checked(name: str, like: Tensor, verified: Verifier) -> Any:
    """What `verified` returns, found once for each device and dtype. None if it raised."""
    key = (name, like.device, like.dtype)
    if key not in _chosen:
        if _capturing(like):  # The check reads the device, which would break the capture.
            return None
        with _lock:
            if key not in _chosen:
                _chosen[key] = _choose(name, like, verified)
    return _chosen[key]


def _kernel(name: str, like: Tensor) -> Callable[..., Any]:
    return checked(name, like, partial(_verified, name)) or getattr(reference, name)


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    if name not in KERNELS:
        return getattr(reference, name)
    return lambda data, *arguments: _kernel(name, data)(data, *arguments)
