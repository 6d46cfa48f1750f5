"""The exact solver against POT, GeomLoss and OTT-JAX: tables, and a plot of time against true error.

Takes under ten minutes. Where no peer reaches an error in its share of the budget, the table gives a lower
bound; a larger --budget tightens those. docs/benchmarks.md has the method.
"""

import json
import math
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import torch
from tqdm.auto import tqdm

from benchmarks import peers_report, problems, rivals, training
from benchmarks.common import Report, Table, clock, duration, output, parser, peak_memory, timed
from benchmarks.peers_report import ERRORS, Contest
from benchmarks.problems import Case, available
from benchmarks.search import search
from gemuot_torch import ConvergenceWarning, Solution, solve

# τ, as multiples of the mean cost. To fit in ten minutes, the peers are tuned at every other value only.
TAUS = (0.01, 0.1, 1.0, 10.0, 100.0)
SEARCHED_TAUS = TAUS[::2]
# A search ends once the peers have been given this many times our time.
ENOUGH = 1000
GEM_GAPS = (1e-2, 1e-3, 1e-4)
GEM_SHARE = 0.1  # GEM-RUOT's share of the time allowed for one problem at one τ.


class Timed(NamedTuple):
    solution: Solution
    seconds: float


def cases(quick: bool) -> list[Case]:
    if quick:
        return [problems.clouds(2, n=24, batch=2)]
    builders = [
        problems.paper,
        partial(problems.clouds, 2),
        partial(problems.clouds, 64),
        problems.fashion_points,
    ]
    builders += [partial(problems.fashion_pairs, 1), partial(problems.cifar_pairs, 1), problems.single_cell]
    return list(available([*builders, partial(problems.dotmark, 32), partial(problems.dotmark, 64)]))


def seconds_of(function: object, device: torch.device) -> float:
    """`timed`, except that a call of over half a second is timed only once."""
    first = clock(function, device)
    return first if first > 0.5 else timed(function, device, seconds=0.1, least=1 if first > 0.1 else 3)


def ours(case: Case, **options: object) -> Timed:
    solutions = []
    # Loads or compiles the kernels for this size and dtype, which a long first call would otherwise include.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solve(case.cost, case.a, case.b, tau=case.tau, **options | {"max_iter": 40, "time_limit": None})

    def run() -> None:
        solutions[:] = [solve(case.cost, case.a, case.b, tau=case.tau, **options)]

    seconds = seconds_of(run, case.cost.device)
    return Timed(solutions[0], seconds)


def gem_curve(case: Case, optima: torch.Tensor, allowance: float) -> list[tuple[float, float]]:
    """GEM-RUOT's time and worst true error at a few tolerances."""
    curve = []
    for gap in GEM_GAPS:
        solution, seconds = ours(case.to(torch.float32), method="gem-ruot", rtol=gap, time_limit=allowance)
        curve.append((seconds, float((rivals.objective(case, solution.plan) / optima - 1).max())))
        if seconds > allowance / 3:
            break
    return curve


def emd_seconds(case: Case) -> float:
    """POT's balanced solver, in a loop or on as many threads as we have, whichever is faster."""
    import ot

    items = [rivals.without_empty_points(case.to("cpu"), item) for item in range(len(case.cost))]
    arrays = [(c.a[0].numpy(), (c.b * c.a.sum() / c.b.sum())[0].numpy(), c.cost[0].numpy()) for c in items]
    emd = partial(ot.emd, numItermax=10**9)
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        maps = (map, pool.map) if len(arrays) > 1 else (map,)
        runs = [lambda each=each: list(each(emd, *zip(*arrays, strict=True))) for each in maps]
        return min(seconds_of(run, torch.device("cpu")) for run in runs)


def weight(case: Case) -> float:
    """A problem's share of the budget. Large ones need more for a peer to get anywhere."""
    return case.cost[0].numel() ** 0.2


def contests(batches: list[Case], budget: float) -> list[Contest]:
    """Every problem at every τ. Time that one search saves or overruns is spread over the later ones."""
    deadline = time.perf_counter() + budget
    shares = len(SEARCHED_TAUS) * sum(map(weight, batches))
    results = []
    for batch in tqdm(batches, desc="problems", disable=None):
        emd = emd_seconds(batch)
        for multiple in TAUS:
            case = batch._replace(tau=multiple * batch.mean_cost)
            solution, seconds = ours(case, method="simplex")
            if not solution.converged.all():
                raise RuntimeError(f"the exact solver did not converge on {case.label} at τ = {case.tau:g}")
            contest = Contest(case.name, case.label, multiple, seconds, emd)
            if multiple in SEARCHED_TAUS:
                allowance = max(deadline - time.perf_counter(), budget / 20) * weight(case) / shares
                shares -= weight(case)
                optima = rivals.objective(case, solution.plan)
                gem = gem_curve(case, optima, GEM_SHARE * allowance)
                left = (1 - GEM_SHARE) * allowance
                found = search(rivals.ALL, case, float(optima[0]), ERRORS, left, enough=ENOUGH * seconds)
                contest = contest._replace(gem=gem, peers=found)
            results.append(contest)
    return results


def growth(device: torch.device, quick: bool) -> Table:
    note = "The exact solver on one pair of Gaussian clouds, in float32, at τ = the mean cost."
    columns = "smaller", "larger", "times as long", "extra memory", "as a share of the cost matrix"
    table = Table("Ten times the points", "problem", *columns, note=note)
    for d in (3, 64):
        small, large = (
            problems.clouds(d, n, 1).to(device, torch.float32) for n in ((20, 200) if quick else (400, 4000))
        )
        times = [ours(case, method="simplex").seconds for case in (small, large)]
        label = f"{small.label} to {large.cost.shape[1]}²"
        peak = peak_memory(partial(solve, large.cost, tau=large.tau, method="simplex"), device)
        memory = f"{peak / 1e6:.1f} MB", peak / large.cost.nbytes
        table.add(label, *map(duration, times), times[1] / times[0], *memory)
    return table


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--budget", type=float, help="seconds for the search over peers (default: 450)")
    options.add_argument("--only", nargs="+", metavar="NAME", help="search on these problems alone")
    options.add_argument("--redraw", action="store_true", help="draw the plots from the last run's results")
    flags = options.parse_args()
    name = "peers-quick" if flags.quick else "peers"
    saved = output(f"{name}.json")
    if flags.redraw:
        if not saved.is_file():
            options.error(f"--redraw needs {saved}: run the benchmark first")
        peers_report.draw([Contest.load(fields) for fields in json.loads(saved.read_text())], name)
        return
    budget = (3.0 if flags.quick else 450.0) if flags.budget is None else flags.budget
    if not 0 < budget < math.inf:
        options.error(f"--budget must be a positive number of seconds, got {budget}")
    batches = cases(flags.quick)
    if unknown := set(flags.only or ()) - {case.name for case in batches}:
        options.error(
            f"no problem is called {min(unknown)!r}; there are {', '.join(c.name for c in batches)}"
        )

    report = Report(name, flags.device, flags.quick)
    report.add(training.against_geomloss(flags.device, flags.quick))
    report.add(training.tiny_problem(flags.device, flags.quick))
    report.add(growth(flags.device, flags.quick))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # GEM-RUOT is plotted wherever its time runs out.
        chosen = [case.to(flags.device) for case in batches if case.name in (flags.only or [case.name])]
        results = contests(chosen, budget)
    saved.write_text(json.dumps(results))
    report.add(peers_report.against_emd(results))
    report.add(peers_report.against_peers(results))
    peers_report.draw(results, name)


if __name__ == "__main__":
    main()
