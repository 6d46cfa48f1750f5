"""Sinkhorn's plan, which is dense, and so is computed a block of rows at a time when it is needed."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gemuot_torch.core.tracing import differentiating, transformed
from gemuot_torch.costs.clouds.metrics import Metric
from gemuot_torch.costs.gradients.blocks import cost_block
from gemuot_torch.costs.gradients.pairs import filled
from gemuot_torch.solution.memory import require_room

# Entries in one block. A few float64 temporaries of this size take tens of megabytes.
BLOCK_ENTRIES = 2**21


def exponent(potential: Tensor, weights: Tensor, reg: float, reference: str) -> Tensor:
    """One side's share of log X, in float64: −inf at a point that moves nothing."""
    live = (weights > 0) & potential.isfinite()
    share = potential.double().where(live, 0) / reg
    if reference == "product":
        share = share + weights.double().where(live, 1).log()
    return share.where(live, -math.inf)


def log_entries(f: Tensor, g: Tensor, cost: Tensor, reg: float) -> Tensor:
    """log X in float64. Large potentials magnify rounding, so the solver certifies this very expression."""
    return f.unsqueeze(-1) + g.unsqueeze(-2) - cost / reg


class EntropicPlan(NamedTuple):
    """X = exp(f ⊕ g − C/reg), for the cost `(x, y, metric)` of `costs.paired`."""

    f: Tensor  # (..., n) in float64, with the whole batch shape
    g: Tensor  # (..., m)
    x: Tensor
    y: Tensor | None
    metric: Metric | None
    reg: float

    def tidied(self) -> "EntropicPlan":
        """The same plan, on points that have the whole batch shape and no NaN padding."""
        if self.y is None:
            return self
        x, y = filled(self.x, self.f > -math.inf), filled(self.y, self.g > -math.inf)
        return EntropicPlan(self.f, self.g, x, y, self.metric, self.reg)

    def spans(self) -> list[tuple[int, int]]:
        """The first and last row of each block."""
        n, width = self.f.shape[-1], self.g.numel()
        if self.metric in ("euclidean", "l1"):
            width = width * self.x.shape[-1]  # Their gradients need every coordinate of every difference.
        if n * width <= BLOCK_ENTRIES:
            return [(0, n)]
        height = max(1, BLOCK_ENTRIES // width)
        return [(start, min(start + height, n)) for start in range(0, n, height)]

    def block(self, start: int, stop: int) -> tuple[Tensor, Tensor]:
        """log X and C on these rows, in float64. They are −inf and 0 where no mass may move."""
        cost = cost_block(self.x, self.y, self.metric, start, stop).double()
        f = self.f[..., start:stop]
        allowed = (f > -math.inf).unsqueeze(-1) & (self.g > -math.inf).unsqueeze(-2) & (cost < math.inf)
        cost = cost.where(allowed, 0)
        return log_entries(f, self.g, cost, self.reg).where(allowed, -math.inf), cost

    def stream(self, reduce: Callable[[Tensor, Tensor, int, int], Tensor]) -> Iterator[Tensor]:
        """`reduce(log X, C, start, stop)` for each block. The backward pass computes the blocks again."""
        plan = self.tidied()
        spans = plan.spans()

        def visit(start: int, stop: int) -> Tensor:
            return reduce(*plan.block(start, stop), start, stop)

        again = len(spans) > 1 and not transformed() and differentiating(self.f, self.g, self.x, self.y)
        for span in spans:
            yield checkpoint(visit, *span, use_reentrant=False) if again else visit(*span)

    def dense(self) -> Tensor:
        shape = (*self.f.shape, self.g.shape[-1])
        advice = "use apply, apply_transpose or barycentric_map, or another method and its sparse_plan"
        require_room(shape, self.x, advice)
        blocks = self.stream(lambda logs, *_: logs.exp().to(self.x.dtype))
        if differentiating(self.f, self.g, self.x, self.y):
            return torch.cat(list(blocks), -2)
        plan = self.x.new_empty(shape)  # Joining the blocks would hold the plan twice.
        for (start, stop), block in zip(self.spans(), blocks, strict=True):
            plan[..., start:stop, :] = block
        return plan

    def sparse(self) -> Tensor:
        raise ValueError(
            "Sinkhorn's plan is dense, so it has no sparse_plan: use plan, apply or barycentric_map, "
            "or another method"
        )

    def transport_cost(self) -> Tensor:
        parts = self.stream(lambda logs, cost, *_: (logs.exp() * cost).sum((-2, -1)))
        return torch.stack(list(parts)).sum(0).to(self.x.dtype)

    def apply(self, features: Tensor) -> Tensor:
        wide = _live_rows(features, self.g)
        return torch.cat(list(self.stream(lambda logs, *_: logs.exp() @ wide)), -2).to(features.dtype)

    def apply_transpose(self, features: Tensor) -> Tensor:
        wide = _live_rows(features, self.f)
        total = wide.new_zeros(())
        for part in self.stream(lambda logs, _, start, stop: logs.exp().mT @ wide[..., start:stop, :]):
            total = total + part
        return total.to(features.dtype)

    def averages(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """X f / X1, and which rows have any mass. Taken from logs, so it holds where X1 underflows."""
        wide = _live_rows(features, self.g)
        parts = self.stream(lambda logs, *_: (logs - log_sums(logs, -1).unsqueeze(-1)).exp() @ wide)
        return torch.cat(list(parts), -2).to(features.dtype), self.f > -math.inf


def log_sums(logs: Tensor, dim: int, empty: float = 0.0) -> Tensor:
    """`logsumexp`, but `empty` with gradient 0 where all terms are −inf."""
    some = (logs > -math.inf).any(dim, keepdim=True)
    return logs.where(some, 0).logsumexp(dim).where(some.squeeze(dim), empty)


def _live_rows(features: Tensor, exponents: Tensor) -> Tensor:
    return features.double().where(exponents.unsqueeze(-1) > -math.inf, 0)
