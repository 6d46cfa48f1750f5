"""Counts the memory of tensors. Resident memory would depend on what the allocator kept."""

import weakref

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class Allocations(TorchDispatchMode):
    """`peak` is the most bytes that tensors held at once."""

    def __init__(self):
        super().__init__()
        self.sizes, self.peak = {}, 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        # Arguments count too, since a kernel's NumPy array becomes a tensor without an operation.
        for leaf in tree_leaves((args, result)):
            dense = isinstance(leaf, Tensor) and not leaf.is_sparse  # A sparse one is made of dense ones.
            if dense and id(storage := leaf.untyped_storage()) not in self.sizes:
                self.sizes[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.sizes.pop, id(storage))
                self.peak = max(self.peak, sum(list(self.sizes.values())))
        return result
