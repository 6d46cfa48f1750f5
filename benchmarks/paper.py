"""Repeats the experiments of the GEM-UOT paper. docs/paper.md sets the results beside its claims.

Every run is limited by its iterations and not by the clock, so all figures but the times repeat exactly.
The experiments on images need the data folder, and are skipped without it.
"""

import sys
import warnings

from benchmarks import paper_plans, paper_speed
from benchmarks.common import Report, output, parser
from benchmarks.paper_tools import FULL, QUICK
from examples.common import save_figure
from examples.data import DataError
from gemuot_torch import ConvergenceWarning

EXPERIMENTS = {
    "accuracy": paper_speed.accuracy,
    "step": paper_speed.step_cost,
    "tau": paper_speed.growth_with_tau,
    "balanced": paper_speed.balanced,
    "images": paper_speed.primal_gaps,
    "eta": paper_plans.dependence_on_eta,
    "sparsity": paper_plans.sparsity,
    "bounds": paper_plans.bounds,
}


def main(argv: list[str] | None = None) -> None:
    flags = parser(__doc__)
    flags.add_argument("--only", nargs="+", choices=EXPERIMENTS, help="run only these experiments")
    chosen = flags.parse_args(argv)
    sizes = (QUICK if chosen.quick else FULL)._replace(device=chosen.device)
    report = Report("paper", chosen.device, chosen.quick)
    for name in chosen.only or EXPERIMENTS:
        try:
            # Runs are cut short on purpose, and the tables show which.
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                figure = EXPERIMENTS[name](sizes, report)
        except DataError as error:
            print(f"skipped the experiment {name!r}: {error}", file=sys.stderr)
        else:
            save_figure(figure, output(f"paper-{name}{'-quick' * chosen.quick}.png"))


if __name__ == "__main__":
    main()
