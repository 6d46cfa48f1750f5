"""A first look: solve a batch of problems three ways, then train a generator of digits with `UOTLoss`.

The data are the handwritten digits that scikit-learn ships, each image a point in 64 dimensions.
"""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from matplotlib.figure import FigureBase
from torch import Tensor, nn
from tqdm import tqdm

from examples import common, data
from examples.data import Labelled
from gemuot_torch import Solution, UOTLoss, gem_ruot, sinkhorn, solve

TAU = 1.0  # the costs are scaled to a mean of 1
REG = 0.05
SOLVERS: dict[str, Callable[[Tensor], Solution]] = {
    "simplex (exact)": lambda cost: solve(cost, tau=TAU, method="simplex"),
    "GEM-RUOT": lambda cost: gem_ruot(cost, tau=TAU),
    f"Sinkhorn, reg {REG}": lambda cost: sinkhorn(cost, tau=TAU, reg=REG),
}
NOISE_SIZE = 4
TRAINING_TAU = 10.0  # about the mean squared distance between two images


class Training(NamedTuple):
    losses: Tensor
    before: Tensor
    after: Tensor


def make_costs(digits: Labelled, batch: int, points: int) -> Tensor:
    """`(batch, points, points)` squared distances between random sets of images, each sorted by digit."""
    drawn = torch.rand(batch, len(digits.y)).argsort()[:, : 2 * points].unflatten(1, (2, points))
    images = digits.x.flatten(1)[drawn.gather(2, digits.y[drawn].argsort())]
    cost = torch.cdist(images[:, 0], images[:, 1]).square()
    return cost / cost.mean()


def plan_value(plan: Tensor, cost: Tensor) -> Tensor:
    """The unregularised objective, from its definition, for uniform weights."""
    plan = plan.double()
    value = (plan * cost).sum((-2, -1))
    for marginal in (plan.sum(-1), plan.sum(-2)):
        value += TAU * (marginal.xlogy(marginal * marginal.shape[-1]).sum(-1) - marginal.sum(-1) + 1)
    return value


def compare(cost: Tensor) -> dict[str, Solution]:
    solutions, seconds = {}, {}
    for name, solver in SOLVERS.items():
        print(f"{name}: loading the kernels (the first run compiles them) ...", end=" ", flush=True)
        start = time.perf_counter()
        solver(cost)
        middle = time.perf_counter()
        solutions[name] = solver(cost)
        seconds[name] = time.perf_counter() - middle
        print(f"{middle - start:.1f} s")
    optimum = plan_value(solutions["simplex (exact)"].plan, cost)
    rows = [
        [
            name,
            f"{solution.value.mean():.6f}",
            f"{solution.gap.max():.1e}",
            f"{solution.converged.sum()}/{len(cost)}",
            f"{100 * (plan_value(solution.plan, cost) / optimum - 1).max():.3f} %",
            f"{100 * (solution.plan == 0).double().mean():.1f} %",
            f"{1000 * seconds[name]:.1f} ms",
        ]
        for name, solution in solutions.items()
    ]
    common.report(
        f"{len(cost)} problems of {cost.shape[1]} × {cost.shape[2]} digits, τ = {TAU:g}, float32",
        ["solver", "mean value", "largest gap", "converged", "plan's error", "zeros in plan", "time"],
        rows,
    )
    print("The gap bounds the error of the value. Sinkhorn's value and gap are for its entropic problem.")
    print("A plan's error is how far its unregularised objective is above the optimum, in the worst item.\n")
    return solutions


def train(images: Tensor, steps: int, batch_size: int) -> Training:
    """Fit a network that turns noise into images, by the exact loss between batches of fake and real ones."""
    generator = nn.Sequential(
        nn.Linear(NOISE_SIZE, 128),
        nn.ReLU(),
        nn.Linear(128, 128),
        nn.ReLU(),
        nn.Linear(128, 64),
        nn.Sigmoid(),
    )
    criterion = UOTLoss(tau=TRAINING_TAU)
    optimiser = torch.optim.Adam(generator.parameters(), 5e-3)
    noise = torch.randn(32, NOISE_SIZE)
    before, losses, start = generator(noise).detach(), [], time.perf_counter()
    for _ in tqdm(range(steps), "training", leave=False, disable=None):
        real = images[torch.randperm(len(images))[:batch_size]]
        loss = criterion(generator(torch.randn(batch_size, NOISE_SIZE)), real)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    seconds = time.perf_counter() - start
    print(f"Trained a generator for {steps} steps in {seconds:.1f} s: ", end="")
    print(f"the loss fell from {losses[0]:.2f} to {losses[-1]:.2f}")
    return Training(torch.tensor(losses), before, generator(noise).detach())


def draw_plans(figure: FigureBase, solutions: dict[str, Solution]) -> None:
    figure.suptitle("Plans between two sets of handwritten digits, sorted by digit", weight="bold")
    for axes, (name, solution) in zip(figure.subplots(1, 3), solutions.items(), strict=True):
        plan = solution.plan[0]
        # The fourth root shows small entries, and leaves only the zeros white.
        axes.imshow((plan / plan.max()).pow(0.25).where(plan > 0, torch.nan), cmap="Blues", vmin=0, vmax=1)
        axes.set(xticks=[], yticks=[])
        axes.set_title(f"{name}: {plan.count_nonzero():,} nonzeros", fontsize=11)


def draw_training(figure: FigureBase, training: Training, images: Tensor) -> None:
    figure.suptitle("A generator trained with the exact loss", weight="bold")
    curve, *panels = figure.subplots(1, 4)
    curve.plot(training.losses, color=common.BLUE, linewidth=1)
    curve.set(xlabel="step", ylabel="UOTLoss")
    curve.spines[["top", "right"]].set_visible(False)
    sheets = {"before": training.before, "after": training.after, "real digits": images}
    for axes, (title, sheet) in zip(panels, sheets.items(), strict=True):
        tiles = nn.functional.pad(sheet[:25].reshape(5, 5, 8, 8), (0, 1, 1, 1))
        axes.imshow(tiles.transpose(1, 2).reshape(50, 45), cmap="gray_r", vmin=0, vmax=1)
        common.bare(axes, title)


def main(argv: Sequence[str] | None = None) -> tuple[dict[str, Solution], Training]:
    args = common.make_parser("demo", __doc__, data=False).parse_args(argv)
    batch, points, steps = (4, 32, 60) if args.quick else (32, 128, 500)
    torch.manual_seed(0)
    digits = data.small_digits()
    solutions = compare(make_costs(digits, batch, points))
    training = train(digits.x.flatten(1), steps, points)

    figure = common.new_figure(10.5, 7)
    top, bottom = figure.subfigures(2, height_ratios=(4, 3), hspace=0.04)
    draw_plans(top, solutions)
    draw_training(bottom, training, digits.x)
    common.save_figure(figure, args.out / "demo.png")
    return solutions, training


if __name__ == "__main__":
    common.run(main)
