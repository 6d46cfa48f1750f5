"""A cost between point sets that is never stored, in plain PyTorch: for any device."""

import copy
import math
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from gemuot_torch.core.backend import host
from gemuot_torch.core.memory import require_listable, room
from gemuot_torch.core.pairs import Pairs, partner_pairs
from gemuot_torch.costs.base import COLS, ROWS, Cost, Side, join_surveys
from gemuot_torch.costs.clouds.cells import cell_order
from gemuot_torch.costs.clouds.metrics import from_differences, pairwise
from gemuot_torch.costs.dense.cost import DenseCost

# A cost with more pairs than this is streamed. Around here streaming is no slower for the simplex.
STREAM_ABOVE = 1 << 23
# A batch may store this many times as much, since it is solved in one piece when stored ...
BATCH_ALLOWANCE = 32
# ... and is stored anyway if its items are this many times smaller, where streaming would save little.
SMALL_ITEM = 32
# Up to this dimension a tree of boxes is faster than trying every pair.
TREE_DIMENSIONS = 8
# Beyond it, each of a solve's many searches visits every pair. From each of these dimensions on, an item
# may store so many times STREAM_ABOVE pairs, ...
WIDE_ALLOWANCES = {TREE_DIMENSIONS + 1: 2, 16: 4, 32: 8, 1024: 16}
# ... if the matrices take under this share of the free memory.
MEMORY_SHARE = 0.25
# The pairs in one block of rows.
BLOCK_PAIRS = 1 << 21
# The size of a named metric's cost is estimated from this many points a side.
SAMPLE = 256


def worth_streaming(items: int, n: int, m: int) -> bool:
    """Whether this many distinct costs of n × m are too large to store."""
    crowd = items * n * m > STREAM_ABOVE * BATCH_ALLOWANCE and n * m > STREAM_ABOVE // SMALL_ITEM
    return items > 0 and (n * m > STREAM_ABOVE or crowd)


def _some_live(live: Tensor) -> Tensor:
    """SAMPLE points of each item, (B, SAMPLE), spread evenly over its live ones."""
    ranks = live.cumsum(1)
    wanted = ranks[:, -1:] * torch.arange(SAMPLE, device=live.device) // SAMPLE
    return torch.searchsorted(ranks, wanted, right=True).clamp_(max=live.shape[1] - 1)


