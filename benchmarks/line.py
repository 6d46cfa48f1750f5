"""Points on a line, 30,000 a side, against POT: `emd2_1d` when balanced, and 100 steps of `uot_1d` when not.

python -m benchmarks.line [NAME ...]
"""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array

from benchmarks.common import Report, Table, clock, duration, parser, timed, timed_together
from gemuot_torch import PointCloud, solve

POINTS, STEPS = 30_000, 100
POWERS = {"sqeuclidean": 2, "euclidean": 1}
# In units of the mean cost.
TAUS = 1e-6, 1e-3, 1.0, 1e3, (math.inf, 1.0), (1e-3, 10.0)


class Case(NamedTuple):
    name: str
    x: Array
    y: Array
    a: Array
    b: Array

    def solve(self, metric: str, tau: float | tuple[float, ...]) -> float:
        solution = solve(PointCloud(self.x[:, None], self.y[:, None], metric), self.a, self.b, tau=tau)
        assert solution.gap <= 1e-11 * solution.value, f"{self.name} at tau = {tau} is not exact"
        return solution.value.item()


def cases(n: int) -> Iterator[Case]:
    rng, grid, even = np.random.default_rng(0), np.linspace(0, 1, n), np.full(n, 1 / n)
    normal = partial(rng.normal, size=n)

    def unit(*weights: Array) -> list[Array]:
        return [own / own.sum() for own in weights]

    def bells(*widths: float) -> list[Array]:
        return unit(
            *(np.exp(-(((grid - at) / own) ** 2) / 2) for at, own in zip((0.3, 0.7), widths, strict=True))
        )

    yield Case("normal", normal(), normal(1, 1.5), even, even)
    yield Case("random-weights", *rng.random((2, n)), *unit(*rng.random((2, n))))
    yield Case("cauchy", *rng.standard_cauchy((2, n)), even, even)
    yield Case("clusters", *(rng.integers(5, size=n) + normal(at, 0.01) for at in (0, 0.1)), even, even)
    yield Case("nearly-equal", x := normal(), x + normal(0, 1e-4), even, even)
    yield Case("repeated", normal(0, 3).round(), normal(1, 3).round(), even, even)
    yield Case("histograms", grid, grid, *bells(0.1, 0.2))
    yield Case("tails-to-1e-300", grid, grid, *bells(0.019, 0.019))
    yield Case("300-decades", normal(), normal(), *unit(*1e-300 ** rng.random((2, n))))


def balanced(chosen: list[Case], seconds: float) -> Table:
    from ot import emd2_1d

    table = Table(
        "Both sides exact",
        *("points", "metric", "ot.emd2_1d", "ours", "ratio", "difference"),
        note="Float64. The ratio is our time over POT's, and the values' difference is relative.",
    )
    for case in chosen:
        for metric in POWERS:
            runs = partial(emd2_1d, *case[1:], metric=metric), partial(case.solve, metric, math.inf)
            theirs, ours = timed_together(runs, seconds=seconds)
            error = abs(float(runs[0]()) / runs[1]() - 1)
            table.add(case.name, metric, duration(theirs), duration(ours), ours / theirs, error)
    return table


def _against_steps(case: Case, metric: str, tau: tuple[float, ...], seconds: float) -> tuple[float, ...]:
    """POT's seconds, ours, and how far its value lies above the optimum."""
    from ot.unbalanced import uot_1d

    (x, y, a, b), found = map(torch.from_numpy, case[1:]), []
    options = {"p": POWERS[metric], "numItermax": STEPS, "returnCost": "total"}
    theirs = clock(lambda: found.append(uot_1d(x, y, tau, a, b, **options)[2].item()))
    ours = timed(partial(case.solve, metric, tau), seconds=seconds, least=1)
    return theirs, ours, found[0] / case.solve(metric, tau) - 1


def unbalanced(chosen: list[Case], seconds: float) -> Table:
    table = Table(
        "Unbalanced",
        *(
            "points",
            "metric",
            "τ / mean cost",
            f"uot_1d, {STEPS} steps",
            "ours, exact",
            "ratio",
            "POT's error",
        ),
        note="Our gap is under 1e-11 of the value. POT's error is relative, and NaN where it fails.",
    )
    for case in chosen:
        for metric, power in POWERS.items():
            unit = np.mean(np.abs(case.x - np.random.default_rng(0).permutation(case.y)) ** power)
            for tau in TAUS:
                sides = tuple(float(unit * own) for own in np.broadcast_to(tau, 2))
                theirs, ours, error = _against_steps(case, metric, sides, seconds)
                table.add(case.name, metric, tau, duration(theirs), duration(ours), ours / theirs, error)
    return table


def main(arguments: list[str] | None = None) -> None:
    flags = parser(__doc__)
    flags.add_argument("only", nargs="*", metavar="NAME", help="run only these kinds of points")
    options = flags.parse_args(arguments)
    chosen = [
        case
        for case in cases(400 if options.quick else POINTS)
        if case.name in options.only or not options.only
    ]
    report = Report("line", options.device, options.quick)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for contest in (balanced, unbalanced):
            table = contest(chosen[:1] if options.quick else chosen, 0.0 if options.quick else 0.1)
            report.add(table)
            report.add(f"The largest ratio is {max(float(row[-2]) for row in table.rows)}.")


if __name__ == "__main__":
    main()
