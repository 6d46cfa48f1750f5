"""The result of a solve."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor

from gemuot_torch.core.settings import METHODS
from gemuot_torch.core.tracing import entry, keeping_gradients, traced
from gemuot_torch.solution import state
from gemuot_torch.solution.entropic_plan import EntropicPlan
from gemuot_torch.solution.members import PlanMembers, summary
from gemuot_torch.solution.result import SETTLED, Fields, Result
from gemuot_torch.solution.sparse_plan import SparsePlan


class Outputs(Protocol):
    """Connects a solve's outputs to its inputs, when they are first read."""

    def fields(self) -> Fields: ...

    def multiplier(self) -> Tensor: ...

    def transport_cost(self) -> Tensor: ...


@dataclass(frozen=True, eq=False, repr=False)
class Solution(PlanMembers):
    """A plan, its value and potentials, and a proof of its accuracy.

    Every tensor has the batch shape, dtype and device of the input. `value`, `transport_cost`, the plan in
    all its forms, the marginals and the potentials are differentiable.

    Attributes:
        value: the whole objective at the plan. The optimum lies in [value − gap, value].
    """

    value: Tensor
    _result: Result
    _method: str  # As it was asked for. Compiled code learns what "auto" chose only from a tensor.
    _entropic: EntropicPlan | None = None
    _outputs: Outputs | None = None
    _dense: dict[bool, Tensor] = field(default_factory=dict)  # The plan, with and without a gradient.

    def _tracked(self) -> Outputs | None:
        return self._outputs if keeping_gradients() else None

    @entry
    def _fields(self) -> Fields:
        outputs = self._tracked()
        return self._result.fields(self._entropic) if outputs is None else outputs.fields()

    def _plan(self, tracked: bool = True) -> SparsePlan | EntropicPlan:
        return (self._fields() if tracked else self._result.fields(self._entropic)).plan

    def _points(self) -> tuple[Tensor, Tensor]:
        return self._result.u, self._result.v

    @property
    @entry
    def transport_cost(self) -> Tensor:
        """<C, X>, the part of `value` that is spent on moving mass."""
        outputs = self._tracked()
        return self._result.transport_cost if outputs is None else outputs.transport_cost()

    @property
    @entry
    def plan(self) -> Tensor:
        """X as a dense (..., n, m) tensor, built on first use. `MemoryError` if it cannot fit."""
        # A tensor kept from inference mode would be of no use to a later backward pass.
        if traced() or torch.is_inference_mode_enabled():
            return self._fields().plan.dense()
        tracked = self._tracked() is not None
        if tracked not in self._dense:
            self._dense[tracked] = self._fields().plan.dense()
        return self._dense[tracked]

    @property
    def marginal_a(self) -> Tensor:
        """X1, the mass that leaves each source point."""
        return self._fields().marginal_a

    @property
    def marginal_b(self) -> Tensor:
        """Xᵀ1, the mass that reaches each target point."""
        return self._fields().marginal_b

    @property
    def u(self) -> Tensor:
        """The sources' potentials, in the cost's units: 0 if removed, +inf with no allowed partner."""
        return self._fields().u

    @property
    def v(self) -> Tensor:
        """The targets' potentials."""
        return self._fields().v

    @property
    @entry
    def multiplier(self) -> Tensor:
        """λ, the price of a given `mass`, or 0 without one."""
        outputs = self._tracked()
        return self._result.multiplier if outputs is None else outputs.multiplier()

    @property
    def gap(self) -> Tensor:
        """`value` minus the dual objective at `u` and `v`."""
        return self._result.gap

    @property
    def tolerance(self) -> Tensor:
        """The bound that `gap` was held to."""
        return self._result.tolerance

    @property
    def status(self) -> Tensor:
        """How each item ended, as integers that compare with `Status`."""
        return self._result.status

    @property
    def iterations(self) -> Tensor:
        """The steps that each item took: pivots and sweeps, for the simplex."""
        return self._result.iterations

    @property
    def method(self) -> str:
        """The solver that ran."""
        ran = self._result.method
        return METHODS[int(ran.max()) % SETTLED] if self._method == "auto" and ran.numel() else self._method

    def detach(self) -> "Solution":
        """The same solution without gradients, and without the inputs that they keep alive."""
        return Solution(self._result.value, self._result, self._method, self._entropic)

    def state_dict(self) -> dict[str, Any]:
        """A versioned dict of tensors, numbers and strings, which loads with `weights_only=True`."""
        return state.pack(self._result, self.method, self._entropic)

    @classmethod
    def from_state_dict(cls, state_dict: Mapping[str, Any]) -> "Solution":
        """The solution that `state_dict` was taken from, without gradients."""
        result, method, entropic = state.unpack(state_dict)
        return cls(result.value, result, method, entropic)

    def __getstate__(self) -> dict[str, Any]:
        """Pickles and copies go through the stored format, so they have no gradients."""
        return self.state_dict()

    def __setstate__(self, state_dict: Mapping[str, Any]) -> None:
        """Older pickles call `from_state_dict` by `getattr`, which `weights_only=True` does not allow."""
        vars(self).update(vars(self.from_state_dict(state_dict)))

    def __repr__(self) -> str:
        result = self._result
        shape = (*result.u.shape, result.v.shape[-1])
        numbers = {name: (getattr(result, name), form) for name, form in _SHOWN}
        return f"Solution(method={self.method!r}, {summary(shape, numbers, result.status)})"


_SHOWN = (("value", ".6g"), ("gap", ".2g"), ("iterations", "d"))
