"""The warm-up's Gibbs kernel over all pairs, at 16 bits a pair.

A word holds the upper halves of two float32 entries, of rows i and i + 1. Read as a float32 it is the first
entry, to within 1 %. Rows are padded to whole vectors, and an odd last row is its own twin.
"""

import numpy as np

from gemuot_torch.core.compiled import lanes
from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import exceeding, greater, lane_least, lane_sum, lesser, plus_product
from gemuot_torch.core.compiled.memory import SINGLES, load, store, zeros
from gemuot_torch.core.compiled.scalars import RANGE, F, count_bits, scramble, trailing_zeros
from gemuot_torch.core.compiled.words import Words, entry, is_single, load_singles
from gemuot_torch.solvers.simplex.workspace import NEAR, TIGHT, Array, Record

# Adding this to x leaves 128 (x + 127) in the low 16 bits: the upper half of a float32 within 6 % of 2^x.
TO_HALF = F(2**16 + 127)
MARKS = 64  # the bits of an integer
HASH_RANGE = 1 << 20
# A sample of tied pairs fills this fraction of the room: a few for each node connect them well enough.
SAMPLE_THINNING = 4


@subroutine(forceinline=True)
def _slacks(state: Record, cost: Words, pot: Array, i: int, lines: Array, offset: int) -> np.float32:
    """Write row i's reduced costs, in blurs, into `lines`. Raises the row until it is tight or at its kink.

    Returns how far that was.
    """
    m, live, blur = cost.shape[1], pot[i] > -np.inf, state.blur
    origin = pot[i] if live else 0.0
    origin = np.float64(F(origin)) if is_single(cost) else origin
    lowest = zeros(lines) + F(np.inf)
    for j in range(0, m, SINGLES):
        slack = load_singles(cost, i * m + j, i * m + m, origin, 1 / blur) + load(lines, j)
        store(lines, offset + j, slack)
        lowest = lesser(slack, lowest)
    level = lesser(lane_least(lowest), F((state.row_kink - origin) / blur))
    if not (live and abs(level) < np.inf):
        return F(-np.inf)
    pot[i] = origin + level * blur
    return level


@subroutine()
def weigh(
    state: Record, cost: Words, pot: Array, gibbs: Array, lines: Array, top: int, stop: int
) -> tuple[int, int]:
    """Make the best pair of the rows `top:stop` tight, and fill their kernel. Counts tight and near pairs."""
    (n, m, _), width = cost.shape, lines.shape[1]
    for j in range(width):
        lines[0, j] = pot[n + j] / state.blur if j < m else 0.0
    tight, near = 0, 0
    for i in range(top, stop, 2):
        first = _slacks(state, cost, pot, i, lines, width)
        second = _slacks(state, cost, pot, lesser(i + 1, n - 1), lines, 2 * width)
        for j in range(0, m, SINGLES):
            upper = greater(first - load(lines, width + j), -RANGE)
            lower = greater(second - load(lines, 2 * width + j), -RANGE)
            store(gibbs, i // 2 * width + j, lanes.pack_halves(upper + TO_HALF, lower + TO_HALF))
            # Half of the pairs give a good enough count.
            counted = upper if (i + j // SINGLES * 2) & 2 else lower
            tight += count_bits(exceeding(counted, -TIGHT))
            near += count_bits(exceeding(counted, -NEAR))
    return 2 * tight, 2 * near


@subroutine(forceinline=True)
def _marks(gibbs: Array, i: int, first: int, bound: float) -> int:
    """Bit k says whether the entry of row i and column `first + k` exceeds the bound."""
    marks, width = 0, gibbs.shape[1]
    for j in range(first, lesser(first + MARKS, width), SINGLES):
        words = load(gibbs, i // 2 * width + j)
        marks |= exceeding(lanes.lower_half(words) if i & 1 else words, bound) << (j - first)
    return marks


@subroutine(forceinline=True)
def _gap(seed: int, widest: int) -> int:
    return (scramble(seed + 1) & (HASH_RANGE - 1)) * widest // HASH_RANGE if widest > 1 else 0


@subroutine()
def collect(state: Record, cost: Words, gibbs: Array, arcs: Array, within: float, top: int, stop: int) -> int:
    """List the pairs of the rows `top:stop` within so many blurs, or a sample if they are crowded."""
    n, m, _ = cost.shape
    count, room, bound, crowded = 0, len(arcs), F(2) ** -within, state.near > state.room
    for i in range(top, stop):
        found = 0
        for first in range(0, m if crowded else 0, MARKS):
            found += count_bits(_marks(gibbs, i, first, bound))
        # The gaps between the pairs that are taken are random, and fewer than this.
        widest = greater(2 * found // (state.room // (SAMPLE_THINNING * n) + 1) - 1, 1) if crowded else 1
        gap = _gap(i * m, widest)
        for first in range(0, m, MARKS):
            marks = _marks(gibbs, i, first, bound)
            while gap < count_bits(marks) and count < room:
                for _ in range(gap):
                    marks &= marks - 1
                j, arc = np.uint32(first + trailing_zeros(marks)), arcs[np.uint32(count)]
                arc.row, arc.column, arc.cost = i, n + j, entry(cost, i, j)
                count, marks, gap = count + 1, marks & (marks - 1), _gap(i * m + j + 1, widest)
            gap -= count_bits(marks)
    return count


@subroutine(forceinline=True)
def row_sums(gibbs: Array, scaling: Array, sums: Array, n: int, first: int, stop: int) -> None:
    """Sum the rows `first:stop`, from an even one, with the columns' scalings as factors."""
    width = gibbs.shape[1]
    for i in range(first, stop, 2):
        upper = lower = zeros(gibbs)
        for j in range(0, width, SINGLES):
            words, factors = load(gibbs, i // 2 * width + j), load(scaling, n + j)
            upper = plus_product(upper, words, factors)
            lower = plus_product(lower, lanes.lower_half(words), factors)
        sums[lesser(i + 1, n - 1)] = lane_sum(lower)
        sums[i] = lane_sum(upper)


@subroutine(forceinline=True)
def add_column_sums(gibbs: Array, scaling: Array, sums: Array, first: int, stop: int) -> None:
    """Add those rows, times their scalings, to the columns' sums."""
    width = gibbs.shape[1]
    for j in range(0, width, SINGLES):
        upper, lower = load(sums, j), zeros(gibbs)
        for pair in range(first // 2, stop // 2):
            words = load(gibbs, pair * width + j)
            upper = plus_product(upper, words, scaling[np.uint32(2 * pair)])
            lower = plus_product(lower, lanes.lower_half(words), scaling[np.uint32(2 * pair + 1)])
        if stop & 1:
            upper = plus_product(upper, load(gibbs, stop // 2 * width + j), scaling[stop - 1])
        store(sums, j, upper + lower)