class StreamedCost(Cost):
    """Every operation builds blocks of rows, and hands them to the kernels for stored costs.

    `metric` is the name of one, but not "cosine".
    """

    stored = False

    def __init__(self, x: Side, y: Side, metric: Any) -> None:
        self.sides, self.metric = (x, y), metric
        self.n, self.m = x.sets.shape[1], y.sets.shape[1]
        self.step = max(1, BLOCK_PAIRS // max(len(x.which) * self.m, 1))  # The rows in one block.

    def select(self, items: Tensor) -> Self:
        chosen = copy.copy(self)
        x, y = (Side(side.sets, side.which.index_select(0, items)) for side in self.sides)
        chosen.sides = x, y
        return chosen

    def subset(self, rows: Tensor, cols: Tensor) -> Self:
        items = torch.arange(len(rows), device=rows.device)
        x, y = self.sides[ROWS].take(rows), self.sides[COLS].take(cols)
        return type(self)(Side(x, items), Side(y, items), self.metric)

    def points(self) -> tuple[Side, Side] | None:
        return self.sides if all(side.sets.numel() for side in self.sides) else None

    def is_distance(self) -> bool:
        (x, x_of), (y, y_of) = self.sides
        return (
            self.metric in ("euclidean", "l1") and x.shape[1] == y.shape[1] and torch.equal(x[x_of], y[y_of])
        )

    def order(self, side: int) -> Tensor:
        """Each aligned run of 2^j points is a cell of a k-d tree."""
        sets, which = self.sides[side]
        return torch.stack([torch.from_numpy(cell_order(host(sets[own]))) for own in which.tolist()])

    def _wide_items(self, pairs: int) -> int:
        """How many items of so many pairs to store at once, on account of their dimension."""
        points, which = self.sides[ROWS]
        allowance = max((times for d, times in WIDE_ALLOWANCES.items() if points.shape[2] >= d), default=0)
        if callable(self.metric) or not STREAM_ABOVE < pairs <= STREAM_ABOVE * allowance:
            return 0
        items, size = min(STREAM_ABOVE * BATCH_ALLOWANCE // pairs, len(which)), pairs * points.element_size()
        return int(min(items, MEMORY_SHARE * room(points.device, items * size / MEMORY_SHARE) / size))

    def stored_if_small(self, weight: int = 1) -> Cost:
        items, rows = len(self.sides[ROWS].which), weight * self.n
        large = worth_streaming(items, rows, self.m) and self._wide_items(rows * self.m) < items
        return self if large else DenseCost(self.block(0, self.n))

    def stored_parts(self) -> Iterator[tuple[Tensor, Cost]] | None:
        which, pairs = self.sides[ROWS].which, self.n * self.m
        width = torch.get_num_threads() if which.is_cpu else BATCH_ALLOWANCE
        size = STREAM_ABOVE // pairs * width or min(self._wide_items(pairs), width)
        if size == 0:
            return None
        parts = torch.arange(len(which), device=which.device).split(size)
        return ((items, DenseCost(self.select(items).block(0, self.n))) for items in parts)

    def block(self, start: int, stop: int) -> Tensor:
        (x, x_of), (y, y_of) = self.sides
        rows = x[:, start:stop]
        rows = rows if len(rows) == len(x_of) == 1 else rows[x_of]
        return pairwise(rows, y if len(y) == 1 else y[y_of], self.metric)

    def _blocks(self, uv: Tensor) -> Iterator[tuple[slice, DenseCost, Tensor]]:
        """Each block's rows, its cost, and its part of a vector over all points."""
        for start in range(0, self.n, self.step):
            rows = slice(start, min(start + self.step, self.n))
            yield rows, DenseCost(self.block(start, rows.stop)), torch.cat([uv[:, rows], uv[:, self.n :]], 1)

    def _survey_pairs(self, weights: Tensor) -> Tensor:
        return join_surveys((cost.survey(part), part[:, : cost.n]) for _, cost, part in self._blocks(weights))

    def _flaws(self, live: tuple[Tensor, ...]) -> tuple[Tensor, Tensor] | None:
        """The items with a live point that is not finite, and with any. None if costs may overflow."""
        x, y = (side.sets for side in self.sides)
        if x.numel() and y.numel():  # One pass over the coordinates is enough, unless some are extreme.
            bounds = torch.stack([*x.aminmax(), *y.aminmax()])
            if (x.shape[2] * (2 * (bounds.max() - bounds.min())).square()).isfinite():
                return (none := live[ROWS].new_zeros(len(live[ROWS]))), none
        lows, highs, invalid, dirty = [], [], [], []
        for (sets, which), alive in zip(self.sides, live, strict=True):
            finite = sets.isfinite().all(2)[which]
            hidden = ~(alive & finite)[:, :, None]
            lows.append(sets[which].masked_fill_(hidden, math.inf).amin(1))
            highs.append(sets[which].masked_fill_(hidden, -math.inf).amax(1))
            invalid.append((alive & ~finite).any(1))
            dirty.append(~finite.all(1))
        reach = (highs[0] - lows[1]).maximum(highs[1] - lows[0]).clamp_(min=0)
        if not from_differences(2 * reach.T, self.metric).isfinite().all():
            return None
        return invalid[0] | invalid[1], dirty[0] | dirty[1]

    def survey(self, weights: Tensor) -> Tensor:
        """A named metric needs no pass over the pairs, unless live points are so far apart as to overflow."""
        live = (weights > 0).split([self.n, self.m], 1)
        if (flaws := self._flaws(live)) is None:
            return self._survey_pairs(weights)
        some_x, some_y = (self.sides[side].take(_some_live(live[side])) for side in (ROWS, COLS))
        sample = pairwise(some_x, some_y, self.metric)
        empty = ~(live[ROWS].any(1) & live[COLS].any(1))
        size = sample.nan_to_num_(0, 0).mean((1, 2), dtype=torch.float64).masked_fill_(empty, 0)
        never = torch.zeros_like(empty)
        return torch.stack([size, never, never, *flaws, empty], 1)

    def cleaned(self) -> Self:
        x, y = (Side(sets.nan_to_num(0, 0, 0), which) for sets, which in self.sides)
        return type(self)(x, y, self.metric)

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        x, y = self.sides
        out = x.sets.new_empty(rows.shape)
        step = max(1, BLOCK_PAIRS // max(len(rows) * x.sets.shape[2], 1))
        for start in range(0, rows.shape[1], step):
            slots = slice(start, start + step)
            differences = y.take(cols[:, slots]).sub_(x.take(rows[:, slots]))
            out[:, slots] = from_differences(differences.movedim(2, 0), self.metric)
        return out

    def sweep(self, uv: Tensor) -> tuple[Tensor, Tensor]:
        totals = uv.new_zeros((2, *uv.shape))
        for rows, cost, part in self._blocks(uv):
            found = torch.stack(cost.sweep(part))
            totals[:, :, rows] = found[:, :, : cost.n]
            totals[:, :, self.n :] += found[:, :, cost.n :]
        return totals[0], totals[1]

    def c_transform(self, uv: Tensor, side: int) -> Tensor:
        out = uv.new_full((len(uv), self.m if side else self.n), math.inf)
        for rows, cost, part in self._blocks(uv):
            (out if side else out[:, rows]).clamp_(max=cost.c_transform(part, side))
        return out

    def softmin(self, uv: Tensor, reg: Tensor, side: int) -> Tensor:
        if side == COLS and self.repeatable:  # Then rows and columns can swap, and no sums need joining.
            mirrored = StreamedCost(self.sides[COLS], self.sides[ROWS], self.metric)
            return mirrored.softmin(uv.roll(self.m, 1), reg, ROWS)
        logs = uv.new_full((len(uv), self.m if side else self.n), -math.inf, dtype=torch.float64)
        scale = -reg.double()[:, None]
        for rows, cost, part in self._blocks(uv):
            own = logs if side else logs[:, rows]
            own.copy_(own.logaddexp(cost.softmin(part, reg, side) / scale))
        return logs.mul_(scale).to(uv.dtype)

    def above(self, uv: Tensor) -> Pairs:
        parts, count = [], 0
        for rows, cost, part in self._blocks(uv):
            pairs = cost.above(part)
            parts.append(pairs._replace(rows=pairs.rows + rows.start))
            count += pairs.rows.numel()
            if uv.is_cpu:
                require_listable(count)
        pairs = Pairs(*(torch.cat(fields, 1) for fields in zip(*parts, strict=True)))
        pairs = pairs.filtered(pairs.values < math.inf, math.inf)
        padding = pairs.values == math.inf
        pairs.rows.masked_fill_(padding, self.n - 1)
        pairs.cols.masked_fill_(padding, self.m - 1)
        return pairs

    def nearest(self, uv: Tensor, k: int, floor: float = -math.inf) -> Pairs:
        n = self.n
        costs = uv.new_full((*uv.shape, k), math.inf)
        partners = torch.zeros_like(costs, dtype=torch.int64)
        for rows, cost, part in self._blocks(uv):
            own_rows, own_cols, values = (field.view(len(uv), -1, k) for field in cost.nearest(part, k))
            partners[:, rows], costs[:, rows] = own_cols[:, : cost.n], values[:, : cost.n]
            rivals = torch.cat([partners[:, n:], own_rows[:, cost.n :] + rows.start], 2)
            prices = torch.cat([costs[:, n:], values[:, cost.n :]], 2)
            surplus = uv.gather(1, rivals.flatten(1)).view_as(prices).add_(uv[:, n:, None]).sub_(prices)
            best = surplus.topk(k, 2, sorted=False).indices
            partners[:, n:], costs[:, n:] = rivals.gather(2, best), prices.gather(2, best)
        pairs = Pairs(*partner_pairs(partners, n), costs.flatten(1))
        return pairs.with_values(pairs.values.where(pairs.surplus(uv, n) > floor, math.inf))
