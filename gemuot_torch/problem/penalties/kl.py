"""The Kullback-Leibler penalty. `kl_cpu` and `kl_triton` are its twins."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gemuot_torch.core.backend import load
from gemuot_torch.problem.penalties.base import Priced
from gemuot_torch.problem.penalties.kl_series import KL_SERIES, KL_SERIES_RADIUS, WIDEST_RATIO

if TYPE_CHECKING:
    from gemuot_torch.problem.problem import Problem


def _kl(p: Tensor, log_ratio: Tensor, q: Tensor) -> Tensor:
    """p log(p/q) − p + q for each entry, given log(p/q), without losing digits where p ≈ q."""
    series = torch.zeros_like(p)
    for coefficient in KL_SERIES:
        series = series * log_ratio + coefficient
    near, plain = p * log_ratio.square() * series, p * (log_ratio - 1) + q
    return near.where(log_ratio.abs() < KL_SERIES_RADIUS, plain).where(p > 0, q)


def _log_ratio(p: Tensor, q: Tensor) -> Tensor:
    """log(p/q), to full relative precision where p ≈ q. The unused branch adds no NaN to a gradient."""
    near = (p - q).abs() < q / 2
    plain = (p < WIDEST_RATIO * q) & (q < WIDEST_RATIO * p)
    far = (p.where(plain, 1) / q.where(plain, 1)).log().where(plain, p.log() - q.log())
    return ((p - q).where(near, 0) / q).log1p().where(near, far)


class KL(Priced):
    """τ (p log(p/w) − p + w), whose target is w e^(−uv/τ)."""

    name, exponential, takes_mass = "KL", True, True

    def packed(self, like: Tensor | None = None) -> Tensor:
        return self.tau if like is None else self.softness(like)

    def curve(self) -> dict[str, Tensor]:
        return {"tau": self.tau, "softness": 1 / self.tau}

    def value_and_gap(self, p: Tensor, w: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
        soft, logs, pull = self.tau < math.inf, _log_ratio(p, w), uv / self.tau
        gap = self.tau * _kl(p, logs + pull, (w.log() - pull).exp())
        return (self.tau * _kl(p, logs, w)).where(soft, 0), gap.where(soft, uv * (p - w))

    def abandoned(self, w: Tensor) -> Tensor:
        return (self.tau * w).where(w > 0, 0)

    def dual(self, w: Tensor, uv: Tensor) -> Tensor:
        return w * self.weight_slope(w, uv)

    def weight_slope(self, w: Tensor, uv: Tensor) -> Tensor:
        """τ (1 − e^(−uv/τ)), whose limits are uv on an exact side, and τ at a point with no partner."""
        soft, paired = self.tau < math.inf, uv.isfinite()
        tau, uv = self.tau.where(soft, 1), uv.double().where(paired, 0)
        return (-tau * (-uv.where(soft, 0) / tau).expm1()).where(paired, tau).where(soft, uv)

    def parameter_slopes(self, p: Tensor, w: Tensor, uv: Tensor) -> tuple[Tensor, ...]:
        both = (p > 0) & (w > 0)
        safe_p, safe_w = p.where(both, 1), w.where(both, 1)
        return (_kl(safe_p, _log_ratio(safe_p, safe_w), safe_w).where(both, w).where(self.tau < math.inf, 0),)

    def tangent(self, w: Tensor, uv: Tensor, piece: Tensor) -> tuple[Tensor, ...]:
        share = self.log_target(torch.zeros_like(uv), uv).exp()
        return self.curvature(w * share), share, *self.pull_log_target(uv, w * share)

    def targets(self, w: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
        target = self.target(w, uv).where(w > 0, 0)
        return target, target

    def potential_for(self, w: Tensor, p: Tensor) -> Tensor:
        return self._unless_exact(self.tau * (w.log() - p.log()), w, p)

    def multiplier(self, w: Tensor, uv: Tensor, mass: Tensor) -> Tensor:
        logs = (w.log() - uv / self.tau).logsumexp(-1, keepdim=True)
        return (self.tau * (mass.log() - logs)).nan_to_num(0, 0, 0).where(~self.exact, 0)

    def target(self, w: Tensor, uv: Tensor, origin: Tensor | None = None) -> Tensor:
        softness = self.softness(uv)
        exponent = -uv * softness if origin is None else (origin * softness).addcmul_(uv, softness, value=-1)
        return w * exponent.exp_()

    def log_target(self, log_w: Tensor, uv: Tensor) -> Tensor:
        return torch.addcmul(log_w, uv, self.softness(uv), value=-1)

    def pull_log_target(self, uv: Tensor, gradient: Tensor) -> tuple[Tensor, ...]:
        return (gradient * uv * self.softness(uv).square(),)

    def curvature(self, target: Tensor) -> Tensor:
        return target * self.softness(target)

    def miss_price(self, miss: Tensor, target: Tensor) -> Tensor:
        return (self.tau.to(miss.dtype) * miss.abs() / (miss + 2 * target)).nan_to_num_(0, math.inf)

    def proximal(self, w: Tensor, uv: Tensor, reg: Tensor | float) -> Tensor:
        return uv / (1 + reg * self.softness(uv))

    def proximal_slopes(self, p: Tensor, w: Tensor, x: Tensor, reg: float) -> tuple[Tensor, ...]:
        softness = self.softness(x)
        damping = torch.ones_like(x) / (1 + reg * softness)
        return damping, reg * damping, reg * damping * x * softness.square()

    def entropic_multiplier(self, w: Tensor, uv: Tensor, reg: Tensor, mass: Tensor) -> Tensor:
        return self.over([self.tau + reg]).multiplier(w, uv, mass)

    def base_value(self, masses: Tensor) -> Tensor:
        ratio = _log_ratio(masses[:, 1:], masses[:, :1])
        # The optimal plan's mass is a weighted geometric mean of the two; these are its log-ratios to each.
        logs = torch.cat([ratio, -ratio], 1) / (1 + self.tau / self.tau.flip(1))
        moved = (masses[:, :1] * logs[:, :1].exp()).where((masses > 0).all(1, keepdim=True), 0).expand(-1, 2)
        return (self.tau * _kl(moved, logs, masses)).where(self.tau.isfinite(), 0).sum(1)

    @cached_property
    def _shift_scale(self) -> Tensor:
        """τ_a τ_b/(τ_a + τ_b), as (B, 1); 0 where both sides are exact, since no shift changes anything."""
        return self.tau.reciprocal().sum(1, keepdim=True).reciprocal().nan_to_num(posinf=0)

    def best_shift(self, problem: "Problem", uv: Tensor) -> Tensor:
        if problem.fused and uv.dtype == problem.weights.dtype:
            packed, scale = problem.penalty.packed(uv), self._shift_scale
            return load("problem.penalties.kl_cpu").best_shift(
                uv, problem.log_weights, packed, scale, problem.n
            )
        logs = problem.log_target(uv)
        top = problem.ranks.max(torch.stack([logs[:, : problem.n].amax(1), logs[:, problem.n :].amax(1)], 1))
        log_mass = top + problem.side_sums((logs - problem.spread(top)).exp_()).log_()
        return self._shift_scale.to(uv.dtype) * (log_mass[:, :1] - log_mass[:, 1:])
