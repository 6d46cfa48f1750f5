"""TransportMap: its error on new points against known maps, beside POT's EMDTransport; and its speed."""

import math
import statistics
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.common import Report, Table, clock, duration, parser, peak_memory
from gemuot_torch import TransportMap

NEW_POINTS = 1000
# POT's default stops its simplex before the optimum at 4,000 points.
POT_STEPS = 10**8


class Case(NamedTuple):
    """Normal sources with these standard deviations, and a map that is the gradient of a convex function."""

    points: int
    spreads: Tensor
    rule: Callable[[Tensor], Tensor]


def _stretch(d: int, least: float, most: float, shift: float) -> Callable[[Tensor], Tensor]:
    """Along random axes."""
    axes = torch.linalg.qr(torch.randn(d, d, generator=torch.Generator().manual_seed(d)).double()).Q
    slope = axes * torch.linspace(least, most, d, dtype=torch.float64) @ axes.T
    return lambda x: x @ slope + shift


def _split(x: Tensor) -> Tensor:
    return torch.cat([x[:, :1] + 5 * x[:, :1].sign(), x[:, 1:]], 1)


def _ring(x: Tensor) -> Tensor:
    return 0.3 * x + 2 * x / x.norm(dim=1, keepdim=True)


CASES = {
    "2-D, shifted": Case(4000, torch.ones(2), _stretch(2, 1, 1, 3)),
    "2-D, stretched": Case(4000, torch.tensor([2.0, 0.5]), _stretch(2, 0.3, 3, 3)),
    "2-D, shifted by 100": Case(4000, torch.ones(2), _stretch(2, 0.7, 1.4, 100)),
    "2-D, few points": Case(50, torch.ones(2), _stretch(2, 0.5, 2, 3)),
    "1-D": Case(2000, torch.ones(1), _stretch(1, 2, 2, 3)),
    "10-D, stretched": Case(2000, torch.linspace(0.5, 2, 10), _stretch(10, 0.3, 3, 3)),
    "800-D, shifted": Case(1000, torch.ones(800), _stretch(800, 1, 1, 3)),
    "2-D, onto a square": Case(2000, torch.ones(2), torch.erf),
    "2-D, onto a ring": Case(2000, torch.ones(2), _ring),
    "2-D, split in two": Case(2000, torch.ones(2), _split),
    "10-D, split in two": Case(2000, torch.ones(10), _split),
}


def errors(case: Case, points: int, seed: int, device: torch.device) -> list[float]:
    """Of POT, of ours without smoothing, and of ours. POT gets the same float32 points, in float64."""
    import ot

    generator = torch.Generator().manual_seed(seed)
    x, z, new = (
        (torch.randn(count, len(case.spreads), generator=generator) * case.spreads).double()
        for count in (points, points, NEW_POINTS)
    )
    y, true = case.rule(z).float().double(), case.rule(new)
    peer = ot.da.EMDTransport(max_iter=POT_STEPS).fit(Xs=x.numpy(), Xt=y.numpy())
    found = [torch.from_numpy(peer.transform(Xs=new.numpy()))]
    x, y, new = (own.float().to(device) for own in (x, y, new))
    found += [TransportMap(math.inf, smoothing=own).fit(x, y)(new).cpu() for own in (0, None)]
    return [((own - true).square().mean(0).sum() / true.var(0).sum()).sqrt().item() for own in found]


def accuracy(device: torch.device, quick: bool, seeds: int = 5) -> Table:
    note = (
        f"The root mean square distance of {NEW_POINTS:,} new points from their true images, over the "
        f"spread of those images. Means of {seeds} seeds; the last column is the worst seed's."
    )
    columns = "map", "points", "EMDTransport", "smoothing=0", "TransportMap", "ours over POT's, at worst"
    table = Table("Error on new points", *columns, note=note)
    for name, case in list(CASES.items())[: 1 if quick else None]:
        points = 200 if quick else case.points
        runs = [errors(case, points, seed, device) for seed in range(seeds)]
        means = [f"{statistics.mean(column):.3f}" for column in zip(*runs, strict=True)]
        table.add(name, f"{points:,}", *means, f"{max(run[2] / run[0] for run in runs):.2f}")
    return table


def _measured(function: Callable[[], object], device: torch.device) -> str:
    seconds = []
    extra = peak_memory(lambda: seconds.append(clock(function, device)), device)
    return f"{duration(seconds[0])}, {extra / 1e6:,.0f} MB"


def _pixels(count: int) -> Tensor:
    """A photograph, enlarged and given a sensor's noise, so that it has many colours. In random order."""
    from skimage.data import astronaut

    image = torch.from_numpy(astronaut()).permute(2, 0, 1)[None].float()
    large = torch.nn.functional.interpolate(image, math.isqrt(count) + 1, mode="bilinear")[0].flatten(1).T
    large = large[torch.randperm(len(large))[:count]]
    return (large + 2 * torch.randn(large.shape)).round().clamp(0, 255).contiguous() / 255


def _normal(d: int) -> Callable[[int], Tensor]:
    return lambda count: torch.randn(count, d)


# Each one's points, how many are fitted a side, how many are new, and τ.
SIZES = {
    "2-D Gaussians": (_normal(2), 4000, 100_000, 1.0),
    "3-D Gaussians": (_normal(3), 100_000, 100_000, 1.0),
    "128-D Gaussians": (_normal(128), 4000, 100_000, 128.0),
    "a photograph's pixels": (_pixels, 4000, 12_000_000, 1.0),
}


def speed(device: torch.device, quick: bool) -> Table:
    note = (
        "In float32: the time and the extra memory of one call. The targets are other points, shifted by 0.1."
    )
    table = Table("Speed", "points", "fitted a side", "new", "τ", "fit", "moving", "kept", note=note)
    torch.manual_seed(0)
    for name, (draw, fitted, count, tau) in SIZES.items():
        fitted, count = (fitted // 100, count // 100) if quick else (fitted, count)
        x, y, new = draw(count + 2 * fitted).to(device).tensor_split([fitted, 2 * fitted])
        transport = TransportMap(tau).fit(x[:3000], y[:3000])  # To load the kernels.
        transport(x), transport.kept(x)
        calls = partial(transport.fit, x, y + 0.1), partial(transport, new), partial(transport.kept, new)
        table.add(name, f"{fitted:,}", f"{len(new):,}", tau, *(_measured(call, device) for call in calls))
    return table


def main() -> None:
    flags = parser(__doc__).parse_args()
    report = Report("maps", flags.device, flags.quick)
    report.add(accuracy(flags.device, flags.quick))
    report.add(speed(flags.device, flags.quick))


if __name__ == "__main__":
    main()
