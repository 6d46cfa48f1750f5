"""Adaptive GEM-RUOT resident on a GPU: one Triton program an item, and a few launches for a whole cycle.

Importing this file does not import Triton.
"""

from typing import Any

from gemuot_torch.core.backend import load
from gemuot_torch.core.memory import room
from gemuot_torch.costs import dense
from gemuot_torch.costs.dense.cuda import checked
from gemuot_torch.problem.problem import Problem

# A program holds a vector over both sides' points in its registers. At 512 a side one multiprocessor reads a
# megabyte for each step, and beyond that the tiled sweep, which uses them all, should be worth its launches.
MOST_POINTS = 1024
# The most that a solve holds for each pair: a cost, two plans, and what listing one of them takes.
PAIR_BYTES = 48


def solver_for(problem: Problem) -> Any:
    """The class `ResidentGemRuot` if it can take this problem and has passed its check, or else None."""
    like = problem.weights
    if not dense.on_fused_cuda(like) or problem.ranks.size > 1 or like.shape[1] > MOST_POINTS:
        return None
    if not problem.plain:  # The kernels have KL's formulas only.
        return None
    wanted = PAIR_BYTES * len(problem) * problem.n * problem.m
    if problem.cost.matrices() is None or wanted > room(like.device, wanted):
        return None
    return checked("GEM-RUOT", like, lambda like: load("solvers.gem.resident.trial").verified(like))
