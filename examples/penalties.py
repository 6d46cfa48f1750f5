"""Match the same two point sets, one with outliers, under each penalty.

Most targets lie beside the sources. The outliers trail away, so that a picture shows at what distance
each penalty lets go of a point, and how abruptly.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from examples import common
from gemuot_torch import PointCloud, Solution, solve
from gemuot_torch.penalties import KL, L2, TV, Between

SOURCES, INLIERS, OUTLIERS = 30, 24, 6
FULL = 75  # The area of the marker of a point that moves its whole weight.
FORMS: dict[str, dict[str, Any]] = {
    "balanced: tau=inf": {"tau": math.inf},
    "KL(1)": {"penalty": KL(1.0)},
    "TV(0.6)": {"penalty": TV(0.6)},
    "L2(50)": {"penalty": L2(50.0)},
    "partial: mass=0.8": {"mass": 0.8},
    "capacities: (Between(1, 1), Between(0, 2))": {"penalty": (Between(1, 1), Between(0, 2))},
}


def make_points(generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Sources on an arc; then targets on a wider arc, followed by the outliers."""

    def arc(places: Tensor, radius: float) -> Tensor:
        angle = math.pi * (0.15 + 0.7 * places)
        return radius * torch.stack([angle.cos(), angle.sin()], 1)

    trail = torch.linspace(0, 1, OUTLIERS)[:, None]
    outliers = torch.tensor([-0.9, 2.55]) + trail * torch.tensor([-1.1, 1.2])
    sources = arc(torch.linspace(0, 1, SOURCES), 2.0)
    targets = torch.cat([arc(torch.linspace(0, 1, INLIERS), 2.4), outliers])
    x, y = (own + 0.03 * torch.randn(own.shape, generator=generator) for own in (sources, targets))
    return x.double(), y.double()


def draw(solutions: dict[str, Solution], x: Tensor, y: Tensor) -> Figure:
    figure = common.new_figure(11.5, 6.3)
    for axes, (name, solution) in zip(figure.subplots(2, 3).flat, solutions.items(), strict=True):
        plan = solution.sparse_plan
        rows, cols = plan.indices()
        widths = 1.6 * len(x) * plan.values()
        pairs = torch.stack([x[rows], y[cols]], 1)
        axes.add_collection(LineCollection(pairs.numpy(), linewidths=widths.numpy(), color="0.45", zorder=0))
        sides = (
            (x, solution.marginal_a, common.BLUE, "source"),
            (y, solution.marginal_b, common.RED, "target"),
        )
        for points, moved, colour, label in sides:
            axes.scatter(*points.T, s=FULL * len(points) * moved, color=colour, linewidths=0, label=label)
            rings = axes.scatter(*points.T, s=FULL, facecolors="none", edgecolors="0.2", linewidths=0.5)
        axes.set_aspect("equal")
        common.bare(axes, name)
    rings.set_label("a point's weight; the colour's area is the mass that it moves")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, Solution]:
    parser = common.make_parser("penalties", __doc__, data=False)
    parser.add_argument("--seed", type=int, default=0, help="seed of the points")
    args = parser.parse_args(argv)
    x, y = make_points(torch.Generator().manual_seed(args.seed))
    solutions = {name: solve(PointCloud(x, y), **form) for name, form in FORMS.items()}
    rows = []
    for name, solution in solutions.items():
        shares = " ".join(f"{share:.2f}" for share in len(y) * solution.marginal_b[INLIERS:])
        rows.append([name, f"{solution.marginal_b.sum():.2f}", shares])
    header = ["penalty", "mass moved", "share of each outlier's weight, nearest first"]
    common.report(f"{len(x)} sources and {len(y)} targets", header, rows, args.out / "penalties.md")
    common.save_figure(draw(solutions, x, y), args.out / "penalties.png")
    return solutions


if __name__ == "__main__":
    common.run(main)
