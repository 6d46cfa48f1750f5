"""A cost between point sets that is never stored, in plain PyTorch: for any device and any metric."""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.base import COLS, ROWS, Cost, Survey
from gemuot_torch.costs.clouds.cells import cell_order
from gemuot_torch.costs.clouds.metrics import BLOCK_DIFFERENCES, Metric, from_differences, pairwise
from gemuot_torch.costs.dense.cost import DenseCost

# A cost with more pairs than this is streamed. Around here streaming is no slower for the simplex.
STREAM_ABOVE = 1 << 23
# A batch may store this many times as much, since it is solved in one piece when stored ...
BATCH_ALLOWANCE = 32
# ... and is stored anyway if its items are this many times smaller, where streaming would save little.
SMALL_ITEM = 32
# The pairs in one block of rows.
BLOCK_PAIRS = 1 << 21
# The size of a named metric's cost is estimated from this many points a side.
SAMPLE = 256


def worth_streaming(items: int, n: int, m: int) -> bool:
    """Whether this many distinct costs of n × m are too large to store."""
    crowd = items * n * m > STREAM_ABOVE * BATCH_ALLOWANCE and n * m > STREAM_ABOVE // SMALL_ITEM
    return items > 0 and (n * m > STREAM_ABOVE or crowd)


class Side(NamedTuple):
    """Item b has the points `sets[which[b]]`, so that sharing and selecting never copy them."""

    sets: Tensor  # (B', count, d), contiguous
    which: Tensor  # (B,)

    def take(self, points: Tensor) -> Tensor:
        """Some points of each item: (B, K) gives (B, K, d)."""
        return self.sets[self.which[:, None], points]


def _numbered(sets: Tensor) -> Tensor:
    return torch.arange(len(sets), device=sets.device)


def _some_live(live: Tensor) -> Tensor:
    """SAMPLE points of each item, (B, SAMPLE), spread evenly over its live ones."""
    ranks = live.cumsum(1)
    wanted = ranks[:, -1:] * torch.arange(SAMPLE, device=live.device) // SAMPLE
    return torch.searchsorted(ranks, wanted, right=True).clamp_(max=live.shape[1] - 1)


