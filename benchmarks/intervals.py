"""Every solver on 100,000 seeded small problems, whose intervals must hold optima that come from elsewhere.

Those are POT's `emd`, sorting, closed forms and cvxpy. The problems cross both dtypes, exact sides, masks,
sizes from 1 × 1 to 4 × 300, stored, streamed and sparse costs, and limits. Exits with 1 on any fault.
"""

import itertools
import sys
from collections import Counter, defaultdict

import torch

from benchmarks.common import Report, Table, parser
from tests.interval_cases import FAULTS, SOLVERS, describe, draw_trial, faults, run_trial

BATCH = 40
# One batch in this many has a sparse cost. It is prime to the number of solvers, so each gets its share.
SPARSE_PERIOD = 4
# The faults that are printed for each batch.
SHOWN = 2


def run_batch(seed: int, items: int, device: torch.device, tallies: dict[str, Counter]) -> None:
    trial = draw_trial(seed, items, sparse=seed % SPARSE_PERIOD == SPARSE_PERIOD - 1)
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
    found = list(faults(trial, solution))
    tally.update(kind for kind, _ in found)
    for kind, line in found[:SHOWN]:
        print(f"seed {seed} ({describe(trial)}), {kind}: {line}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> int:
    flags = parser(__doc__)
    flags.add_argument("--problems", type=int, default=100_000)
    flags.add_argument("--seed", type=int, default=0, help="of the first batch")
    options = flags.parse_args(arguments)
    items, wanted = (2, 2 * len(SOLVERS)) if options.quick else (BATCH, options.problems)
    tallies: dict[str, Counter] = defaultdict(Counter)
    seeds = itertools.count(options.seed)
    while sum(tally["problems"] for tally in tallies.values()) < wanted:
        run_batch(next(seeds), items, options.device, tallies)
    total, columns = sum(tallies.values(), Counter()), ("problems", "converged", *FAULTS, "refused")
    table = Table("Intervals against known optima", "solver", *columns)
    for solver, tally in [*sorted(tallies.items()), ("all", total)]:
        table.add(solver, *(tally[column] for column in columns))
    Report("intervals", options.device, options.quick).add(table)
    return sum(total[column] for column in columns[2:])


if __name__ == "__main__":
    sys.exit(min(main(), 1))
