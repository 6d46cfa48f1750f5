"""What the paper's experiments share: their sizes, the solvers as the paper sets them, and the plots."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import rivals
from benchmarks.problems import Case
from examples import common
from gemuot_torch import Solution, gem_ruot, gem_uot, sinkhorn, solve

PAPER_UOT, PAPER_RUOT, PLAIN = "GEM-UOT, paper", "GEM-RUOT, paper", "Sinkhorn, plain"
UOT, RUOT, STRONG = "GEM-UOT, adaptive", "GEM-RUOT, adaptive", "Sinkhorn, strong"
PAPER_OT, OT = "GEM-OT, paper", "GEM-OT, adaptive"
METHODS = (PAPER_UOT, PAPER_RUOT, PLAIN, UOT, RUOT, STRONG)
COLOURS = {"GEM-UOT": common.BLUE, "GEM-OT": common.BLUE, "GEM-RUOT": common.GREEN, "Sinkhorn": common.RED}


class Sizes(NamedTuple):
    """The sizes of a run. The paper's GEM-UOT finishes only on `few` points or `thumbnail`² pixels."""

    points: int = 200
    few: int = 5
    thumbnail: int = 3
    shrink: int = 1  # divides the side of a full image, and of the palettes
    pairs: int = 10
    steps: int = 10_000  # the most iterations in one run ...
    newton_steps: int = 2_000  # ... and for the paper's GEM-UOT, whose steps cost ten times more
    curve_steps: int = 1_500  # as in the paper's appendix
    device: torch.device = torch.device("cpu")

    def limit(self, method: str) -> int:
        return self.newton_steps if method in (PAPER_UOT, PAPER_OT) else self.steps


FULL = Sizes()
QUICK = Sizes(points=12, few=3, thumbnail=2, shrink=7, pairs=2, steps=50, newton_steps=10, curve_steps=8)


def run(method: str, case: Case, **options: Any) -> Solution:
    problem = case.cost, case.a, case.b
    if method in (PLAIN, STRONG):
        return sinkhorn(*problem, tau=case.tau, reference="ones", accelerate=method == STRONG, **options)
    solver = gem_uot if method in (PAPER_UOT, UOT) else gem_ruot
    return solver(*problem, tau=case.tau, schedule=method.split(", ")[1], **options)


def total_mass(case: Case) -> float:
    return (case.a[0].sum() + case.b[0].sum()).item()


def paper_eta(case: Case, epsilon: float) -> float:
    return 2 * epsilon / total_mass(case) ** 2


def safe_reg(case: Case, epsilon: float) -> float:
    """The `reg` that guarantees Sinkhorn an error of ε: ε over the entropy's range, (α + β) log n."""
    return epsilon / (total_mass(case) * math.log(case.cost.shape[1]))


def exact(case: Case) -> Solution:
    return solve(case.cost, case.a, case.b, tau=case.tau, method="simplex")


def primal_gap(case: Case, solution: Solution, optimum: Tensor) -> float:
    """The largest f(X) − f* in the batch, where f is the unregularised objective."""
    return float((rivals.objective(case, solution.plan) - optimum.cpu().numpy()).max())


def rounded(plan: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The paper's Algorithm 4 as it stands, for one dense plan."""
    plan = plan * (a / plan.sum(1)).nan_to_num(1).clamp(max=1)[:, None]
    plan = plan * (b / plan.sum(0)).nan_to_num(1).clamp(max=1)
    rows, cols = (a - plan.sum(1)).clamp(min=0), (b - plan.sum(0)).clamp(min=0)
    return plan + torch.outer(rows / rows.sum(), cols).nan_to_num(0)


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """Panels with logarithmic axes, two or three to a row."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = common.new_figure(max(6.5, 4.2 * columns), 0.6 + 3.2 * rows)
    axes = [figure.add_subplot(rows, columns, k + 1, xscale="log", yscale="log") for k in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, axes


def draw(axes: Axes, x: Sequence[float], curves: dict[str, list[float]], **labels: str) -> None:
    """A line for each method, dashed for the paper's forms. NaN, an unfinished run, is left out."""
    for method, y in curves.items():
        family, form = method.split(", ")
        style = "o--" if form in ("paper", "plain") else "s-"
        axes.plot(x, y, style, color=COLOURS[family], label=method, markersize=4)
    axes.set(**labels)


def with_legend(figure: Figure) -> Figure:
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    names = sorted(lines)
    figure.legend([lines[name] for name in names], names, loc="outside lower center", ncols=3, frameon=False)
    return figure
