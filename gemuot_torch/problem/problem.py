"""The flat, checked batch that every solver works on."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.backend import backend, on_fused_cpu
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.ranks import ALONE, Ranks
from gemuot_torch.costs.base import COLS, ROWS, Cost
from gemuot_torch.costs.dense.reference import round_down


class Candidate(NamedTuple):
    """A plan and potentials: what a solver proposes, and what it is warm-started from."""

    plan: Pairs
    x: Tensor  # (B, n + m): finite at live points and −inf at the others

    def select(self, items: Tensor) -> "Candidate":
        return Candidate(self.plan.select(items), self.x.index_select(0, items))


@dataclass
class Problem:
    """B problems of one size. Vectors over points hold the n sources, then the m targets.

    A point is live if its weight is positive. Every live point has an allowed live partner: those that
    had none have weight 0 here, and their mass is in `stranded`. Solvers see only items with live points.
    """

    cost: Cost
    weights: Tensor  # (B, n + m), contiguous, of the cost's dtype
    tau: Tensor  # (B, 2), float64, as are the next three
    eta: Tensor  # (B,)
    cost_size: Tensor  # (B,): the mean of |C| over allowed pairs
    stranded: Tensor  # (B, 2)
    regularised: bool  # Whether any item has η > 0 ...
    unregularised: bool  # ... η = 0 ...
    exact: bool  # ... an infinite τ. After `select`, true may mean "perhaps".
    tolerances: tuple[float, float, float] = (0.0, 0.0, 0.0)  # See `Settings.tolerances`.
    ranks: Ranks = ALONE  # With several, n counts this process's source points only.

    def __len__(self) -> int:
        return self.weights.shape[0]

    @property
    def n(self) -> int:
        return self.cost.n

    @property
    def m(self) -> int:
        return self.cost.m

    @cached_property
    def live(self) -> Tensor:
        return self.weights > 0

    @cached_property
    def points(self) -> Tensor:
        """The number of live points on the larger side, (B, 1), in the weights' dtype."""
        return self.side_sums(self.live.to(self.weights.dtype)).amax(1, keepdim=True)

    @cached_property
    def log_weights(self) -> Tensor:
        return self.weights.log()

    @cached_property
    def inverse_tau(self) -> Tensor:
        """1/τ for each point, (B, n + m): 0 on an exact side."""
        return self.spread(self.tau.reciprocal().to(self.weights.dtype))

    @cached_property
    def origin(self) -> Tensor:
        """Zero potentials. Adding it to finite ones puts −inf at the removed points."""
        return torch.zeros_like(self.weights).masked_fill_(~self.live, -math.inf)

    @cached_property
    def direction(self) -> Tensor:
        """(n + m,): 1 for sources and −1 for targets. Moving x along it leaves u ⊕ v alone."""
        ones = self.weights.new_ones(self.n + self.m)
        ones[self.n :].neg_()
        return ones

    @cached_property
    def shift_scale(self) -> Tensor:
        """τ_a τ_b/(τ_a + τ_b), as (B, 1); 0 where both sides are exact, since no shift changes anything."""
        return (
            self.tau.reciprocal()
            .sum(1, keepdim=True)
            .reciprocal()
            .nan_to_num(posinf=0)
            .to(self.weights.dtype)
        )

    def select(self, items: Tensor) -> "Problem":
        fields = ("weights", "tau", "eta", "cost_size", "stranded")
        tensors = {name: getattr(self, name).index_select(0, items) for name in fields}
        return replace(self, cost=self.cost.select(items), **tensors)

    def spread(self, sides: Tensor) -> Tensor:
        """One number a side, (B, 2), repeated for each of its points."""
        return torch.cat([sides[:, :1].expand(-1, self.n), sides[:, 1:].expand(-1, self.m)], 1)

    def side_sums(self, values: Tensor) -> Tensor:
        """The sums over the sources and over the targets, (B, 2), the same on every rank."""
        sums = torch.stack([values[:, : self.n].sum(1), values[:, self.n :].sum(1)], 1)
        if self.ranks.index > 0:
            sums[:, 1] = 0  # Every rank holds all the targets.
        return self.ranks.sum(sums)

    def total(self, values: Tensor) -> Tensor:
        """The sum over all points, (B, 1), the same on every rank."""
        return (values if self.ranks.size == 1 else self.side_sums(values)).sum(1, keepdim=True)

    def agreed(self, x: Tensor) -> Tensor:
        """x with the same targets' part on every rank, where rounding may have set them apart."""
        if self.ranks.size == 1:
            return x
        return torch.cat([x[:, : self.n], self.ranks.max(x[:, self.n :])], 1)

    def log_target(self, x: Tensor) -> Tensor:
        """The log of the marginals that the potentials ask for, log w − x/τ; −inf at removed points."""
        return torch.addcmul(self.log_weights, x.where(self.live, 0), self.inverse_tau, value=-1)

    def best_shift(self, x: Tensor) -> Tensor:
        """The λ, (B, 1), for which (u + λ, v − λ) has the largest dual value.

        With both sides exact any will do, and a needless offset would cost digits: λ then takes it out.
        """
        shift = self._balancing_shift(x)
        return shift.where(self.shift_scale > 0, self.centring_shift(x)) if self.exact else shift

    def centring_shift(self, x: Tensor) -> Tensor:
        """The λ, (B, 1), that gives u + λ and v − λ the same weighted mean."""
        means = self.side_sums(self.weights * x.where(self.live, 0)) / self.side_sums(self.weights)
        return (means[:, 1:] - means[:, :1]) / 2

    def _balancing_shift(self, x: Tensor) -> Tensor:
        if self.ranks.size == 1 and on_fused_cpu(x) and x.dtype == self.weights.dtype:
            return backend(x).best_shift(x, self.log_weights, self.inverse_tau, self.shift_scale, self.n)
        logs = self.log_target(x)
        sides = logs.split([self.n, self.m], 1)
        top = self.ranks.max(torch.stack([side.amax(1) for side in sides], 1))
        log_mass = top + self.side_sums((logs - self.spread(top)).exp_()).log_()
        return self.shift_scale * (log_mass[:, :1] - log_mass[:, 1:])

    def tightened(self, x: Tensor, side: int) -> Tensor:
        """x with one side replaced by the c-transform of the other: feasible, in exact arithmetic."""
        best = self.cost.c_transform(x, side)
        parts = [best, x[:, self.n :]] if side == ROWS else [x[:, : self.n], best]
        return torch.cat(parts, 1).where(self.live, -math.inf)

    def feasible(self, x: Tensor) -> Tensor:
        """Good potentials for η = 0 from any: a c-transform of each side, then the best shift."""
        x = self.tightened(self.tightened(x, ROWS), COLS)
        return round_down(torch.addcmul(x, self.best_shift(x), self.direction))
