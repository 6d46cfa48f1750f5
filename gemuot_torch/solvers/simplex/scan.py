"""Vectorised passes over the rows of a stored cost, in float64."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import exceeding, least, load, store, zeros
from gemuot_torch.core.compiled.scalars import lesser
from gemuot_torch.core.compiled.vectors import DOUBLES, lane_least, load_doubles
from gemuot_torch.solvers.simplex.workspace import Array

# The columns' minima stay in registers over this many rows.
BAND = 8


@subroutine(forceinline=True)
def _levels(cost: Array, pot: Array, i: int, j: int, stop: int) -> Array:
    """The potentials of row i that would make its pairs tight, from column j on."""
    n, m = cost.shape
    return load_doubles(cost, i * m + j, i * m + stop) + load_doubles(pot, n + j, n + stop)


@subroutine(forceinline=True)
def row_level(cost: Array, pot: Array, i: int, first: int, stop: int) -> float:
    """The largest potential of row i that violates none of the columns `first:stop`."""
    lowest = zeros(pot) + np.inf
    for j in range(first, stop, DOUBLES):
        lowest = least(_levels(cost, pot, i, j, stop), lowest)
    return lane_least(lowest)


@subroutine(forceinline=True)
def tight_column(cost: Array, pot: Array, i: int, first: int, stop: int, level: float) -> int:
    """The first of those columns that sets this level."""
    for j in range(first, stop, DOUBLES):
        place = trailing_zeros(~exceeding(_levels(cost, pot, i, j, stop), level))
        if place < DOUBLES:
            return j + place
    return first


@subroutine()
def tighten(cost: Array, pot: Array, minima: Array, rows_too: bool) -> None:
    """Replace the columns' potentials by the c-transform of the rows', with `rows_too` after the reverse."""
    n, m = cost.shape
    for j in range(len(minima)):
        minima[j] = np.inf
    for first in range(0, n, BAND):
        stop = lesser(first + BAND, n)
        for i in range(first, stop):
            if rows_too and pot[i] > -np.inf:
                pot[i] = row_level(cost, pot, i, np.int64(0), m)
        for j in range(0, m, DOUBLES):
            lowest = load(minima, j)
            for i in range(first, stop):
                lowest = least(load_doubles(cost, i * m + j, i * m + m) - pot[np.uint64(i)], lowest)
            store(minima, j, lowest)
    for j in range(m):
        if pot[n + j] < np.inf:
            pot[n + j] = -minima[j]
