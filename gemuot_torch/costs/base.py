"""The operations that a solver may ask of a cost."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from numpy import ndarray as Array
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.listed import Compact, Lists, Matrices, WorkingSet, subtract

ROWS, COLS = 0, 1


# The columns of `Cost.survey`'s result. All but the first are flags, positive where they hold.
SIZE = 0  # The mean of |C| over allowed pairs of live points, or an estimate of it.
FORBIDDEN = 1  # A pair of live points costs +inf.
NEGATIVE = 2  # A pair of live points may cost less than 0.
INVALID = 3  # A pair of live points costs NaN or −inf.
DIRTY = 4  # Some pair costs NaN or −inf, live or not.
EMPTY = 5  # No pair of live points is allowed.


def join_surveys(
    parts: Iterable[tuple[Tensor, Tensor]], total: Callable[[Tensor], Tensor] = Tensor.clone
) -> Tensor:
    """One survey from those of bands of rows, each with its rows' weights. `total` sums over ranks."""
    sums: Any = 0
    for survey, weights in parts:
        # Weigh each size by the band's live rows, and count those rows in place of the last flag.
        survey[:, EMPTY] = (weights > 0).sum(1) * (survey[:, EMPTY] == 0)
        survey[:, SIZE] *= survey[:, EMPTY]
        sums = sums + survey
    survey = total(sums)
    survey[:, SIZE] /= survey[:, EMPTY].clamp(min=1)
    survey[:, EMPTY] = survey[:, EMPTY] == 0
    return survey


class Side(NamedTuple):
    """Item b has the points `sets[which[b]]`, so that sharing and selecting never copy them."""

    sets: Tensor  # (B', count, d), contiguous
    which: Tensor  # (B,)

    def take(self, points: Tensor) -> Tensor:
        """Some points of each item: (B, K) gives (B, K, d)."""
        return self.sets[self.which[:, None], points]


class SortedLine(NamedTuple):
    """Points on a line, on the host. Item b has the points `x[sets[0, b]]` and `y[sets[1, b]]`."""

    x: Array  # (B', n)
    y: Array  # (B'', m)
    x_order: Array  # Each set's points from left to right.
    y_order: Array
    sets: Array  # (2, B)
    squared: bool  # Whether a pair costs the square of its distance, or else the distance.


class Cost(ABC):
    """B cost matrices of n × m, whose entries are finite or +inf.

    `uv` is the potentials u and v side by side: a contiguous (B, n + m) tensor of the cost's dtype. It is
    −inf at a removed point, which takes that point out of every result, and finite elsewhere. S, the surplus,
    is u ⊕ v − C.
    """

    n: int
    m: int
    stored = True  # False where every pass over the pairs computes them again.
    on_line = False  # True for a convex cost between points in one dimension.
    repeatable = True  # False where a pair's cost may round differently in a subset of the points.

    @abstractmethod
    def select(self, items: Tensor) -> "Cost":
        """The cost of these items."""

    @abstractmethod
    def subset(self, rows: Tensor, cols: Tensor) -> "Cost":
        """The cost between some of the points: `rows` is (B, n') and `cols` is (B, m')."""

    @abstractmethod
    def survey(self, weights: Tensor) -> Tensor:
        """What kind of entries there are, as (B, 6) float64: see SIZE to EMPTY. Accepts NaN and −inf."""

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
    def sweep(self, uv: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's sum of max(S, 0) and its number of positive entries, both like uv."""

    @abstractmethod
    def c_transform(self, uv: Tensor, side: int) -> Tensor:
        """For ROWS, min_j (C_ij − v_j), as (B, n); for COLS the mirror image. Ignores `side`'s part of uv.

        Rounded down, so that S ≤ 0 holds in exact arithmetic. +inf for a point with no partner.
        """

    @abstractmethod
    def softmin(self, uv: Tensor, reg: Tensor, side: int) -> Tensor:
        """For ROWS, −reg · log Σ_j exp((v_j − C_ij)/reg), as (B, n), with `reg` (B,) of uv's dtype."""

    @abstractmethod
    def above(self, uv: Tensor) -> Pairs:
        """All pairs with S > 0 and their costs, in row-major order, then padding at (n − 1, m − 1)."""

    @abstractmethod
    def nearest(self, uv: Tensor, k: int, floor: float = -math.inf) -> Pairs:
        """The k pairs of largest S of each row, then of each column, with their costs: (B, (n + m) · k).

        Within one point's k they come in no order, with +inf costs as padding where partners run out or the
        point is removed. A pair can be listed by both its row and its column. Pairs with S ≤ `floor` are
        not wanted, and may be left out where that saves time.
        """

    def matrices(self) -> Matrices | None:
        """The whole matrices, if this process holds them. The simplex reads those, and else lists pairs."""
        return None

    def lists(self) -> Lists | None:
        """The allowed pairs, if the cost is held as a list of those."""
        return None

    def pair_count(self) -> int:
        """How many pairs of one item a pass over the cost visits."""
        return self.n * self.m

    def compact(self) -> Compact | None:
        """The tensors that hold the cost, if it is small enough for one thread to sweep a whole item."""
        return None

    def points(self) -> tuple[Side, Side] | None:
        """The points, if solving through a few that stand for their neighbours can save time."""
        return None

    def is_distance(self) -> bool:
        """Whether the rows and the columns are the same points, and the triangle inequality holds."""
        return False

    def line(self) -> SortedLine:
        """The points in order, if they are `on_line`."""
        raise NotImplementedError

    def order(self, side: int) -> Tensor:
        """A permutation of one side that keeps neighbours together: (B or 1, count), on the host."""
        return torch.arange(self.m if side else self.n, device="cpu")[None]

    def stored_if_small(self, weight: int = 1) -> "Cost":
        """This cost in its fastest form, were each of its pairs to count `weight` times."""
        return self

    def stored_parts(self) -> Iterator[tuple[Tensor, "Cost"]] | None:
        """If the cost is best stored, a few items at a time: those items, with their costs."""
        return None

    def near(self, uv: Tensor, plan: Pairs, spent: "Sweepable | None" = None) -> "Sweepable":
        """The cost less a plan's values, right at least on the plan's pairs and where S > 0 at uv.

        `spent` is an earlier result that is no longer needed, and whose memory may be written over.
        """
        return WorkingSet(subtract(self.above(uv), plan, self.at(plan.rows, plan.cols), self.m), self.n)


Sweepable = Cost | WorkingSet
