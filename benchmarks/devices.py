"""Which way to run the loss on your device: exactly on the host, by GEM on the device, or with GeomLoss.

python -m benchmarks.devices --device cuda
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from benchmarks.common import Report, Table, duration, parser, timed_together
from benchmarks.problems import clouds
from benchmarks.training import TAU, geomloss
from gemuot_torch import UOTLoss

Loss = Callable[[Tensor, Tensor], Tensor]
# The batch size, the points a side, and their dimension.
SIZES = (
    (1, 128, 2),
    (32, 128, 2),
    (256, 128, 2),
    (256, 32, 16),
    (32, 128, 64),
    (32, 128, 768),
    (8, 512, 16),
    (1, 2048, 3),
    (1, 2048, 128),
)
QUICK_SIZES = ((3, 24, 2),)
NOTE = f"""\
One forward and backward pass in float32 at τ = {TAU:g}, on Gaussian points with a mean cost of 1. The clock \
stops when the device has finished. Errors are relative to the exact loss in float64.

- host: `UOTLoss(tau)`, the default.
- device: `UOTLoss(tau, method="gem-ruot", rtol=...)`. On CUDA, `rtol` alone selects it.
- GeomLoss: its Sinkhorn at the default blur, without debiasing. A larger `scaling` takes more steps."""


def ways() -> dict[str, Loss]:
    """The default comes first."""
    gem = {f"device, rtol={rtol}": UOTLoss(TAU, method="gem-ruot", rtol=rtol) for rtol in (1e-2, 1e-3)}
    return {
        "host": UOTLoss(TAU),
        **gem,
        "GeomLoss": geomloss(),
        "GeomLoss, scaling=0.9": geomloss(scaling=0.9),
    }


def _step(loss: Loss, x: Tensor, y: Tensor) -> tuple[Tensor, ...]:
    value = loss(x, y)
    return value.detach(), *torch.autograd.grad(value, (x, y))


def _errors(found: tuple[Tensor, ...], exact: tuple[Tensor, ...]) -> tuple[float, float]:
    """In the value, and in the gradient of both sets."""
    value, *slopes = (own.cpu().double() - true for own, true in zip(found, exact, strict=True))
    return abs(value / exact[0]).item(), (torch.cat(slopes).norm() / torch.cat(exact[1:]).norm()).item()


def measure(size: tuple[int, int, int], device: torch.device, seconds: float) -> dict[str, tuple[float, ...]]:
    """For each way: its seconds, and its two errors."""
    batch, n, d = size
    case, losses = clouds(d, n, batch), ways()
    points = case.x.float(), case.y.float()
    exact = _step(UOTLoss(TAU), *(own.double().requires_grad_() for own in points))
    x, y = (own.to(device).requires_grad_() for own in points)
    steps = [partial(_step, loss, x, y) for loss in losses.values()]
    errors = [_errors(step(), exact) for step in steps]
    times = timed_together(steps, device, seconds=seconds)
    return {name: (time, *own) for name, time, own in zip(losses, times, errors, strict=True)}


def comparison(device: torch.device, quick: bool) -> Table:
    columns = "points", "way", "time", "over the host's", "error in value", "error in gradient", "fastest"
    elsewhere = "" if device.type == "cuda" else f"\n\nOn {device.type}, GEM runs on the host too."
    table = Table(f"The loss on {device}: host, device or GeomLoss", *columns, note=NOTE + elsewhere)
    for size in QUICK_SIZES if quick else SIZES:
        rows, label = measure(size, device, 0 if quick else 2.0), "{} × {} in {}-D".format(*size)
        for name, (time, *errors) in rows.items():
            mark = "yes" * (name == min(rows, key=rows.get))
            table.add(label * (name == "host"), name, duration(time), time / rows["host"][0], *errors, mark)
    return table


def main(arguments: list[str] | None = None) -> None:
    options = parser(__doc__).parse_args(arguments)
    Report("devices", options.device, options.quick).add(comparison(options.device, options.quick))


if __name__ == "__main__":
    main()
