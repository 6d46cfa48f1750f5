"""The plain PyTorch form of a sparse cost's kernels. `costs.base.Cost` documents the results."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from gemuot_torch.core.blocks import totals
from gemuot_torch.core.pairs import Pairs, partner_pairs
from gemuot_torch.core.precision import round_down
from gemuot_torch.costs.listed import Lists


def survey(lists: Lists, weights: Tensor) -> Tensor:
    costs, alive = lists.each(), weights > 0
    live, values = torch.logical_and(*costs.ends(alive, lists.n)), costs.values
    dirty, allowed = ~(values > -math.inf), live & values.isfinite()
    count, pairs = allowed.sum(1), alive[:, : lists.n].sum(1) * alive[:, lists.n :].sum(1)
    size = values.where(allowed, 0).abs_().sum(1, dtype=torch.float64) / count.clamp(min=1)
    flags = [(mask & live).any(1) for mask in (values < 0, dirty)]
    forbidden = count + (dirty & live).sum(1) < pairs
    return torch.stack([size, forbidden, *flags, dirty.any(1), count == 0], 1)


def at(lists: Lists, rows: Tensor, cols: Tensor) -> Tensor:
    costs = lists.each()
    if costs.rows.shape[1] == 0:
        return costs.values.new_full(rows.shape, math.inf)
    slot, found = costs.locate(Pairs(rows, cols, rows), lists.m)
    return costs.values.gather(1, slot).where(found, math.inf)


def _reduced(lists: Lists, uv: Tensor, side: int) -> tuple[Tensor, Tensor, Tensor]:
    """C minus the other side's potential, each pair's point on `side`, and the least for each point."""
    costs = lists.each()
    reduced, owners = costs.values - costs.ends(uv, lists.n)[1 - side], costs[side]
    least = uv.new_full((len(uv), lists.m if side else lists.n), math.inf)
    return reduced, owners, least.scatter_reduce_(1, owners, reduced, "amin")


def c_transform(lists: Lists, uv: Tensor, side: int) -> Tensor:
    return round_down(_reduced(lists, uv, side)[2])


def softmin(lists: Lists, uv: Tensor, reg: Tensor, side: int) -> Tensor:
    reduced, owners, least = _reduced(lists, uv, side)
    terms = reduced.sub_(least.nan_to_num_(posinf=0).gather(1, owners)).div_(-reg[:, None]).exp_()
    return least - reg[:, None] * totals(terms, owners, least.shape[1]).log_()


def nearest(lists: Lists, uv: Tensor, k: int) -> Pairs:
    costs, n = lists.each(), lists.n
    surplus, order = costs.surplus(uv, n).repeat(1, 2).sort(dim=1, descending=True)
    owners, grouped = torch.cat([costs.rows, costs.cols + n], 1).gather(1, order).sort(dim=1, stable=True)
    points = torch.arange(uv.shape[1] + 1, device=uv.device).repeat(len(uv), 1)
    starts = torch.searchsorted(owners, points)
    slot = starts[:, :-1, None] + torch.arange(k, device=uv.device)
    slot = slot.where(slot < starts[:, 1:, None], owners.shape[1]).flatten(1)  # Beyond its pairs is a spare.

    def pick(field: Tensor, spare: float) -> Tensor:
        return pad(field.gather(1, grouped), (0, 1), value=spare).gather(1, slot)

    partners = pick(torch.cat([costs.cols, costs.rows], 1).gather(1, order), 0)
    values = pick(costs.values.repeat(1, 2).gather(1, order).where(surplus > -math.inf, math.inf), math.inf)
    return Pairs(*partner_pairs(partners.view(*uv.shape, k), n), values)
