"""The paper's experiments on speed: against ε, against τ, for balanced transport, and on images."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from benchmarks import paper_tools as tools
from benchmarks import problems
from benchmarks.common import Report, Table, duration, synchronize, timed
from benchmarks.paper_tools import METHODS, OT, PAPER_OT, PAPER_RUOT, PAPER_UOT, PLAIN, STRONG, Sizes
from benchmarks.problems import Case
from gemuot_torch import Solution, gem_ot

EPSILONS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4)
TAUS = (1.0, 2.0, 4.0, 10.0, 100.0, 1000.0)
TAU_EPSILON = 1e-2
# The strong Sinkhorn's `reg` is the largest of these multiples of `safe_reg` whose plan is within ε.
REG_FACTORS = (64, 16, 4, 1)
BALANCED_REGS = (1e-1, 1e-2, 1e-3, 1e-4)
IMAGE_REGS = (0.3, 0.03)  # in pixels
IMAGE_EPSILON = 1e-2
TIMED_STEPS, TIMED_NEWTON_STEPS = 400, 8
LEAST_GAP = 1e-12  # smaller errors are only rounding, and are shown as this
UNFINISHED = (
    "A dash is a run that did not finish in {0.steps:,} steps ({0.newton_steps:,} with Newton's method),\n"
    "or that was not tried because the solver had already stopped finishing earlier in the row."
)


def iterations(method: str, case: Case, epsilon: float, sizes: Sizes) -> float:
    """The mean steps to a certified stop with a plan within ε of the optimum, or NaN."""
    settings: list[dict[str, Any]] = [{"atol": epsilon}]
    if method in (PLAIN, STRONG):
        factors = REG_FACTORS if method == STRONG else (1,)
        settings = [{"atol": epsilon, "reg": factor * tools.safe_reg(case, epsilon)} for factor in factors]
    optimum = tools.exact(case).value
    for options in settings:
        solution = tools.run(method, case, max_iter=sizes.limit(method), **options)
        if not solution.converged.all():
            break
        if tools.primal_gap(case, solution, optimum) <= epsilon:
            return solution.iterations.double().mean().item()
    return math.nan


def until_failure(runs: Sequence[Callable[[], float]]) -> list[float]:
    """The results of the runs, NaN for a failure. Once a success has turned to failure, the rest are NaN."""
    results: list[float] = []
    for run in runs:
        outgrown = not all(map(math.isnan, results)) and math.isnan(results[-1])
        results.append(math.nan if outgrown else run())
    return results


def tabulate(
    title: str, heads: list[str], curves: dict[str, list[float]], note: str = "", show: Callable = float
) -> Table:
    table = Table(title, "method", *heads, note=note)
    for method, figures in curves.items():
        table.add(method, *("–" if math.isnan(figure) else show(figure) for figure in figures))
    return table


def accuracy(sizes: Sizes, report: Report) -> Figure:
    """Iterations against ε. At full size the paper's GEM-UOT needs thousands of steps a digit."""
    figure, axes = tools.panels(2)
    for panel, n, methods in zip(axes, (sizes.few, sizes.points), (METHODS, METHODS[1:]), strict=True):
        case = problems.paper(n).to(sizes.device)
        curves = {
            method: until_failure([partial(iterations, method, case, eps, sizes) for eps in EPSILONS])
            for method in methods
        }
        heads = [f"ε = {epsilon:g}" for epsilon in EPSILONS]
        report.add(tabulate(f"Iterations against ε: {case.label}", heads, curves, UNFINISHED.format(sizes)))
        tools.draw(panel, EPSILONS, curves, title=f"n = {n}", xlabel="ε", ylabel="iterations")
        panel.invert_xaxis()
    return tools.with_legend(figure)


def step_cost(sizes: Sizes, report: Report) -> Figure:
    """The time of an iteration against ε, certificates included."""
    case = problems.paper(sizes.points).to(sizes.device)

    def seconds(method: str, epsilon: float) -> float:
        options = {"reg": tools.safe_reg(case, epsilon)} if method in (PLAIN, STRONG) else {}
        call = partial(tools.run, method, case, atol=epsilon, **options)
        if epsilon == EPSILONS[0]:
            call(max_iter=2)  # loads the kernels
        steps = TIMED_NEWTON_STEPS if method == PAPER_UOT else min(TIMED_STEPS, sizes.steps)
        [(solution, elapsed)] = rungs(call, [steps])
        return elapsed / max(1, solution.iterations.item())

    curves = {method: [seconds(method, epsilon) for epsilon in EPSILONS] for method in METHODS}
    heads = [f"ε = {epsilon:g}" for epsilon in EPSILONS]
    note = f"Over the first {TIMED_STEPS} steps at most, and {TIMED_NEWTON_STEPS} for the paper's GEM-UOT."
    report.add(tabulate(f"Time of an iteration: {case.label}", heads, curves, note, duration))
    figure, (panel,) = tools.panels(1)
    tools.draw(
        panel, EPSILONS, curves, title=f"n = {sizes.points}", xlabel="ε", ylabel="seconds an iteration"
    )
    panel.invert_xaxis()
    return tools.with_legend(figure)


