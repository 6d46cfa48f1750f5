"""Sinkhorn's plan, which is dense, and so is computed a block of rows at a time when it is needed."""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gemuot_torch.core.backend import kernels_wanted, load
from gemuot_torch.core.blocks import Band, Layout
from gemuot_torch.core.tracing import differentiating, intercepted, transformed
from gemuot_torch.costs.sources.base import Blocks, CostSource
from gemuot_torch.solution.factors import ALL, factor_of
from gemuot_torch.solution.features import Features
from gemuot_torch.solution.memory import require_room
from gemuot_torch.solution.pairing import (
    UNMATCHED,
    checked_count,
    relative,
    running_sums,
    slots_at,
    uniforms,
    vouched,
)

# Entries in one block. A few float64 temporaries of this size take tens of megabytes.
BLOCK_ENTRIES = 2**21
# Finding pairs takes a few light passes. On the CPU they are faster on blocks that stay in cache,
CACHED_ENTRIES = 2**18
# ... unless a block has fewer entries than this for each draw, since every block looks at every draw.
ENTRIES_A_DRAW = 16
# An exponent (u + v − C)/reg is uncertain by about this many machine epsilons of its terms.
EXPONENT_ROUNDING = 2.0


def exponent(potential: Tensor, weights: Tensor, reg: float, reference: str) -> Tensor:
    """One side's share of log X, in float64: −inf at a point that moves nothing."""
    live = (weights > 0) & potential.isfinite()
    share = potential.double().where(live, 0) / reg
    if reference == "product":
        share = share + weights.double().where(live, 1).log()
    return share.where(live, -math.inf)


def log_entries(f: Tensor, g: Tensor, cost: Tensor, reg: float) -> Tensor:
    """log X in float64. Large potentials magnify rounding, so the solver certifies this very expression."""
    return (f + g).sub_(cost / reg)


def _suits_kernel(*tensors: Tensor) -> bool:
    if torch.compiler.is_compiling() or intercepted() or differentiating(*tensors):
        return False
    return kernels_wanted() and all(type(own) is Tensor and own.is_cpu and own.numel() for own in tensors)


