"""A `PointCloud` of wide points, against `torch.cdist` and a solve of its matrix.

python -m benchmarks.wide [--dimensions D ...]
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.common import Report, Table, duration, parser, peak_memory, timed_together
from gemuot_torch import PointCloud, solve

DIMENSIONS = 32, 128, 768, 2048
SINGLE, DOUBLE = torch.float32, torch.float64


class Case(NamedTuple):
    points: int
    items: int = 1
    dtype: torch.dtype = SINGLE
    metric: str = "sqeuclidean"
    balanced: bool = False


CASES = (
    Case(2000), Case(3000), Case(5000), Case(8000), Case(3000, dtype=DOUBLE), Case(3000, metric="euclidean"),
    Case(3000, balanced=True), Case(500, items=16), Case(3000, items=3),
)  # fmt: skip
# Points a side in 128 dimensions, whose matrices are too large to store.
LARGE = 10_000, 20_000


def _draw(case: Case, d: int, device: torch.device) -> Tensor:
    points = torch.randn(2, case.items, case.points, d, generator=torch.Generator().manual_seed(0))
    return points.to(device, case.dtype)


def _by_points(x: Tensor, y: Tensor, metric: str, tau: float) -> Tensor:
    return solve(PointCloud(x, y, metric), tau=tau).value


def _by_matrix(x: Tensor, y: Tensor, metric: str, tau: float) -> Tensor:
    distances = torch.cdist(x, y)
    return solve(distances if metric == "euclidean" else distances.square_(), tau=tau).value


def against_cdist(cases: tuple[Case, ...], dimensions: list[int], device: torch.device) -> Table:
    table = Table(
        "Wide points",
        *("dimensions", "problem", "cdist and a solve", "PointCloud", "ratio", "difference"),
        note="Gaussian points, at τ = the mean cost unless balanced. The values' difference is relative.",
    )
    for d in dimensions:
        for case in cases:
            mean = math.sqrt(2 * d) if case.metric == "euclidean" else 2.0 * d
            given = *_draw(case, d, device), case.metric, math.inf if case.balanced else mean
            values: list[Tensor] = []
            runs = [lambda f=f, g=given, v=values: v.append(f(*g)) for f in (_by_matrix, _by_points)]
            theirs, ours = timed_together(runs, device, seconds=1.5 * (case.points > 100))
            name = f"{case.items} × {case.points}², {str(case.dtype)[6:]}, {case.metric}"
            error = (values[0] / values[1] - 1).abs().max().item()
            table.add(
                d, name + ", balanced" * case.balanced, duration(theirs), duration(ours), ours / theirs, error
            )
    return table


def memory(sizes: tuple[int, ...], device: torch.device) -> Table:
    table = Table("Memory in 128 dimensions", "points", "the matrix, MB", "peak extra memory, MB")
    for size in sizes:
        run = partial(_by_points, *_draw(Case(size), 128, device), "sqeuclidean", 256.0)
        if size == sizes[0]:
            run()
        table.add(size, 4e-6 * size**2, peak_memory(run, device) / 1e6)
    return table


def main(arguments: list[str] | None = None) -> None:
    flags = parser(__doc__)
    flags.add_argument("--dimensions", nargs="+", type=int, default=DIMENSIONS, metavar="D")
    options = flags.parse_args(arguments)
    cases = tuple(case._replace(points=case.points // 100) for case in CASES) if options.quick else CASES
    report = Report("wide", options.device, options.quick)
    report.add(against_cdist(cases, options.dimensions, options.device))
    if 128 in options.dimensions:
        report.add(memory((100,) if options.quick else LARGE, options.device))


if __name__ == "__main__":
    main()
