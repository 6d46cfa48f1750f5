"""A batch of sparse n × m matrices, as lists of equal length."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

# The multiples of these two numbers, modulo 1, fill the unit square evenly.
_STRIDES = 0.7548776662466927, 0.5698402909980532


class Pairs(NamedTuple):
    """Entries `values[b, k]` at `(rows[b, k], cols[b, k])`, each (B, K), with int64 indices.

    Shorter items are padded with valid indices and a neutral value: 0 in a plan, +inf in a list of
    costs. Apart from padding, which may stand anywhere, no pair is listed twice.
    """

    rows: Tensor
    cols: Tensor
    values: Tensor

    @staticmethod
    def empty(like: Tensor) -> "Pairs":
        """No entries, with the batch size, dtype and device of `like`."""
        index = like.new_zeros((like.shape[0], 0), dtype=torch.int64)
        return Pairs(index, index.clone(), like.new_zeros(index.shape))

    def select(self, items: Tensor) -> "Pairs":
        return Pairs(*(field.index_select(0, items) for field in self))

    def with_values(self, values: Tensor) -> "Pairs":
        return Pairs(self.rows, self.cols, values)

    def widened(self, width: int) -> "Pairs":
        """The same plan, padded to at least `width` entries."""
        extra = width - self.rows.shape[1]
        return Pairs(*(pad(field, (0, extra)) for field in self)) if extra > 0 else self

    def where(self, mask: Tensor, other: "Pairs") -> "Pairs":
        """This plan for the items where `mask`, (B, 1), holds, and the other for the rest."""
        width = max(self.rows.shape[1], other.rows.shape[1])
        fields = zip(self.widened(width), other.widened(width), strict=True)
        return Pairs(*(mine.where(mask, theirs) for mine, theirs in fields))

    def replaced(self, items: Tensor, other: "Pairs") -> "Pairs":
        """This plan with the other's items in place of these."""
        width = max(self.rows.shape[1], other.rows.shape[1])
        fields = zip(self.widened(width), other.widened(width), strict=True)
        return Pairs(*(mine.index_copy(0, items, theirs) for mine, theirs in fields))

    def joined(self, other: "Pairs") -> "Pairs":
        return Pairs(*(torch.cat(fields, 1) for fields in zip(self, other, strict=True)))

    def filtered(self, keep: Tensor, padding: float = 0.0) -> "Pairs":
        """The entries where `keep` holds, in order, in lists as short as possible. Reads the device."""
        slot = keep.cumsum(1)
        width = int(slot[:, -1].max()) if slot.numel() else 0
        slot *= keep  # Dropped entries all land in slot 0, which is then cut off.

        def pack(field: Tensor, fill: float) -> Tensor:
            return field.new_full((len(field), width + 1), fill).scatter_(1, slot, field)[:, 1:].contiguous()

        return Pairs(pack(self.rows, 0), pack(self.cols, 0), pack(self.values, padding))

    def summed(self, m: int) -> "Pairs":
        """A plan of the same length whose repeated pairs are added up, in row-major order."""
        keys, order = self.cols.add(self.rows, alpha=m).sort(dim=1, stable=True)
        slot = pad(keys.diff(dim=1) > 0, (1, 0)).cumsum(1)[:, : keys.shape[1]]
        mass = torch.zeros_like(self.values).scatter_add_(1, slot, self.values.gather(1, order))
        keys = torch.zeros_like(keys).scatter_(1, slot, keys)
        return Pairs(keys // m, keys % m, mass)

    def coalesced(self, m: int) -> "Pairs":
        """`summed`, in lists as short as possible. Reads the device."""
        plan = self.summed(m)
        return plan.filtered(plan.values != 0)

    def locate(self, wanted: "Pairs", m: int) -> tuple[Tensor, Tensor]:
        """Where each wanted pair stands in this row-major list of costs, and whether it is there at all."""
        keys, sought = (pairs.cols.add(pairs.rows, alpha=m) for pairs in (self, wanted))
        slot = torch.searchsorted(keys, sought).clamp_(max=keys.shape[1] - 1)
        return slot, (keys.gather(1, slot) == sought) & self.values.gather(1, slot).isfinite()

    def ends(self, uv: Tensor, n: int) -> tuple[Tensor, Tensor]:
        """For a vector over all points, (B, n + m), its entries at each pair's row and column."""
        return uv[:, :n].gather(1, self.rows), uv[:, n:].gather(1, self.cols)

    def surplus(self, uv: Tensor, n: int) -> Tensor:
        """S = u_i + v_j − C_ij on a list of costs."""
        u, v = self.ends(uv, n)
        return u.add_(v).sub_(self.values)

    def sums(self, n: int, m: int) -> Tensor:
        """Row sums, then column sums: (B, n + m)."""
        total = self.values.new_zeros((len(self.values), n + m))
        total[:, :n].scatter_add_(1, self.rows, self.values)
        total[:, n:].scatter_add_(1, self.cols, self.values)
        return total


def signs(like: Tensor, n: int) -> Tensor:
    """1 at the n sources and −1 at the targets of a vector over all points. Adding it leaves u ⊕ v alone."""
    return torch.cat([like.new_ones(n), like.new_full((like.shape[-1] - n,), -1)])


def scattered(marked: Tensor, n: int, count: int, draw: int = 0) -> tuple[Tensor, Tensor]:
    """The rows and columns, each (B, count), of pairs that are spread evenly over the marked points.

    Each `draw` gives others. A side with no marked point gives its last one.
    """
    steps = torch.arange(draw * count, (draw + 1) * count, dtype=torch.float64, device=marked.device)
    ends = []
    for side, stride in zip(marked.split([n, marked.shape[1] - n], 1), _STRIDES, strict=True):
        ranks = side.cumsum(1)
        wanted = (ranks[:, -1:] * (steps * stride).frac()).long()
        ends.append(torch.searchsorted(ranks, wanted, right=True).clamp_(max=side.shape[1] - 1))
    return ends[0], ends[1]


def partner_pairs(partners: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """The rows and columns, each (B, (n + m) · k), of a table of every point's k partners. Overwrites it."""
    rows, cols = partners.clone(), partners
    rows[:, :n] = torch.arange(n, device=rows.device)[:, None]
    cols[:, n:] = torch.arange(rows.shape[1] - n, device=rows.device)[:, None]
    return rows.flatten(1), cols.flatten(1)
