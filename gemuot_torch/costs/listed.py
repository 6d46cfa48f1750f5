"""A cost as a list of pairs, which GEM-RUOT's steps sweep between two certificates."""

import math
from typing import NamedTuple

from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.dense import backend


class Matrices(NamedTuple):
    """Item b has the cost matrix `data[which[b]]`."""

    data: Tensor  # (B', n, m), contiguous
    which: Tensor  # (B,)


class Lists(NamedTuple):
    """Item b has the list of costs `which[b]`, ordered and padded as `Cost.above` gives one."""

    rows: Tensor  # (B', K), contiguous, as are the next two
    cols: Tensor
    values: Tensor
    which: Tensor  # (B,)
    n: int
    m: int

    def each(self) -> Pairs:
        """Every item's list."""
        lists = Pairs(*self[:3])
        return lists if len(self.rows) == len(self.which) == 1 else lists.select(self.which)


Compact = Matrices | Pairs


class WorkingSet:
    """A cost that allows the listed pairs only, with the part of `Cost` that GEM-RUOT's steps need."""

    def __init__(self, costs: Pairs, n: int) -> None:
        self.costs, self.n = costs, n

    def sweep(self, uv: Tensor) -> tuple[Tensor, Tensor]:
        return backend(uv).sparse_sweep(self.costs, uv, self.n)

    def above(self, uv: Tensor) -> Pairs:
        return self.costs.filtered(self.costs.surplus(uv, self.n) > 0, math.inf)

    def select(self, items: Tensor) -> "WorkingSet":
        return WorkingSet(self.costs.select(items), self.n)

    def compact(self) -> Pairs:
        return self.costs


def subtract(costs: Pairs, plan: Pairs, plan_costs: Tensor, m: int) -> Pairs:
    """A row-major list of costs less a plan's values, extended by those of the plan's pairs that it lacks."""
    missing = plan.values > 0
    if costs.rows.shape[1]:
        slot, found = costs.locate(plan, m)
        costs = costs.with_values(costs.values.scatter_add(1, slot, -plan.values * found))
        missing &= ~found
    return costs.joined(plan.with_values(plan_costs - plan.values).filtered(missing, math.inf))
