"""The result of a solve."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor

from gemuot_torch.core.settings import METHODS
from gemuot_torch.core.sparse import is_sparse
from gemuot_torch.core.status import Status, has_failed
from gemuot_torch.core.tensors import as_real_tensor, broadcasts_to
from gemuot_torch.core.tracing import entry, keeping_gradients, traced, untraced
from gemuot_torch.core.transfer import HOST, moved
from gemuot_torch.solution import state
from gemuot_torch.solution.entropic_plan import EntropicPlan
from gemuot_torch.solution.features import as_features
from gemuot_torch.solution.pairing import UNMATCHED
from gemuot_torch.solution.result import SETTLED, Fields, Result


class Outputs(Protocol):
    """Connects a solve's outputs to its inputs, when they are first read."""

    def fields(self) -> Fields: ...

    def multiplier(self) -> Tensor: ...

    def transport_cost(self) -> Tensor: ...


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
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
    def sparse_plan(self) -> Tensor:
        """X as a coalesced sparse COO tensor, built without the dense one. Sinkhorn needs a sparse cost."""
        plan = self._fields().plan
        try:
            return plan.sparse()
        except NotImplementedError as error:
            lack = f"this PyTorch has no sparse tensors on {self.value.device.type}"
            raise NotImplementedError(f"{lack}: use plan, apply or barycentric_map") from error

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
    def converged(self) -> Tensor:
        return self._result.status == int(Status.CONVERGED)

    @property
    def iterations(self) -> Tensor:
        """The steps that each item took: pivots and sweeps, for the simplex."""
        return self._result.iterations

    @property
    def method(self) -> str:
        """The solver that ran."""
        ran = self._result.method
        return METHODS[int(ran.max()) % SETTLED] if self._method == "auto" and ran.numel() else self._method

    def _multiply(self, method: str, name: str, value: Any, points: Tensor) -> tuple[Any, bool]:
        """What this method of the plan makes of the features, and whether they came as a vector."""
        product = _untraced_product if is_sparse(value) else _product  # The compiler takes no sparse tensor.
        return product(self, method, name, value, points)

    @entry
    def apply(self, f: Tensor) -> Tensor:
        """`plan @ f` without the dense plan, for `f` of shape (..., m, k) or (m,).

        `f` may be sparse, from PyTorch or SciPy, here and in the next two methods. The result is dense.
        """
        product, vector = self._multiply("apply", "f", f, self._result.v)
        return product.squeeze(-1) if vector else product

    @entry
    def apply_transpose(self, f: Tensor) -> Tensor:
        """`plan.mT @ f` without the dense plan, for `f` of shape (..., n, k) or (n,)."""
        product, vector = self._multiply("apply_transpose", "f", f, self._result.u)
        return product.squeeze(-1) if vector else product

    @entry
    def barycentric_map(self, y: Tensor, fill: float | Tensor = 0.0) -> Tensor:
        """X y / X1: the mean of the targets `y`, (..., m, k) or (m,), that each source sends its mass to.

        A source that moves no mass gets `fill`. Pass the source points to leave such points in place.
        """
        (means, moved), vector = self._multiply("averages", "y", y, self._result.v)
        means, moved = (means.squeeze(-1), moved) if vector else (means, moved.unsqueeze(-1))
        if isinstance(fill, float | int):
            return means.where(moved, fill)
        spare = as_real_tensor("fill", fill, means.device).to(means.dtype)
        if not broadcasts_to(spare.shape, means.shape):
            raise ValueError(f"fill must broadcast to {tuple(means.shape)}, got {tuple(spare.shape)}")
        return means.where(moved, spare)

    @entry
    def matches(self) -> Tensor:
        """Each source's heaviest target, (..., n) in int64, or −1 if it moves nothing or its item failed.

        Of equally heavy targets, it gives the one with the lowest index.
        """
        found = self._result.fields(self._entropic).plan.matches()
        return found.masked_fill(has_failed(self.status).unsqueeze(-1), UNMATCHED)

    @entry
    def sample(self, count: int, *, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """`count` independent pairs for each item, drawn in proportion to the plan.

        Returns their sources and their targets, each (..., count) in int64. `generator` may be on any device.
        An item that moves nothing, or that failed, raises `ValueError`.
        """
        return self._result.fields(self._entropic).plan.sample(count, generator, self.status)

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
        if not result.value.is_cpu:  # One wait, and no operation that a device may lack.
            names = "status", *(name for name, _ in _SHOWN)
            copies = moved([getattr(result, name) for name in names], HOST)
            result = result._replace(**dict(zip(names, copies, strict=True)))
        shape = (*result.u.shape, result.v.shape[-1])
        parts = [f"method={self.method!r}", f"shape={shape}"]
        if result.value.numel():
            parts += [f"{name}={_span(getattr(result, name), form)}" for name, form in _SHOWN]
            codes, counts = (part.tolist() for part in result.status.unique(return_counts=True))
            ends = [
                f"{count} " * (result.status.ndim > 0) + Status(code).name
                for code, count in zip(codes, counts, strict=True)
            ]
            parts.append(f"status={' + '.join(ends)}")
        return f"Solution({', '.join(parts)})"


def _product(solution: Solution, method: str, name: str, value: Any, points: Tensor) -> tuple[Any, bool]:
    features, vector = as_features(name, value, points)
    return getattr(solution._fields().plan, method)(features), vector


_untraced_product = untraced(_product)
_SHOWN = (("value", ".6g"), ("gap", ".2g"), ("iterations", "d"))


def _span(values: Tensor, form: str) -> str:
    """The least and the greatest entry that is not NaN, or one number if they read the same."""
    known = values[~values.isnan()]
    least, most = (format(end.item(), form) for end in known.aminmax()) if len(known) else ("nan", "nan")
    return least if least == most else f"{least} to {most}"
