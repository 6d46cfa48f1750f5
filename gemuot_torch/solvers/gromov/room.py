"""Memory that a search keeps between its rounds. Fresh tensors would fragment the heap by several plans."""

import torch
from torch import Tensor


class Room:
    def __init__(self) -> None:
        self.free: list[Tensor] = []
        self.lent: dict[torch.dtype, Tensor] = {}

    def take(self, like: Tensor) -> Tensor:
        """A contiguous tensor of this shape and dtype, which is the caller's until it is given back."""
        self.free = [own for own in self.free if (own.shape, own.dtype) == (like.shape, like.dtype)]
        return self.free.pop() if self.free else like.new_empty(like.shape)

    def give(self, *tensors: Tensor) -> None:
        self.free += filter(Tensor.is_contiguous, tensors)

    def lend(self, like: Tensor, dtype: torch.dtype, by_columns: bool) -> Tensor:
        """Matrices of this shape, in memory that the next loan of this dtype overwrites."""
        if by_columns:
            return self.lend(like.mT, dtype, False).mT
        if dtype not in self.lent or len(self.lent[dtype]) < like.numel():
            self.lent[dtype] = like.new_empty(like.numel(), dtype=dtype)
        return self.lent[dtype][: like.numel()].view(like.shape)

    def clear(self) -> None:
        self.free, self.lent = [], {}
