"""The default solver on 2,000 seeded, feasible problems with η > 0 that are awkward for GEM.

Up to 60 % of the pairs are forbidden, by inf or by masks of 1e5 to 1e10. Weights span up to fifteen orders of
magnitude, τ is up to 1e5 times the costs or infinite, and η is from 1e-3 to 1. Each interval is proved again
from the plan and the potentials. Exits with 1 unless all converge with true intervals.
"""

import sys
import time
import warnings

import numpy as np
import torch

from benchmarks.common import Report, Table, duration, parser
from gemuot_torch import ConvergenceWarning, solve
from tests.awkward_cases import awkward, interval_faults

SIDES = ("neither side", "one side", "both sides")


def run(seed: int, largest: int, method: str, device: torch.device) -> tuple[int, bool, bool, int, float]:
    """The problem's exact sides; whether it converged, and with a true interval; its steps and seconds."""
    problem = awkward(seed, largest)
    inputs = [torch.as_tensor(own, device=device) for own in problem[:3]]
    start = time.perf_counter()
    solution = solve(*inputs, tau=problem.tau, eta=problem.eta, method=method)
    converged, seconds = bool(solution.converged), time.perf_counter() - start
    faults = interval_faults(solution, problem)
    if faults or not converged:
        print(f"seed {seed}: {solution}", *faults, sep="; ", file=sys.stderr)
    return int(np.isinf(problem.tau).sum()), converged, not faults, int(solution.iterations), seconds


def main(arguments: list[str] | None = None) -> int:
    flags = parser(__doc__)
    flags.add_argument("--problems", type=int, default=2000)
    flags.add_argument("--seed", type=int, default=0, help="of the first problem")
    flags.add_argument("--largest", type=int, default=60, help="the most points a side")
    flags.add_argument("--method", default="auto")
    options = flags.parse_args(arguments)
    seeds = range(options.seed, options.seed + (6 if options.quick else options.problems))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The table counts them.
        for seed in seeds[:20]:  # The kernels load.
            run(seed, options.largest, options.method, options.device)
        found = np.array([run(seed, options.largest, options.method, options.device) for seed in seeds])
    columns = "exact", "problems", "converged", "true intervals", "most iterations", "median time", "longest"
    table = Table("Awkward problems with η > 0", *columns)
    for exact, name in enumerate(SIDES):
        _, converged, true, steps, seconds = found[found[:, 0] == exact].T
        if len(steps):
            counts = len(steps), int(converged.sum()), int(true.sum()), int(steps.max())
            table.add(name, *counts, duration(float(np.median(seconds))), duration(seconds.max()))
    Report("awkward", options.device, options.quick).add(table)
    return int(not found[:, 1:3].all())


if __name__ == "__main__":
    sys.exit(main())
