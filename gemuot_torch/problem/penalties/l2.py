"""The squared penalty."""

import math
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import softplus

from gemuot_torch.problem.penalties.base import Priced

# Wright's omega starts within 2 %, and so many of Newton's steps take that to float64's precision. Its
# argument is held above the least one whose result is a normal number.
OMEGA_STEPS, OMEGA_FLOOR = 3, -700.0


def omega(t: Tensor) -> Tensor:
    """Wright's omega in float64: the z at which z + log z = t."""
    t = t.clamp(min=OMEGA_FLOOR)
    z = softplus(t)
    z = z * (1 - z.log1p() / (2 + z))
    for _ in range(OMEGA_STEPS):
        z = z + z / (1 + z) * (t - z - z.log())
    return z


class L2(Priced):
    """τ (p − w)²/2, whose target is max(w − uv/τ, 0)."""

    name, receives, proportional = "L2", True, False

    def pooled(self, counts: Tensor) -> Self:
        return self.over([self.tau / counts])

    def curve(self) -> dict[str, Tensor]:
        return {"tau": self.tau, "give": 1 / self.tau}

    def highest(self, w: Tensor) -> Tensor:
        return (self.tau * w).where(~self.exact, math.inf)

    def _held(self, w: Tensor, uv: Tensor) -> Tensor:
        """The potential, up to the one at which the target reaches 0."""
        top = self._finite() * w
        return uv.double().where(self.exact | (uv < top), top)

    def value_and_gap(self, p: Tensor, w: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
        tau, excess, held = self._finite(), p - w, self._held(w, uv)
        gap = tau / 2 * (excess + held / tau).square() + p * (uv - held)
        return (tau / 2 * excess.square()).where(~self.exact, 0), gap.where(~self.exact, uv * excess)

    def abandoned(self, w: Tensor) -> Tensor:
        return (self.tau / 2 * w * w).where(w > 0, 0)

    def dual(self, w: Tensor, uv: Tensor) -> Tensor:
        held = self._held(w, uv)
        return held * (w - held / (2 * self.tau))

    def weight_slope(self, w: Tensor, uv: Tensor) -> Tensor:
        held = self._held(w, uv)
        return held.where(held.abs() < math.inf, 0)

    def parameter_slopes(self, p: Tensor, w: Tensor, uv: Tensor) -> tuple[Tensor, ...]:
        return (((p - w).square() / 2).where(~self.exact, 0),)

    def potential_for(self, w: Tensor, p: Tensor) -> Tensor:
        return self._unless_exact(self.tau * (w - p), w, p)

    def proximal(self, w: Tensor, uv: Tensor, reg: Tensor | float) -> Tensor:
        """z is τ/reg times the marginal. Of the two ways from z to x, one cancels where τ w is large."""
        top, uv = self._finite() * w, uv.double()
        stiffness = top / reg
        z = omega(stiffness.log() + (top - uv) / reg)
        x = torch.where((z > 1) & (stiffness > 1), uv + reg * (z / stiffness).log(), top - reg * z)
        return uv.where(self.exact, x)

    def proximal_slopes(self, p: Tensor, w: Tensor, x: Tensor, reg: float) -> tuple[Tensor, ...]:
        tau, soft = self._finite(), ~self.exact
        room = (tau * w - x).clamp(min=0)  # τ p
        damping, on_log = (own.div(room + reg).where(soft, 1) for own in (room, tau * w))
        return damping, reg * on_log, (reg * x / (tau * (room + reg))).where(soft, 0)

    def stairs(self, w: Tensor) -> tuple[Tensor, ...]:
        *smooth, _, nothing = super().stairs(w)
        return *smooth, self.highest(w), nothing

    def tangent(self, w: Tensor, uv: Tensor, piece: Tensor) -> tuple[Tensor, ...]:
        moving = ((piece < 4) | self.exact).to(w.dtype)
        give = moving * self.tau.reciprocal()
        return give, moving, uv * give.square()

    def targets(self, w: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
        target = (w - uv / self.tau).clamp(min=0)
        return target, target

    def proximal_target(self, w: Tensor, uv: Tensor, marginal: Tensor, step: Tensor) -> Tensor:
        return (w + (step * (marginal - w) - uv) / (self.tau + step)).clamp_(min=0)

    def miss_price(self, miss: Tensor, target: Tensor) -> Tensor:
        return (self.tau.to(miss.dtype) * miss.abs() / 2).nan_to_num_(0, math.inf)
