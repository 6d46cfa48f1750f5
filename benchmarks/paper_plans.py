"""The paper's experiments on the solutions: the effect of η, sparsity, and how UOT approaches OT."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import paper_tools as tools
from benchmarks import problems
from benchmarks.common import Report, Table
from benchmarks.paper_tools import PAPER_UOT, STRONG, UOT, Sizes
from benchmarks.problems import Case
from examples import common, data
from examples.colour_transfer import VISIBLE, palette_of, shades
from examples.images import read_picture

ETAS = (5.0, 0.5, 5e-2, 5e-3, 5e-4)
LARGE_ETAS = (5e3, 5e2, 5e1)  # a full image's plan has small entries, so only a large η spreads it
ETA_ATOL = 1e-6
SPARSE_EPSILON = 1e-2
THRESHOLD = 1e-2  # the paper's, which we take as a share of the largest entry
REG_PER_MEAN_COST = 0.02  # small, but not so small that entries underflow to 0
PALETTE = 512
TAUS = (1.0, 1e1, 1e2, 1e3, 1e4, 1e5)


def dependence_on_eta(sizes: Sizes, report: Report) -> Figure:
    """The steps that GEM-UOT takes for each η, and what that η costs in accuracy."""
    figure, (work, errors) = tools.panels(2)
    note = f"Solved to a gap of {ETA_ATOL:g}. The paper bounds f − f* at the optimum by η(α + β)²/4."
    columns = "problem", "method", "η", "steps", "zeros (%)", "f − f*", "the paper's bound"
    table = Table("Dependence on η", *columns, note=note)
    studies = (PAPER_UOT, sizes.thumbnail, ETAS, "o--"), (UOT, 32 // sizes.shrink, LARGE_ETAS + ETAS, "s-")
    for method, side, etas, style in studies:
        case = problems.cifar_pairs(1, side=side).to(sizes.device)
        optimum, counts, gaps = tools.exact(case).value, [], []
        limits = [eta * tools.total_mass(case) ** 2 / 4 for eta in etas]
        for eta, limit in zip(etas, limits, strict=True):
            solution = tools.run(method, case, eta=eta, atol=ETA_ATOL, max_iter=sizes.limit(method))
            counts.append(solution.iterations.item() if solution.converged else math.nan)
            gaps.append(tools.primal_gap(case, solution, optimum))
            steps = counts[-1] if solution.converged else "–"
            zeros = 100 * (solution.plan == 0).double().mean().item()
            table.add(case.label, method, eta, steps, zeros, gaps[-1], limit)
        name = f"{method} ({side} × {side} pixels)"
        work.plot(etas, counts, style, color=common.BLUE, label=name)
        errors.plot(etas, gaps, style, color=common.BLUE, label=name)
    errors.plot(etas, limits, "k:", label="the paper's bound")
    work.set(xlabel="η", ylabel="iterations")
    errors.set(xlabel="η", ylabel="f − f*")
    report.add(table)
    return tools.with_legend(figure)


def _colours(size: int) -> Case:
    """The palettes of the colour-transfer example's two photographs."""
    start, end = (palette_of(read_picture(data.photo_path(f)), size) for f in ("coffee.png", "rocket.jpg"))
    cost = torch.cdist(start.colours, end.colours).square()
    return Case("colours", cost[None], start.weights[None], end.weights[None], 0.5)


def _plans(case: Case, sizes: Sizes) -> Iterator[tuple[str, Tensor]]:
    """Three plans, without the points of weight 0, whose empty rows would inflate the share of zeros."""
    eta, reg = tools.paper_eta(case, SPARSE_EPSILON), REG_PER_MEAN_COST * case.mean_cost
    for name, solution in (
        (f"GEM-UOT, η = {eta:.2g}", tools.run(UOT, case, eta=eta)),
        ("exact UOT", tools.exact(case)),
        (f"Sinkhorn, reg = {reg:.2g}", tools.run(STRONG, case, reg=reg, max_iter=sizes.steps)),
    ):
        yield name, solution.plan[0][case.a[0] > 0][:, case.b[0] > 0].cpu()


