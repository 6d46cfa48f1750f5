"""`screening_cpu` for a general problem, whose penalties are CURVE records."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.backend import host
from gemuot_torch.costs.dense.cpu_kernels import DEPTH
from gemuot_torch.problem.penalties.base import Penalty
from gemuot_torch.problem.penalties.curves import CURVE, DEFAULTS
from gemuot_torch.problem.penalties.mixed import joined
from gemuot_torch.problem.problem import Problem
from gemuot_torch.problem.screening_cpu import HostProblem, screen

# Totals that come within this share of a bound are left to `screening`, which allows for their rounding.
CLEARANCE = 1e-9


def curve_of(penalty: Penalty) -> Array:
    """One side's penalty, with no mass and no forfeit, in the shape of its parameters."""
    fields = {name: host(own) for name, own in penalty.curve().items()}
    curves = np.zeros(np.broadcast_shapes(*(own.shape for own in fields.values())), CURVE)
    for name, own in (DEFAULTS | fields).items():
        curves[name] = own
    return curves


def _allowed(curve: Any, weight: float) -> tuple[bool, float, float]:
    """Whether one side's parameters are valid; and the least and the greatest mass that it allows."""
    tau, _, _, _, low, high, *_ = curve
    limits = (low * weight, high * weight) if tau == math.inf else (0.0, math.inf)
    return tau > 0 and 0 <= low <= high and low < math.inf, *limits


def screen_curves(
    costs: Array, which: Array, sides: Sequence[Any], batch: tuple[int, ...], eps: float
) -> HostProblem:
    """`sides` is the weights, each side's `curve_of`, and the mass or None. They broadcast to the batch."""
    a, b, left, right, mass = sides
    held, n = screen(costs, which, a, b, 1.0, 1.0, batch, eps), costs.shape[1]
    curves = np.empty((*batch, 2), CURVE)
    curves[..., 0], curves[..., 1] = left, right
    curves["mass"] = math.nan if mass is None else np.asarray(mass)[..., None]
    curves = curves.reshape(-1, 2)
    if not held.ordinary or held.found[:, DEPTH].any():
        return held._replace(ordinary=False)
    weights = np.add.reduceat(held.goals, (0, n), 1).tolist()
    for pair, masses in zip(curves.tolist(), weights, strict=True):
        valid, least, most = zip(*map(_allowed, pair, masses), strict=True)
        floor, ceiling = max(least) * (1 + CLEARANCE), min(most) * (1 - CLEARANCE)
        if not (all(valid) and (floor < ceiling if mass is None else floor < pair[0][-2] < ceiling)):
            return held._replace(ordinary=False)
    return held._replace(penalty=curves)


def as_problem(held: HostProblem, left: Penalty, right: Penalty, batch: tuple[int, ...]) -> Problem:
    """An ordinary result of `screen_curves`, and the penalties that it came from."""

    def join(*sides: Tensor) -> Tensor:
        return from_numpy(np.stack([np.broadcast_to(host(own), batch).ravel() for own in sides], 1))

    penalty, mass = joined(left, right, join), from_numpy(held.penalty["mass"][:, 0].copy())
    plain = held._replace(penalty=np.ones(held.penalty.shape)).as_problem()
    exact = bool(penalty.exact.any())
    return replace(
        plain, side_penalty=penalty, mass=None if mass.isnan().any() else mass, has_exact_side=exact
    )
