"""What the rest of the package may ask of a cost as the user gave it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.ragged import Sizes
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.status import Faults
from gemuot_torch.core.tensors import unexpanded
from gemuot_torch.costs.base import Cost

# Bands of rows with a weight on each of their pairs.
Blocks = Iterable[tuple[slice, Tensor]]


class CostSource(ABC):
    """Tensors whose batch dimensions broadcast. The first has the cost's dtype; indices get no gradient.

    Lists of pairs are (..., K), with the whole batch shape. Entries that are not `used` may hold NaN.
    """

    labels: tuple[str, ...]  # The tensors' names, in errors and in a stored `Solution`.
    tail = 2  # The number of each one's dimensions that follow its batch shape.
    is_distance = False  # Whether a Sinkhorn divergence with this cost is sure to be ≥ 0.
    divisible = True  # Whether ranks can share it out by the rows of its tensors.
    sizes: tuple[Sizes, ...] = (None, None)  # Of the two sides' sets, if they came one by one. See `sized`.

    def __init__(self, tensors: Sequence[Tensor], metric: Any) -> None:
        self.tensors, self.metric = tuple(tensors), metric
        self.name = "a callable" if callable(metric) else metric  # `FORMS` finds the class by it.

    def over(self, tensors: Sequence[Tensor]) -> Self:
        """The same form of cost on other tensors."""
        return type(self)(tensors, self.metric)

    def sized(self, rows: Sizes, cols: Sizes) -> Self:
        """Note where the filling of each item begins, for `make_call` to give it no weight."""
        self.sizes = rows, cols
        return self

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return self.over([change(tensor) for tensor in self.tensors])

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """n and m."""

    @abstractmethod
    def build(self, batch: tuple[int, ...]) -> Cost:
        """The flat batch of costs that solvers work on. The tensors are detached."""

    @abstractmethod
    def check(self, live_a: Tensor, live_b: Tensor, survey: Tensor, faults: Faults) -> None:
        """Report the bad values that the survey of the built cost found, in the user's terms."""

    @abstractmethod
    def pair_costs(self, rows: Tensor, cols: Tensor, used: Tensor) -> Tensor:
        """The costs of the listed pairs, and 0 where not `used`. Differentiable to any order."""

    @abstractmethod
    def pull_pairs(self, pairs: Pairs, used: Tensor, scale: Tensor) -> Sequence[Tensor | None]:
        """The gradients in the tensors of Σ scale · values · pair_costs, where `scale` is (...)."""

    @abstractmethod
    def block(self, rows: slice) -> Tensor:
        """These rows of the cost, with the solver's own bits. Call `without_padding` first."""

    @abstractmethod
    def pull_blocks(self, blocks: Blocks) -> Sequence[Tensor | None]:
        """The gradients in the tensors of Σ weights · block, over bands that cover the rows in order."""

    def entries(self) -> Pairs | None:
        """If the cost is a list, which forbids all other pairs: that list. It is then its own one block."""
        return None

    def matrix(self) -> Tensor | None:
        """If the cost is one tensor of all its entries: that tensor."""
        return None

    def depth(self) -> int:
        """How many numbers `pull_blocks` holds for each pair."""
        return 1

    def without_padding(self, live_a: Tensor, live_b: Tensor) -> Self:
        """The same costs between live points, from tensors in which the other points can do no harm."""
        return self

    def state(self) -> dict[str, Any] | None:
        """The entries of a stored `Solution`, or None if only the matrix of costs can be stored."""
        return dict(zip(self.labels, self.tensors, strict=True))

    def in_float64(self) -> Self:
        return self.map(lambda tensor: unexpanded(tensor).double() if tensor.is_floating_point() else tensor)

    def needs_device(self, batch: tuple[int, ...]) -> bool:
        """Whether the host could have the costs only by asking the device for them again and again."""
        return False

    def cargo(self, batch: tuple[int, ...]) -> Sequence[Tensor]:
        """What to copy from the device, for a solve on the host."""
        return self.tensors

    def landed(self, cargo: Sequence[Tensor]) -> "CostSource":
        """The same cost on the host, from the copy of its `cargo`. It serves only to be solved."""
        return self.over(cargo)

    def prepared(self, a: Tensor, b: Tensor, items: int, settings: Settings, tracked: bool) -> "CostSource":
        """The form in which to solve and differentiate. `tracked` says if any input needs a gradient."""
        return self

    def needs_autograd(self, tracked: bool) -> bool:
        """Whether there is a gradient that only autograd can find, by watching `pair_costs` run."""
        return False
