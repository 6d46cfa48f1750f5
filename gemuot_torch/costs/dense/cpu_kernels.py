"""Numba kernels over a stored cost. `cpu` prepares their arrays.

The unit of work is a task: one band of rows of one item. Every kernel ends with the range
of tasks to do, and no two tasks write to the same place.
"""

import math
from typing import Any

import numpy as np
from numba.extending import overload
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import REORDER, kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, minimum
from gemuot_torch.core.compiled.scalars import count_bits, power_of_two, trailing_zeros
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.base import DIRTY, EMPTY, FORBIDDEN, INVALID, NEGATIVE, SIZE

# Multiplying by this moves the low bits of a word's eight bytes into its top byte.
_GATHER_BITS = np.uint64(0x0102040810204080)
# The matrices, each item's place among them, and the number of bands in one. A plain tuple is passed sooner.
Bands = tuple[Array, Array, int]
# `survey` adds two columns to those of `Cost.survey`: how far the least cost of a pair of live points lies
# below 0, and the number of allowed ones.
DEPTH, ALLOWED = EMPTY + 1, EMPTY + 2


@subroutine()
def _band(task: int, parts: int, n: int) -> tuple[int, int, int, int]:
    """A task's item and part, and the range of its rows."""
    item, part = divmod(task, parts)
    return item, part, n * part // parts, n * (part + 1) // parts


@subroutine(fastmath=REORDER)
def _survey_row(row: Array, row_is_live: bool, b: Array, out: Array) -> None:
    """A row with any entries. It has no branch, since a mask of forbidden pairs puts them in every row."""
    total = least = 0.0
    dirty = invalid = forbidden = allowed = 0
    for j in range(len(row)):
        entry, live = np.float64(row[j]), row_is_live & (b[j] > 0)
        finite, bad = live & (abs(entry) < math.inf), not entry > -math.inf
        total += abs(entry) if finite else 0.0
        least = minimum(least, entry if live & (entry < 0) else 0.0)
        dirty, invalid = dirty | bad, invalid | (live & bad)
        forbidden, allowed = forbidden | (live & (entry == math.inf)), allowed + finite
    out[SIZE], out[ALLOWED] = out[SIZE] + total, out[ALLOWED] + allowed
    out[DIRTY], out[INVALID] = greater(dirty, out[DIRTY]), greater(invalid, out[INVALID])
    out[FORBIDDEN], out[DEPTH] = greater(forbidden, out[FORBIDDEN]), greater(-least, out[DEPTH])


@kernel(fastmath=REORDER, _nrt=False)
def survey(bands: Bands, weights: Array, out: Array, start: int, stop: int) -> None:
    """`out` has a zeroed row for each task, in which SIZE gets a sum. `join_surveys` does the rest."""
    data, index, parts = bands
    _, n, m = data.shape
    zero, one = data.dtype.type(0), data.dtype.type(1)
    for task in range(start, stop):
        item, _, first, last = _band(task, parts, n)
        cost, b, result = data[index[item]], weights[item, n:], out[task]
        partners = 0
        for j in range(m):
            partners += b[j] > 0
        for i in range(first, last):
            total = least = zero
            for j in range(m):
                entry = cost[np.uintp(i), j] * (one if b[j] > 0 else zero)
                total, least = total + abs(entry), minimum(least, entry)
            if not total < math.inf:
                _survey_row(cost[i], weights[item, i] > 0, b, result)
            elif weights[item, i] > 0:
                result[SIZE] += total
                result[ALLOWED] += partners
                result[DEPTH] = greater(-least, result[DEPTH])