def sparsity(sizes: Sizes, report: Report) -> Figure:
    builders = [
        partial(problems.fashion_pairs, 1, side=28 // sizes.shrink),
        partial(problems.cifar_pairs, 1, side=32 // sizes.shrink),
        partial(_colours, PALETTE // sizes.shrink**2),
    ]
    cases = [case.to(sizes.device) for case in problems.available(builders)]
    table = Table("Sparsity", "problem", "method", "zeros (%)", f"under {THRESHOLD:g} of the largest (%)")
    figure = common.new_figure(9.5, 3.2 * len(cases))
    for case, row in zip(cases, figure.subplots(len(cases), 3, squeeze=False), strict=True):
        for axes, (name, plan) in zip(row, _plans(case, sizes), strict=True):
            zeros, small = (100 * (plan <= cut).double().mean().item() for cut in (0, THRESHOLD * plan.max()))
            table.add(case.label, name, f"{zeros:.2f}", f"{small:.2f}")
            axes.imshow(shades(plan), cmap="Blues", vmin=math.log10(VISIBLE), vmax=0, aspect="auto")
            axes.set(xticks=[], yticks=[], title=f"{name}\n{zeros:.1f} % zeros", ylabel=case.name)
            axes.label_outer()
    report.add(table)
    return figure


def _marginal_violation(case: Case) -> tuple[float, float]:
    solution = tools.exact(case)
    miss = (solution.marginal_a - case.a).abs().sum() + (solution.marginal_b - case.b).abs().sum()
    return miss.item(), 2 * case.a.numel() * case.cost.max().item() / case.tau


def _balanced_value(case: Case) -> float:
    return tools.exact(case._replace(tau=math.inf)).value.item()


def _retrieval_gap(case: Case) -> tuple[float, float]:
    """The exact plan takes the place of GEM-UOT's, so that η = 0 and γ = ‖C‖∞."""
    plan = tools.rounded(tools.exact(case).plan[0], case.a[0], case.b[0])
    gap = (plan * case.cost[0]).sum().item() - _balanced_value(case)
    return gap, 16 * case.cost.max().item() ** 2 * case.a.numel() / case.tau


def _distance_error(case: Case) -> tuple[float, float]:
    n, size, kappa = case.a.numel(), case.cost.max().item(), 1 / min(case.a.min(), case.b.min()).item()
    constant = size**2 * (math.log(2) * (n + 3 * kappa) ** 2 + 2 * n)
    return _balanced_value(case) - tools.exact(case).value.item(), constant / case.tau


def bounds(sizes: Sizes, report: Report) -> Figure:
    """Three errors of UOT as an approximation of OT, against the theorems' bounds."""
    case = problems.paper(sizes.points)
    costs = 0.5 + (case.cost - 0.1) / 1.8  # uniform in [0.5, 1], as in the paper
    synthetic = case._replace(cost=costs, a=case.a / case.a.sum(), b=case.b / case.b.sum())
    studies: list[tuple[str, Case, Callable]] = [("marginal violation", synthetic, _marginal_violation)]
    for images in problems.available([partial(problems.cifar_pairs, 1, side=32 // sizes.shrink)]):
        studies += [("OT retrieval gap", images, _retrieval_gap), ("OT − UOT", images, _distance_error)]
    note = "The slope is that of the log against log τ, from τ = 100 on; the bounds have −1."
    heads = [f"τ = {tau:g}" for tau in TAUS]
    table = Table("UOT as an approximation of OT", "error", "problem", *heads, "slope", note=note)
    figure, axes = tools.panels(len(studies))
    for panel, (name, case, measure) in zip(axes, studies, strict=True):
        found, limits = np.array([measure(case.to(sizes.device)._replace(tau=tau)) for tau in TAUS]).T
        slope = np.polyfit(np.log(TAUS[2:]), np.log(found[2:]), 1)[0]
        table.add(name, case.label, *found, slope)
        table.add("as a share of the paper's bound", "", *(found / limits))
        panel.plot(TAUS, found, "s-", color=common.RED, label="measured")
        panel.plot(TAUS, limits, "k:", label="the paper's bound")
        panel.set(title=case.label, xlabel="τ", ylabel=name)
    report.add(table)
    return tools.with_legend(figure)
