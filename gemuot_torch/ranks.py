"""Reductions over the processes that share one problem's source points."""

from torch import Tensor


class Ranks:
    """A single process, for which every reduction is the identity."""

    size = 1
    index = 0

    def sum(self, tensor: Tensor) -> Tensor:
        return tensor

    def min(self, tensor: Tensor) -> Tensor:
        return tensor

    def max(self, tensor: Tensor) -> Tensor:
        return tensor

    def any(self, flag: bool, like: Tensor) -> bool:
        """Whether the flag is set on any rank. `like` is on the device that they communicate through."""
        return flag


ALONE = Ranks()
