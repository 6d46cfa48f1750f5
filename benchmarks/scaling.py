"""How the exact solver's time changes with the rows of a tall problem, the threads, and the metric."""

import math
from functools import partial
from itertools import product

import torch
from torch.nn.functional import adaptive_avg_pool2d

from benchmarks.broad_problems import Recipe
from benchmarks.common import Report, Table, clock, duration, parser, timed_together
from gemuot_torch import PointCloud, Solution, solve

TALL = (
    ("2-D cloud", "uniform"),
    ("64-D cloud", "random"),
    ("random", "random"),
    ("constant", "uniform"),
    ("3 levels", "random"),
    ("labels", "uniform"),
    ("repeated points", "peaked"),
)
SQUARE = ("2-D cloud", "uniform"), ("64-D cloud", "uniform"), ("random", "random")
PHOTOGRAPHS = ("camera", "moon"), ("astronaut", "coffee"), ("coins", "chelsea")
SIDES = {"the mean cost": 1.0, "infinite": math.inf}


def _certified(*problem: object, tau: float, threads: int | None = None) -> Solution:
    before = torch.get_num_threads()
    torch.set_num_threads(threads or before)
    solution = solve(*problem, tau=tau)
    torch.set_num_threads(before)
    if not solution.converged:
        raise RuntimeError("a solve did not converge")
    return solution


def _solver(recipe: Recipe, multiple: float, threads: int | None = None) -> partial[Solution]:
    cost, a, b = recipe.build()
    return partial(_certified, cost, a, b, tau=multiple * cost.mean(), threads=threads)


def rows(quick: bool) -> Table:
    sizes = (20, 200) if quick else (10_000, 100_000)
    columns = "cost; weights", "τ", *(f"{size:,} rows" for size in sizes), "times as long"
    table = Table("Ten times the rows, with ten columns", *columns)
    for kinds, (name, multiple) in product(TALL, SIDES.items()):
        runs = [_solver(Recipe(*kinds, size, 10), multiple) for size in sizes]
        small, large = timed_together(runs, seconds=0)
        table.add("; ".join(kinds), name, duration(small), duration(large), large / small)
    return table


def threads(quick: bool) -> Table:
    size = 40 if quick else 2000
    columns = "cost; weights", "τ", "one thread", "two threads", "times faster", "same bits"
    table = Table(f"One stored problem of {size:,}², in float64", *columns)
    for kinds, (name, multiple) in product(SQUARE, SIDES.items()):
        runs = [_solver(Recipe(*kinds, size, size), multiple, count) for count in (1, 2)]
        one, two = timed_together(runs, seconds=0 if quick else 1.0)
        first, second = (run() for run in runs)
        same = all(torch.equal(getattr(first, field), getattr(second, field)) for field in ("plan", "u", "v"))
        table.add("; ".join(kinds), name, duration(one), duration(two), one / two, "yes" if same else "NO")
    return table


def _brightness(name: str, size: int) -> torch.Tensor:
    from skimage import data

    image = torch.tensor(getattr(data, name)(), dtype=torch.float64)
    grey = adaptive_avg_pool2d((image.mean(2) if image.ndim == 3 else image)[None], size).flatten()
    return grey / grey.sum()


def _photographs(size: int, *names: str) -> tuple[str, float, float]:
    a, b = (_brightness(name, size) for name in names)
    pixels = torch.cartesian_prod(*[torch.arange(size, dtype=torch.float64)] * 2)
    clouds = (PointCloud(pixels, pixels, metric) for metric in ("sqeuclidean", "euclidean"))
    squared, plain = (clock(partial(_certified, cloud, a, b, tau=math.inf)) for cloud in clouds)
    return " and ".join(names), squared, plain


def metrics(quick: bool) -> Table:
    size = 8 if quick else 128
    title = f"Two photographs of {size} × {size} as weights on a PointCloud, both sides exact"
    table = Table(title, "scikit-image's", "squared Euclidean", "Euclidean", "times as long")
    _photographs(size // 2, *PHOTOGRAPHS[0])  # loads the kernels
    for name, squared, plain in (_photographs(size, *names) for names in PHOTOGRAPHS):
        table.add(name, duration(squared), duration(plain), plain / squared)
    return table


def main(arguments: list[str] | None = None) -> None:
    tables = {table.__name__: table for table in (rows, threads, metrics)}
    flags = parser(__doc__)
    flags.add_argument("--only", choices=tables, help="one of the tables")
    options = flags.parse_args(arguments)
    report = Report("scaling", options.device, options.quick)
    for name in [options.only] if options.only else tables:
        report.add(tables[name](options.quick))


if __name__ == "__main__":
    main()
