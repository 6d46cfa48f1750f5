"""Match cells between two time points, and show where the population grows and where it dies.

Every later cell must have an ancestor, so that side is exact. An earlier cell may leave any number of
descendants, at a price set by τ. Its growth is the mass that the plan moves out of it, over its weight.
Samples do not tell a population's size, so growth is relative: 1 is the population's average.
"""

import math
from collections.abc import Sequence

import torch
from matplotlib.figure import Figure
from torch import Tensor

from examples import common, data
from gemuot_torch import PointCloud, Solution, solve

ARROWS = 120
COLOUR_RANGE = 2.0  # in doublings


def true_growth(cells: Tensor) -> Tensor:
    """In the simulation, the upper branch multiplies and the lower one dies out."""
    return 2 ** (2 * torch.tanh(1.5 * cells[:, 1]))


def simulate(count: int) -> tuple[Tensor, Tensor]:
    """Two independent samples of a population that drifts along a stem and its two branches."""
    generator = torch.Generator().manual_seed(0)

    def cells(age: Tensor, fate: Tensor) -> Tensor:
        branch = fate * 0.45 * (age - 1).clamp(min=0) ** 1.5
        return torch.stack([age, branch], 1) + 0.13 * torch.randn(len(age), 2, generator=generator)

    age = 3 * torch.rand(20 * count, generator=generator)
    fate = 2.0 * torch.randint(2, age.shape, generator=generator) - 1
    population = cells(age, fate)
    parents = torch.multinomial(true_growth(population), count, replacement=True, generator=generator)
    return population[:count], cells(age[parents] + 0.15, fate[parents])


def match(earlier: Tensor, later: Tensor, tau: float, progress: bool) -> Solution:
    """`tau` is in units of the mean squared distance between the two samples."""
    spreads = earlier.var(0, correction=0) + later.var(0, correction=0)
    mean_cost = (spreads + (earlier.mean(0) - later.mean(0)).square()).sum().item()
    return solve(PointCloud(earlier, later), tau=(tau * mean_cost, math.inf), progress=progress)


def draw(earlier: Tensor, later: Tensor, solution: Solution, growth: Tensor) -> Figure:
    heading = solution.barycentric_map(later)
    if earlier.shape[1] > 2:  # show the two principal axes
        both = torch.cat([earlier, later])
        axes = torch.linalg.svd(both - both.mean(0), full_matrices=False).Vh[:2].T
        earlier, later, heading = earlier @ axes, later @ axes, heading @ axes
    figure = common.new_figure(11, 3.7)
    samples, moves, rates = figure.subplots(1, 3, sharex=True, sharey=True)
    samples.scatter(*later.T, s=5, color=common.ORANGE, alpha=0.6, linewidths=0, label="later")
    samples.scatter(*earlier.T, s=5, color=common.GREEN, alpha=0.6, linewidths=0, label="earlier")
    samples.legend(frameon=False, markerscale=3)
    moves.scatter(*later.T, s=5, color="0.82", linewidths=0)
    shown = torch.multinomial(growth, min(ARROWS, int(growth.count_nonzero())), generator=torch.Generator())
    moves.quiver(*earlier[shown].T, *(heading - earlier)[shown].T, angles="xy", scale_units="xy", scale=1)
    style = {"cmap": "coolwarm", "vmin": -COLOUR_RANGE, "vmax": COLOUR_RANGE, "linewidths": 0}
    dots = rates.scatter(*earlier.T, c=growth.log2().clamp(min=-COLOUR_RANGE), s=9, **style)
    bar = figure.colorbar(dots, ax=rates, ticks=range(-2, 3), shrink=0.85)
    bar.set_ticklabels(["× ¼  dies", "× ½", "× 1", "× 2", "× 4  grows"])
    for panel, title in (
        (samples, "two samples"),
        (moves, "where cells go"),
        (rates, "growth of earlier cells"),
    ):
        common.bare(panel, title)
    return figure


def main(argv: Sequence[str] | None = None) -> tuple[Tensor, Tensor]:
    parser = common.make_parser("single_cell", __doc__)
    add = parser.add_argument
    add("--course", choices=(*data.TIME_COURSES, "simulated"), default="hematopoiesis", help="the data set")
    add("--times", nargs=2, type=int, default=[1, 2], metavar="T", help="indices of the two time points")
    add("--tau", type=common.positive_float, default=0.1, help="the price of growth, in mean costs")
    args = parser.parse_args(argv)

    course = "simulated" if args.quick else args.course
    if course == "simulated":
        earlier, later = simulate(200 if args.quick else 2500)
    else:
        try:
            cells = data.single_cell(course, args.data)
        except data.DataError as error:
            raise data.DataError(f"{error}; or pass --course simulated") from error
        if not set(args.times) <= set(cells.y.tolist()):
            parser.error(f"--times must be two of {cells.y.unique().tolist()}")
        earlier, later = (cells.x[cells.y == time] for time in args.times)

    solution = match(earlier, later, args.tau, progress=not args.quick)
    growth = solution.marginal_a * len(earlier)
    rows = [
        ["cells", f"{len(earlier):,} → {len(later):,}"],
        ["nonzeros in the plan", f"{solution.sparse_plan.coalesce().values().count_nonzero():,}"],
        ["value, and its gap", f"{solution.value:.5f}, {solution.gap:.0e}"],
        [
            "growth: 5th, 50th and 95th percentile",
            ", ".join(f"{growth.quantile(q):.2f}" for q in (0.05, 0.5, 0.95)),
        ],
        ["cells that grow by half or more", f"{100 * (growth > 1.5).double().mean():.1f} %"],
        ["cells that halve or worse", f"{100 * (growth < 0.5).double().mean():.1f} %"],
    ]
    if course == "simulated":
        logs = torch.stack([growth, true_growth(earlier)]).clamp(min=1e-6).log()
        rows.append(["correlation with the true log growth", f"{logs.corrcoef()[0, 1]:.2f}"])
    common.report(
        f"Cells of the {course} time course", ["measure", "result"], rows, args.out / "single_cell.md"
    )
    common.save_figure(draw(earlier, later, solution, growth), args.out / "single_cell.png")
    return earlier, growth


if __name__ == "__main__":
    common.run(main)
