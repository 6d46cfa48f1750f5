"""A stand-in for a GPU that computes real values, so that whole solves and backward passes can run on it.

Fake CUDA tensors have no values, so they stop at the first convergence check. These tensors keep theirs in
a hidden CPU tensor, and call their device "meta", the one other device that needs no driver. As on a GPU,
mixing them with CPU tensors raises, and so does `.numpy()`. Every wait for the device is counted.
"""

from contextlib import contextmanager, nullcontext
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE, CPU = torch.device("meta"), torch.device("cpu")
aten = torch.ops.aten
COMPOSITE = torch.DispatchKey.CompositeImplicitAutograd
COPIES = (aten._to_copy, aten.copy_)
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
# These read the device although their result has a fixed shape; those tagged by PyTorch come on top.
CHECKED = (aten._linalg_check_errors, aten.allclose, aten.equal)
WAITING_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_AS_MPS = False  # Whether the device refuses float64.


class Waits(list):
    """The operations that a GPU's host would have waited for. A copy either way is one."""

    def __init__(self):
        super().__init__()
        self.operations = []  # All that read or made a tensor on the device, views and copies too.
        self.host_operations = []  # All the others.

    def clear(self):
        for own in (super(), self.operations, self.host_operations):
            own.clear()


class OnDevice(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = Tensor._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device=DEVICE, **layout)
        self.hidden = values
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _Dispatch().__torch_dispatch__(op, types, args, kwargs)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a device tensor to numpy")
        return self.detach().cpu().numpy()

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __repr__(self):
        return f"OnDevice({self.hidden})"


def _waits(op, args, kwargs):
    if op.overloadpacket in INDEXING:
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    if op.overloadpacket is aten.repeat_interleave:
        return kwargs.get("output_size") is None
    return op.overloadpacket in CHECKED or bool(WAITING_TAGS & set(op.tags))


class _Dispatch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.waits = Waits()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if op.namespace != "aten" and op.namespace != "profiler":
            # One of the package's own operators: run its Python body, still under watch.
            with self, torch._C._EnableTorchFunction(), _Literals():
                return op.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args, **kwargs)
        if torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), COMPOSITE):
            with self:  # Within such a body, operations like `.to` arrive whole.
                return op._op_dk(COMPOSITE, *args, **kwargs)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        reads_device = any(isinstance(tensor, OnDevice) for tensor in tensors)
        target = kwargs.get("device") or (DEVICE if reads_device else CPU)
        if not reads_device and target != DEVICE:
            self.waits.host_operations.append(str(op))
            return op(*args, **kwargs)
        self.waits.operations.append(str(op))
        strays = [tensor for tensor in tensors if not isinstance(tensor, OnDevice) and tensor.ndim]
        if strays and op.overloadpacket not in COPIES and not op.__name__.startswith("new_"):
            raise RuntimeError(
                f"{op} mixes the device's tensors with a CPU tensor of shape {strays[0].shape}"
            )
        crosses = op.overloadpacket in COPIES and (
            target != DEVICE or not all(isinstance(tensor, OnDevice) for tensor in tensors)
        )
        if crosses or _waits(op, args, kwargs):
            self.waits.append(str(op))
        host_args, host_kwargs = tree_map_only(OnDevice, lambda tensor: tensor.hidden, (args, kwargs))
        result = op(*host_args, **{**host_kwargs, **({"device": CPU} if "device" in kwargs else {})})
        # MPS also fails to convert to float64 during a copy to the host.
        narrow = _AS_MPS and (target == DEVICE or op.overloadpacket in COPIES)
        if narrow and any(getattr(leaf, "dtype", None) == torch.float64 for leaf in tree_leaves(result)):
            raise TypeError(f"{op} makes a float64 tensor, which this device lacks")
        if target != DEVICE:
            return result
        return return_and_correct_aliasing(op, args, kwargs, tree_map_only(Tensor, OnDevice, result))


class _Literals(TorchFunctionMode):
    """`torch.tensor(data, device="meta")` would drop the data before any operator saw it."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        literal = function in (torch.tensor, torch.as_tensor) and not isinstance(args[0], Tensor)
        if literal and torch.device(kwargs.get("device") or CPU) == DEVICE:
            made = function(*args, **{**kwargs, "device": CPU})
            return made.detach().to(DEVICE).requires_grad_(made.requires_grad)
        if function is Tensor.new_tensor and isinstance(args[0], OnDevice):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        return function(*args, **kwargs)


@contextmanager
def _like_mps():
    """Every class of tensor must say so, since `torch.func` wraps ours in plain ones."""
    with patch(f"{__name__}._AS_MPS", True), patch.object(Tensor, "is_mps", Tensor.is_meta):
        yield


@contextmanager
def simulated_device(mps=False):
    """Inside, tensors can be moved to DEVICE. Yields its growing `Waits`. `mps` makes it like Apple's."""
    with _Literals(), _Dispatch() as mode, _like_mps() if mps else nullcontext():
        yield mode.waits
