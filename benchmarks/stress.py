"""The simplex on 100,000 seeded awkward problems, each checked by a gap recomputed in NumPy.

Ties, constant, negative and forbidden costs, duplicate and single points, zero weights and weights over 20
orders of magnitude, τ from 1e-6 to 1e9 times the cost's scale, and exact sides. Exits with 1 on any failure.
"""

import math
import sys
from collections import Counter

import numpy as np
import ot
import torch

from benchmarks.common import Report, Table, parser
from tests.simplex_cases import Case, draw_case, faults, solve_cases

BATCH = 100
LARGEST = 100
EMD_TOLERANCE = 1e-9


def _against_emd(cases: list[Case], values: list[float]) -> tuple[int, list[str]]:
    """How many items are classical transport on a finite cost, and those whose value is not POT's."""
    count, lines = 0, []
    for item, (case, value) in enumerate(zip(cases, values, strict=True)):
        if min(case.tau) == math.inf and np.isfinite(case.cost).all():
            # POT's tolerances are absolute, and it wants costs >= 0.
            mass, least, scale = case.a.sum(), case.cost.min(), np.abs(case.cost).max() or 1.0
            scaled = ot.emd2(case.a / mass, case.b / case.b.sum(), (case.cost - least) / scale)
            expected, count = mass * (scale * scaled + least), count + 1
            if abs(value - expected) > EMD_TOLERANCE * abs(expected) + 1e-12 * mass * scale:
                lines.append(f"item {item} ({case.kind}): {value:.17g}, but ot.emd2 gives {expected:.17g}")
    return count, lines


def run_batch(seed: int, device: torch.device, dtype: torch.dtype, tally: Counter) -> list[str]:
    rng = np.random.default_rng(seed)
    n, m = (LARGEST ** rng.random(2)).astype(int)
    m = n if rng.random() < 0.3 else m
    cases, solution = solve_cases([draw_case(rng, n, m) for _ in range(BATCH)], dtype, device)
    lines = faults(cases, solution)
    if dtype == torch.float64:
        count, wrong = _against_emd(cases, solution.value.tolist())
        tally["emd"] += count
        lines += wrong
    tally["iterations"] = max(tally["iterations"], int(solution.iterations.max()))
    return lines


def main(arguments: list[str] | None = None) -> int:
    flags = parser(__doc__)
    flags.add_argument("--problems", type=int, default=100_000)
    flags.add_argument("--seed", type=int, default=0, help="of the first batch")
    flags.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    options = flags.parse_args(arguments)
    batches, tally = 2 if options.quick else -(-options.problems // BATCH), Counter()
    for seed in range(options.seed, options.seed + batches):
        for line in run_batch(seed, options.device, getattr(torch, options.dtype), tally):
            tally["failures"] += 1
            print(f"seed {seed}, {line}", file=sys.stderr)
    table = Table(
        "Awkward problems", "dtype", "problems", "also against ot.emd2", "most iterations", "failures"
    )
    table.add(options.dtype, batches * BATCH, tally["emd"], tally["iterations"], tally["failures"])
    Report("stress", options.device, options.quick).add(table)
    return tally["failures"]


if __name__ == "__main__":
    sys.exit(min(main(), 1))
