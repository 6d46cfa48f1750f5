"""What every kind of result can do with its plan."""

from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.sparse import is_sparse
from gemuot_torch.core.status import Status, has_failed
from gemuot_torch.core.tensors import as_real_tensor, broadcasts_to
from gemuot_torch.core.tracing import entry, untraced
from gemuot_torch.core.transfer import HOST, moved
from gemuot_torch.solution.entropic_plan import EntropicPlan
from gemuot_torch.solution.features import as_features
from gemuot_torch.solution.pairing import UNMATCHED
from gemuot_torch.solution.sparse_plan import SparsePlan


class PlanMembers:
    """A subclass gives the first three."""

    @property
    def status(self) -> Tensor:
        raise NotImplementedError

    def _plan(self, tracked: bool = True) -> SparsePlan | EntropicPlan:
        """With its gradient, if it is `tracked` and has one."""
        raise NotImplementedError

    def _points(self) -> tuple[Tensor, Tensor]:
        """Tensors of the plan's dtype and device, (..., n) and (..., m)."""
        raise NotImplementedError

    @property
    def sparse_plan(self) -> Tensor:
        """X as a coalesced sparse COO tensor, built without the dense one. Sinkhorn needs a sparse cost."""
        plan = self._plan()
        try:
            return plan.sparse()
        except NotImplementedError as error:
            lack = f"this PyTorch has no sparse tensors on {self.status.device.type}"
            raise NotImplementedError(f"{lack}: use plan, apply or barycentric_map") from error

    @property
    def converged(self) -> Tensor:
        return self.status == int(Status.CONVERGED)

    def _multiply(self, method: str, name: str, value: Any, points: Tensor) -> tuple[Any, bool]:
        """What this method of the plan makes of the features, and whether they came as a vector."""
        product = _untraced_product if is_sparse(value) else _product  # The compiler takes no sparse tensor.
        return product(self, method, name, value, points)

    @entry
    def apply(self, f: Tensor) -> Tensor:
        """`plan @ f` without the dense plan, for `f` of shape (..., m, k) or (m,).

        `f` may be sparse, from PyTorch or SciPy, here and in the next two methods. The result is dense.
        """
        product, vector = self._multiply("apply", "f", f, self._points()[1])
        return product.squeeze(-1) if vector else product

    @entry
    def apply_transpose(self, f: Tensor) -> Tensor:
        """`plan.mT @ f` without the dense plan, for `f` of shape (..., n, k) or (n,)."""
        product, vector = self._multiply("apply_transpose", "f", f, self._points()[0])
        return product.squeeze(-1) if vector else product

    @entry
    def barycentric_map(self, y: Tensor, fill: float | Tensor = 0.0) -> Tensor:
        """X y / X1: the mean of the targets `y`, (..., m, k) or (m,), that each source sends its mass to.

        A source that moves no mass gets `fill`. Pass the source points to leave such points in place.
        """
        (means, moved), vector = self._multiply("averages", "y", y, self._points()[1])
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
        found = self._plan(False).matches()
        return found.masked_fill(has_failed(self.status).unsqueeze(-1), UNMATCHED)

    @entry
    def sample(self, count: int, *, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """`count` independent pairs for each item, drawn in proportion to the plan.

        Returns their sources and their targets, each (..., count) in int64. `generator` may be on any device.
        An item that moves nothing, or that failed, raises `ValueError`.
        """
        return self._plan(False).sample(count, generator, self.status)


def _product(result: PlanMembers, method: str, name: str, value: Any, points: Tensor) -> tuple[Any, bool]:
    features, vector = as_features(name, value, points)
    return getattr(result._plan(), method)(features), vector


_untraced_product = untraced(_product)


def _span(values: Tensor, form: str) -> str:
    """The least and the greatest entry that is not NaN, or one number if they read the same."""
    known = values[~values.isnan()]
    least, most = (format(end.item(), form) for end in known.aminmax()) if len(known) else ("nan", "nan")
    return least if least == most else f"{least} to {most}"


def summary(shape: tuple[int, ...], numbers: dict[str, tuple[Tensor, str]], status: Tensor) -> str:
    """For a result's `repr`: its shape, the span of each tensor in its format, and how its items ended."""
    tensors = [status, *(own for own, _ in numbers.values())]
    # One wait, and no operation that a device may lack.
    status, *tensors = tensors if status.is_cpu else moved(tensors, HOST)
    parts = [f"shape={shape}"]
    if status.numel():
        parts += [
            f"{name}={_span(own, numbers[name][1])}" for name, own in zip(numbers, tensors, strict=True)
        ]
        codes, counts = (part.tolist() for part in status.unique(return_counts=True))
        ends = (
            f"{count} " * (status.ndim > 0) + Status(code).name
            for code, count in zip(codes, counts, strict=True)
        )
        parts.append(f"status={' + '.join(ends)}")
    return ", ".join(parts)