class EntropicPlan(NamedTuple):
    """X = exp(f ⊕ g − C/reg)."""

    f: Tensor  # (..., n) in float64, with the whole batch shape
    g: Tensor  # (..., m)
    cost: CostSource
    reg: float

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.f.shape, self.g.shape[-1]

    @property
    def like(self) -> Tensor:
        """A tensor of the plan's dtype and device."""
        return self.cost.tensors[0]

    def tidied(self) -> "EntropicPlan":
        """The same plan, on a cost that is ready for `block`."""
        return self._replace(cost=self.cost.without_padding(self.f > -math.inf, self.g > -math.inf))

    def pull(self, tidy: "EntropicPlan", blocks: Blocks) -> list[Tensor | None]:
        """The gradients in the cost's tensors, from weights on each block of rows of `tidied()`."""
        gradients = zip(tidy.cost.pull_blocks(blocks), self.cost.tensors, strict=True)
        return [None if own is None else own.sum_to_size(tensor.shape) for own, tensor in gradients]

    def spans(self, most: int | None = None) -> list[slice]:
        """The rows of each block. `most` asks for fewer entries in one than usual."""
        n, width = self.f.shape[-1], self.g.numel() * self.cost.depth()
        entries = BLOCK_ENTRIES if most is None else min(most, BLOCK_ENTRIES)
        if n * width <= entries:
            return [ALL]
        height = max(1, entries // width)
        return [slice(start, start + height) for start in range(0, n, height)]

    def layout(self, rows: slice) -> Layout:
        return Band(rows)

    def block(self, rows: slice) -> tuple[Tensor, Tensor]:
        """log X and C on these rows, in float64. They are −inf and 0 where no mass may move."""
        cost = self.cost.block(rows).double()
        f, g = self.layout(rows).ends(self.f[..., rows], self.g)
        allowed = (f > -math.inf) & (g > -math.inf) & (cost < math.inf)
        cost = cost.where(allowed, 0)
        return log_entries(f, g, cost, self.reg).where(allowed, -math.inf), cost

    def stream(self, use: Callable[[Tensor, Tensor, slice], Tensor]) -> Iterator[Tensor]:
        """`use(log X, C, rows)` for each block. The backward pass computes the blocks again."""
        plan = self.tidied()
        spans = plan.spans()

        def visit(rows: slice) -> Tensor:
            return use(*plan.block(rows), rows)

        again = len(spans) > 1 and not transformed() and differentiating(self.f, self.g, *self.cost.tensors)
        for rows in spans:
            yield checkpoint(visit, rows, use_reentrant=False) if again else visit(rows)

    def dense(self) -> Tensor:
        advice = "use apply, apply_transpose or barycentric_map, or another method and its sparse_plan"
        require_room(self.shape, self.like, advice)
        if (matrix := self.cost.matrix()) is not None and _suits_kernel(self.f, self.g, matrix):
            return load("solution.entropic_plan_cpu").dense(self.f, self.g, matrix, self.reg)
        blocks = self.stream(lambda logs, *_: logs.exp().to(self.like.dtype))
        if differentiating(self.f, self.g, *self.cost.tensors):
            return torch.cat(list(blocks), -2)
        plan = self.like.new_empty(self.shape)  # Joining the blocks would hold the plan twice.
        for rows, block in zip(self.spans(), blocks, strict=True):
            plan[..., rows, :] = block
        return plan

    def sparse(self) -> Tensor:
        raise ValueError(
            "Sinkhorn's plan is dense, so it has no sparse_plan: use plan, apply or barycentric_map, "
            "or another method"
        )

    def transport_cost(self) -> Tensor:
        parts = self.stream(lambda logs, cost, *_: (logs.exp() * cost).sum((-2, -1)))
        return torch.stack(list(parts)).sum(0).to(self.like.dtype)

    def _by_rows(self, weigh: Callable[[Tensor], Tensor], features: Features) -> Tensor:
        """The product of the features with the matrix that `weigh` makes of log X."""
        factor = factor_of(features, self.g > -math.inf)
        parts = self.stream(lambda logs, *_: factor(weigh(logs), ALL).to(self.like.dtype))
        first, *others = parts
        return torch.cat([first, *others], -2) if others else first

    def apply(self, features: Features) -> Tensor:
        return self._by_rows(torch.exp, features)

    def apply_transpose(self, features: Features) -> Tensor:
        factor = factor_of(features, self.f > -math.inf)
        parts = self.stream(lambda logs, _, rows: factor(logs.exp().mT, rows))
        return reduce(torch.add, parts).to(self.like.dtype)

    def averages(self, features: Features) -> tuple[Tensor, Tensor]:
        """X f / X1, and which rows have any mass. Taken from logs, so it holds where X1 underflows."""
        means = self._by_rows(lambda logs: (logs - log_sums(logs, -1).unsqueeze(-1)).exp(), features)
        return means, self.f > -math.inf

    def _pairing_spans(self, draws: int = 0) -> list[slice]:
        cached = self.f.is_cpu and not transformed()  # A graph would grow with the number of blocks.
        return self.spans(max(CACHED_ENTRIES, ENTRIES_A_DRAW * draws) * self.cost.depth() if cached else None)

    def _logs(self, rows: slice) -> Tensor:
        """The log X of `block`, in half the passes, since no gradient must be kept from NaN."""
        with torch.no_grad():
            f, g = self.layout(rows).ends(self.f[..., rows], self.g)
            logs = log_entries(f, g, self.cost.block(rows).double(), self.reg)
            return logs.nan_to_num_(-math.inf, math.inf, -math.inf)  # NaN is at a removed point.

    def matches(self) -> Tensor:
        """As for a `SparsePlan`. Taken from logs, so it holds where a whole row underflows."""
        if 0 in self.shape:
            return torch.full_like(self.f, UNMATCHED, dtype=torch.int64)
        plan = self.tidied()
        tops = (plan._logs(rows).max(-1) for rows in plan._pairing_spans())
        return torch.cat([cols.where(best > -math.inf, UNMATCHED) for best, cols in tops], -1)

    def sample(
        self, count: int, generator: torch.Generator | None = None, status: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """As for a `SparsePlan`, in one pass over the blocks.

        Each block takes over a draw with the probability that is its share of the mass so far. In the end,
        each then holds its share of the whole.
        """
        (*batch, _, m), count = self.shape, checked_count(count, generator)
        places = self.f.new_zeros((*batch, count), dtype=torch.int64)  # In the flattened plan.
        if places.numel() == 0:
            return places, places.clone()
        plan, log_total = self.tidied(), self.f.new_full((*batch, 1), -math.inf)
        for rows in () if 0 in self.shape else plan._pairing_spans(places.numel()):
            mass, log_unit = relative(plan._logs(rows).flatten(-2))
            sums = running_sums(mass)
            log_own = log_unit + sums[..., -1:].log()
            log_total = log_total.logaddexp(log_own)
            levels = uniforms(places.shape, self.f, generator) * (log_total - log_own).exp()
            places = (slots_at(sums, levels) + (rows.start or 0) * m).where(levels < 1, places)
        places = vouched(places, log_total.squeeze(-1) > -math.inf, status)
        return places // m, places % m


def log_sums(logs: Tensor, dim: int, empty: float = 0.0) -> Tensor:
    """`logsumexp`, but `empty` with gradient 0 where all terms are −inf."""
    some = (logs > -math.inf).any(dim, keepdim=True)
    return logs.where(some, 0).logsumexp(dim).where(some.squeeze(dim), empty)
