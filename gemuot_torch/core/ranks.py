"""Reductions over the processes that share one problem's source points."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Ranks:
    """A single process, for which every reduction is the identity."""

    size = 1
    index = 0

    def _reduce(self, tensor: Tensor, operation: str) -> Tensor:
        return tensor

    def sum(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, "SUM")

    def min(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, "MIN")

    def max(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, "MAX")

    def any(self, flag: bool, like: Tensor) -> bool:
        """Whether the flag is set on any rank. `like` is on the device that they communicate through."""
        return flag

    def stop_meeting(self) -> None:
        """Say that nothing is left that could fail on one rank alone."""


ALONE = Ranks()


class GroupRanks(Ranks):
    """The ranks of a process group, for one call. They all make the same calls, in the same order."""

    def __init__(self, group: Any, device: torch.device | None = None) -> None:
        """`device` is that of the call's tensors."""
        if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                f"group must be a torch.distributed process group that holds this process, got {group!r}"
            )
        self.group, self.size, self.index = group, group.size(), group.rank()
        self.device = device
        self.expected = True  # Whether the other ranks' next stop is `meet`.

    def _reduce(self, tensor: Tensor, operation: str) -> Tensor:
        tensor = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(tensor, getattr(dist.ReduceOp, operation), self.group)
        return tensor

    def any(self, flag: bool, like: Tensor) -> bool:
        return bool(self.max(like.new_full((1,), flag, dtype=torch.uint8)))

    def _exchange(self, message: Any, fault: tuple[bool, str] | None) -> list[Any]:
        replies: list[Any] = [None] * self.size
        # NCCL sends objects through the current device, which is the first on every rank unless it was set.
        on_cuda = self.device is not None and self.device.type == "cuda"
        with torch.cuda.device(self.device) if on_cuda else nullcontext():
            dist.all_gather_object(replies, (message, fault), self.group)
        return replies

    def meet(self, message: Any) -> list[Any]:
        """Every rank's message. Raises instead if another rank has failed since the last meeting."""
        replies = self._exchange(message, None)
        for rank, (_, fault) in enumerate(replies):
            if fault is not None:
                self.expected = False
                raise (TypeError if fault[0] else ValueError)(f"on rank {rank}: {fault[1]}")
        return [message for message, _ in replies]

    def agree(self, facts: dict[str, Any]) -> None:
        """Raise on every rank unless all of them state the same facts."""
        replies = self.meet(facts)
        for name, first in replies[0].items():
            for rank, reply in enumerate(replies):
                if reply.get(name) != first:
                    self.expected = False
                    raise ValueError(
                        f"{name} must be the same on every rank, but it is {first} on rank 0 "
                        f"and {reply.get(name)} on rank {rank}"
                    )

    def stop_meeting(self) -> None:
        self.meet(None)
        self.expected = False

    @contextmanager
    def together(self) -> Iterator[None]:
        """Pass an error on to the other ranks, which would otherwise wait for this one for ever.

        Until `stop_meeting`, each step that can fail on one rank alone must be followed by a call of `meet`.
        """
        try:
            yield
        except Exception as error:
            if self.expected:
                self._exchange(None, (isinstance(error, TypeError), str(error)))
            raise