def growth_with_tau(sizes: Sizes, report: Report) -> Figure:
    """Iterations against τ. The paper's forms run on the shrunken problems only."""
    adaptive = [method for method in METHODS if method not in (PAPER_UOT, PAPER_RUOT, PLAIN)]
    studies = [(problems.paper(sizes.few), METHODS), (problems.paper(sizes.points), adaptive)]
    for side, methods in ((sizes.thumbnail, METHODS), (16 // sizes.shrink, adaptive)):
        cases = problems.available([partial(problems.cifar_pairs, sizes.pairs, side=side)])
        studies += [(case, methods) for case in cases]
    figure, axes = tools.panels(len(studies))
    for panel, (case, methods) in zip(axes, studies, strict=True):
        cases = [case.to(sizes.device)._replace(tau=tau) for tau in TAUS]
        curves = {
            method: until_failure([partial(iterations, method, each, TAU_EPSILON, sizes) for each in cases])
            for method in methods
        }
        title, heads = (
            f"Iterations against τ, ε = {TAU_EPSILON:g}: {case.label}",
            [f"τ = {t:g}" for t in TAUS],
        )
        report.add(tabulate(title, heads, curves, UNFINISHED.format(sizes)))
        tools.draw(panel, TAUS, curves, title=case.label, xlabel="τ", ylabel="iterations")
    return tools.with_legend(figure)


def rungs(call: Callable[..., Solution], counts: Sequence[int]) -> Iterator[tuple[Solution, float]]:
    """The solution and the seconds for each limit on the iterations. A converged run is not repeated."""
    solution, seconds = None, 0.0
    for count in counts:
        if solution is None or not solution.converged.all():
            start = time.perf_counter()
            solution = call(max_iter=count)
            synchronize(solution.value.device)
            seconds = time.perf_counter() - start
        yield solution, seconds


def _sinkhorn_times(method: str, case: Case, sizes: Sizes) -> list[float]:
    """For each ε, the quickest run whose rounded plan is good enough. Rounding is not timed."""
    optimum, points = tools.exact(case).value.item(), []
    counts = [2**k for k in range(sizes.curve_steps.bit_length())]
    tools.run(method, case, reg=BALANCED_REGS[0], max_iter=1)
    for reg in BALANCED_REGS:
        for solution, seconds in rungs(partial(tools.run, method, case, reg=reg), counts):
            plan = tools.rounded(solution.plan[0], case.a[0], case.b[0])
            points.append(((plan * case.cost[0]).sum().item() - optimum, seconds))
    return [min((seconds for error, seconds in points if error <= eps), default=math.nan) for eps in EPSILONS]


def _gem_ot_time(method: str, case: Case, epsilon: float, sizes: Sizes) -> float:
    options = {"atol": epsilon, "schedule": method.split(", ")[1]}
    call = partial(gem_ot, case.cost, case.a, case.b, **options)
    call(max_iter=4)
    [(solution, seconds)] = rungs(call, [sizes.limit(method)])
    return seconds if solution.converged.all() else math.nan


def balanced(sizes: Sizes, report: Report) -> Figure:
    """GEM-OT against Sinkhorn, in time."""
    figure, axes = tools.panels(2)
    for panel, n, methods in zip(axes, (sizes.few, sizes.points), ((PAPER_OT, OT), (OT,)), strict=True):
        case = problems.paper(n).to(sizes.device)
        case = case._replace(a=case.a / case.a.sum(), b=case.b / case.b.sum(), tau=math.inf)
        curves = {
            method: until_failure([partial(_gem_ot_time, method, case, eps, sizes) for eps in EPSILONS])
            for method in methods
        }
        curves |= {method: _sinkhorn_times(method, case, sizes) for method in (PLAIN, STRONG)}
        note = (
            "Sinkhorn gets its best reg, and only has to reach ε with its rounded plan, not to prove it. "
            f"The simplex takes {duration(timed(partial(tools.exact, case), sizes.device, seconds=0.1))}."
        )
        heads = [f"ε = {epsilon:g}" for epsilon in EPSILONS]
        report.add(tabulate(f"Time to a balanced plan: {case.label}", heads, curves, note, duration))
        tools.draw(panel, EPSILONS, curves, title=f"n = {n}", xlabel="ε", ylabel="seconds")
        panel.invert_xaxis()
    return tools.with_legend(figure)


def _gap_curve(method: str, case: Case, counts: list[int]) -> list[float]:
    settings: list[dict[str, float]] = [{}]
    if method in (PLAIN, STRONG):
        settings = [{"reg": reg} for reg in IMAGE_REGS]
    elif method in (PAPER_UOT, PAPER_RUOT):
        settings = [{"eta": tools.paper_eta(case, IMAGE_EPSILON)}]
    optimum, curves = tools.exact(case).value, []
    for options in settings:
        call = partial(tools.run, method, case, rtol=1e-10, **options)
        curves.append([tools.primal_gap(case, solution, optimum) for solution, _ in rungs(call, counts)])
    return [max(min(gaps), LEAST_GAP) for gaps in zip(*curves, strict=True)]


def primal_gaps(sizes: Sizes, report: Report) -> Figure:
    """f − f* against the iterations, on a pair of CIFAR-10 and of Fashion-MNIST images."""
    counts = sorted({math.ceil(sizes.curve_steps / divisor) for divisor in (150, 50, 15, 5, 1)})
    studies = [
        (pairs(1, side=side).to(sizes.device), methods)
        for pairs, full in ((problems.cifar_pairs, 32), (problems.fashion_pairs, 28))
        for side, methods in ((sizes.thumbnail, METHODS), (full // sizes.shrink, METHODS[1:]))
    ]
    figure, axes = tools.panels(len(studies))
    note = f"Sinkhorn has the better of reg = {IMAGE_REGS}. The paper's schedules have ε = {IMAGE_EPSILON:g}."
    for panel, (case, methods) in zip(axes, studies, strict=True):
        curves = {method: _gap_curve(method, case, counts) for method in methods}
        report.add(tabulate(f"Primal gap: {case.label}", [f"{k:,} steps" for k in counts], curves, note))
        tools.draw(panel, counts, curves, title=case.label, xlabel="iterations", ylabel="f − f*")
    return tools.with_legend(figure)
