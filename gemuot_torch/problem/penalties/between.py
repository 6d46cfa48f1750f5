"""Bounds on a marginal."""

import math
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from gemuot_torch.core.precision import SUM_ROUNDING
from gemuot_torch.core.status import Faults
from gemuot_torch.problem.penalties.base import Penalty

# The log of a mass that rounds to 0, which a finite multiplier can reach.
LOG_NOTHING = -800.0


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

    def stairs(self, w: Tensor) -> tuple[Tensor, ...]:
        (floor, ceiling), zero = self.limits(w), torch.zeros_like(w)
        return ceiling, zero, floor, zero + math.inf, zero

    def tangent(self, w: Tensor, uv: Tensor, piece: Tensor) -> tuple[Tensor, ...]:
        pinned = (piece == 1) & (self.low < self.high)
        full = (piece < 1) & (self.high < math.inf)
        low = ~(pinned | full)
        share = self.high.where(full, 0) + self.low.where(low, 0)
        return torch.zeros_like(w).masked_fill(pinned, math.inf), share, w * low, w * full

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

    def proximal(self, w: Tensor, uv: Tensor, reg: Tensor | float) -> Tensor:
        return (uv + reg * self.low.log()).fmax((uv + reg * self.high.log()).fmin(uv.new_zeros(())))

    def proximal_slopes(self, p: Tensor, w: Tensor, x: Tensor, reg: float) -> tuple[Tensor, ...]:
        share = (p / w).log() - x / reg  # The log of p/w at the potential 0.
        lowered = share > self.high.log()
        raised = ~lowered & ((share < self.low.log()) | (self.low == self.high))
        on_low, on_high = reg / self.low.where(raised, math.inf), reg / self.high.where(lowered, math.inf)
        damping = (raised | lowered).to(x.dtype)
        return damping, reg * damping, on_low, on_high

    def entropic_multiplier(self, w: Tensor, uv: Tensor, reg: Tensor, mass: Tensor) -> Tensor:
        """A marginal is w · clamp(e^((λ − uv)/reg), low, high), so their sum is simple between kinks."""
        levels, order = (uv.double() / reg).where(w > 0, math.inf).sort(-1)
        w = w.expand_as(levels).gather(-1, order)
        (floor, ceiling), logs = self.limits(w), w.log() - levels
        opens, fills = ((levels + bound.log()).where(w > 0, math.inf) for bound in self.tensors)
        kinks = torch.cat([opens, fills], -1)
        before = pad(w.cumsum(-1), (1, 0))
        after = pad(logs.flip(-1).logcumsumexp(-1).flip(-1), (0, 1), value=-math.inf)

        def capped(bound: Tensor) -> Tensor:
            """Σ w min(e^(kink − level), bound) at each kink."""
            cut = torch.searchsorted(levels, kinks - bound.log())
            return (bound * before.gather(-1, cut)).nan_to_num(0) + (kinks + after.gather(-1, cut)).exp()

        totals = floor.sum(-1, keepdim=True) + capped(self.high) - capped(self.low)
        short, finite = totals < mass * (1 - SUM_ROUNDING), kinks.isfinite()
        start = kinks.where(finite & short, -math.inf).amax(-1, keepdim=True)
        stop = kinks.where(finite & (kinks > start), math.inf).amin(-1, keepdim=True)
        closed, full = opens > start, fills <= start
        rest = mass - (floor.where(closed, 0) + ceiling.where(full, 0)).sum(-1, keepdim=True)
        free = logs.where(~(closed | full), -math.inf).logsumexp(-1, keepdim=True)
        level = (rest.clamp(min=0).log().clamp(min=LOG_NOTHING) - free).clamp(start, stop)
        return reg * level.where(level.isfinite(), start).nan_to_num(0, 0, 0)

    def multiplier(self, w: Tensor, uv: Tensor, mass: Tensor) -> Tensor:
        """A weighted quantile: points fill up from the lowest potential, and λ is that of the last one."""
        floor, ceiling = self.limits(w)
        levels, order = uv.where(w > 0, math.inf).sort(-1)
        filled = floor.sum(-1, keepdim=True) + (ceiling - floor).gather(-1, order).cumsum(-1)
        full = (filled < mass * (1 - SUM_ROUNDING)).sum(-1, keepdim=True)
        last = ((w > 0).sum(-1, keepdim=True) - 1).clamp(min=0)
        return levels.gather(-1, full.minimum(last)).nan_to_num(0, 0, 0)
