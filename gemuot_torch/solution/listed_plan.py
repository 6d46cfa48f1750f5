"""Sinkhorn's plan on a cost that is a list of pairs. It has one entry for each, and they are one block."""

import math

import torch
from torch import Tensor

from gemuot_torch.core.blocks import Listing, shares
from gemuot_torch.core.tensors import widen
from gemuot_torch.costs.sources.base import CostSource
from gemuot_torch.solution.entropic_plan import EntropicPlan
from gemuot_torch.solution.factors import ALL
from gemuot_torch.solution.features import Features
from gemuot_torch.solution.pairing import heaviest, relative
from gemuot_torch.solution.sparse_plan import SparsePlan


class ListedPlan(EntropicPlan):
    """Its products are those of a `SparsePlan`."""

    def spans(self, most: int | None = None) -> list[slice]:
        return [ALL]

    def layout(self, rows: slice = ALL) -> Listing:
        listed, batch = self.cost.entries(), self.f.shape[:-1]
        assert listed is not None
        return Listing(widen(listed.rows, batch, 1), widen(listed.cols, batch, 1), *self.cost.shape)

    def logs(self) -> Tensor:
        """log X on the list, (..., K)."""
        return self.block(ALL)[0].squeeze(-2)

    def _listed(self, by_row: bool = False) -> SparsePlan:
        """X, or X with each row scaled to sum to 1."""
        (rows, cols, n, m), logs = self.layout(), self.logs()
        mass = shares(logs, rows, n) if by_row else logs.exp()
        return SparsePlan(rows, cols, mass.to(self.like.dtype), logs > -math.inf, n, m)

    def dense(self) -> Tensor:
        return self._listed().dense()

    def sparse(self) -> Tensor:
        return self._listed().sparse()

    def apply(self, features: Features) -> Tensor:
        return self._listed().apply(features)

    def apply_transpose(self, features: Features) -> Tensor:
        return self._listed().apply_transpose(features)

    def averages(self, features: Features) -> tuple[Tensor, Tensor]:
        return self._listed(by_row=True).apply(features), self.f > -math.inf

    def matches(self) -> Tensor:
        rows, cols, n, m = self.layout()
        return heaviest(rows, cols, self._logs(ALL).squeeze(-2), n, m)

    def sample(
        self, count: int, generator: torch.Generator | None = None, status: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        (rows, cols, n, m), logs = self.layout(), self._logs(ALL).squeeze(-2)
        mass = relative(logs)[0] if logs.numel() else logs
        return SparsePlan(rows, cols, mass, mass > 0, n, m).sample(count, generator, status)


def entropic_plan(f: Tensor, g: Tensor, cost: CostSource, reg: float) -> EntropicPlan:
    """X = exp(f ⊕ g − C/reg), in the form that suits the cost."""
    return (EntropicPlan if cost.entries() is None else ListedPlan)(f, g, cost, reg)
