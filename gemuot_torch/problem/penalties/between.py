"""Bounds on a marginal."""

import math
from typing import Self

import torch
from torch import Tensor

from gemuot_torch.core.precision import SUM_ROUNDING
from gemuot_torch.core.status import Faults
from gemuot_torch.problem.penalties.base import Penalty


class Between(Penalty):
    """0 for low · w ≤ p ≤ high · w. A potential above 0 asks for the least, and one below for the most."""

    name, labels, takes_mass = "Between", ("low", "high"), True

    @property
    def low(self) -> Tensor:
        return self.tensors[0]

    @property
    def high(self) -> Tensor:
        return self.tensors[1]

    @property
    def scale(self) -> Tensor:
        return torch.full_like(self.low, math.inf)

    @property
    def exact(self) -> Tensor:
        return (self.low == 1) & (self.high == 1)

    @property
    def lowest(self) -> Tensor:
        return torch.zeros_like(self.high).masked_fill_(self.high < math.inf, -math.inf)

    def highest(self, w: Tensor) -> Tensor:
        return torch.zeros_like(self.low).masked_fill_(self.low > 0, math.inf)

    def limits(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return self.low * w, (self.high * w).where(w > 0, 0)

    def curve(self) -> dict[str, Tensor]:
        return {"low": self.low, "high": self.high}

    def check(self, faults: Faults) -> None:
        low, high = self.tensors
        faults.require_all("low", low, (low >= 0) & (low < math.inf), "finite and >= 0")
        faults.require(
            high >= low, "high must be >= low", lambda k: f"high is {high[k]:g} and low {low[k]:g}"
        )

    def only_at(self, mask: Tensor) -> Self:
        return self.map(lambda bound: bound.where(mask, 1))

    def value_and_gap(self, p: Tensor, w: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
        floor, ceiling = self.limits(w)
        gap = uv * (p - floor.where(uv >= 0, ceiling))
        return torch.zeros_like(gap), gap

    def abandoned(self, w: Tensor) -> Tensor:
        return torch.zeros_like(floor := self.low * w).masked_fill_(floor > 0, math.inf)

    def dual(self, w: Tensor, uv: Tensor) -> Tensor:
        floor, ceiling = self.limits(w)
        return uv * floor.where(uv >= 0, ceiling)

    def weight_slope(self, w: Tensor, uv: Tensor) -> Tensor:
        high = self.high.where(self.high < math.inf, 0)
        return uv.double().where(uv.isfinite(), 0) * self.low.where(uv >= 0, high)

    def parameter_slopes(self, p: Tensor, w: Tensor, uv: Tensor) -> tuple[Tensor, ...]:
        uv = uv.where(uv.isfinite(), 0)
        return w * uv.clamp(min=0), w * uv.clamp(max=0)

    def targets(self, w: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
        floor, ceiling = self.limits(w)
        return floor.where(uv >= 0, ceiling), floor.where(uv > 0, ceiling)

    def proximal_target(self, w: Tensor, uv: Tensor, marginal: Tensor, step: Tensor) -> Tensor:
        return (marginal - uv / step).clamp(*self.limits(w))

    def proximal_multiplier(
        self, w: Tensor, uv: Tensor, marginal: Tensor, step: Tensor, mass: Tensor
    ) -> Tensor:
        """Each target rises evenly with λ from its floor to its ceiling, so their sum is piecewise linear."""
        floor, ceiling = self.limits(w)
        empty, rate = uv.where(w > 0, 0) - step * marginal, (w > 0) / step
        levels, order = torch.cat([empty + step * floor, empty + step * ceiling.minimum(mass)], -1).sort(-1)
        slopes, widths = torch.cat([rate, -rate], -1).gather(-1, order).cumsum(-1)[..., :-1], levels.diff()
        missing = mass - floor.sum(-1, keepdim=True) - (slopes * widths).cumsum(-1)  # At each piece's end.
        piece = (missing > 0).sum(-1, keepdim=True).clamp_(max=widths.shape[-1] - 1)
        back = (-missing / slopes).nan_to_num_(0).clamp_(min=0).minimum(widths)
        return (levels[..., 1:] - back).gather(-1, piece)

    def potential_for(self, w: Tensor, p: Tensor) -> Tensor:
        floor, ceiling = self.limits(w)
        return torch.where(p < floor, math.inf, torch.zeros_like(floor).where(p < ceiling, -math.inf))

    def multiplier(self, w: Tensor, uv: Tensor, mass: Tensor) -> Tensor:
        """A weighted quantile: points fill up from the lowest potential, and λ is that of the last one."""
        floor, ceiling = self.limits(w)
        levels, order = uv.where(w > 0, math.inf).sort(-1)
        filled = floor.sum(-1, keepdim=True) + (ceiling - floor).gather(-1, order).cumsum(-1)
        full = (filled < mass * (1 - SUM_ROUNDING)).sum(-1, keepdim=True)
        last = ((w > 0).sum(-1, keepdim=True) - 1).clamp(min=0)
        return levels.gather(-1, full.minimum(last)).nan_to_num(0, 0, 0)
