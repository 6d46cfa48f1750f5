"""Refuses a dense plan that cannot fit, before the system kills the process for trying."""

import math

import torch
from torch import Tensor

from gemuot_torch.core.memory import room, shortfall


def require_room(shape: tuple[int, ...], like: Tensor, advice: str) -> None:
    """Raise `MemoryError` if a tensor of this shape cannot fit on the device of `like`."""
    if torch.compiler.is_compiling():
        return
    size = math.prod(shape) * like.element_size()
    if size > (free := room(like.device, size)):
        raise MemoryError(f"a dense plan of shape {shape} {shortfall(size, free, like.device)}: {advice}")
