"""The view of a cost that GEM-RUOT's steps sweep between two certificates."""

import math
from typing import Protocol

import torch
from torch import Tensor

from gemuot_torch.core.backend import backend
from gemuot_torch.core.pairs import Pairs


class Sweepable(Protocol):
    """The part of `Cost` that the steps need."""

    def sweep(self, x: Tensor) -> tuple[Tensor, Tensor]: ...

    def above(self, x: Tensor) -> Pairs: ...

    def select(self, items: Tensor) -> "Sweepable": ...

    def compact(self) -> tuple[Tensor, ...] | None: ...


class WorkingSet:
    """A cost that allows the listed pairs only."""

    def __init__(self, costs: Pairs, n: int) -> None:
        self.costs, self.n = costs, n

    def sweep(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return backend(x).sparse_sweep(self.costs, x, self.n)

    def above(self, x: Tensor) -> Pairs:
        return self.costs.filtered(self.costs.surplus(x, self.n) > 0, math.inf)

    def select(self, items: Tensor) -> "WorkingSet":
        return WorkingSet(self.costs.select(items), self.n)

    def compact(self) -> Pairs:
        return self.costs


def subtract(costs: Pairs, plan: Pairs, plan_costs: Tensor, m: int) -> Pairs:
    """A row-major list of costs less a plan's values, extended by those of the plan's pairs that it lacks."""
    missing = plan.values > 0
    if costs.rows.shape[1]:
        keys, wanted = (pairs.cols.add(pairs.rows, alpha=m) for pairs in (costs, plan))
        slot = torch.searchsorted(keys, wanted).clamp_(max=keys.shape[1] - 1)
        found = (keys.gather(1, slot) == wanted) & (costs.values.gather(1, slot) < math.inf)
        costs = costs.with_values(costs.values.scatter_add(1, slot, -plan.values * found))
        missing &= ~found
    return costs.joined(plan.with_values(plan_costs - plan.values).filtered(missing, math.inf))
