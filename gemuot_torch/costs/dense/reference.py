"""The plain PyTorch form of every kernel: it runs on any device, and the fused forms must equal it.

`data` is (B', n, m) and `index` (B,) gives each item's matrix. `costs.base.Cost` documents the results.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from gemuot_torch.core.pairs import Pairs


def round_down(x: Tensor) -> Tensor:
    """Step finite entries below any number that rounds to them. Zeros stay, since they come out exactly."""
    return x - x.abs().nan_to_num_(posinf=0).mul_(torch.finfo(x.dtype).eps)


def _split(data: Tensor, x: Tensor) -> Iterator[Tensor]:
    n = data.shape[1]
    yield x[:, :n, None]
    yield x[:, None, n:]


def _surplus(data: Tensor, index: Tensor, x: Tensor) -> Tensor:
    u, v = _split(data, x)
    return (u + v).sub_(data.index_select(0, index))


def _reduced(data: Tensor, index: Tensor, x: Tensor, side: int) -> Tensor:
    """C minus the other side's potential, with `side`'s points along dimension 1."""
    u, v = _split(data, x)
    cost = data.index_select(0, index)
    return cost.sub_(u).mT if side else cost.sub_(v)


def lay_out(
    a: Tensor, b: Tensor, tau_a: Tensor, tau_b: Tensor, eta: Tensor, batch: tuple[int, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """A call's weights (B, n + m), τ (B, 2) and η (B,), broadcast to the batch, flat and contiguous."""

    def join(*parts: Tensor) -> Tensor:
        whole = torch.cat([part.expand(*batch, part.shape[-1]) for part in parts], -1)
        return whole.reshape(math.prod(batch), whole.shape[-1]).contiguous()

    return join(a, b), join(tau_a[..., None], tau_b[..., None]), join(eta[..., None])[:, 0]


def extremes(weights: Tensor, tau: Tensor, eta: Tensor, survey: Tensor) -> list[float]:
    """The least and greatest weight, τ and η, then the survey's greatest flag. NaN spreads to them."""
    bounds = [bound for tensor in (weights, tau, eta) for bound in tensor.aminmax()]
    return torch.stack([*bounds, survey[:, 1:].max()]).tolist()


def survey(data: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    cost = data.index_select(0, index)
    a, b = _split(data, weights > 0)
    live = a & b
    dirty = ~(cost > -math.inf)
    allowed = live & cost.isfinite()
    count = allowed.sum((1, 2))
    flags = [(mask & live).flatten(1).any(1) for mask in (cost == math.inf, cost < 0, dirty)]
    size = cost.masked_fill_(~allowed, 0).abs_().sum(2).sum(1, dtype=torch.float64) / count.clamp(min=1)
    return torch.stack([size, *flags, dirty.flatten(1).any(1), count == 0], 1)


def at(data: Tensor, index: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    return data[index[:, None], rows, cols]


def sweep(data: Tensor, index: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    z = _surplus(data, index, x).clamp_(min=0)
    sums = torch.cat([z.sum(2), z.sum(1)], 1)
    z.sign_()
    return sums, torch.cat([z.sum(2), z.sum(1)], 1)


def sparse_sweep(costs: Pairs, x: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """The sweep over a list of costs."""
    z = costs.surplus(x, n).clamp_(min=0)
    m = x.shape[1] - n
    return costs.with_values(z).sums(n, m), costs.with_values(z.sign()).sums(n, m)


def c_transform(data: Tensor, index: Tensor, x: Tensor, side: int) -> Tensor:
    return round_down(_reduced(data, index, x, side).amin(2))


def softmin(data: Tensor, index: Tensor, x: Tensor, reg: Tensor, side: int) -> Tensor:
    reduced = _reduced(data, index, x, side)
    least = reduced.amin(2).nan_to_num_(posinf=0)
    total = reduced.sub_(least[:, :, None]).div_(-reg[:, None, None]).exp_().sum(2)
    return least - reg[:, None] * total.log_()


def above(data: Tensor, index: Tensor, x: Tensor) -> Pairs:
    _, n, m = data.shape
    item, row, col = (_surplus(data, index, x) > 0).nonzero(as_tuple=True)
    counts = torch.zeros_like(index).index_add_(0, item, torch.ones_like(item))
    slot = torch.arange(len(item), device=x.device) - (counts.cumsum(0) - counts)[item]
    shape = (len(index), int(counts.max()))
    pairs = Pairs(index.new_full(shape, n - 1), index.new_full(shape, m - 1), x.new_full(shape, math.inf))
    for field, entries in zip(pairs, (row, col, data[index[item], row, col]), strict=True):
        field[item, slot] = entries
    return pairs


def nearest(data: Tensor, index: Tensor, x: Tensor, k: int) -> Pairs:
    surplus = _surplus(data, index, x)
    sides = []
    for side, matrix in enumerate((surplus, surplus.mT)):
        found = min(k, matrix.shape[2])
        best, partner = matrix.topk(found, 2)
        partner = pad(partner, (0, k - found))
        own = torch.arange(matrix.shape[1], device=x.device)[:, None].expand_as(partner).flatten(1)
        rows, cols = (partner.flatten(1), own) if side else (own, partner.flatten(1))
        real = pad(best > -math.inf, (0, k - found)).flatten(1)
        sides.append(Pairs(rows, cols, at(data, index, rows, cols).where(real, math.inf)))
    return sides[0].joined(sides[1])
