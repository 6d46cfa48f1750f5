"""Our Sinkhorn against POT's, to the same accuracy.

python -m benchmarks.sinkhorn

We run as a user would, to a tolerance, with all checks and the certificate. POT gets NumPy arrays and the
fewest iterations whose plan is within that tolerance, which it neither has to find nor to prove.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from scipy.special import kl_div
from tqdm import tqdm

from benchmarks import problems
from benchmarks.common import Report, Table, duration, parser, timed_together
from benchmarks.problems import Case
from gemuot_torch import sinkhorn

# Items, sources and targets.
SHAPES = (
    (1, 64, 64), (1, 128, 128), (1, 256, 256), (1, 1000, 1000), (1, 2500, 2500), (1, 64, 2000), (1, 2000, 64),
    (32, 128, 128),
)  # fmt: skip
# The kind of problem, τ and reg: from one iteration of POT's to hundreds. The costs are about 1.
UNBALANCED = (
    ("clouds", 1.0, 1.0), ("clouds", 0.1, 0.03), ("clouds", 1.0, 0.05), ("clouds", 10.0, 0.01),
    ("paper", 55.0, 0.01), ("paper", 1.0, 0.002),
)  # fmt: skip
BALANCED = ("clouds", math.inf, 0.5), ("clouds", math.inf, 0.05)
TOLERANCES = (torch.float32, 1e-2), (torch.float32, 1e-3), (torch.float64, 1e-3), (torch.float64, 1e-8)
# POT is given up on after this many times our iterations.
PATIENCE = 20
# Times are medians over this many rounds, so that one slow spell of the machine decides nothing.
ROUNDS = 3


class Contest(NamedTuple):
    title: str
    settings: tuple[tuple[str, float, float], ...]
    peer: str  # Its name in POT.
    accelerate: bool = True


CONTESTS = (
    Contest("POT's translation-invariant Sinkhorn", UNBALANCED, "sinkhorn_unbalanced_translation_invariant"),
    Contest("POT's plain Sinkhorn, and ours", UNBALANCED[:3], "sinkhorn_knopp_unbalanced", accelerate=False),
    Contest("POT's Sinkhorn, both sides exact", BALANCED, "sinkhorn"),
)


class Timing(NamedTuple):
    """Seconds, and iterations of the slowest item."""

    ours: float
    with_plan: float
    theirs: float
    steps: int
    their_steps: int


def draw(kind: str, shape: tuple[int, int, int], tau: float) -> Case:
    """Points in the plane with uniform weights; or uniform costs, with uneven weights of unequal masses."""
    items, n, m = shape
    case = problems.clouds(2, max(n, m), items) if kind == "clouds" else problems.paper(max(n, m), items)
    a, b = (own[:, :size] * max(n, m) / size for own, size in ((case.a, n), (case.b, m)))
    return Case(kind, case.cost[:, :n, :m].contiguous(), a, b, tau)


def entropic_objective(plan: Array, cost: Array, a: Array, b: Array, tau: float, reg: float) -> float:
    plan, cost, a, b = (own.astype(np.float64) for own in (plan, cost, a, b))
    penalties = kl_div(plan.sum(1), a).sum() + kl_div(plan.sum(0), b).sum()
    return np.vdot(plan, cost) + reg * kl_div(plan, np.outer(a, b)).sum() + tau * penalties


def marginal_miss(plan: Array, a: Array, b: Array) -> float:
    return np.abs(plan.sum(1, np.float64) - a).sum() + np.abs(plan.sum(0, np.float64) - b).sum()


def fewest(suffices: Callable[[int], bool], most: int) -> int | None:
    """The least count that suffices, if one up to `most` does.

    >>> fewest(lambda count: count >= 11, 100), fewest(lambda count: False, 100)
    (11, None)
    """
    low, high = 0, 1
    while not suffices(high):
        if high >= most:
            return None
        low, high = high, min(2 * high, most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def _tuned(call: partial, error: Callable[[Array], float], bar: float, most: int) -> partial | None:
    count = fewest(lambda count: error(call(numItermax=count)) <= bar, most)
    return None if count is None else partial(call, numItermax=count)


def _peer_calls(contest: Contest, case: Case, reg: float, ours: Callable) -> Iterator[partial | None]:
    """For each item, POT's call with its fewest iterations; None if it never gets there."""
    import ot

    answer, exact = ours(), case.tau == math.inf
    wide = case.to(torch.float64)
    best = None if exact else sinkhorn(wide.cost, wide.a, wide.b, tau=case.tau, reg=reg, rtol=1e-12).value
    for k, (cost, a, b) in enumerate(zip(case.cost.numpy(), case.a.numpy(), case.b.numpy(), strict=True)):
        solver = ot.sinkhorn if exact else partial(getattr(ot.unbalanced, contest.peer), reg_m=case.tau)
        if best is None:
            # Our plan meets the marginals to rounding. POT's need only come within ten times that.
            error = partial(marginal_miss, a=a, b=b)
            bar = 10 * max(error(answer.plan[k].numpy()), 64 * np.finfo(a.dtype).eps)
        else:
            error = partial(entropic_objective, cost=cost, a=a, b=b, tau=case.tau, reg=reg)
            bar = best[k].item() + answer.tolerance[k].item()
        if not (answer.converged[k] and error(answer.plan[k].numpy()) <= bar):
            raise AssertionError(f"our own plan falls short on {case.label}")
        most = PATIENCE * int(answer.iterations[k])
        # POT often overflows in float32, and then gets float64.
        arrays = ([own.astype(dtype) for own in (a, b, cost)] for dtype in dict.fromkeys([a.dtype.char, "d"]))
        tuned = (_tuned(partial(solver, *own, reg=reg, stopThr=0), error, bar, most) for own in arrays)
        yield next(filter(None, tuned), None)


