"""Learn a flow from noise to 2-D data that is polluted by outliers, with three ways of pairing them.

Flow matching teaches a velocity field to follow the straight line from a noise point to a data point.
Pairs from a transport plan rarely cross, so the flow becomes straight, and needs few steps. A balanced plan
must use every data point, so its flow learns the outliers too. An unbalanced plan can leave them out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

from examples import common
from gemuot_torch import PointCloud, solve

MODES, RADIUS, SPREAD = 8, 3.0, 0.25  # the clean data: round clumps on a circle
OUTLIER_CENTRES = ((-6.0, 3.5), (6.5, 2.5), (1.5, -6.5))
NEAR = 1.5  # a point within this distance of an outlier centre has landed on the outliers
MANY_STEPS, FEW_STEPS = 50, 2  # of Euler's method
LEARNING_RATE = 0.01
PATHS_SHOWN = 150


class Score(NamedTuple):
    on_outliers: float  # the share of the generated points
    distance: float  # the 2-Wasserstein distance to clean data
    hasty_error: float  # the mean distance between where a point ends after FEW_STEPS and after MANY_STEPS
    straightness: float  # the distance from start to end over the length of the path, summed over the paths


def make_data(count: int, outlier_share: float, generator: torch.Generator) -> Tensor:
    strays = round(outlier_share * count)
    angle = torch.arange(count - strays) * 2 * math.pi / MODES
    clean = RADIUS * torch.stack([angle.cos(), angle.sin()], 1)
    outliers = torch.tensor(OUTLIER_CENTRES)[torch.arange(strays) % len(OUTLIER_CENTRES)]
    return torch.cat([clean, outliers]) + SPREAD * torch.randn(count, 2, generator=generator)


class Velocity(nn.Sequential):
    def __init__(self, width: int = 64) -> None:
        hidden = (layer for size in (3, width, width) for layer in (nn.Linear(size, width), nn.SiLU()))
        super().__init__(*hidden, nn.Linear(width, 2))

    def forward(self, points: Tensor, time: Tensor) -> Tensor:
        return super().forward(torch.cat([points, time.expand(len(points), 1)], 1))


def train(data: Tensor, tau: tuple[float, float] | None, steps: int, batch: int, seed: int) -> Velocity:
    """With no `tau`, noise and data are paired as they come."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        field = Velocity()
    generator = torch.Generator().manual_seed(seed)
    optimiser = torch.optim.Adam(field.parameters(), LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in tqdm(range(steps), f"τ = {tau}", leave=False, disable=None):
        start = torch.randn(batch, 2, generator=generator)
        end = data[torch.randint(len(data), (batch,), generator=generator)]
        if tau is not None:
            rows, cols = solve(PointCloud(start, end), tau=tau).sample(batch, generator=generator)
            start, end = start[rows], end[cols]
        time = torch.rand(batch, 1, generator=generator)
        loss = nn.functional.mse_loss(field(start.lerp(end, time), time), end - start)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return field


@torch.no_grad()
def follow(field: Velocity, start: Tensor, steps: int) -> Tensor:
    """The points before and after each Euler step, `(steps + 1, n, 2)`."""
    path = [start]
    for time in torch.arange(steps) / steps:
        path.append(path[-1] + field(path[-1], time) / steps)
    return torch.stack(path)


def distance(points: Tensor, others: Tensor) -> float:
    return solve(PointCloud(points, others), tau=math.inf).value.sqrt().item()


def score(path: Tensor, hasty: Tensor, clean: Tensor) -> Score:
    strays = (torch.cdist(path[-1], torch.tensor(OUTLIER_CENTRES)) < NEAR).any(1)
    straightness = (path[-1] - path[0]).norm(dim=1).sum() / path.diff(dim=0).norm(dim=2).sum()
    hasty_error = (hasty - path[-1]).norm(dim=1).mean()
    return Score(
        strays.double().mean().item(), distance(path[-1], clean), hasty_error.item(), straightness.item()
    )


def draw(paths: dict[str, Tensor], scores: dict[str, Score], data: Tensor) -> Figure:
    figure = common.new_figure(10.5, 3.6)
    panels = figure.subplots(1, len(paths), sharex=True, sharey=True)
    colours = common.ORANGE, common.RED, common.BLUE
    for axes, (name, path), colour in zip(panels, paths.items(), colours, strict=True):
        axes.scatter(
            *data.T, s=40, color="0.85", linewidths=0, label="training data, with three clumps of outliers"
        )
        axes.plot(*path[:, :PATHS_SHOWN].unbind(2), color=colour, alpha=0.3, linewidth=0.6)
        axes.scatter(*path[-1].T, s=2, color=colour, linewidths=0)
        axes.set_aspect("equal")
        common.bare(axes, f"{name}: {100 * scores[name].on_outliers:.1f} % on outliers")
    axes.plot([], [], ".-", color="0.2", linewidth=0.6, label="generated points, and some of their paths")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, Score]:
    parser = common.make_parser("flow_matching", __doc__, data=False)
    add = parser.add_argument
    add("--points", type=common.positive_int, default=4000, help="training points, and generated points")
    add("--outliers", type=float, default=0.1, help="the outliers' share of the training data")
    add("--tau", type=common.positive_float, default=2.0, help="the price of ignoring a data point")
    add("--steps", type=common.positive_int, default=3000, help="training steps for each pairing")
    add("--batch", type=common.positive_int, default=256, help="pairs in a step")
    add("--seed", type=int, default=0, help="seed of the data, the networks and the batches")
    if parser.parse_args(argv).quick:
        parser.set_defaults(points=300, steps=80, batch=64)
    args = parser.parse_args(argv)
    if not 0 <= args.outliers <= 0.5:
        parser.error("--outliers must lie between 0 and 0.5")

    generator = torch.Generator().manual_seed(args.seed)
    data, clean, fresh = (make_data(args.points, share, generator) for share in (args.outliers, 0, 0))
    noise = torch.randn(args.points, 2, generator=generator)
    # The noise stays exact: the flow starts from all of it, so the field must be trained on all of it.
    taus = {"independent": None, "balanced OT": (math.inf, math.inf), "unbalanced OT": (math.inf, args.tau)}
    paths, scores = {}, {}
    for name, tau in taus.items():
        field = train(data, tau, args.steps, args.batch, args.seed + 1)
        paths[name] = follow(field, noise, MANY_STEPS)
        scores[name] = score(paths[name], follow(field, noise, FEW_STEPS)[-1], clean)

    common.report(
        f"{args.points} generated points, after training on {100 * args.outliers:.0f} % outliers. "
        f"Two samples of clean data are {distance(fresh, clean):.2f} apart.",
        ["pairs", "on outliers", "distance to clean data", f"error of {FEW_STEPS} steps", "straightness"],
        [
            [name, f"{100 * share:.1f} %", f"{far:.2f}", f"{hasty:.2f}", f"{straight:.3f}"]
            for name, (share, far, hasty, straight) in scores.items()
        ],
        args.out / "flow_matching.md",
    )
    common.save_figure(draw(paths, scores, data), args.out / "flow_matching.png")
    return scores


if __name__ == "__main__":
    common.run(main)
