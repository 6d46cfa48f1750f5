"""Every solver on 100,000 seeded small problems, whose intervals must hold optima that come from elsewhere.

Those are POT's `emd`, sorting, closed forms and cvxpy. The problems cross both dtypes, exact sides, masks,
sizes from 1 × 1 to 4 × 300, stored, streamed and sparse costs, and limits. Another 20,000 have any pair of
penalties or a mass, and optima that are planted or from cvxpy. Exits with 1 on any fault.
"""

import itertools
import sys
from collections import Counter, defaultdict

import torch

from benchmarks.common import Report, Table, parser
from tests.interval_cases import FAULTS, SOLVERS, describe, draw_trial, faults, run_trial
from tests.penalty_intervals import draw_penalty_trial, penalty_faults

BATCH, PENALTY_BATCH = 40, 10
# One batch in this many has a sparse cost. It is prime to the number of solvers, so each gets its share.
SPARSE_PERIOD = 4
# The faults that are printed for each batch.
SHOWN = 2


def run_batch(
    seed: int, items: int, general: bool, device: torch.device, tallies: dict[str, Counter]
) -> None:
    sparse = seed % SPARSE_PERIOD == SPARSE_PERIOD - 1
    trial = draw_penalty_trial(seed, items) if general else draw_trial(seed, items, sparse)
    tally = tallies[trial.solver]
    try:
        solution = run_trial(trial, device)
    except ValueError as error:
        if "schedule='paper' needs" not in str(error):  # That one is outside the paper's assumptions.
            tally.update(problems=items, refused=items)
            print(f"seed {seed} ({describe(trial)}): {error}", file=sys.stderr)
        return
    tally["problems"] += items
    tally["converged"] += int(solution.converged.sum())
    found = list((penalty_faults if general else faults)(trial, solution))
    tally.update(kind for kind, _ in found)
    for kind, line in found[:SHOWN]:
        print(f"seed {seed} ({describe(trial)}), {kind}: {line}", file=sys.stderr)


def sweep(general: bool, items: int, wanted: int, seed: int, device: torch.device) -> tuple[Table, int]:
    """The table, and the number of faults."""
    tallies: dict[str, Counter] = defaultdict(Counter)
    seeds = itertools.count(seed)
    while sum(tally["problems"] for tally in tallies.values()) < wanted:
        run_batch(next(seeds), items, general, device, tallies)
    total, columns = sum(tallies.values(), Counter()), ("problems", "converged", *FAULTS, "refused")
    table = Table(f"Intervals against known optima{': all penalties' * general}", "solver", *columns)
    for solver, tally in [*sorted(tallies.items()), ("all", total)]:
        table.add(solver, *(tally[column] for column in columns))
    return table, sum(total[column] for column in columns[2:])


def main(arguments: list[str] | None = None) -> int:
    flags = parser(__doc__)
    flags.add_argument("--problems", type=int, default=100_000, help="with tau")
    flags.add_argument("--penalties", type=int, default=20_000, help="problems with any penalty, or a mass")
    flags.add_argument("--seed", type=int, default=0, help="of the first batch")
    options = flags.parse_args(arguments)
    sizes = (BATCH, options.problems), (PENALTY_BATCH, options.penalties)
    report, found = Report("intervals", options.device, options.quick), 0
    for general, (items, wanted) in enumerate(((2, 2 * len(SOLVERS)), (2, 8)) if options.quick else sizes):
        if wanted:
            table, count = sweep(bool(general), items, wanted, options.seed, options.device)
            report.add(table)
            found += count
    return found


if __name__ == "__main__":
    sys.exit(min(main(), 1))
