"""The loss in a training loop: the cost of its backward pass, its memory, and what a warm start saves.

python -m benchmarks.training            the loop itself
python -m benchmarks.training --peers    also against GeomLoss, and on one tiny problem
"""

import gc
import math
from collections.abc import Callable
from functools import partial
from itertools import product

import torch
from torch import Tensor

from benchmarks.common import Report, Table, duration, parser, repeatedly, resident_bytes, timed_together
from benchmarks.problems import clouds
from gemuot_torch import UOTLoss

TAU = 1.0
# Tiny steps are timed this many in a row. If the two losses alternated, ours would evict the other's data
# from the processor's caches and so slow it down.
BURST = 25
# How far a drifting point moves in one step, as a share of the typical distance between the two sets.
SPEEDS = (1e-3, 1e-2)


def _points(d: int, n: int, batch: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Two float32 sets that need gradients, with a mean cost of 1. A batch of one has no batch dimension."""
    case = clouds(d, n, batch).to(device, torch.float32)
    return case.x.squeeze(0).requires_grad_(), case.y.squeeze(0).requires_grad_()


def _step(loss: Callable[[Tensor, Tensor], Tensor], x: Tensor, y: Tensor) -> None:
    x.grad = y.grad = None
    loss(x, y).backward()


def geomloss(**options: float) -> Callable[[Tensor, Tensor], Tensor]:
    """GeomLoss on our problem, at its default blur. Debiasing, which would double its time, is off."""
    from geomloss import SamplesLoss

    loss = SamplesLoss(
        "sinkhorn", p=2, reach=math.sqrt(TAU / 2), debias=False, backend="tensorized", **options
    )
    return lambda x, y: 2 * loss(x, y).mean()  # Its cost is half the squared distance.


def against_geomloss(device: torch.device, quick: bool) -> Table:
    table = Table(
        "A training step against GeomLoss",
        *("points", "ours", "our error at most", "GeomLoss", "its error", "times faster"),
        note="Forward and backward in float32 at τ = 1. Errors are relative.",
    )
    ours, theirs = UOTLoss(TAU), geomloss()
    for batch, n, d in ((4, 32, 2),) if quick else ((32, 128, 2), (32, 128, 64), (1, 500, 128)):
        x, y = _points(d, n, batch, device)
        steps = [partial(_step, loss, x, y) for loss in (ours, theirs)]
        own, other = timed_together(steps, device, seconds=0.05 if quick else 2.0)
        value, solution = ours(x, y, return_solution=True)
        bound, error = solution.gap.mean() / value, (theirs(x, y) / value - 1).abs()
        cells = duration(own), bound.item(), duration(other), error.item(), other / own
        table.add(f"{batch} × {n} in {d}-D", *cells)
    return table


def _soft_minimum(x: Tensor, y: Tensor) -> Tensor:
    return torch.cdist(x, y).logsumexp((0, 1))


def tiny_problem(device: torch.device, quick: bool) -> Table:
    table = Table(
        "One 16 × 16 problem",
        *("points", "UOTLoss", "cdist + logsumexp", "ratio"),
        note="Forward and backward in float32 at τ = 1.",
    )
    for d in (2, 64):
        x, y = _points(d, 16, 1, device)
        bursts = [
            partial(repeatedly, partial(_step, loss, x, y), BURST) for loss in (UOTLoss(TAU), _soft_minimum)
        ]
        own, plain = (time / BURST for time in timed_together(bursts, device, seconds=0.02 if quick else 1.0))
        table.add(f"{d}-D", duration(own), duration(plain), own / plain)
    return table


def backward_share(device: torch.device, quick: bool) -> Table:
    table = Table("The backward pass of the value", "input", "forward", "backward", "ratio")
    batch, n = (4, 32) if quick else (32, 128)
    cases = {f"points in {d}-D": (UOTLoss(TAU), _points(d, n, batch, device)) for d in (2, 64)}
    cost = clouds(2, n, batch).cost.to(device, torch.float32).requires_grad_()
    cases["a cost matrix"] = UOTLoss(TAU, metric="precomputed"), (cost,)
    for name, (loss, inputs) in cases.items():
        passes = (
            partial(loss, *inputs),
            partial(torch.autograd.grad, loss(*inputs), inputs, retain_graph=True),
        )
        forward, backward = timed_together(passes, device, seconds=0.02 if quick else 1.0)
        cells = duration(forward), duration(backward), backward / forward
        table.add(f"{batch} × {n}², {name}", *cells)
    return table


def _megabytes(device: torch.device) -> float:
    held = torch.cuda.memory_allocated(device) if device.type == "cuda" else resident_bytes()
    return held / 1e6


def _memory_curve(loss: UOTLoss, steps: int, device: torch.device) -> list[float]:
    """The memory after each step of training a small generator on fresh batches."""
    torch.manual_seed(0)
    layers = torch.nn.Linear(2, 32), torch.nn.Tanh(), torch.nn.Linear(32, 2)
    model = torch.nn.Sequential(*layers).to(device)
    optimiser, curve = torch.optim.Adam(model.parameters(), 1e-2), []
    for _ in range(steps):
        noise, target = torch.randn(2, 8, 128, 2, device=device)
        optimiser.zero_grad()
        value, solution = loss(model(noise), target + 1, return_solution=True)
        (value + solution.transport_cost.mean()).backward()
        optimiser.step()
        curve.append(_megabytes(device))
    return curve


def memory_growth(device: torch.device, quick: bool) -> Table:
    steps = 10 if quick else 1000
    table = Table(
        f"Memory over {steps:,} training steps",
        *("loss", "MB, second tenth", "MB, last tenth", "growth, MB"),
        note=(
            "8 × 128 points, with gradients through the value and the plan, and Python's cycle collector "
            "off. The allocator alone moves the figure by a megabyte or two. A leak of each step's solution "
            "would add hundreds."
        ),
    )
    for name, loss in (("cold", UOTLoss(TAU)), ("warm_start=True", UOTLoss(TAU, warm_start=True))):
        gc.disable()  # What only the collector frees would pile up between its runs.
        try:
            tenths = torch.tensor(_memory_curve(loss, steps, device)).view(10, -1).median(1).values.tolist()
        finally:
            gc.enable()
        table.add(name, tenths[1], tenths[-1], tenths[-1] - tenths[1])
    return table


def _mean_iterations(loss: UOTLoss, x: Tensor, y: Tensor, speed: float, steps: int) -> float:
    """The mean iterations while each source point drifts. The first step is always cold, so is left out."""
    velocity = torch.randn(x.shape, generator=torch.Generator().manual_seed(1)).to(x)
    velocity *= speed / math.sqrt(x.shape[-1])
    with torch.no_grad():
        counts = [
            loss(x + step * velocity, y, return_solution=True)[1].iterations for step in range(steps + 1)
        ]
    return torch.stack(counts[1:]).double().mean().item()


def warm_starts(device: torch.device, quick: bool) -> Table:
    table = Table(
        "Warm starts on slowly moving points",
        *("points", "move a step", "method", "cold", "warm", "times fewer"),
        note="Mean iterations or pivots an item. The mean cost is 1.",
    )
    batch, n, steps = (2, 32, 2) if quick else (8, 128, 10)
    for d in (2, 64):
        x, y = _points(d, n, batch, device)
        for speed, method in product(SPEEDS, ("simplex", "gem-ruot")):
            losses = (UOTLoss(TAU, method=method, warm_start=warm) for warm in (False, True))
            cold, warm = (_mean_iterations(loss, x, y, speed, steps) for loss in losses)
            ratio = cold / warm if warm else math.inf
            table.add(f"{batch} × {n} in {d}-D", speed, method, cold, warm, ratio)
    return table


def main(arguments: list[str] | None = None) -> None:
    flags = parser(__doc__)
    flags.add_argument(
        "--peers", action="store_true", help="add the two tables that benchmarks.peers has too"
    )
    options = flags.parse_args(arguments)
    report = Report("training", options.device, options.quick)
    for table in (
        backward_share,
        warm_starts,
        memory_growth,
        *(against_geomloss, tiny_problem) * options.peers,
    ):
        report.add(table(options.device, options.quick))


if __name__ == "__main__":
    main()