class StreamedCost(Cost):
    """Every operation builds blocks of rows, and hands them to the kernels for stored costs.

    `metric` is not "cosine", and a callable takes one item's points, (n, d) and (m, d). Its last bits may
    depend on the shapes that it is given, so it only ever sees the same blocks: then all operations agree.
    """

    stored = False

    def __init__(self, x: Side, y: Side, metric: Metric, clean: bool = False) -> None:
        self.sides, self.metric, self.clean = (x, y), metric, clean
        self.n, self.m = x.sets.shape[1], y.sets.shape[1]
        # A callable may well broadcast its points against each other.
        pairs = BLOCK_DIFFERENCES // max(x.sets.shape[2], 1) if callable(metric) else BLOCK_PAIRS
        self.step = max(1, min(pairs, BLOCK_PAIRS) // max(len(x.which) * self.m, 1))

    def select(self, items: Tensor) -> Self:
        chosen = copy.copy(self)
        x, y = (Side(side.sets, side.which.index_select(0, items)) for side in self.sides)
        chosen.sides = x, y
        return chosen

    def part(self, rows: Tensor, cols: Tensor) -> Self:
        """`subset`, streamed whatever its size."""
        x, y = self.sides[ROWS].take(rows), self.sides[COLS].take(cols)
        return type(self)(Side(x, _numbered(x)), Side(y, _numbered(y)), self.metric, self.clean)

    def whole(self) -> DenseCost:
        data = self.block(0, self.n)
        return DenseCost(data, _numbered(data))

    def subset(self, rows: Tensor, cols: Tensor) -> Cost:
        """Stored, if it is small enough."""
        part = self.part(rows, cols)
        return part if worth_streaming(len(rows), part.n, part.m) else part.whole()

    def order(self, side: int) -> Tensor:
        """A permutation of one side's points, (B, count), in which each aligned run of 2^j is compact."""
        sets, which = self.sides[side]
        orders = [torch.from_numpy(cell_order(sets[own].cpu().numpy())) for own in which.tolist()]
        return torch.stack(orders).to(sets.device)

    def _rows(self, start: int, stop: int) -> Tensor:
        (x, x_of), (y, y_of) = self.sides
        if not callable(self.metric):
            return pairwise(x[:, start:stop][x_of], y if len(y) == 1 else y[y_of], self.metric)
        items = zip(x_of.tolist(), y_of.tolist(), strict=True)
        data = torch.stack([pairwise(x[p, start:stop], y[q], self.metric) for p, q in items])
        return data.nan_to_num_(math.inf, math.inf, math.inf) if self.clean else data

    def block(self, start: int, stop: int) -> Tensor:
        stop = min(stop, self.n)
        if not callable(self.metric) or start >= stop:
            return self._rows(start, stop)
        firsts = range(start - start % self.step, stop, self.step)
        parts = [self._rows(i, i + self.step)[:, max(start - i, 0) : stop - i] for i in firsts]
        return torch.cat(parts, 1)

    def _blocks(self, x: Tensor) -> Iterator[tuple[slice, DenseCost, Tensor]]:
        """Each block's rows, its cost, and its part of a vector over all points."""
        for start in range(0, self.n, self.step):
            rows = slice(start, min(start + self.step, self.n))
            data = self._rows(rows.start, rows.stop)
            yield rows, DenseCost(data, _numbered(data)), torch.cat([x[:, rows], x[:, self.n :]], 1)

    def _survey_pairs(self, weights: Tensor) -> Tensor:
        flags = weights.new_zeros((len(weights), len(Survey._fields)), dtype=torch.float64)
        size, counted = flags.new_zeros((2, len(weights)))
        for _, cost, part in self._blocks(weights):
            survey = cost.survey(part)
            rows = (part[:, : cost.n] > 0).sum(1) * (Survey(*survey.unbind(1)).empty == 0)
            size, counted, flags = size + rows * survey[:, 0], counted + rows, flags.maximum(survey)
        flags[:, 0], flags[:, -1] = size / counted.clamp(min=1), counted == 0
        return flags

    def survey(self, weights: Tensor) -> Tensor:
        """A named metric needs no pass over the pairs, unless live points are so far apart as to overflow."""
        if callable(self.metric):
            return self._survey_pairs(weights)
        live = (weights > 0).split([self.n, self.m], 1)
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
            return self._survey_pairs(weights)
        some_x, some_y = (self.sides[side].take(_some_live(live[side])) for side in (ROWS, COLS))
        sample = pairwise(some_x, some_y, self.metric)
        empty = ~(live[ROWS].any(1) & live[COLS].any(1))
        size = sample.nan_to_num_(0, 0).mean((1, 2), dtype=torch.float64).masked_fill_(empty, 0)
        never = torch.zeros_like(empty)
        return torch.stack([size, never, never, invalid[0] | invalid[1], dirty[0] | dirty[1], empty], 1)

    def cleaned(self) -> Self:
        x, y = self.sides
        if not callable(self.metric):
            x, y = (Side(sets.nan_to_num(0, 0, 0), which) for sets, which in self.sides)
        return type(self)(x, y, self.metric, clean=True)

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        x, y = self.sides
        out = x.sets.new_empty(rows.shape)
        if callable(self.metric):
            blocks = rows // self.step
            for number in blocks.unique().tolist():
                item, slot = (blocks == number).nonzero(as_tuple=True)
                data = self._rows(number * self.step, (number + 1) * self.step)
                out[item, slot] = data[item, rows[item, slot] % self.step, cols[item, slot]]
            return out
        step = max(1, BLOCK_PAIRS // max(len(rows) * x.sets.shape[2], 1))
        for start in range(0, rows.shape[1], step):
            slots = slice(start, start + step)
            differences = y.take(cols[:, slots]).sub_(x.take(rows[:, slots]))
            out[:, slots] = from_differences(differences.movedim(2, 0), self.metric)
        return out

    def sweep(self, x: Tensor) -> tuple[Tensor, Tensor]:
        totals = x.new_zeros((2, *x.shape))
        for rows, cost, part in self._blocks(x):
            found = torch.stack(cost.sweep(part))
            totals[:, :, rows] = found[:, :, : cost.n]
            totals[:, :, self.n :] += found[:, :, cost.n :]
        return totals[0], totals[1]

    def c_transform(self, x: Tensor, side: int) -> Tensor:
        out = x.new_full((len(x), self.m if side else self.n), math.inf)
        for rows, cost, part in self._blocks(x):
            (out if side else out[:, rows]).clamp_(max=cost.c_transform(part, side))
        return out

    def softmin(self, x: Tensor, reg: Tensor, side: int) -> Tensor:
        if side == COLS and not callable(self.metric):
            mirrored = StreamedCost(self.sides[COLS], self.sides[ROWS], self.metric)
            return mirrored.softmin(x.roll(self.m, 1), reg, ROWS)
        logs = x.new_full((len(x), self.m if side else self.n), -math.inf, dtype=torch.float64)
        scale = -reg.double()[:, None]
        for rows, cost, part in self._blocks(x):
            own = logs if side else logs[:, rows]
            own.copy_(own.logaddexp(cost.softmin(part, reg, side) / scale))
        return logs.mul_(scale).to(x.dtype)

    def above(self, x: Tensor) -> Pairs:
        parts = []
        for rows, cost, part in self._blocks(x):
            pairs = cost.above(part)
            parts.append(pairs._replace(rows=pairs.rows + rows.start))
        pairs = Pairs(*(torch.cat(fields, 1) for fields in zip(*parts, strict=True)))
        pairs = pairs.filtered(pairs.values < math.inf, math.inf)
        padding = pairs.values == math.inf
        pairs.rows.masked_fill_(padding, self.n - 1)
        pairs.cols.masked_fill_(padding, self.m - 1)
        return pairs

    def nearest(self, x: Tensor, k: int, floor: float = -math.inf) -> Pairs:
        """Pairs whose surplus is not over `floor` become padding, which can save a search much time."""
        n = self.n
        costs = x.new_full((*x.shape, k), math.inf)
        partners = torch.zeros_like(costs, dtype=torch.int64)
        for rows, cost, part in self._blocks(x):
            own_rows, own_cols, values = (field.view(len(x), -1, k) for field in cost.nearest(part, k))
            partners[:, rows], costs[:, rows] = own_cols[:, : cost.n], values[:, : cost.n]
            rivals = torch.cat([partners[:, n:], own_rows[:, cost.n :] + rows.start], 2)
            prices = torch.cat([costs[:, n:], values[:, cost.n :]], 2)
            surplus = x.gather(1, rivals.flatten(1)).view_as(prices).add_(x[:, n:, None]).sub_(prices)
            best = surplus.topk(k, 2, sorted=False).indices
            partners[:, n:], costs[:, n:] = rivals.gather(2, best), prices.gather(2, best)
        pairs = Pairs(*self._ends(partners), costs.flatten(1))
        return pairs.with_values(pairs.values.where(pairs.surplus(x, n) > floor, math.inf))

    def _ends(self, partners: Tensor) -> tuple[Tensor, Tensor]:
        """The rows and columns, (B, (n + m) · k), of a table of each point's partners. Overwrites it."""
        rows, cols = partners.clone(), partners
        rows[:, : self.n] = torch.arange(self.n, device=rows.device)[:, None]
        cols[:, self.n :] = torch.arange(self.m, device=rows.device)[:, None]
        return rows.flatten(1), cols.flatten(1)
