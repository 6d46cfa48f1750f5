"""Captures a solver's step in a CUDA graph, to measure what replaying it would gain."""

from collections.abc import Callable

import torch
from torch import Tensor

from gemuot_torch.solvers.loop import Solver


def in_place_step(solver: Solver) -> Callable[[], None]:
    """`solver.step`, leaving the new state in the old state's memory, which is where a replay reads it.

    Takes one ordinary step first, so that all state exists and the kernels have had their check.
    """
    solver.step()
    state = {name: value.clone() for name, value in vars(solver).items() if isinstance(value, Tensor)}
    vars(solver).update(state)

    def step() -> None:
        solver.step()
        # One attribute may now be another's old tensor, so all are read before any is written.
        new = {name: vars(solver)[name].clone() for name in state if vars(solver)[name] is not state[name]}
        for name, value in new.items():
            state[name].copy_(value)
        vars(solver).update(state)

    return step


def capture(solver: Solver) -> torch.cuda.CUDAGraph:
    """Take one step, and return a graph whose every replay takes another, until the solver next adapts."""
    with torch.cuda.device(solver.problem.weights.device):
        step, graph = in_place_step(solver), torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            step()
    return graph
