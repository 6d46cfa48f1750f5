"""The result of a solve."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from gemuot_torch.engine import Result, WarmStart


@dataclass(frozen=True, eq=False)
class Solution:
    """A plan, its value and potentials, and a proof of its accuracy."""

    value: Tensor
    transport_cost: Tensor
    marginal_a: Tensor
    marginal_b: Tensor
    u: Tensor
    v: Tensor
    gap: Tensor
    tolerance: Tensor
    status: Tensor
    iterations: Tensor
    method: str
    _result: Result

    @property
    def converged(self) -> Tensor:
        return self.status == 0

    @cached_property
    def plan(self) -> Tensor:
        n, m, r = self.u.shape[-1], self.v.shape[-1], self._result
        flat = r.mass.new_zeros((*r.mass.shape[:-1], n * m)).scatter_add(-1, r.rows * m + r.cols, r.mass)
        return flat.unflatten(-1, (n, m))

    def _warm_start(self) -> WarmStart:
        r = self._result
        return WarmStart(r.u, r.v, r.rows, r.cols, r.mass)
