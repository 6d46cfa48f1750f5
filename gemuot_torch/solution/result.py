"""The tensors that a solve returns, and the view of them that can carry gradients."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.settings import METHODS
from gemuot_torch.core.status import has_failed
from gemuot_torch.core.transfer import moved
from gemuot_torch.problem.call import Call
from gemuot_torch.problem.penalties.base import Penalty
from gemuot_torch.solution.entropic_plan import EntropicPlan
from gemuot_torch.solution.sparse_plan import SparsePlan

# What a warm start needs of a `Result`: `Result.start`, or nothing for a cold one.
Start = Sequence[Tensor]
# Added to a method's code where the support at η > 0 is known to be the optimal one. It is not stored.
SETTLED = 1 << 8


def method_code(method: str, settled: bool = False) -> Tensor:
    return torch.scalar_tensor(METHODS.index(method) + SETTLED * settled, dtype=torch.int64, device="cpu")


class Result(NamedTuple):
    """A solve's tensors, with the call's batch shape. The plan is `mass` at (`rows`, `cols`), each (..., K).

    Padding in the plan has mass 0 and valid indices. Sinkhorn has K = 0: its plan follows from u and v.
    """

    u: Tensor
    v: Tensor
    rows: Tensor
    cols: Tensor
    mass: Tensor
    marginal_a: Tensor
    marginal_b: Tensor
    status: Tensor
    multiplier: Tensor  # λ of a given mass, or 0. The surplus of a pair is u + v + λ − C.
    value: Tensor
    transport_cost: Tensor
    gap: Tensor
    tolerance: Tensor
    iterations: Tensor
    method: Tensor  # The `method_code` of the solve: one number on the host, or one an item.

    @property
    def start(self) -> Start:
        return self.u + self.multiplier.unsqueeze(-1), *self[1:5]

    def listed(self) -> list[Tensor]:
        """For an operator. Exported programs know each field by its place, so the multiplier comes last."""
        return [*self[:LATER], *self[LATER + 1 :], self.multiplier]

    @staticmethod
    def from_listed(fields: Sequence[Tensor]) -> "Result":
        """A program that was exported before there was a multiplier leaves it out."""
        count = len(Result._fields) - 1
        multiplier = fields[count] if len(fields) > count else torch.zeros_like(fields[LATER])
        return Result._make([*fields[:LATER], multiplier, *fields[LATER:count]])

    def to(self, device: torch.device) -> "Result":
        """By one copy. The method's code stays where it is."""
        return Result._make([*moved(self[:-1], device), self.method])

    def joined(self, sources: Tensor, targets: Tensor) -> Tensor:
        """One vector over all points, (..., n + m), from those of the two sides, which may broadcast."""
        return torch.cat([sources.expand(self.u.shape), targets.expand(self.v.shape)], -1)

    def paired(self) -> Tensor:
        """The points whose potential is finite, in the items that did not fail."""
        return (torch.cat([self.u, self.v], -1).abs() < math.inf) & ~has_failed(self.status).unsqueeze(-1)

    def moving_points(self, call: Call, leaves: Tensor | None = None) -> tuple[Tensor, Penalty]:
        """Each point's float64 weight and penalty: 0 and exact if it is removed, has no partner or failed.

        `leaves` marks weightless points that count as moving.
        """
        weights = self.joined(call.a, call.b).double()
        live = self.paired() & (weights > 0)
        live = live if leaves is None else live | leaves
        penalty = call.penalty(lambda left, right: self.joined(left.unsqueeze(-1), right.unsqueeze(-1)))
        return weights.where(live, 0), penalty.only_at(live)

    def fields(self, entropic: EntropicPlan | None) -> "Fields":
        """The outputs without gradients."""
        n, m = self.u.shape[-1], self.v.shape[-1]
        plan = entropic or SparsePlan(self.rows, self.cols, self.mass, self.mass.bool(), n, m)
        marginals = self.marginal_a, self.marginal_b
        return Fields(plan, *marginals, self.u, self.v, self.multiplier, self.transport_cost)


LATER = Result._fields.index("multiplier")


class Fields(NamedTuple):
    """The outputs whose gradients come from the optimality conditions."""

    plan: SparsePlan | EntropicPlan
    marginal_a: Tensor
    marginal_b: Tensor
    u: Tensor
    v: Tensor
    multiplier: Tensor
    transport_cost: Tensor | None  # None while it would take a pass over a dense plan.
