"""The forest simplex: the exact solver for η = 0. docs/simplex.md describes the method."""

from gemuot_torch.solvers.simplex.driver import solve

__all__ = ["solve"]
