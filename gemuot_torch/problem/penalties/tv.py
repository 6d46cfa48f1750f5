"""The total variation penalty."""

import math

import torch
from torch import Tensor

from gemuot_torch.problem.penalties.base import Priced


class TV(Priced):
    """τ |p − w|. A potential inside (−τ, τ) asks for w, at τ for up to w, and at −τ for w or more."""

    name, receives = "TV", True

    @property
    def lowest(self) -> Tensor:
        return -self.tau

    def highest(self, w: Tensor) -> Tensor:
        return self.tau

    def corners(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return w, w

    def curve(self) -> dict[str, Tensor]:
        return {"tau": self.tau, "wall": self.tau}

    def value_and_gap(self, p: Tensor, w: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
        price, excess, held = self.tau.where(~self.exact, 0), p - w, uv.minimum(self.tau)
        gap = excess.abs() * (price + excess.sign() * held) + p * (uv - held)
        return price * excess.abs(), gap.where(uv >= -self.tau, math.inf)

    def abandoned(self, w: Tensor) -> Tensor:
        return (self.tau * w).where(w > 0, 0)

    def dual(self, w: Tensor, uv: Tensor) -> Tensor:
        return (w * uv.minimum(self.tau)).where(uv >= -self.tau, -math.inf)

    def weight_slope(self, w: Tensor, uv: Tensor) -> Tensor:
        slope = uv.double().where(uv < self.tau, self.tau).where(uv > -self.tau, -self.tau)
        return slope.where(slope.isfinite(), 0)

    def parameter_slopes(self, p: Tensor, w: Tensor, uv: Tensor) -> tuple[Tensor, ...]:
        excess = p - w
        short = (excess < 0) | ((excess == 0) & (uv > 0))  # At p = w = 0 only the potential tells the side.
        return (torch.where(short, -excess, excess).where(~self.exact, 0),)

    def potential_for(self, w: Tensor, p: Tensor) -> Tensor:
        return self.tau.where(p < w, -self.tau)

    def proximal(self, w: Tensor, uv: Tensor, reg: Tensor | float) -> Tensor:
        return uv.double().clamp(-self.tau, self.tau)

    def proximal_slopes(self, p: Tensor, w: Tensor, x: Tensor, reg: float) -> tuple[Tensor, ...]:
        uv = x - reg * (p / w).log()
        held = (uv.abs() >= self.tau) & ~self.exact
        damping = (~held).to(x.dtype)
        return damping, reg * damping, uv.detach().sign().where(held, 0)

    def stairs(self, w: Tensor) -> tuple[Tensor, ...]:
        return torch.full_like(w, math.inf), -self.tau, w, self.tau, torch.zeros_like(w)

    def tangent(self, w: Tensor, uv: Tensor, piece: Tensor) -> tuple[Tensor, ...]:
        piece = piece.where(~self.exact, 2)
        sign = (piece >= 3).to(w.dtype) - (piece <= 1).to(w.dtype)
        pinned = piece % 2 == 1
        return torch.zeros_like(w).masked_fill(pinned, math.inf), (piece == 2).to(w.dtype), sign * pinned

    def targets(self, w: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
        least = torch.where(uv < self.tau, w, 0).where(uv >= -self.tau, math.inf)
        return least, torch.where(uv <= self.tau, w, 0).where(uv > -self.tau, math.inf)

    def proximal_target(self, w: Tensor, uv: Tensor, marginal: Tensor, step: Tensor) -> Tensor:
        at_lowest, at_highest = marginal - (uv + self.tau) / step, marginal - (uv - self.tau) / step
        return w.clamp(at_lowest, at_highest).clamp_(min=0)
