"""`gromov_wasserstein`, with its defaults, against POT's `fused_unbalanced_gromov_wasserstein`.

Both get float64 arrays. POT runs its unregularised solver for 10 rounds, a tenth of its default, and is
scored by the better of its two plans. Both energies are recomputed here, from the plans.
"""

import math
import statistics
from functools import partial

import numpy as np
import torch
from numpy import ndarray as Array
from scipy.special import xlogy

from benchmarks.common import Report, Table, clock, duration, parser, peak_memory, show, timed
from benchmarks.gromov_problems import CASES, Case, Pair
from examples.data import DataError
from gemuot_torch import gromov_wasserstein

# The share by which our `value` and the recomputed energy may differ.
AGREEMENT = 1e-9


def energy(plan: Array, pair: Pair, tau: float) -> float:
    left, right, cost, a, b = pair
    p, q, mass = plan.sum(1), plan.sum(0), plan.sum()
    total = p @ left**2 @ p + q @ right**2 @ q - 2 * (left @ plan @ right.T * plan).sum()
    total += sum(
        tau * (2 * mass * xlogy(own, own / w).sum() - mass**2 + w.sum() ** 2) for own, w in ((p, a), (q, b))
    )
    return float(total + (0 if cost is None else (cost * plan).sum()))


def compare(case: Case, seed: int, rounds: int) -> tuple[bool, float, float, float, float]:
    """Whether it is fused, our energy over POT's, both times, and our extra memory in n × m tensors."""
    from ot.gromov import fused_unbalanced_gromov_wasserstein

    pair = case.make(np.random.default_rng(seed), case.n, case.m)
    if pair.a is None:
        pair = pair._replace(a=np.full(case.n, 1 / case.n), b=np.full(case.m, 1 / case.m))
    sides, fused, plans = (*pair[:2], pair.a, pair.b), pair.cost is not None, []
    ours = partial(gromov_wasserstein, *sides, tau=case.tau, cost=pair.cost)
    # POT gives each of its two plans half of alpha · M, so its objective is ours.
    theirs = partial(
        fused_unbalanced_gromov_wasserstein, *sides, case.tau, alpha=int(fused), M=pair.cost, max_iter=rounds
    )
    found, own = ours(), timed(ours, seconds=0)
    lowest = energy(found.plan.numpy(), pair, case.tau)
    if not (found.converged and math.isclose(found.value, lowest, rel_tol=AGREEMENT)):
        raise RuntimeError(f"{case.make.__name__} gave {found}, and its plan's energy is {lowest}")
    memory, peer = peak_memory(ours) / (8 * case.n * case.m), clock(lambda: plans.extend(theirs()))
    return fused, lowest / min(energy(plan, pair, case.tau) for plan in plans), own, peer, memory


def main(arguments: list[str] | None = None) -> None:
    flags = parser(__doc__)
    flags.add_argument("--rounds", type=int, default=10, help="POT's max_iter (default: 10)")
    flags.add_argument("--seed", type=int, default=0, help="draws the problems (default: 0)")
    flags.add_argument("--largest", type=int, default=1000, help="leave out problems with more points a side")
    chosen = flags.parse_args(arguments)
    report = Report("gromov", torch.device("cpu"), chosen.quick)
    cases = [case for case in CASES if max(case.n, case.m) <= chosen.largest]
    cases = [CASES[0]._replace(n=20, m=24)] if chosen.quick else cases
    columns = (
        "problem",
        "size",
        "τ",
        "fused",
        "energy / POT's",
        "ours",
        "POT",
        "times faster",
        "memory / plan",
    )
    table, ratios = Table(f"Against {chosen.rounds} rounds of POT", *columns), []
    for case in cases:
        try:
            fused, share, own, peer, memory = compare(case, chosen.seed, 1 if chosen.quick else chosen.rounds)
        except DataError as error:
            report.add(f"Left out {case.make.__name__}: {error}")
            continue
        names = case.make.__name__.replace("_", " "), f"{case.n} × {case.m}", case.tau, "yes" * fused
        table.add(*names, f"{share:.3f}", duration(own), duration(peer), peer / own, memory)
        ratios.append(peer / own)
    report.add(table)
    if ratios:
        report.add(
            f"Times faster: {show(statistics.median(ratios))} at the median, {show(min(ratios))} at worst."
        )


if __name__ == "__main__":
    main()
