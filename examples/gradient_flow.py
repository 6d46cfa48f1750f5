"""Move a cloud of particles onto a shape whose sample is polluted by outliers.

The particles descend `UOTLoss`. Balanced transport has to serve every target point, so it sends a share of
the particles to the outliers. With a finite τ, a far point costs less to ignore than to reach.
"""

import math
from collections.abc import Sequence

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from examples import common
from gemuot_torch import UOTLoss

OUTLIER_CENTRES = ((-3.0, 1.7), (3.0, 1.5), (2.6, -1.9))
STEP_SIZE = 0.1  # one step moves a particle this share of the distance to its match
NEAR = 0.25  # a particle within this distance of a clean point is on the shape


def make_target(count: int, outlier_share: float, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Points on a five-petalled flower, and outliers in three far clumps."""
    strays = round(outlier_share * count)
    angle = torch.arange(count - strays) * 2 * math.pi / (count - strays)
    flower = (1.1 + 0.35 * (5 * angle).sin())[:, None] * torch.stack([angle.cos(), angle.sin()], 1)
    clumps = torch.tensor(OUTLIER_CENTRES)[torch.arange(strays) % len(OUTLIER_CENTRES)]
    return tuple(
        p + s * torch.randn(p.shape, generator=generator) for p, s in ((flower, 0.03), (clumps, 0.15))
    )


def flow(start: Tensor, target: Tensor, tau: float | tuple[float, float], steps: int) -> Tensor:
    """The particles' positions before and after each step, `(steps + 1, n, 2)`."""
    loss = UOTLoss(tau)
    particles = start.clone().requires_grad_()
    # The gradient at a particle is 2/n times its offset from its match.
    optimiser = torch.optim.SGD([particles], STEP_SIZE * len(start) / 2)
    path = [start]
    for _ in tqdm(range(steps), f"τ = {tau}", leave=False, disable=None):
        optimiser.zero_grad()
        loss(particles, target).backward()
        optimiser.step()
        path.append(particles.detach().clone())
    return torch.stack(path)


def score(particles: Tensor, clean: Tensor) -> tuple[float, float]:
    """The share of the particles that are off the shape, and the share of the shape that they cover."""
    near = torch.cdist(particles, clean) < NEAR
    return 1 - near.any(1).double().mean().item(), near.any(0).double().mean().item()


def draw(paths: dict[str, Tensor], clean: Tensor, outliers: Tensor) -> Figure:
    figure = common.new_figure(10.5, 4.1)
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (name, path), colour in zip(panels, paths.items(), (common.RED, common.BLUE), strict=True):
        axes.plot(path[..., 0], path[..., 1], color=colour, alpha=0.15, linewidth=0.6, zorder=0)
        axes.scatter(*clean.T, s=60, color="0.82", linewidths=0, label="target")
        axes.scatter(
            *outliers.T, s=30, color="0.55", marker="x", linewidths=1, label="outliers in the target"
        )
        axes.scatter(*path[-1].T, s=9, color=colour, linewidths=0)
        axes.set_aspect("equal")
        common.bare(
            axes, f"{name}: {100 * score(path[-1], clean)[0]:.0f} % of the particles end off the shape"
        )
    axes.plot([], [], ".-", color="0.2", linewidth=0.6, label="particles and their paths")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, tuple[float, float]]:
    parser = common.make_parser("gradient_flow", __doc__, data=False)
    add = parser.add_argument
    add("--points", type=common.positive_int, default=400, help="particles, and target points")
    add("--outliers", type=float, default=0.2, help="the outliers' share of the target")
    add("--tau", type=common.positive_float, default=0.3, help="the price of ignoring a target point")
    add("--steps", type=common.positive_int, default=80, help="gradient steps")
    add("--seed", type=int, default=0, help="seed of the particles and the target")
    if parser.parse_args(argv).quick:
        parser.set_defaults(points=80, steps=40)
    args = parser.parse_args(argv)
    if not 0 <= args.outliers <= 0.5:
        parser.error("--outliers must lie between 0 and 0.5")

    generator = torch.Generator().manual_seed(args.seed)
    clean, outliers = make_target(args.points, args.outliers, generator)
    start = 0.2 * torch.randn(args.points, 2, generator=generator)
    # The particles' side stays exact, so that none of them is dropped and left behind.
    taus = {"balanced OT": math.inf, "unbalanced OT": (math.inf, args.tau)}
    paths = {name: flow(start, torch.cat([clean, outliers]), tau, args.steps) for name, tau in taus.items()}

    scores = {name: score(path[-1], clean) for name, path in paths.items()}
    common.report(
        f"{args.points} particles after {args.steps} steps, with {100 * args.outliers:.0f} % outliers",
        ["loss", "particles off the shape", "shape covered"],
        [[name, *(f"{100 * share:.1f} %" for share in shares)] for name, shares in scores.items()],
        args.out / "gradient_flow.md",
    )
    common.save_figure(draw(paths, clean, outliers), args.out / "gradient_flow.png")
    return scores


if __name__ == "__main__":
    common.run(main)
