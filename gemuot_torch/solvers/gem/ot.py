"""GEM-OT: balanced transport by GEM-UOT, with the plan rounded to the exact marginals."""

from gemuot_torch.core.settings import Settings
from gemuot_torch.core.status import require_supported
from gemuot_torch.costs.base import FORBIDDEN
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.gem import uot
from gemuot_torch.solvers.gem.paper import PaperGemOt
from gemuot_torch.solvers.loop import iterate
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome


def solve(problem: Problem, settings: Settings, init: Candidate | None, monitor: Monitor) -> Outcome:
    """The problem has τ = inf on both sides. The adaptive schedule needs no finite τ in its place."""
    require_supported(
        problem.cost.survey(problem.weights)[:, FORBIDDEN] == 0,
        "cost must be finite for gem_ot, whose rounding may use any pair, but an entry is +inf",
        "use solve(..., tau=math.inf, method='simplex')",
    )
    if settings.schedule == "paper":
        return iterate(PaperGemOt(problem, init), settings.max_iter, monitor, warm=init is not None)
    return uot.solve(problem, settings, init, monitor)
