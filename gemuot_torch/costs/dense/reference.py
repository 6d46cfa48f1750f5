"""The plain PyTorch form of every kernel: it runs on any device, and the fused forms must equal it.

`data` is (B', n, m) and `index` (B,) gives each item's matrix. `costs.base.Cost` documents the results.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from gemuot_torch.core.memory import require_listable
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.precision import round_down


def _split(data: Tensor, uv: Tensor) -> Iterator[Tensor]:
    n = data.shape[1]
    yield uv[:, :n, None]
    yield uv[:, None, n:]


def _surplus(data: Tensor, index: Tensor, uv: Tensor) -> Tensor:
    u, v = _split(data, uv)
    return (u + v).sub_(data.index_select(0, index))


def _reduced(data: Tensor, index: Tensor, uv: Tensor, side: int) -> Tensor:
    """C minus the other side's potential, with `side`'s points along dimension 1."""
    u, v = _split(data, uv)
    cost = data.index_select(0, index)
    return cost.sub_(u).mT if side else cost.sub_(v)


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


def sweep(data: Tensor, index: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
    z = _surplus(data, index, uv).clamp_(min=0)
    sums = torch.cat([z.sum(2), z.sum(1)], 1)
    z.sign_()
    return sums, torch.cat([z.sum(2), z.sum(1)], 1)


def sparse_sweep(costs: Pairs, uv: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """The sweep over a list of costs."""
    z = costs.surplus(uv, n).clamp_(min=0)
    m = uv.shape[1] - n
    return costs.with_values(z).sums(n, m), costs.with_values(z.sign()).sums(n, m)


def c_transform(data: Tensor, index: Tensor, uv: Tensor, side: int) -> Tensor:
    return round_down(_reduced(data, index, uv, side).amin(2))


def softmin(data: Tensor, index: Tensor, uv: Tensor, reg: Tensor, side: int) -> Tensor:
    reduced = _reduced(data, index, uv, side)
    least = reduced.amin(2).nan_to_num_(posinf=0)
    total = reduced.sub_(least[:, :, None]).div_(-reg[:, None, None]).exp_().sum(2)
    return least - reg[:, None] * total.log_()


def above(data: Tensor, index: Tensor, uv: Tensor) -> Pairs:
    _, n, m = data.shape
    item, row, col = (_surplus(data, index, uv) > 0).nonzero(as_tuple=True)
    counts = torch.zeros_like(index).index_add_(0, item, torch.ones_like(item))
    slot = torch.arange(len(item), device=uv.device) - (counts.cumsum(0) - counts)[item]
    shape = (len(index), int(counts.max()))
    if data.is_cpu:
        require_listable(math.prod(shape))
    pairs = Pairs(index.new_full(shape, n - 1), index.new_full(shape, m - 1), uv.new_full(shape, math.inf))
    for field, entries in zip(pairs, (row, col, data[index[item], row, col]), strict=True):
        field[item, slot] = entries
    return pairs


def nearest(data: Tensor, index: Tensor, uv: Tensor, k: int) -> Pairs:
    surplus = _surplus(data, index, uv)
    sides = []
    for side, matrix in enumerate((surplus, surplus.mT)):
        found = min(k, matrix.shape[2])
        best, partner = matrix.topk(found, 2)
        partner = pad(partner, (0, k - found))
        own = torch.arange(matrix.shape[1], device=uv.device)[:, None].expand_as(partner).flatten(1)
        rows, cols = (partner.flatten(1), own) if side else (own, partner.flatten(1))
        real = pad(best > -math.inf, (0, k - found)).flatten(1)
        sides.append(Pairs(rows, cols, at(data, index, rows, cols).where(real, math.inf)))
    return sides[0].joined(sides[1])
