"""Flattens the batch of a call's weights, penalties and η, and finds their extremes.

Each has a second form for the CPU in NumPy, whose calls cost a fraction of PyTorch's. On a small problem,
calls are most of the time.
"""

import math

import numpy as np
import torch
from torch import Tensor, from_numpy

from gemuot_torch.problem.call import Inputs
from gemuot_torch.problem.penalty import KL, Penalty


def flatten(call: Inputs, batch: tuple[int, ...]) -> tuple[Tensor, Penalty, Tensor]:
    """The weights (B, n + m), the two sides' penalty (B, 2) and η (B,), all contiguous."""

    def join(*parts: Tensor) -> Tensor:
        whole = torch.cat([part.expand(*batch, part.shape[-1]) for part in parts], -1)
        return whole.reshape(math.prod(batch), whole.shape[-1]).contiguous()

    penalty = KL(call.tau_a).join(KL(call.tau_b), lambda left, right: join(left[..., None], right[..., None]))
    return join(call.a, call.b), penalty, join(call.eta[..., None])[:, 0]


def flatten_on_host(call: Inputs, batch: tuple[int, ...]) -> tuple[Tensor, Penalty, Tensor]:
    a, b, items = call.a.numpy(), call.b.numpy(), math.prod(batch)
    n, points = a.shape[-1], a.shape[-1] + b.shape[-1]

    def join(left: Tensor, right: Tensor) -> Tensor:
        both = np.empty((*batch, 2))
        both[..., 0], both[..., 1] = left.numpy(), right.numpy()
        return from_numpy(both.reshape(items, 2))

    weights, eta = np.empty((*batch, points), a.dtype), np.empty(batch)
    weights[..., :n], weights[..., n:], eta[...] = a, b, call.eta.numpy()
    penalty = KL(call.tau_a).join(KL(call.tau_b), join)
    return from_numpy(weights.reshape(items, points)), penalty, from_numpy(eta.reshape(items))


def extremes(*tensors: Tensor) -> list[float]:
    """The least and the greatest entry of each tensor, or NaN if it has one. Reads the device once."""
    return torch.stack([bound for tensor in tensors for bound in tensor.aminmax()]).tolist()


def extremes_on_host(*tensors: Tensor) -> list[float]:
    # `argmin` and `argmax` stop at a NaN as `min` and `max` do, and start up sooner.
    arrays = [tensor.numpy() for tensor in tensors]
    return [array.item(place) for array in arrays for place in (array.argmin(), array.argmax())]
