"""One call on a tiny problem from NumPy arrays, as word mover's distance makes millions of, against POT.

python -m benchmarks.tiny
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from numpy import ndarray as Array
from scipy.spatial.distance import cdist

from benchmarks.common import Report, Table, duration, parser, timed_together
from gemuot_torch import solve

SHAPES = (16, 16), (12, 20), (25, 25)
# Each timing runs through this many problems, so that the processor cannot learn the branches of one.
PROBLEMS = 200
Case = tuple[Array, Array, Array]


def _documents(rng: np.random.Generator, n: int, m: int) -> Case:
    """Distances between word vectors, and the words' frequencies."""
    a, b = (rng.geometric(0.6, size) for size in (n, m))
    return cdist(rng.normal(size=(n, 300)), rng.normal(size=(m, 300))), a / a.sum(), b / b.sum()


def _plane(rng: np.random.Generator, n: int, m: int) -> Case:
    """Squared distances in the plane, and uniform weights."""
    return cdist(rng.random((n, 2)), rng.random((m, 2)), "sqeuclidean"), np.full(n, 1 / n), np.full(m, 1 / m)


def _ours(cases: list[Case], tau: float) -> list[float]:
    return [float(solve(cost, a, b, tau=tau).value) for cost, a, b in cases]


def _theirs(cases: list[Case], emd2: Callable[..., float]) -> list[float]:
    return [float(emd2(a, b, cost)) for cost, a, b in cases]


def against_pot(quick: bool) -> Table:
    from ot import emd2

    table = Table(
        "One tiny problem from NumPy arrays",
        *("problem", "ot.emd2", "both sides exact", "ratio", "τ = the mean cost", "ratio", "difference"),
        note=(
            "A call in float64 with its checks, and reading the value. A ratio is our time over POT's. "
            "The last column is the largest relative difference between the two balanced values."
        ),
    )
    kinds = {"documents": _documents, "plane": _plane}
    for (name, draw), (n, m) in product(kinds.items(), SHAPES[:1] if quick else SHAPES):
        rng = np.random.default_rng(0)
        cases = [draw(rng, n, m) for _ in range(3 if quick else PROBLEMS)]
        tau = float(np.mean([cost for cost, _, _ in cases]))
        runs = partial(_theirs, cases, emd2), partial(_ours, cases, math.inf), partial(_ours, cases, tau)
        pot, exact, soft = (time / len(cases) for time in timed_together(runs, seconds=0 if quick else 1.0))
        error = np.abs(np.divide(runs[1](), runs[0]()) - 1).max()
        cells = duration(pot), duration(exact), exact / pot, duration(soft), soft / pot, float(error)
        table.add(f"{name}, {n} × {m}", *cells)
    return table


def main(arguments: list[str] | None = None) -> None:
    options = parser(__doc__).parse_args(arguments)
    Report("tiny", options.device, options.quick).add(against_pot(options.quick))


if __name__ == "__main__":
    main()
