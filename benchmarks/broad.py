"""The exact solver against POT's network simplex, on many kinds of weights, costs and shapes.

Each problem is solved from NumPy arrays, at τ = the mean cost and with both sides exact. POT solves the
balanced one. Its time is the lesser of `emd` and `emd2`.
"""

import math
import statistics
import warnings
from functools import partial

from benchmarks.broad_problems import TUNED, UNSEEN, Recipe
from benchmarks.common import Report, Table, duration, parser, repeatedly, timed_together
from benchmarks.problems import available
from gemuot_torch import solve

# Our balanced value must be POT's to within this share of the mean cost.
AGREEMENT = 1e-9
# A small problem is timed over enough calls in a row to make this many pairs, as a loop would call it.
BURST_PAIRS = 20_000


def contest(recipe: Recipe, quick: bool, seed: int) -> tuple[str, float, float, float]:
    """The problem's label, and the seconds of POT, of our finite τ and of our exact sides."""
    import ot

    cost, a, b = recipe.build(50 if quick else 1, seed)
    mean = float(cost.mean())
    theirs = [partial(solver, a, b, cost, numItermax=10**9) for solver in (ot.emd, ot.emd2)]
    ours = [partial(solve, cost, a, b, tau=tau) for tau in (mean, math.inf)]
    soft, exact = (run() for run in ours)
    if not (soft.converged and exact.converged and abs(float(exact.value) - theirs[1]()) <= AGREEMENT * mean):
        raise RuntimeError(f"the answer is wrong or not certified on {recipe.label}")
    calls = 1 if quick else max(BURST_PAIRS // cost.size, 1)
    bursts = [partial(repeatedly, run, calls) for run in theirs + ours]
    plan, value, *seconds = (time / calls for time in timed_together(bursts, seconds=0 if quick else 0.3))
    return recipe.label, min(plan, value), seconds[0], seconds[1]


def compare(title: str, recipes: list[Recipe], quick: bool, seed: int) -> Table:
    columns = (
        "cost; weights; shape",
        "POT",
        "τ = the mean cost",
        "times faster",
        "exact sides",
        "times faster",
    )
    table, ratios = Table(title, *columns), []
    for label, pot, soft, exact in available(partial(contest, recipe, quick, seed) for recipe in recipes):
        table.add(label, duration(pot), duration(soft), pot / soft, duration(exact), pot / exact)
        ratios += [pot / soft, pot / exact]
    table.note = (
        f"Over {len(ratios)} solves we are {statistics.median(ratios):.1f} times faster at the median, "
        f"{min(ratios):.2f} times at the least, and behind on {sum(ratio < 1 for ratio in ratios)}."
    )
    return table


def main(arguments: list[str] | None = None) -> None:
    flags = parser(__doc__)
    flags.add_argument("--seed", type=int, default=0, help="of the random problems")
    flags.add_argument("--only", default="", metavar="TEXT", help="the problems whose label has this text")
    options = flags.parse_args(arguments)
    report = Report("broad", options.device, options.quick)
    groups = {"Problems that the solver was tuned on": TUNED, "Kinds that it was not tuned on": UNSEEN}
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", UserWarning
        )  # POT's, about its rounding. `contest` checks both sides.
        for title, recipes in groups.items():
            if chosen := [recipe for recipe in recipes if options.only in recipe.label]:
                report.add(compare(title, chosen, options.quick, options.seed))


if __name__ == "__main__":
    main()
