"""Exact solves under each penalty: partial transport against POT, and each penalty against KL.

POT's `partial_wasserstein` gets float64 arrays and no limit on its iterations, and the two values must agree.
Against KL, each τ is first fitted so that the plan moves about the same mass.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import gemuot_torch as got
from benchmarks.common import Report, Table, duration, parser, timed_together
from benchmarks.sparse import neighbours
from gemuot_torch.penalties import KL, L2, TV, Between

# The share by which our value and POT's may differ.
AGREEMENT = 1e-9
MASSES = 0.1, 0.5, 0.9
# Each τ is found by so many halvings, in the logarithm, of this range.
HALVINGS, TAUS = 9, (1e-5, 1e3)


class Case(NamedTuple):
    cost: Any
    a: Tensor
    b: Tensor


def _points(n: int, m: int, dimensions: int, batch: tuple[int, ...] = ()) -> tuple[Tensor, Tensor]:
    """Two Gaussians a standard deviation apart, with a mean squared distance of about 1."""
    generator = torch.Generator().manual_seed(0)
    x, y = (
        torch.randn(*batch, size, dimensions, generator=generator, dtype=torch.float64) for size in (n, m)
    )
    return x / math.sqrt(2 * dimensions + 1), (y + dimensions**-0.5) / math.sqrt(2 * dimensions + 1)


def _case(cost: Any, n: int, m: int, uneven: bool = False) -> Case:
    generator = torch.Generator().manual_seed(1)
    a, b = (1 + 9 * uneven * torch.rand(size, generator=generator, dtype=torch.float64) for size in (n, m))
    return Case(cost, a / a.sum(), b / b.sum())


def stored(n: int, m: int, dimensions: int, uneven: bool = False, batch: tuple[int, ...] = ()) -> Case:
    return _case(torch.cdist(*_points(n, m, dimensions, batch)).square(), n, m, uneven)


def random_cost(n: int) -> Case:
    return _case(torch.rand(n, n, generator=torch.Generator().manual_seed(0), dtype=torch.float64), n, n)


def streamed(n: int) -> Case:
    return _case(got.PointCloud(*_points(n, n, 3)), n, n)


def sparse(n: int) -> Case:
    x, y = np.random.default_rng(0).random((2, n, 2))
    return _case(neighbours(x, y).tocsr() * n / 4, n, n)


def against_pot(n: int, seconds: float) -> Table:
    import ot

    table = Table(f"Partial transport, {n:,} × {n:,}", "cost", "mass", "ours", "POT", "times faster")
    cases = {"2-D": stored(n, n, 2), "2-D, uneven weights": stored(n, n, 2, True), "32-D": stored(n, n, 32)}
    for name, (cost, a, b) in {**cases, "random": random_cost(n)}.items():
        for mass in MASSES:
            ours = partial(got.solve, cost, a, b, mass=mass)
            arrays = a.numpy(), b.numpy(), cost.numpy()
            theirs = partial(ot.partial.partial_wasserstein, *arrays, m=mass, numItermax=10**9)
            value, wanted = ours().value.item(), (theirs() * arrays[2]).sum()
            if not math.isclose(value, wanted, rel_tol=AGREEMENT):
                raise RuntimeError(f"{name} at a mass of {mass}: our value is {value}, and POT's {wanted}")
            own, peer = timed_together([ours, theirs], seconds=seconds)
            table.add(name, mass, duration(own), duration(peer), peer / own)
    return table


def _fitted(case: Case, kind: Callable[[float], Any], mass: float) -> Any:
    """The penalty of this kind whose plans move about this mass."""
    low, high = TAUS
    for _ in range(HALVINGS):
        middle = math.sqrt(low * high)
        moved = got.solve(*case, penalty=kind(middle)).marginal_a.sum(-1).mean()
        low, high = (middle, high) if moved < mass else (low, middle)
    return kind(math.sqrt(low * high))


def like_forms(case: Case, mass: float) -> dict[str, dict[str, Any]]:
    """Arguments of `solve` that all move about this mass. KL comes first."""
    points = (len(case.a) + len(case.b)) / 2
    kl, tv, l2 = (_fitted(case, kind, mass) for kind in (KL, TV, lambda tau: L2(tau * points)))
    return {
        "KL": {"penalty": kl},
        "TV": {"penalty": tv},
        "L2": {"penalty": l2},
        "partial": {"mass": mass},
        "bounds": {"penalty": (Between(mass, 1.0), Between(0.0, 1.5))},
        "KL, TV": {"penalty": (kl, tv)},
        "KL with mass": {"penalty": kl, "mass": mass},
    }


def against_kl(cases: dict[str, Callable[[], Case]], masses: tuple[float, ...], seconds: float) -> Table:
    table = None
    for name, make in cases.items():
        case = make()
        for mass in masses:
            forms = like_forms(case, mass)
            solves = [partial(got.solve, *case, **form) for form in forms.values()]
            if not all(solve().converged.all() for solve in solves):
                raise RuntimeError(f"{name} at a mass of {mass} did not converge")
            first, *others = timed_together(solves, seconds=seconds)
            table = table or Table("Time as a multiple of KL's", "problem", "mass", *forms)
            table.add(name, mass, duration(first), *(own / first for own in others))
    assert table is not None
    return table


CASES: dict[str, Callable[[], Case]] = {
    "32 × 32": partial(stored, 32, 32, 2),
    "64 of 128 × 128, 16-D": partial(stored, 128, 128, 16, batch=(64,)),
    "1,000 × 1,000, 2-D": partial(stored, 1000, 1000, 2),
    "1,000 × 1,000, 2-D, uneven weights": partial(stored, 1000, 1000, 2, True),
    "1,000 × 1,000, 32-D": partial(stored, 1000, 1000, 32),
    "8,000 × 20": partial(stored, 8000, 20, 4),
    "sparse, 20,000 a side": partial(sparse, 20_000),
    "streamed, 10,000 a side": partial(streamed, 10_000),
}


def main(arguments: list[str] | None = None) -> None:
    chosen = parser(__doc__).parse_args(arguments)
    report, seconds = Report("penalties", torch.device("cpu"), chosen.quick), 0.0 if chosen.quick else 0.5
    report.add(against_pot(20 if chosen.quick else 1000, seconds))
    cases = dict(list(CASES.items())[:1]) if chosen.quick else CASES
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*no mass moves")  # Of the smallest τ that is tried.
        report.add(against_kl(cases, MASSES, seconds))


if __name__ == "__main__":
    main()
