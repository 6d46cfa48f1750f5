"""Sinkhorn's iteration, for the problem with reg · KL(X ‖ R) in place of η‖X‖².

`iteration` defines it in PyTorch, for any device and any form of cost. The other files are its compiled twin,
for a cost that is stored on the CPU.
"""

from gemuot_torch.core.backend import load
from gemuot_torch.core.memory import room
from gemuot_torch.core.settings import Settings
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.loop import iterate
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome
from gemuot_torch.solvers.sinkhorn.iteration import AcceleratedSinkhorn, Sinkhorn

# The compiled form keeps a matrix as large as one item's cost, if this many of those would fit the memory.
ROOM = 4


def _suits_kernels(problem: Problem) -> bool:
    if not problem.fused or problem.cost.matrices() is None:
        return False
    wanted = ROOM * problem.n * problem.m * problem.weights.element_size()
    return wanted <= room(problem.weights.device, wanted)


def solve(problem: Problem, settings: Settings, init: Candidate | None, monitor: Monitor) -> Outcome:
    assert settings.reg is not None
    if _suits_kernels(problem):
        return load("solvers.sinkhorn.batch").solve(problem, settings, init, monitor)
    kind = AcceleratedSinkhorn if settings.accelerate else Sinkhorn
    solver = kind(problem, init, float(settings.reg), settings.reference)
    return iterate(solver, settings.max_iter, monitor, warm=init is not None)
