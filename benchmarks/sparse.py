"""Sparse costs: near neighbours against the same points as a `PointCloud`, and balanced ones against POT.

All solves are exact and in float64, and start from a SciPy matrix. POT's `emd` gets it as COO, which is what
it converts any other to, and no limit on its iterations. The two values must agree.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.spatial import cKDTree

import gemuot_torch as got
from benchmarks.common import Report, Table, clock, duration, parser, peak_memory, timed_together
from benchmarks.large import WARM_UP, gaussians

NEIGHBOURS = 12
# The share by which our value and POT's may differ.
AGREEMENT = 1e-9


class Balanced(NamedTuple):
    cost: sp.coo_array
    a: np.ndarray
    b: np.ndarray


def _pattern(rows: np.ndarray, cols: np.ndarray, n: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    """These pairs in row-major order, each once."""
    return np.divmod(np.unique(rows.ravel() * m + cols.ravel()), m)


def _distances(x: np.ndarray, y: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> sp.coo_array:
    rows, cols = _pattern(rows, cols, len(x), len(y))
    return sp.coo_array((np.square(x[rows] - y[cols]).sum(1), (rows, cols)), (len(x), len(y)))


def _nearest(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(len(x)).repeat(NEIGHBOURS), cKDTree(y).query(x, NEIGHBOURS)[1].ravel()


def neighbours(x: np.ndarray, y: np.ndarray) -> sp.coo_array:
    """The squared distance from each source to its nearest targets."""
    return _distances(x, y, *_nearest(x, y))


def _uniform(cost: sp.coo_array) -> Balanced:
    return Balanced(cost, *(np.full(count, 1 / count) for count in cost.shape))


def _weighted(cost: sp.coo_array, rng: np.random.Generator) -> Balanced:
    """With the marginals of a random plan on the pattern, so that there is one."""
    plan = rng.exponential(size=cost.nnz) * rng.random(cost.shape[0])[cost.row]
    sums = (
        np.bincount(ends, plan / plan.sum(), size) for ends, size in zip(cost.coords, cost.shape, strict=True)
    )
    return Balanced(cost, *sums)


def _random_pairs(n: int, m: int, each: int, rng: np.random.Generator) -> sp.coo_array:
    cols = rng.integers(m, size=(n, each))
    cols[:, 0] = rng.permutation(n) % m  # Uniform weights then have a plan.
    rows, cols = _pattern(np.arange(n).repeat(each), cols, n, m)
    return sp.coo_array((rng.random(len(rows)), (rows, cols)), (n, m))


def assignment(n: int, rng: np.random.Generator) -> Balanced:
    return _uniform(_random_pairs(n, n, NEIGHBOURS, rng))


def random_graph(n: int, rng: np.random.Generator) -> Balanced:
    return _weighted(_random_pairs(n, n, NEIGHBOURS, rng), rng)


def tied(n: int, rng: np.random.Generator) -> Balanced:
    cost = _random_pairs(n, n, NEIGHBOURS, rng)
    cost.data = np.ceil(5 * cost.data)
    return _weighted(cost, rng)


def tall(n: int, rng: np.random.Generator) -> Balanced:
    return _weighted(_random_pairs(n, max(n // 20, 2), 5, rng), rng)


def tracking(n: int, rng: np.random.Generator) -> Balanced:
    """Points in a square that have moved by about their spacing. Each may also go to its own copy."""
    x, order = rng.random((n, 2)), rng.permutation(n)
    y = np.empty_like(x)
    y[order] = x + rng.normal(size=x.shape) / math.sqrt(n)
    rows, cols = _nearest(x, y)
    return _uniform(_distances(x, y, np.append(rows, np.arange(n)), np.append(cols, order)))


def clouds(n: int, rng: np.random.Generator) -> Balanced:
    return _weighted(neighbours(*rng.normal(size=(2, n, 3))), rng)


def grid(n: int, rng: np.random.Generator) -> Balanced:
    """Pixels whose mass may move by up to two places each way."""
    points = np.indices([math.isqrt(n)] * 2).reshape(2, -1).T.astype(float)
    pairs = cKDTree(points).sparse_distance_matrix(cKDTree(points), 2, math.inf, output_type="ndarray")
    return _weighted(_distances(points, points, pairs["i"], pairs["j"]), rng)


def band(n: int, rng: np.random.Generator) -> Balanced:
    rows = np.arange(n).repeat(NEIGHBOURS)
    rows, cols = _pattern(rows, (rows + np.tile(np.arange(NEIGHBOURS), n)) % n, n, n)
    return _weighted(sp.coo_array((rng.random(len(rows)), (rows, cols)), (n, n)), rng)


KINDS: dict[str, Callable[[int, np.random.Generator], Balanced]] = {
    "random pairs, uniform weights": assignment,
    "random pairs": random_graph,
    "random pairs, five cost levels": tied,
    "random pairs, 20 times fewer targets": tall,
    "moved points in 2-D, uniform weights": tracking,
    "near neighbours in 3-D": clouds,
    "5 × 5 windows on a grid": grid,
    "a band": band,
}


def _exactly(cost: object, *weights: object, tau: float) -> float:
    solution = got.solve(cost, *weights, tau=tau)
    if not solution.converged:
        raise RuntimeError(f"not solved: {solution}")
    return float(solution.value)


def against_emd(sizes: list[int], seconds: float) -> Table:
    import ot

    table = Table("Both sides exact", "kind", "sources", "entries", "ours", "POT emd", "times faster")
    for name, kind in KINDS.items():
        for n in sizes:
            cost, a, b = kind(n, np.random.default_rng(0))
            calls = partial(_exactly, cost, a, b, tau=math.inf), partial(ot.emd, a, b, cost, 10**12, log=True)
            if not math.isclose(calls[0](), calls[1]()[1]["cost"], rel_tol=AGREEMENT):
                raise RuntimeError(f"the values differ on {name}, n = {n}")
            ours, theirs = timed_together(calls, seconds=seconds, least=2)
            table.add(name, len(a), cost.nnz, duration(ours), duration(theirs), theirs / ours)
    return table


def _measured(call: Callable[[], object]) -> tuple[float, float]:
    """The seconds and the peak bytes of one call."""
    seconds = []
    memory = peak_memory(lambda: seconds.append(clock(call)))
    return seconds[0], memory


def against_clouds(sizes: list[int]) -> Table:
    columns = "sparse", "bytes an entry", "finding the neighbours", "PointCloud", "times faster"
    note = f"Gaussian clouds whose mean cost is 1. Each source may go to its {NEIGHBOURS} nearest targets."
    table = Table("Near neighbours", "points", "dimensions", "tau", *columns, note=note)
    for n, (d, tau) in itertools.product(sizes, ((2, 1.0), (3, 1.0), (3, 0.01))):
        x, y = gaussians(d, n, np.random.default_rng(0))
        for small in (neighbours(x[:WARM_UP], y[:WARM_UP]), got.PointCloud(x[:WARM_UP], y[:WARM_UP])):
            _exactly(small, tau=tau)
        cost, search = neighbours(x, y).tocsr(), clock(partial(neighbours, x, y))
        ours, memory = _measured(partial(_exactly, cost, tau=tau))
        cloud = clock(partial(_exactly, got.PointCloud(x, y), tau=tau))
        table.add(
            n, d, tau, duration(ours), memory / cost.nnz, duration(search), duration(cloud), cloud / ours
        )
    return table


def main(arguments: list[str] | None = None) -> None:
    options = parser(__doc__).parse_args(arguments)
    report = Report("sparse", torch.device("cpu"), options.quick)
    report.add(against_clouds([60] if options.quick else [25_000, 100_000]))
    report.add(against_emd([60], 0) if options.quick else against_emd([100, 300, 1000, 10_000], 0.3))


if __name__ == "__main__":
    main()
