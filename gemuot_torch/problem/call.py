"""Turns what a user passes into tensors that agree in dtype, device and shape.

Nothing here reads a tensor's values, so it can be traced and differentiated.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gemuot_torch.core.settings import require_choice
from gemuot_torch.costs.clouds.metrics import METRICS
from gemuot_torch.costs.points import PointCloud

Scalars = float | Tensor
Tau = Scalars | tuple[Scalars, Scalars]


class Inputs(NamedTuple):
    """One call's tensors. Their batch dimensions broadcast against each other, but are not expanded."""

    cost: Tensor | PointCloud  # (..., n, m), or points (..., n, d) and (..., m, d); float32 or float64
    a: Tensor  # (..., n), of the cost's dtype
    b: Tensor  # (..., m)
    tau_a: Tensor  # (...), float64, as are the next two
    tau_b: Tensor
    eta: Tensor
    weight_eps: float  # The machine epsilon of the coarser of the types that the weights came in.

    def batch_shape(self) -> tuple[int, ...]:
        cost = self.cost
        shapes = (
            {"cost": cost.shape[:-2]}
            if isinstance(cost, Tensor)
            else {"x": cost.x.shape[:-2], "y": cost.y.shape[:-2]}
        )
        shapes.update(a=self.a.shape[:-1], b=self.b.shape[:-1], eta=self.eta.shape)
        shapes.update({"tau": self.tau_a.shape, "tau[1]": self.tau_b.shape})
        return broadcast_batch(shapes)


def broadcasts_to(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    if len(shape) > len(whole):
        return False
    return all(p == 1 or p == q for p, q in zip(shape[::-1], whole[::-1], strict=False))


def broadcast_batch(shapes: dict[str, torch.Size]) -> tuple[int, ...]:
    """The shape that named batch shapes broadcast to."""
    batch: tuple[int, ...] = ()
    for name, shape in shapes.items():
        if len(shape) == 0 or shape == batch:
            continue
        if len(batch) == 0:
            batch = tuple(shape)
            continue
        if any(p != q and p != 1 and q != 1 for p, q in zip(shape[::-1], batch[::-1], strict=False)):
            others = ", ".join(
                f"{key} {tuple(other)}" for key, other in shapes.items() if key != name and other
            )
            raise ValueError(f"the batch shape of {name}, {tuple(shape)}, does not broadcast with {others}")
        batch = tuple(torch.broadcast_shapes(batch, shape))
    return batch


def as_real_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """A tensor as it is, or an array or nested list as a tensor on `device`. Python floats give float64."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            # Torch refuses negative strides and foreign byte order, and warns of read-only memory.
            value = torch.as_tensor(
                np.require(array, array.dtype.newbyteorder("="), ["C", "W"]), device=device
            )
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must be a tensor, array or nested list of numbers ({error})") from None
    elif device is not None and value.device != device:
        raise ValueError(f"{name} is on {value.device}, but the cost is on {device}")
    if value.is_complex() or value.layout != torch.strided or value.is_nested:
        raise TypeError(f"{name} must be real and dense, got {value.dtype} with layout {value.layout}")
    return value


def _working_dtype(*tensors: Tensor) -> torch.dtype:
    """float64 if any tensor is; half types give float32; integers alone give float64, which holds them."""
    floats = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    return torch.float64 if not floats or torch.float64 in floats else torch.float32


def _cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


def _points(cloud: PointCloud) -> PointCloud:
    if not callable(cloud.metric):
        require_choice("metric", cloud.metric, METRICS)
    x = as_real_tensor(
        "x",
        cloud.x,
        cloud.y.device if isinstance(cloud.y, Tensor) and not isinstance(cloud.x, Tensor) else None,
    )
    y = as_real_tensor("y", cloud.y, None if isinstance(cloud.y, Tensor) else x.device)
    if y.device != x.device:
        raise ValueError(f"y is on {y.device}, but x is on {x.device}")
    if x.ndim < 2 or y.ndim < 2 or (x.shape[-1] != y.shape[-1] and not callable(cloud.metric)):
        raise ValueError(
            f"x and y must have shapes (..., n, d) and (..., m, d), got {tuple(x.shape)} and {tuple(y.shape)}"
        )
    dtype = _working_dtype(x, y)
    return PointCloud(_cast(x, dtype), _cast(y, dtype), cloud.metric)


def _weights(name: str, value: Any, size: int, like: Tensor) -> tuple[Tensor, float]:
    if value is None:
        return like.new_full((size,), 1 / max(size, 1)), 0.0
    weights = as_real_tensor(name, value, like.device)
    if weights.ndim == 0 or weights.shape[-1] != size:
        side = "source" if name == "a" else "target"
        raise ValueError(
            f"{name} must have shape (..., {size}), one weight a {side} point, got {tuple(weights.shape)}"
        )
    eps = torch.finfo(weights.dtype).eps if weights.is_floating_point() else 0.0
    return _cast(weights, like.dtype), eps


def _scalars(name: str, value: Any, like: Tensor) -> Tensor:
    if isinstance(value, float | int):
        return like.new_full((), value, dtype=torch.float64)
    if isinstance(value, Tensor) and value.ndim == 0 and value.is_cpu:
        value = value.to(like.device)  # As everywhere in PyTorch, a CPU scalar goes with any device.
    return _cast(as_real_tensor(name, value, like.device), torch.float64)


def gather_inputs(cost: Any, a: Any, b: Any, tau: Any, eta: Any) -> Inputs:
    """Convert the arguments of `solve`, and check all that can be checked without their values."""
    if isinstance(cost, PointCloud):
        cost = _points(cost)
        like, n, m = cost.x, cost.x.shape[-2], cost.y.shape[-2]
    else:
        cost = as_real_tensor("cost", cost)
        if cost.ndim < 2:
            raise ValueError(f"cost must have shape (..., n, m), got {tuple(cost.shape)}")
        like = cost = _cast(cost, _working_dtype(cost))
        n, m = cost.shape[-2:]
    if like.is_mps:
        raise ValueError(
            "cost is on mps, which lacks the float64 that the certificate needs: move it to the CPU"
        )
    (a, a_eps), (b, b_eps) = _weights("a", a, n, like), _weights("b", b, m, like)
    if not isinstance(tau, tuple):
        tau_a = tau_b = _scalars("tau", tau, like)
    elif len(tau) == 2:
        tau_a, tau_b = _scalars("tau", tau[0], like), _scalars("tau", tau[1], like)
    else:
        raise ValueError(f"tau as a tuple means (tau_a, tau_b), but it has {len(tau)} entries")
    eps = max(a_eps, b_eps, torch.finfo(like.dtype).eps)
    inputs = Inputs(cost, a, b, tau_a, tau_b, _scalars("eta", eta, like), eps)
    inputs.batch_shape()
    return inputs
