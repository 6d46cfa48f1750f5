"""Sinkhorn with each penalty against KL at the same moved mass, and partial transport against POT's.

python -m benchmarks.sinkhorn_penalties
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch

from benchmarks.common import Report, Table, duration, parser, timed_together
from benchmarks.problems import Case
from benchmarks.sinkhorn import PATIENCE, draw, fewest
from gemuot_torch import Solution, sinkhorn
from gemuot_torch.penalties import KL, L2, TV, Between

SHAPES = (1, 64, 64), (1, 256, 256), (32, 128, 128), (1, 1000, 1000)
# KL's τ and reg, on points in the plane whose costs are about 1.
SETTINGS = (0.3, 0.03), (1.0, 0.01)
DTYPES = torch.float32, torch.float64
NAMES = "TV", "L2", "Between", "mass", "KL and mass"


def _moved(solution: Solution) -> float:
    return solution.marginal_a.sum(-1).mean().item()


def _bounds(odds: float) -> Between:
    return Between(odds / (1 + odds), 1.5)


def _matched(solve: Callable[..., Solution], kind: Callable[[float], Any], mass: float) -> Any:
    """The penalty of this kind that moves about this mass."""
    low, high = 1e-4, 1e6
    for _ in range(10):
        tau = math.sqrt(low * high)
        low, high = (tau, high) if _moved(solve(penalty=kind(tau), rtol=0.01)) < mass else (low, tau)
    return kind(tau)


def calls(case: Case, reg: float) -> list[Callable[[], Solution]]:
    """KL's call, then one for each of `NAMES`."""
    solve = partial(sinkhorn, *(own.squeeze(0) for own in (case.cost, case.a, case.b)), reg=reg)
    mass = _moved(solve(tau=case.tau))
    forms: list[dict[str, Any]] = [{"tau": case.tau}]
    forms += [{"penalty": _matched(solve, kind, mass)} for kind in (TV, L2, _bounds)]
    forms += [{"mass": mass}, {"penalty": KL(case.tau), "mass": mass}]
    return [partial(solve, **form) for form in forms]


def against_kl(shapes: Any, settings: Any, seconds: float) -> Table:
    note = "Each penalty's time over KL's, at the default tolerance."
    table = Table("Against KL", "problem", "τ", "reg", "dtype", "moved", "KL's time", *NAMES, note=note)
    for shape, (tau, reg), dtype in product(shapes, settings, DTYPES):
        case = draw("clouds", shape, tau).to(dtype)
        found = calls(case, reg)
        if not all(call().converged.all() for call in found):
            raise AssertionError(f"a solve falls short on {case.label}")
        first, *others = timed_together(found, seconds=seconds)
        cells = case.label, tau, reg, str(dtype).removeprefix("torch."), _moved(found[0]()), duration(first)
        table.add(*cells, *(own / first for own in others))
    return table


def against_pot(shapes: Any, seconds: float) -> Table:
    import ot

    note = "POT gets the fewest iterations that bring its plan within 1e-6 of ours, in ℓ1."
    table = Table("Against entropic_partial_wasserstein", "problem", "mass", "our time", "ratio", note=note)
    for shape, mass in product([shape for shape in shapes if shape[0] == 1], (0.2, 0.9)):
        case = draw("clouds", shape, 1.0)
        cost, a, b = case.cost[0], case.a[0], case.b[0]
        ours = partial(sinkhorn, cost, a, b, mass=mass, reg=0.05, reference="ones")
        arrays, answer = (own.numpy() for own in (a, b, cost)), ours()
        theirs = partial(ot.partial.entropic_partial_wasserstein, *arrays, 0.05, m=mass, stopThr=0)

        def suffices(count: int, theirs: Any = theirs, plan: Any = answer.plan.numpy()) -> bool:  # noqa: B008
            return np.abs(theirs(numItermax=count) - plan).sum() <= 1e-6

        if (count := fewest(suffices, PATIENCE * int(answer.iterations))) is None:
            table.add(case.label, mass, None, "never gets there")
            continue
        calls = [lambda ours=ours: ours().plan, partial(theirs, numItermax=count)]
        mine, peers = timed_together(calls, seconds=seconds, least=1)
        table.add(case.label, mass, duration(mine), peers / mine)
    return table


def main(arguments: list[str] | None = None) -> None:
    options = parser(__doc__).parse_args(arguments)
    report = Report("sinkhorn_penalties", options.device, options.quick)
    shapes, settings, seconds = ([(1, 9, 7)], SETTINGS[:1], 0) if options.quick else (SHAPES, SETTINGS, 0.3)
    report.add(against_kl(shapes, settings, seconds))
    report.add(against_pot(shapes[:2], seconds))


if __name__ == "__main__":
    main()
