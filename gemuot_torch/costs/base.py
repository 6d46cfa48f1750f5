"""The operations that a solver may ask of a cost."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.listed import Sweepable, WorkingSet, subtract

ROWS, COLS = 0, 1


class Survey(NamedTuple):
    """The columns of `Cost.survey`'s result. All but the first are flags, positive where they hold."""

    size: Tensor  # The mean of |C| over allowed pairs of live points, or an estimate of it.
    forbidden: Tensor  # A pair of live points costs +inf.
    negative: Tensor  # A pair of live points may cost less than 0.
    invalid: Tensor  # A pair of live points costs NaN or −inf.
    dirty: Tensor  # Some pair costs NaN or −inf, live or not.
    empty: Tensor  # No pair of live points is allowed.


class Cost(ABC):
    """B cost matrices of n × m, whose entries are finite or +inf.

    `x` is always u and v side by side: a contiguous (B, n + m) tensor of the cost's dtype. It is −inf at a
    removed point, which takes that point out of every result, and finite elsewhere. S is u ⊕ v − C.
    """

    n: int
    m: int
    stored = True  # False where every pass over the pairs computes them again.

    @abstractmethod
    def select(self, items: Tensor) -> "Cost":
        """The cost of these items."""

    @abstractmethod
    def subset(self, rows: Tensor, cols: Tensor) -> "Cost":
        """The cost between some of the points: `rows` is (B, n') and `cols` is (B, m')."""

    @abstractmethod
    def survey(self, weights: Tensor) -> Tensor:
        """What kind of entries there are, as (B, 6) float64: see `Survey`. Accepts NaN and −inf."""

    @abstractmethod
    def cleaned(self) -> "Cost":
        """A cost with harmless entries in place of NaN and −inf."""

    @abstractmethod
    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        """The costs of the given pairs, (B, K)."""

    @abstractmethod
    def block(self, start: int, stop: int) -> Tensor:
        """Rows `start:stop` of every item, (B, stop − start, m). Not to be written to."""

    @abstractmethod
    def sweep(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's sum of max(S, 0) and its number of positive entries, both like x."""

    @abstractmethod
    def c_transform(self, x: Tensor, side: int) -> Tensor:
        """For ROWS, min_j (C_ij − v_j), as (B, n); for COLS the mirror image. Ignores `side`'s part of x.

        Rounded down, so that S ≤ 0 holds in exact arithmetic. +inf for a point with no partner.
        """

    @abstractmethod
    def softmin(self, x: Tensor, reg: Tensor, side: int) -> Tensor:
        """For ROWS, −reg · log Σ_j exp((v_j − C_ij)/reg), as (B, n), with `reg` (B,) of x's dtype."""

    @abstractmethod
    def above(self, x: Tensor) -> Pairs:
        """All pairs with S > 0 and their costs, in row-major order, then padding at (n − 1, m − 1)."""

    @abstractmethod
    def nearest(self, x: Tensor, k: int) -> Pairs:
        """The k pairs of largest S of each row, then of each column, with their costs: (B, (n + m) · k).

        Within one point's k they come in no order, with +inf costs as padding where partners run out or the
        point is removed. A pair can be listed by both its row and its column.
        """

    def compact(self) -> tuple[Tensor, ...] | None:
        """The tensors that hold the cost, if one thread should sweep a whole item: see `kernels.cpu_gem`."""
        return None

    def near(self, x: Tensor, plan: Pairs, spent: Sweepable | None = None) -> Sweepable:
        """The cost less a plan's values, right at least on the plan's pairs and where S > 0 at x.

        `spent` is an earlier result that is no longer needed, and whose memory may be written over.
        """
        return WorkingSet(subtract(self.above(x), plan, self.at(plan.rows, plan.cols), self.m), self.n)
