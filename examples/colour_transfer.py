"""Repaint one image in the colours of another.

Each image is reduced to a palette with weights. A `TransportMap` is fitted between the palettes, and then
moves every pixel. A finite τ lets the plan change how much of each colour there is, so
that a small red patch in the reference need not cover a matching area of the result.
With no files, two photographs that scikit-image ships are used.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from sklearn.cluster import KMeans
from torch import Tensor

from examples import common, data
from examples.images import Picture, as_rgba, output_format, read_picture, write_picture
from gemuot_torch import PointCloud, Solution, TransportMap, sinkhorn

SAMPLED_PIXELS = 20_000  # enough to place a palette, whatever the image's size
VISIBLE = 1e-6  # the share of a plan's largest entry below which the picture shows white


class Palette(NamedTuple):
    """Colours `(k, 3)` from dark to light, and the share of the image that each covers, `(k,)`."""

    colours: Tensor
    weights: Tensor


def palette_of(picture: Picture, size: int) -> Palette:
    """At most `size` colours, by k-means on a sample of the visible pixels."""
    visible = picture.alpha > 0
    pixels, opacity = picture.rgb[visible], picture.alpha[visible]
    if len(pixels) > SAMPLED_PIXELS:
        drawn = torch.randint(len(pixels), (SAMPLED_PIXELS,), generator=torch.Generator().manual_seed(0))
        pixels, opacity = pixels[drawn], opacity[drawn]
    colours, owner = pixels.double().unique(dim=0, return_inverse=True)
    weights = owner.bincount(opacity.double())
    if len(colours) > size:
        clusters = KMeans(size, max_iter=10, random_state=0).fit(colours, sample_weight=weights)
        colours = torch.from_numpy(clusters.cluster_centers_)
        weights = torch.from_numpy(clusters.labels_).bincount(weights, size)
    order = colours.sum(1).argsort()
    return Palette(colours[order], weights[order] / weights.sum())


def repaint(picture: Picture, transport: TransportMap) -> Picture:
    """The map's results lie within the range of the reference's colours, so they need no clamp."""
    return Picture(transport.float()(picture.rgb), picture.alpha)


def following(solution: Solution, palette: Palette, reference: Palette) -> TransportMap:
    """A map for Sinkhorn's plan, whose means of the targets are already an optimal match for the palette."""
    moved = solution.marginal_a > 0
    means, weights = solution.barycentric_map(reference.colours)[moved], palette.weights[moved]
    return TransportMap(math.inf, smoothing=0).fit(palette.colours[moved], means, weights, weights)


def describe(name: str, solution: Solution) -> list[str]:
    plan = solution.plan
    return [
        name,
        f"{plan.count_nonzero():,}",
        f"{100 * (plan == 0).double().mean():.1f} %",
        f"{100 * (plan < VISIBLE * plan.max()).double().mean():.1f} %",
        f"{solution.transport_cost / plan.sum():.4f}",
        f"{plan.sum():.3f}",
        f"{solution.gap:.0e}",
    ]


def shades(plan: Tensor) -> Tensor:
    """The plan's log₁₀ relative to its largest entry, pooled so that single entries stay visible."""
    logs = (plan / plan.max()).clamp(min=VISIBLE).log10()
    return torch.nn.functional.adaptive_max_pool2d(logs[None], [min(size, 128) for size in plan.shape])[0]


def draw(source: Picture, reference: Picture, results: dict[str, tuple[Picture, Solution]]) -> Figure:
    figure = common.new_figure(10.5, 5.4)
    grid = figure.subplots(2, 3, width_ratios=(3, 3, 2))
    for (given, result, matrix), (title, picture), (name, (repainted, solution)) in zip(
        grid, (("source", source), ("reference", reference)), results.items(), strict=True
    ):
        given.imshow(as_rgba(picture))
        result.imshow(as_rgba(repainted))
        common.bare(given, title)
        common.bare(result, name)
        plan = solution.plan
        matrix.imshow(shades(plan), cmap="Blues", vmin=math.log10(VISIBLE), vmax=0, aspect="auto")
        matrix.set(xticks=[], yticks=[], xlabel="reference colours", ylabel="source colours")
        matrix.set_title(f"plan: {plan.count_nonzero():,} nonzeros", fontsize=11)
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, tuple[Picture, Solution]]:
    parser = common.make_parser("colour_transfer", __doc__, data=False)
    add, positive = parser.add_argument, common.positive_float
    add("source", nargs="?", type=Path, help="the image to repaint")
    add("reference", nargs="?", type=Path, help="the image whose colours it takes")
    add("output", nargs="?", type=Path, help="the file to write (default: repainted.png in the --out folder)")
    add("--colours", type=common.positive_int, help="size of the palettes (default: 512; 32 with --quick)")
    add("--tau", type=positive, default=0.5, help="larger follows the reference's proportions more closely")
    add("--eta", type=positive, help="spread each colour over several matches, by GEM (default: exact)")
    add("--smoothing", type=int, help="colours that each is averaged with (default: a tenth, up to 64)")
    add("--reg", type=positive, default=0.01, help="Sinkhorn's entropic weight")
    args = parser.parse_args(argv)
    if args.source and not args.reference:
        parser.error("give the reference image too")
    if args.smoothing is not None and args.smoothing < 0:
        parser.error("--smoothing must be 0 or more")
    output = args.output or args.out / "repainted.png"
    output_format(output)  # a bad name should fail before the work
    source = read_picture(args.source or data.photo_path("coffee.png"))
    reference = read_picture(args.reference or data.photo_path("rocket.jpg"))
    if args.quick and not args.source:
        source = Picture(source.rgb[::4, ::4], source.alpha[::4, ::4])

    start, end = (palette_of(p, args.colours or (32 if args.quick else 512)) for p in (source, reference))
    weights = start.weights, end.weights
    transport = TransportMap(args.tau, eta=args.eta or 0, smoothing=args.smoothing)
    transport.fit(start.colours, end.colours, *weights)
    entropic = sinkhorn(PointCloud(start.colours, end.colours), *weights, tau=args.tau, reg=args.reg)
    results = {
        f"UOT, η = {args.eta:g}" if args.eta else "exact UOT": (
            repaint(source, transport),
            transport.solution,
        ),
        f"Sinkhorn, reg = {args.reg:g}": (repaint(source, following(entropic, start, end)), entropic),
    }

    common.report(
        f"Plans between {len(start.colours)} and {len(end.colours)} colours, τ = {args.tau:g}",
        ["method", "nonzeros", "zeros", f"under {VISIBLE:g} of the largest", "mean cost", "mass", "gap"],
        [describe(name, solution) for name, (_, solution) in results.items()],
        args.out / "colour_transfer.md",
    )
    write_picture(next(iter(results.values()))[0], output)
    print(f"wrote {output}")
    common.save_figure(draw(source, reference, results), args.out / "colour_transfer.png")
    return results


if __name__ == "__main__":
    common.run(main)
