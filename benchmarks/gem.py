"""The GEM solvers: iterations to a certified gap, time against POT, the fused sweep, and peak memory."""

import math
import statistics
import warnings
from functools import partial

import torch

from benchmarks import problems, rivals
from benchmarks.common import Report, Table, duration, parser, peak_memory, speedup, timed
from benchmarks.problems import Case, available
from benchmarks.search import search
from gemuot_torch import ConvergenceWarning, Solution, gem_ruot, gem_uot, solve
from gemuot_torch.costs.dense import backend, reference

GAPS = (1e-3, 1e-4)
MAX_ITER = 4000  # Ends a run that is not converging.
POT_PROBLEMS = ("clouds-2", "clouds-64", "fashion-points")
# POT solves a batch one item at a time, so a few items tell its time for all.
POT_ITEMS = 3
POT_SECONDS = 12.0  # The most that the search may take on one item.


def cases(quick: bool) -> list[Case]:
    size = {"n": 32, "batch": 2} if quick else {}
    builders = [partial(problems.paper, 30 if quick else 200)]
    builders += [partial(problems.clouds, d, **size) for d in (2, 64)]
    builders += [partial(problems.fashion_points, **size)]
    return list(available(builders + ([] if quick else [problems.fashion_pairs, problems.cifar_pairs])))


def _run(solver: object, case: Case, **options: object) -> Solution:
    return solver(case.cost, case.a, case.b, tau=case.tau, **options)


def _share_of_value(case: Case) -> float:
    """Converts a gap relative to the value into an `rtol`, which is relative to value − base."""
    value = _run(solve, case, method="simplex").value
    base = case.tau * (case.a.sum(1).sqrt() - case.b.sum(1).sqrt()) ** 2
    return (value / (value - base)).min().item()


def iterations(batches: list[Case]) -> Table:
    note = "The slowest item of each batch, in float64."
    table = Table(
        "GEM-RUOT: iterations to a certified gap", "problem", "gap / value", "iterations", note=note
    )
    for case in batches:
        share = _share_of_value(case)
        for gap in GAPS:
            solution = _run(gem_ruot, case, rtol=gap * share, max_iter=MAX_ITER)
            count = int(solution.iterations.max())
            table.add(case.label, f"{gap:.0e}", count if solution.converged.all() else f"> {count}")
    return table


def accurate(batches: list[Case]) -> Table:
    note = (
        "The worst of up to four items. η is set so that η‖X‖² would be 1 % of the value for a plan of n "
        "equal entries."
    )
    columns = "problem", "η", "iterations", "time", "gap / value"
    table = Table("GEM-UOT: a certified 1e-9 for η > 0", *columns, note=note)
    for case in (batch.first(1 if batch.cost[0].numel() > 500**2 else 4) for batch in batches):
        value = _run(solve, case, method="simplex").value.mean().item()
        eta = 0.01 * value * case.cost.shape[1] / case.a.sum(1).mean().item() ** 2
        solutions = []
        run = partial(_run, gem_uot, case, eta=eta, rtol=1e-9)
        seconds = timed(
            lambda run=run, into=solutions: into.append(run()), case.cost.device, seconds=0, least=1
        )
        worst = (solutions[0].gap / solutions[0].value).max().item()
        count = int(solutions[0].iterations.max())
        table.add(case.label, eta, count, duration(seconds), worst)
    return table


def against_pot(batches: list[Case], quick: bool) -> Table:
    note = (
        "GEM-RUOT certifies 1e-3 on the whole batch, in float32. POT only has to reach that true error, "
        f"with its best solver, reg and iteration count for each of {POT_ITEMS} items. Their mean time is "
        "scaled to the batch."
    )
    columns = "problem", "GEM-RUOT", "POT", "its best setting on the first item", "times faster"
    table = Table("GEM-RUOT against POT, to 1e-3", *columns, note=note)
    for case in (batch for batch in batches if batch.name in POT_PROBLEMS):
        optima = _run(solve, case, method="simplex").value.tolist()[: 1 if quick else POT_ITEMS]
        run = partial(_run, gem_ruot, case.to(torch.float32), rtol=1e-3)
        ours = timed(run, case.cost.device, seconds=0 if quick else 1) if run().converged.all() else math.inf
        allowance = 0.5 if quick else POT_SECONDS
        found = [search(rivals.POT, case, best, [1e-3], allowance, item=k) for k, best in enumerate(optima)]
        theirs = statistics.mean(findings.seconds(1e-3) for findings in found)
        finished = all(findings.fastest(1e-3) for findings in found)
        best = found[0].fastest(1e-3)
        times = duration(ours), ("" if finished else "> ") + duration(theirs)
        table.add(case.label, *times, best and best.setting(), speedup(theirs, ours, finished))
    return table


def sweeps(device: torch.device, quick: bool) -> Table:
    note = "One pass over the cost, as in each GEM step. Float32, at the potentials of a solved problem."
    table = Table("The fused sweep against PyTorch", "problem", "fused", "PyTorch", "times faster", note=note)
    for batch, n in [(2, 32)] if quick else [(32, 128), (1, 1024)]:
        case = problems.clouds(2, n, batch).to(device, torch.float32)
        solution = _run(gem_ruot, case, eta=0.01 * n, rtol=1e-2)
        arguments = case.cost, torch.arange(batch, device=device), torch.cat([solution.u, solution.v], 1)
        forms = [partial(kernels.sweep, *arguments) for kernels in (backend(case.cost), reference)]
        fused, plain = (timed(form, device, seconds=0.05 if quick else 0.5) for form in forms)
        table.add(case.label, duration(fused), duration(plain), plain / fused)
    return table


def memory(device: torch.device, quick: bool) -> Table:
    note = "Float32, with a tolerance that is never met, so that every iteration runs."
    table = Table("GEM-RUOT: peak extra memory", "problem", "iterations", "memory / cost", note=note)
    for batch, n in [(2, 32)] if quick else [(32, 128), (1, 2048)]:
        case = problems.clouds(2, n, batch).to(device, torch.float32)
        _run(gem_ruot, case, rtol=1e-3)
        for limit in (10, 30) if quick else (10, 100, 1000):
            solutions = []
            run = partial(_run, gem_ruot, case, rtol=1e-12, max_iter=limit)
            peak = peak_memory(lambda run=run, into=solutions: into.append(run()), device)
            table.add(case.label, int(solutions[0].iterations.max()), peak / case.cost.nbytes)
    return table


def main() -> None:
    flags = parser(__doc__).parse_args()
    report = Report("gem", flags.device, flags.quick)
    batches = [case.to(flags.device) for case in cases(flags.quick)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The tables show what was reached.
        report.add(iterations(batches))
        report.add(accurate(batches))
        report.add(sweeps(flags.device, flags.quick))
        report.add(memory(flags.device, flags.quick))
        report.add(against_pot(batches, flags.quick))


if __name__ == "__main__":
    main()
