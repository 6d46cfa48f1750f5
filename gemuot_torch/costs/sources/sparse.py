"""A cost given as a sparse matrix, whose stored entries are the allowed pairs."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.ragged import device_of
from gemuot_torch.core.sparse import Stored, as_entries, is_sparse, stored_entries
from gemuot_torch.core.status import Faults
from gemuot_torch.core.tensors import cast, sharing, unexpanded, widen, working_dtype
from gemuot_torch.core.tracing import untraced
from gemuot_torch.costs.base import INVALID
from gemuot_torch.costs.sources.base import Blocks, CostSource
from gemuot_torch.costs.sparse.cost import SparseCost

SPARSE = "sparse"
# The keys of its entries in a stored `Solution`.
SAVED = "cost_rows", "cost_cols", "cost_values"


def holds_sparse(cost: Any) -> bool:
    """Whether this is a sparse matrix, or a list with one in it."""
    return any(map(is_sparse, cost)) if isinstance(cost, list | tuple) else is_sparse(cost)


def _item(name: str, value: Any, device: torch.device | None) -> Stored:
    if not is_sparse(value):
        raise TypeError(f"{name} must be sparse, as another cost in the list is, got {type(value).__name__}")
    stored = stored_entries(name, value, device)
    if len(stored.shape) != 2:
        raise ValueError(f"{name} must have shape (n, m), got {stored.shape}")
    return stored


def _stacked(items: list[Stored]) -> Stored:
    """A batch of the largest n and the largest m."""
    places = [torch.stack([torch.full_like(own.places[0], k), *own.places]) for k, own in enumerate(items)]
    dtype = working_dtype(*(own.values for own in items))
    values = torch.cat([cast(own.values, dtype) for own in items])
    n, m = (max(own.shape[side] for own in items) for side in range(2))
    return Stored(list(torch.cat(places, 1)), values, (len(items), n, m))


@untraced  # The compiler takes no sparse tensor.
def sparse_source(cost: Any) -> "SparseSource":
    """From an argument that `holds_sparse`."""
    if is_sparse(cost):
        return SparseSource.of(stored_entries("cost", cost))
    items = [_item(f"cost[{k}]", own, device_of(cost)) for k, own in enumerate(cost)]
    return SparseSource.of(_stacked(items)).sized(*zip(*(own.shape for own in items), strict=True))


class SparseSource(CostSource):
    """The values, rows and columns, each (..., K), ordered and padded as `SparseCost` has them.

    Two more tensors only have the lengths n and m, since an operator learns the shape from nothing else.
    """

    labels, tail, divisible = ("cost",) * 5, 1, False

    @classmethod
    def of(cls, stored: Stored) -> "SparseSource":
        if len(stored.shape) < 2:
            raise ValueError(f"cost must have shape (..., n, m), got {stored.shape}")
        rows, cols, values, used, (n, m) = as_entries(stored, working_dtype(stored.values))
        if values.ndim > 1:
            rows, cols = rows.where(used, n - 1), cols.where(used, m - 1)
            values = values.where(used, math.inf)
        return cls.listing(Pairs(rows, cols, values), n, m)

    @classmethod
    def listing(cls, entries: Pairs, n: int, m: int) -> "SparseSource":
        lengths = (entries.rows.new_zeros(count, dtype=torch.bool) for count in (n, m))
        return cls([entries.values, entries.rows, entries.cols, *lengths], SPARSE)

    @property
    def shape(self) -> tuple[int, int]:
        return self.tensors[3].shape[-1], self.tensors[4].shape[-1]

    def entries(self) -> Pairs:
        return Pairs(self.tensors[1], self.tensors[2], self.tensors[0])

    def _for_each(self, batch: tuple[int, ...]) -> Pairs:
        return Pairs(*(widen(field, batch, 1) for field in self.entries()))

    def build(self, batch: tuple[int, ...]) -> SparseCost:
        # Under vmap the values alone may differ from item to item, so none is shared unless all are.
        fields = torch.broadcast_tensors(*(unexpanded(field.unsqueeze(-2)) for field in self.entries()))
        lists = Pairs(*(field.flatten(0, -2).contiguous() for field in fields))
        return SparseCost(lists, sharing(fields[0].shape[:-2], batch, lists.rows.device), *self.shape)

    def check(self, live_a: Tensor, live_b: Tensor, survey: Tensor, faults: Faults) -> None:
        def detail(item: int) -> str:
            place = torch.unravel_index(torch.tensor(item), faults.batch)
            rows, cols, values = (field[place] for field in self._for_each(faults.batch))
            k = int((~(values > -math.inf) & live_a[item, rows] & live_b[item, cols]).nonzero()[0])
            return f"cost[{int(rows[k])}, {int(cols[k])}] is {values[k].item():g}"

        faults.require(survey[:, INVALID] == 0, "cost must be finite or +inf", detail)

    def _slots(self, rows: Tensor, cols: Tensor) -> Tensor:
        """Where stored pairs stand in the flattened values, which some items share."""
        values, own_rows, own_cols = self.tensors[:3]
        own, (n, m) = values.shape[:-1], self.shape
        first = torch.arange(math.prod(own), device=values.device).view((*own, 1)) * n
        keys, sought = ((first + i) * m + j for i, j in ((own_rows, own_cols), (rows, cols)))
        return torch.searchsorted(keys.flatten(), sought.flatten())

    def pair_costs(self, rows: Tensor, cols: Tensor, used: Tensor) -> Tensor:
        values = pad(self.tensors[0].flatten(), (0, 1))  # Padding in a plan may lie beyond the last pair.
        return values.gather(0, self._slots(rows, cols)).view(rows.shape).where(used, 0)

    def pull_pairs(self, pairs: Pairs, used: Tensor, scale: Tensor) -> list[Tensor | None]:
        values, weights = self.tensors[0], (pairs.values * scale.unsqueeze(-1)).where(used, 0)
        total = weights.new_zeros(values.numel() + 1)
        total = total.scatter_add_(0, self._slots(pairs.rows, pairs.cols), weights.reshape(-1))
        return [total[:-1].view(values.shape), *[None] * 4]

    def block(self, rows: slice) -> Tensor:
        return self.tensors[0].unsqueeze(-2)

    def pull_blocks(self, blocks: Blocks) -> list[Tensor | None]:
        ((_, weights),), values = blocks, self.tensors[0]
        return [weights.squeeze(-2).sum_to_size(values.shape).to(values.dtype), *[None] * 4]

    def state(self) -> dict[str, Any]:
        return dict(zip(SAVED, torch.broadcast_tensors(*self.entries()), strict=True))
