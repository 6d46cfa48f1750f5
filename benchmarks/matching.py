"""η > 0: a matching layer against the exact solve of the same batch, and accurate solves against RegOT.

RegOT is optional: pip install regot.
"""

import math
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch

from benchmarks.common import Report, Table, duration, parser, timed_together
from gemuot_torch import solve

KINDS = {"2-D points": 2, "8-D points": 8, "64-D points": 64, "random costs": 0}
ACCURACY = 1e-8
# RegOT's tolerance is on its marginals. It gets the loosest of these at which its value is accurate enough.
REGOT_TOLERANCES = [10.0**-k for k in range(3, 13)]
REGOT_STEPS = 3000


def costs(items: int, n: int, dimensions: int, dtype: torch.dtype) -> torch.Tensor:
    """Squared distances between two Gaussian clouds, with mean 1; or uniform costs for no dimensions."""
    generator = torch.Generator().manual_seed(n + dimensions)
    if dimensions == 0:
        return torch.rand(items, n, n, generator=generator, dtype=dtype)
    x, y = torch.randn(2, items, n, dimensions, generator=generator, dtype=dtype)
    cost = torch.cdist(x, y + 0.3).square()
    return cost / cost.mean()


def _layer(cost: torch.Tensor, wanted: torch.Tensor, tau: float, eta: float) -> None:
    torch.autograd.grad(solve(cost, tau=tau, eta=eta).plan, cost, wanted)


def layers(device: torch.device, quick: bool) -> Table:
    items, n = (2, 16) if quick else (32, 128)
    etas = 1e-3, 1.0, 30.0
    note = (
        f"{items} problems of {n} × {n} in float32, with default options. The layer solves, reads the dense "
        "plan and runs backward from it. Its time is in exact solves of the same batch, with no gradient; in "
        "brackets, the partners of a point."
    )
    table = Table(
        "A matching layer", "cost", "τ", "exact solve", *(f"η = {eta:g}" for eta in etas), note=note
    )
    for name, dimensions in list(KINDS.items())[: 1 if quick else None]:
        cost = costs(items, n, dimensions, torch.float32).to(device)
        leaf, wanted = cost.clone().requires_grad_(), torch.rand_like(cost)
        for tau in (1.0, math.inf):
            runs = [partial(solve, cost, tau=tau), *(partial(_layer, leaf, wanted, tau, eta) for eta in etas)]
            exact, *times = timed_together(runs, device, seconds=0 if quick else 1, least=1 if quick else 5)
            partners = [solve(cost, tau=tau, eta=eta).plan.count_nonzero() / (items * n) for eta in etas]
            cells = [f"{time / exact:.1f} ({count:.1f})" for time, count in zip(times, partners, strict=True)]
            table.add(name, f"{tau:g}", duration(exact), *cells)
    return table


def _regot_run(cost: np.ndarray, eta: float, optimum: float) -> tuple[partial, bool]:
    """RegOT's quickest call whose plan has the optimum's value, or else its last; and whether it has."""
    import regot

    weights, by_columns = np.full(len(cost), 1 / len(cost)), np.asfortranarray(cost)
    call = partial(regot.qrot_grssn, by_columns, weights, weights, 2 * eta, max_iter=REGOT_STEPS)
    for tolerance in REGOT_TOLERANCES:
        found = call(tol=tolerance)
        value = np.sum(found.plan * (cost + eta * found.plan))
        if (reached := abs(value - optimum) <= ACCURACY * optimum) or found.niter >= REGOT_STEPS:
            break
    return partial(call, tol=tolerance), reached


def against_regot(quick: bool) -> Table:
    note = (
        f"Balanced, in float64. We certify {ACCURACY:g} with a plan that meets both marginals. RegOT's "
        "`qrot_grssn` only has to come that near in value, at its loosest tolerance that does."
    )
    columns = "cost", "n", "η/n", "partners", "ours", "RegOT", "times faster"
    table = Table("Against RegOT", *columns, note=note)
    for n in (16,) if quick else (128, 1000):
        for name in ("2-D points",) if quick else ("2-D points", "8-D points", "random costs"):
            cost = costs(1, n, KINDS[name], torch.float64)[0]
            for share in (1e-2,) if quick else (1e-4, 1e-2, 1.0):
                ours = partial(solve, cost, tau=math.inf, eta=share * n, rtol=ACCURACY)
                solution = ours()
                assert solution.converged
                theirs, reached = _regot_run(cost.numpy(), share * n, solution.value.item())
                times = timed_together([ours, theirs], seconds=0 if quick else 0.5, least=1)
                sign, partners = "" if reached else "> ", solution.plan.count_nonzero().item() / n
                ratio = f"{sign}{times[1] / times[0]:.1f}"
                table.add(
                    name, n, share, f"{partners:.1f}", duration(times[0]), sign + duration(times[1]), ratio
                )
    return table


def main() -> None:
    flags = parser(__doc__).parse_args()
    report = Report("matching", flags.device, flags.quick)
    report.add(layers(flags.device, flags.quick))
    if find_spec("regot") is None:
        print("RegOT is not installed, so it is left out: pip install regot")
    elif flags.device.type == "cpu":
        report.add(against_regot(flags.quick))


if __name__ == "__main__":
    main()