def prepare(contest: Contest, case: Case, reg: float, rtol: float) -> Callable[[float], Timing] | None:
    """Find POT's best setting, and return what times both for some seconds. None if POT fails."""
    ours = partial(sinkhorn, tau=case.tau, reg=reg, rtol=rtol, accelerate=contest.accelerate)
    calls = list(_peer_calls(contest, case, reg, partial(ours, case.cost, case.a, case.b)))
    theirs = [call for call in calls if call is not None]
    if len(theirs) < len(calls):
        return None
    ours = partial(ours, *(own.squeeze(0) for own in (case.cost, case.a, case.b)))
    steps = int(ours().iterations.max()), max(call.keywords["numItermax"] for call in theirs)

    def measure(seconds: float) -> Timing:
        # Not call by call: each library's idle threads spin for a while, and would slow the other's.
        groups = [ours, lambda: ours().plan], [lambda: [call() for call in theirs]]
        rounds = [
            [time for group in groups for time in timed_together(group, seconds=seconds)]
            for _ in range(ROUNDS)
        ]
        mine, with_plan, peers = np.median(rounds, 0).tolist()
        return Timing(mine, with_plan, peers, *steps)

    return measure


def compare(contest: Contest, quick: bool, largest: float = math.inf) -> Table:
    table = Table(
        contest.title,
        *("problem", "τ", "reg", "dtype", "rtol", "our steps", "POT's", "our time", "POT's", "ratio"),
        "with the plan",
        note="A ratio is POT's time over ours. The last one includes reading our dense plan.",
    )
    shapes = [shape for shape in SHAPES if max(shape[1:]) <= largest]
    shapes, settings = ([(2, 9, 7)], contest.settings[:1]) if quick else (shapes, contest.settings)
    for shape, (kind, tau, reg), (dtype, rtol) in tqdm(
        list(product(shapes, settings, TOLERANCES)), disable=quick
    ):
        case = draw(kind, shape, tau).to(dtype)
        cells = case.label, tau, reg, str(dtype).removeprefix("torch."), rtol
        if (measure := prepare(contest, case, reg, rtol)) is None:
            table.add(*cells, None, "never gets there")
            continue
        found = measure(0 if quick else 0.15)
        times = duration(found.ours), duration(found.theirs)
        table.add(*cells, *found[3:], *times, found.theirs / found.ours, found.theirs / found.with_plan)
    return table


def main(arguments: list[str] | None = None) -> None:
    flags = parser(__doc__)
    flags.add_argument(
        "--largest", type=int, default=math.inf, help="the most points a side: large ones take long"
    )
    options = flags.parse_args(arguments)
    report = Report("sinkhorn", options.device, options.quick)
    with warnings.catch_warnings(action="ignore"):  # POT warns when it is stopped at a count.
        for contest in CONTESTS:
            report.add(compare(contest, options.quick, options.largest))


if __name__ == "__main__":
    main()
