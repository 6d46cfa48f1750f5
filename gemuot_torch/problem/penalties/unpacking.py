"""From CURVE records back to a penalty, for a solve on arrays that must go on with tensors."""

import math
from typing import Any

import torch
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.problem.penalties.base import Penalty
from gemuot_torch.problem.penalties.between import Between
from gemuot_torch.problem.penalties.kl import KL
from gemuot_torch.problem.penalties.l2 import L2
from gemuot_torch.problem.penalties.mixed import joined
from gemuot_torch.problem.penalties.tv import TV


def _side(curves: Array) -> Penalty:
    """A side that is exact in every item comes back as bounds."""
    marks = {KL: curves["softness"] > 0, L2: curves["give"] > 0, TV: curves["wall"] < math.inf}
    kind: Any = next((kind for kind, mark in marks.items() if mark.any()), Between)
    return kind(*(from_numpy(curves[label].copy()) for label in kind.labels))


def unpacked(curves: Array) -> tuple[Penalty, Tensor | None]:
    """The inverse of `Problem.packed`: the two sides' penalty, and the mass."""
    mass = from_numpy(curves["mass"][:, 0].copy())
    left, right = _side(curves[:, 0]), _side(curves[:, 1])
    penalty = joined(left, right, lambda *sides: torch.stack([own.expand(len(curves)) for own in sides], 1))
    return penalty, None if mass.isnan().any() else mass
