"""The Numba twins of `PointSource.pair_costs` and `pull_pairs`, which make no temporary for each entry.

Nothing is empty, and each point set's batch shape is a trailing part of that of the entries.
"""

import math

import numpy as np
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import flat, host
from gemuot_torch.core.compiled.jit import REORDER, kernel, subroutine
from gemuot_torch.core.compiled.threads import parallel
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.clouds.metrics import CODES, EUCLIDEAN, L1, SQUARED

# In simple operations: finding an entry's two points, and reading and writing one coordinate of both.
ENTRY_WORK, COORDINATE_WORK = 40, 4


@kernel(fastmath=REORDER, _nrt=False)
def _costs(
    x: np.ndarray, y: np.ndarray, metric: int, rows: np.ndarray, cols: np.ndarray, used: np.ndarray,
    out: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    for item in range(start, stop):
        sources, targets = x[item % len(x)], y[item % len(y)]
        for entry in range(rows.shape[1]):
            p, q, total = sources[rows[item, entry]], targets[cols[item, entry]], x.dtype.type(0)
            for k in range(len(p) if used[item, entry] else 0):
                total += abs(p[k] - q[k]) if metric == L1 else (p[k] - q[k]) * (p[k] - q[k])
            out[item, entry] = math.sqrt(total) if metric == EUCLIDEAN else total


def pair_costs(x: Tensor, y: Tensor, metric: str, rows: Tensor, cols: Tensor, used: Tensor) -> Tensor:
    out, work = x.new_empty(rows.shape), rows.numel() * (ENTRY_WORK + x.shape[-1])
    lists = [flat(host(field), 1) for field in (rows, cols, used, out)]
    parallel(_costs, len(lists[0]), work, flat(host(x), 2), flat(host(y), 2), CODES[metric], *lists)
    return out


@subroutine(fastmath=REORDER)
def _inverse_distance(p: np.ndarray, q: np.ndarray) -> float:
    square = 0.0
    for k in range(len(p)):
        difference = np.float64(p[k] - q[k])
        square += difference * difference
    return 1 / math.sqrt(square) if square > 0 else 0.0


@kernel(fastmath=REORDER, _nrt=False)
def _pull(
    x: np.ndarray, y: np.ndarray, metric: int, rows: np.ndarray, cols: np.ndarray, mass: np.ndarray,
    scale: np.ndarray, on_x: np.ndarray, on_y: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """A point's entries are added up by one thread and in their order, so every run gives the same bits."""
    for item in range(start, stop):
        own_x, own_y = item % len(x), item % len(y)
        for entry in range(rows.shape[1]):
            weight, i, j = mass[item, entry], rows[item, entry], cols[item, entry]
            if weight == 0:
                continue
            p, q, on_p, on_q = x[own_x, i], y[own_y, j], on_x[own_x, i], on_y[own_y, j]
            factor = 2.0 if metric == SQUARED else 1.0 if metric == L1 else _inverse_distance(p, q)
            pull = x.dtype.type(weight * scale[item] * factor)
            for k in range(len(p)):
                force = pull * (np.sign(p[k] - q[k]) if metric == L1 else p[k] - q[k])
                on_p[k] += force
                on_q[k] -= force


def pull_points(x: Tensor, y: Tensor, metric: str, pairs: Pairs, scale: Tensor) -> tuple[Tensor, Tensor]:
    sources, targets = flat(host(x), 2), flat(host(y), 2)
    on_x, on_y = np.zeros(sources.shape, sources.dtype), np.zeros(targets.shape, targets.dtype)
    lists = [flat(host(field), 1) for field in pairs]
    items, shared = len(lists[0]), min(len(sources), len(targets)) < len(lists[0])
    work = 0 if shared else lists[0].size * (ENTRY_WORK + COORDINATE_WORK * sources.shape[2])
    parallel(_pull, items, work, sources, targets, CODES[metric], *lists, flat(host(scale), 0), on_x, on_y)
    return from_numpy(on_x.reshape(x.shape)), from_numpy(on_y.reshape(y.shape))
