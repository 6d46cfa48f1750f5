"""Align two sets that share no features, and only some of their groups.

Two simulated instruments measure the same individuals: one gives 40 noisy features, the other 12. Four groups
are seen by both, and each also sees a group that the other does not. `gromov_wasserstein` gets only the
distances within each set. The true partners are used for scoring alone.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from examples import common
from gemuot_torch import Alignment, gromov_wasserstein

# In units of the smallest: the groups that both sets have, and each set's own.
SHARED, OWN = (2, 3, 4, 5), 3
FEATURES, LATENT, NOISE = (40, 12), 5, 0.1
COLOURS = common.BLUE, common.ORANGE, common.GREEN, common.SKY, common.GREY


class Measured(NamedTuple):
    features: Tensor  # (n, d)
    groups: Tensor  # (n,): len(SHARED) for the set's own group
    names: Tensor  # (n,): which individual each is


class Score(NamedTuple):
    """The first two are about the shared individuals of the first set."""

    group: float  # The share that are matched within their group.
    partner: float  # The share that are matched with themselves.
    strays: float  # The share of the plan's mass that touches a group with no counterpart.


def simulate(unit: int, seed: int) -> list[Measured]:
    generator = torch.Generator().manual_seed(seed)
    sizes = unit * torch.tensor([*SHARED, OWN, OWN])
    groups = torch.arange(len(sizes)).repeat_interleave(sizes)
    centres = 3 * torch.randn(len(sizes), LATENT, generator=generator)
    spreads = 0.3 + 0.9 * torch.rand(len(sizes), LATENT, generator=generator)
    latent = centres[groups] + spreads[groups] * torch.randn(len(groups), LATENT, generator=generator)
    sets = []
    for width, unseen in zip(FEATURES, (len(SHARED) + 1, len(SHARED)), strict=True):
        names = torch.randperm(len(groups), generator=generator)
        names = names[groups[names] != unseen]
        directions = torch.linalg.qr(torch.randn(width, LATENT, generator=generator)).Q
        features = latent[names] @ directions.T + NOISE * torch.randn(len(names), width, generator=generator)
        sets.append(Measured(features, groups[names].clamp(max=len(SHARED)), names))
    return sets


def align(first: Measured, second: Measured, tau: float) -> Alignment:
    """`tau` is in units of the mean squared distance within the first set."""
    left, right = (torch.cdist(own.features, own.features) for own in (first, second))
    return gromov_wasserstein(left, right, tau=tau * left.square().mean().item())


def score(first: Measured, second: Measured, alignment: Alignment) -> Score:
    shared = first.groups < len(SHARED)
    found = alignment.matches()[shared]
    true = (first.names[shared, None] == second.names).int().argmax(1)
    kept = alignment.apply((second.groups < len(SHARED)).float())[shared].sum() / alignment.marginal_a.sum()
    in_group = (second.groups[found] == first.groups[shared]) & (found >= 0)
    return Score(*(own.float().mean().item() for own in (in_group, found == true, 1 - kept)))


def _flattened(features: Tensor) -> Tensor:
    """On the two principal axes, in a square of side 1."""
    points = features @ torch.linalg.svd(features - features.mean(0), full_matrices=False).Vh[:2].T
    return (points - points.amin(0)) / (points.amax(0) - points.amin(0))


def draw(first: Measured, second: Measured, alignments: dict[str, Alignment]) -> Figure:
    figure = common.new_figure(11, 3.4)
    x, y = _flattened(first.features), _flattened(second.features) + torch.tensor([1.4, 0])
    for panel, (name, alignment) in zip(figure.subplots(1, 2), alignments.items(), strict=True):
        rows, cols = alignment.sample(250, generator=torch.Generator().manual_seed(0))
        right = (first.groups[rows] == second.groups[cols]) & (first.groups[rows] < len(SHARED))
        colours = ["0.8" if own else common.RED for own in right]
        panel.add_collection(
            LineCollection(
                torch.stack([x[rows], y[cols]], 1).numpy(), colors=colours, linewidths=0.4, zorder=0
            )
        )
        for points, own in ((x, first), (y, second)):
            panel.scatter(*points.T, s=9, c=[COLOURS[group] for group in own.groups], linewidths=0)
            panel.text(points[:, 0].min() + 0.5, -0.12, f"{own.features.shape[1]} features", ha="center")
        panel.text(1.2, -0.12, "grey: unshared", ha="center", color="0.4")
        common.bare(
            panel, f"{name}: {100 - 100 * right.float().mean():.0f} % of the sampled pairs are wrong (red)"
        )
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, Score]:
    parser = common.make_parser("alignment", __doc__, data=False)
    parser.add_argument("--tau", type=common.positive_float, default=0.01, help="in mean squared distances")
    parser.add_argument("--seed", type=int, default=0, help="draws the groups and the instruments")
    args = parser.parse_args(argv)

    first, second = simulate(6 if args.quick else 25, args.seed)
    alignments = {"balanced": align(first, second, math.inf), "unbalanced": align(first, second, args.tau)}
    scores = {name: score(first, second, own) for name, own in alignments.items()}
    header = "plan", "right group", "right individual", "mass on unshared groups"
    rows = [[name, *(f"{100 * share:.1f} %" for share in own)] for name, own in scores.items()]
    common.report(
        f"Aligning {len(first.names)} individuals with {len(second.names)}",
        header,
        rows,
        args.out / "alignment.md",
    )
    common.save_figure(draw(first, second, alignments), args.out / "alignment.png")
    return scores


if __name__ == "__main__":
    common.run(main)
