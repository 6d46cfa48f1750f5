"""How far rounding can move a result, and how to round to the safe side."""

import math

import torch
from torch import Tensor

# By NumPy's letter for each dtype that problems are solved in. `finfo` is slow beside a small solve.
MACHINE_EPS = {"f": torch.finfo(torch.float32).eps, "d": torch.finfo(torch.float64).eps}
# Rounding a plan and its potentials moves the gap by up to about this many machine epsilons of their size.
ROUNDING = 8.0
# At η > 0 a gap can be far below the float64 rounding of the value, so it gets this share of the value's
# terms.
VALUE_ROUNDING = 4 * torch.finfo(torch.float64).eps
# The relative error to allow in a float64 sum of masses.
SUM_ROUNDING = 16 * torch.finfo(torch.float64).eps
# A gap is raised by this factor, since value − gap loses digits where a poor plan makes both large.
GAP_MARGIN = 1 + 16 * SUM_ROUNDING
# A point's mass counts as rounding within this many machine epsilons of itself, and one for each term summed.
MARGINAL_ROUNDING = 64.0
# Weights are taken to have come through float32 at best: through a sum, a division or a softmax.
WEIGHT_ROUNDING = MARGINAL_ROUNDING * MACHINE_EPS["f"]
# Room, as a log, between the largest mass that a negative cost may create and the dtype's largest number.
OVERFLOW_MARGIN = 12.0


def round_down(values: Tensor) -> Tensor:
    """Step finite entries below any number that rounds to them. Zeros stay, since they come out exactly."""
    return values - values.abs().nan_to_num_(posinf=0).mul_(torch.finfo(values.dtype).eps)


def round_up(exact: Tensor, dtype: torch.dtype) -> Tensor:
    """The least numbers of this dtype that are not below the given ones."""
    rounded = exact.to(dtype)
    return rounded.where(rounded >= exact, rounded.nextafter(torch.full_like(rounded, math.inf)))