@kernel(_nrt=False)
def join_surveys(bands: Array, out: Array) -> None:
    """Each item's survey, in a zeroed row of `out`, from those of its bands."""
    for band in range(len(bands)):
        own, whole = bands[band], out[band * len(out) // len(bands)]
        for k in range(len(own)):
            whole[k] = whole[k] + own[k] if (k == SIZE) | (k == ALLOWED) else greater(own[k], whole[k])
    for item in range(len(out)):
        whole = out[item]
        whole[SIZE] /= greater(whole[ALLOWED], 1.0)
        whole[EMPTY], whole[NEGATIVE] = whole[ALLOWED] == 0, whole[DEPTH] > 0


@kernel()
def at(data: Array, index: Array, rows: Array, cols: Array, out: Array) -> None:
    _, n, m = data.shape
    for item in range(rows.shape[0]):
        for k in range(rows.shape[1]):
            i, j = rows[item, k], cols[item, k]
            if not (0 <= i < n and 0 <= j < m):
                raise IndexError("a pair lies outside the cost")
            out[item, k] = data[index[item], i, j]


@subroutine(fastmath=False)
def _excess(u: float, v: float, cost: float, zero: float) -> float:
    """max(S, 0). Its sum is never reordered, so that every kernel rounds it alike."""
    surplus = (u + v) - cost
    return surplus if surplus > zero else zero


@kernel(fastmath=REORDER)
def sweep(bands: Bands, uv: Array, out: Array, start: int, stop: int) -> None:
    """`out` is (2, B, n + parts · m), zeroed: sums and counts, with the columns' kept apart for each part."""
    data, index, parts = bands
    _, n, m = data.shape
    zero, one = data.dtype.type(0), data.dtype.type(1)
    for task in range(start, stop):
        item, part, first, last = _band(task, parts, n)
        cost, u, v = data[index[item]], uv[item, :n], uv[item, n:]
        sums, counts = out[0, item, n + part * m :], out[1, item, n + part * m :]
        for i in range(first, last, 2):
            # Two rows at once halve the traffic to the column totals. An odd last row gets a removed twin.
            twin = min(i + 1, last - 1)
            u0, u1 = u[i], u[twin] if twin > i else data.dtype.type(-math.inf)
            sum0 = sum1 = count0 = count1 = zero
            for j in range(m):
                z0, z1 = _excess(u0, v[j], cost[i, j], zero), _excess(u1, v[j], cost[twin, j], zero)
                on0, on1 = one if z0 > zero else zero, one if z1 > zero else zero
                sum0, sum1, count0, count1 = sum0 + z0, sum1 + z1, count0 + on0, count1 + on1
                sums[j] += z0 + z1
                counts[j] += on0 + on1
            out[0, item, twin], out[1, item, twin] = sum1, count1
            out[0, item, i], out[1, item, i] = sum0, count0


@kernel()
def sparse_sweep(
    rows: Array, cols: Array, costs: Array, uv: Array, n: int, out: Array, start: int, stop: int
) -> None:
    """Tasks are whole items here. `out` is (2, B, n + m), zeroed."""
    zero = uv.dtype.type(0)
    for item in range(start, stop):
        sums, counts = out[0, item], out[1, item]
        for k in range(rows.shape[1]):
            i, j = np.uintp(rows[item, k]), np.uintp(n + cols[item, k])
            z = _excess(uv[item, i], uv[item, j], costs[item, k], zero)
            sums[i] += z
            sums[j] += z
            counts[i] += z > zero
            counts[j] += z > zero


def sweep_item(cost: Any, uv: Array, n: int, out: Array, item: int) -> None:
    """In a kernel, add one item's sweep to `out`. `cost` is what `Cost.compact` gives, with arrays."""


@overload(sweep_item)
def _compile_sweep_item(cost: Any, uv: Any, n: Any, out: Any, item: Any) -> Any:
    def stored(cost: Any, uv: Any, n: Any, out: Any, item: Any) -> Any:
        sweep((cost.data, cost.which, 1), uv, out, item, item + 1)

    def listed(cost: Any, uv: Any, n: Any, out: Any, item: Any) -> Any:
        sparse_sweep(cost.rows, cost.cols, cost.values, uv, n, out, item, item + 1)

    return listed if cost.instance_class is Pairs else stored


@subroutine(fastmath=False)
def _below(value: float, eps: float) -> float:
    """The scalar form of `precision.round_down`."""
    return value - abs(value) * eps if value < math.inf else value


@kernel()
def row_minima(bands: Bands, uv: Array, eps: float, out: Array, start: int, stop: int) -> None:
    data, index, parts = bands
    _, n, m = data.shape
    for task in range(start, stop):
        item, _, first, last = _band(task, parts, n)
        cost, v = data[index[item]], uv[item, n:]
        for i in range(first, last):
            least = data.dtype.type(math.inf)
            for j in range(m):
                least = minimum(least, cost[i, j] - v[j])
            out[item, i] = _below(least, data.dtype.type(eps))


@kernel()
def column_minima(bands: Bands, uv: Array, eps: float, out: Array, start: int, stop: int) -> None:
    """`out` is (B, parts · m)."""
    data, index, parts = bands
    _, n, m = data.shape
    for task in range(start, stop):
        item, part, first, last = _band(task, parts, n)
        cost, least = data[index[item]], out[item, part * m :]
        for j in range(m):
            least[j] = math.inf
        for i in range(first, last):
            u = uv[item, i]
            for j in range(m):
                least[j] = minimum(least[j], cost[i, j] - u)
        for j in range(m):
            least[j] = _below(least[j], data.dtype.type(eps))


@kernel()
def mark_above(bands: Bands, uv: Array, marks: Array, found: Array, start: int, stop: int) -> None:
    """Set one bit of `marks`, (B, n, ⌈m/64⌉), for each pair with S > 0, and count each task's in `found`."""
    data, index, parts = bands
    _, n, m = data.shape
    flags = np.zeros(64 * marks.shape[2], np.uint8)
    octets = flags.view(np.uint64)
    for task in range(start, stop):
        item, _, first, last = _band(task, parts, n)
        cost, v = data[index[item]], uv[item, n:]
        count = 0
        for i in range(first, last):
            u = uv[item, i]
            for j in range(m):
                flags[j] = u + v[j] > cost[i, j]
            for word in range(marks.shape[2]):
                bits = np.uint64(0)
                for k in range(8):
                    bits |= ((octets[8 * word + k] * _GATHER_BITS) >> np.uint64(56)) << np.uint64(8 * k)
                marks[item, i, word] = bits
                count += count_bits(bits)
        found[task] = count


@kernel()
def list_marked(
    bands: Bands, marks: Array, found: Array, pairs: tuple[Array, ...], start: int, stop: int
) -> None:
    """Write the marked pairs in order; an item's last part adds the padding."""
    data, index, parts = bands
    _, n, m = data.shape
    rows, cols, costs = pairs
    for task in range(start, stop):
        item, part, first, last = _band(task, parts, n)
        slot = 0
        for earlier in range(task - part, task):
            slot += found[earlier]
        for i in range(first, last):
            for word in range(marks.shape[2]):
                bits = marks[item, i, word]
                while bits:
                    j = 64 * word + np.intp(trailing_zeros(bits))
                    rows[item, slot], cols[item, slot], costs[item, slot] = (
                        i,
                        j,
                        data[index[item], i, j],
                    )
                    bits &= bits - np.uint64(1)
                    slot += 1
        if part == parts - 1:
            for k in range(slot, rows.shape[1]):
                rows[item, k], cols[item, k], costs[item, k] = n - 1, m - 1, math.inf


@subroutine()
def _keep_best(surpluses: Array, partners: Array, surplus: float, partner: int) -> float:
    """Insert into a list sorted from the largest down, and return its new smallest."""
    slot = len(surpluses) - 1
    while slot > 0 and surpluses[slot - 1] < surplus:
        surpluses[slot], partners[slot] = surpluses[slot - 1], partners[slot - 1]
        slot -= 1
    surpluses[slot], partners[slot] = surplus, partner
    return surpluses[-1]


@kernel()
def nearest(
    data: Array, index: Array, uv: Array, surpluses: Array, partners: Array, start: int, stop: int
) -> None:
    """Tasks are whole items here. The outputs are (B, n + m, k), and `surpluses` comes filled with −inf."""
    _, n, m = data.shape
    bars = np.empty(n + m, data.dtype)
    for item in range(start, stop):
        cost, best, who = data[index[item]], surpluses[item], partners[item]
        bars[:] = -math.inf
        for i in range(n):
            u = uv[item, i]
            for j in range(m if u > -math.inf else 0):
                surplus = (u + uv[item, n + j]) - cost[i, j]
                if surplus > bars[i]:
                    bars[i] = _keep_best(best[i], who[i], surplus, j)
                if surplus > bars[n + j]:
                    bars[n + j] = _keep_best(best[n + j], who[n + j], surplus, i)


@kernel(fastmath=False)
def _term(cost: float, potential: float, least: float, rate: float) -> float:
    return power_of_two((least - (cost - potential)) * rate)


@kernel(fastmath=REORDER)
def row_exponentials(
    bands: Bands, uv: Array, least: Array, rates: Array, out: Array, start: int, stop: int
) -> None:
    """For the soft minimum: Σ_j 2^(rate · (least_i − C_ij + v_j))."""
    data, index, parts = bands
    _, n, m = data.shape
    for task in range(start, stop):
        item, _, first, last = _band(task, parts, n)
        cost, v, rate = data[index[item]], uv[item, n:], rates[item]
        for i in range(first, last):
            total, lowest = data.dtype.type(0), least[item, i]
            for j in range(m):
                total += _term(cost[i, j], v[j], lowest, rate)
            out[item, i] = total


@kernel()
def column_exponentials(
    bands: Bands, uv: Array, least: Array, rates: Array, out: Array, start: int, stop: int
) -> None:
    """The same down the columns. `out` is (B, parts · m), zeroed."""
    data, index, parts = bands
    _, n, m = data.shape
    for task in range(start, stop):
        item, part, first, last = _band(task, parts, n)
        cost, totals, lowest, rate = data[index[item]], out[item, part * m :], least[item], rates[item]
        for i in range(first, last):
            u = uv[item, i]
            for j in range(m):
                totals[j] += _term(cost[i, j], u, lowest[j], rate)
