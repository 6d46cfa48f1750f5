"""The result of `gromov_wasserstein`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from gemuot_torch.solution.members import PlanMembers, summary
from gemuot_torch.solution.sparse_plan import SparsePlan

FORMAT = 1  # Of a pickle.


class Aligned(NamedTuple):
    """Its tensors, with the call's batch shape. The plan is listed as in a `Result`."""

    value: Tensor
    rows: Tensor
    cols: Tensor
    mass: Tensor
    status: Tensor
    iterations: Tensor

    def plan(self, n: int, m: int) -> SparsePlan:
        return SparsePlan(self.rows, self.cols, self.mass, self.mass > 0, n, m)


@dataclass(frozen=True, eq=False, repr=False)
class Alignment(PlanMembers):
    """A plan between two structures, and its objective. It is a local minimum, so it has no gap.

    Every tensor has the batch shape, dtype and device of the input. Only `value` is differentiable: a
    backward pass through the plan raises an error, unless the plan comes from `detach()`.
    """

    _aligned: Aligned
    _shape: tuple[int, int]

    def _plan(self, tracked: bool = True) -> SparsePlan:
        return (self if tracked else self.detach())._aligned.plan(*self._shape)

    def _points(self) -> tuple[Tensor, Tensor]:
        (n, m), like = self._shape, self._aligned.value.detach().unsqueeze(-1)
        return like.expand(*like.shape[:-1], n), like.expand(*like.shape[:-1], m)

    @property
    def value(self) -> Tensor:
        """The whole objective at the plan."""
        return self._aligned.value

    @property
    def plan(self) -> Tensor:
        """X as a dense (..., n, m) tensor."""
        return self._plan().dense()

    @property
    def marginal_a(self) -> Tensor:
        """X1, the mass that leaves each source point."""
        return self._plan().marginals()[0]

    @property
    def marginal_b(self) -> Tensor:
        """Xᵀ1, the mass that reaches each target point."""
        return self._plan().marginals()[1]

    @property
    def status(self) -> Tensor:
        """How each item ended, as integers that compare with `Status`."""
        return self._aligned.status

    @property
    def iterations(self) -> Tensor:
        """The exact rounds that each item's best start took, after the one that made its first plan."""
        return self._aligned.iterations

    def detach(self) -> "Alignment":
        """The same result without gradients, and without the inputs that they keep alive."""
        return Alignment(Aligned._make(own.detach() for own in self._aligned), self._shape)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "shape": self._shape, **self.detach()._aligned._asdict()}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        if state["format"] != FORMAT:
            raise ValueError(f"this Alignment has format {state['format']}: a later gemuot_torch can read it")
        vars(self).update(
            _aligned=Aligned._make(state[name] for name in Aligned._fields), _shape=state["shape"]
        )

    def __repr__(self) -> str:
        numbers = {"value": (self.value.detach(), ".6g"), "iterations": (self.iterations, "d")}
        return f"Alignment({summary((*self.value.shape, *self._shape), numbers, self.status)})"
