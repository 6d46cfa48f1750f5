"""The price of a marginal that differs from its weights: what solvers may ask of it, and the KL formulas.

`penalty_cpu` is its twin for compiled kernels.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from gemuot_torch.core.backend import load
from gemuot_torch.core.status import Faults
from gemuot_torch.costs.base import COLS

if TYPE_CHECKING:
    from gemuot_torch.problem.problem import Problem

# s − 1 + e^(−s) = s² Σ (−s)^k/(k + 2)!. These terms reach float64's precision for |s| below the radius.
KL_SERIES = tuple((-1) ** k / math.factorial(k + 2) for k in reversed(range(10)))
KL_SERIES_RADIUS = 0.1
# Up to this ratio of two masses, its own logarithm is taken. A difference of two loses digits at tiny masses.
WIDEST_RATIO = 1e100


class Penalty(ABC):
    """A convex function of one point's marginal p and weight w, with float64 parameters in `tensors`.

    The formulas work entry by entry, and the parameters broadcast against their arguments. So one class
    serves one side of a call, the two sides of a batch (B, 2), and all of its points (B, n + m). `uv` is a
    finite potential, and its *target* is the marginal that it asks for.
    """

    name: str  # Under which `PENALTIES` finds the class again inside an operator.
    labels: tuple[str, ...]  # The parameters' names.
    _softness: Tensor | None = None

    def __init__(self, *tensors: Tensor) -> None:
        self.tensors = tensors

    def over(self, tensors: Sequence[Tensor]) -> Self:
        """The same kind of penalty with other parameters. The value 1 is valid for any of them."""
        return type(self)(*tensors)

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return self.over([change(tensor) for tensor in self.tensors])

    def select(self, items: Tensor) -> Self:
        return self.map(lambda tensor: tensor.index_select(0, items))

    def softness(self, like: Tensor) -> Tensor:
        """1/`scale`, in the dtype of `like`. It is kept, since every step of a solver needs it."""
        if self._softness is None or self._softness.dtype != like.dtype:
            self._softness = self.scale.reciprocal().to(like.dtype)
        return self._softness

    @property
    def exact(self) -> Tensor:
        """Where the marginal must equal the weight."""
        return self.scale == math.inf

    @property
    @abstractmethod
    def scale(self) -> Tensor:
        """How far a potential must move to change its target much. Positive if the parameters are valid."""

    @abstractmethod
    def packed(self, like: Tensor | None = None) -> Tensor:
        """What `penalty_cpu` takes: for its float64 formulas, or for its steps on vectors such as `like`."""

    @abstractmethod
    def check(self, faults: Faults) -> None:
        """Report bad parameters, which are (B,) here."""

    @abstractmethod
    def only_at(self, mask: Tensor) -> Self:
        """This penalty where the mask holds, and an exact marginal elsewhere."""

    @abstractmethod
    def value_and_gap(self, p: Tensor, w: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
        """The value, which is 0 where exact; and value + p · uv − dual term, without cancellation."""

    @abstractmethod
    def abandoned(self, w: Tensor) -> Tensor:
        """The value at p = 0."""

    @abstractmethod
    def dual(self, w: Tensor, uv: Tensor) -> Tensor:
        """The dual term: the least value + p · uv over all p."""

    @abstractmethod
    def weight_slope(self, w: Tensor, uv: Tensor) -> Tensor:
        """The dual term's derivative in w. Here uv may be +inf, at a point with no partner."""

    @abstractmethod
    def parameter_slopes(self, p: Tensor, w: Tensor) -> tuple[Tensor, ...]:
        """The value's derivative in each parameter."""

    @abstractmethod
    def target(self, w: Tensor, uv: Tensor, origin: Tensor | None = None) -> Tensor:
        """The p at which the dual term is reached, for the potential uv − origin."""

    @abstractmethod
    def log_target(self, log_w: Tensor, uv: Tensor) -> Tensor:
        """Its logarithm, which survives where the target would overflow or vanish."""

    @abstractmethod
    def pull_log_target(self, uv: Tensor, gradient: Tensor) -> tuple[Tensor, ...]:
        """From a gradient in `log_target`, those in the parameters."""

    @abstractmethod
    def curvature(self, target: Tensor) -> Tensor:
        """How fast the target falls as the potential rises."""

    @abstractmethod
    def miss_price(self, miss: Tensor, target: Tensor) -> Tensor:
        """About what each unit adds to the gap when the marginal is `miss` above its target."""

    @abstractmethod
    def proximal(self, uv: Tensor, reg: Tensor | float, span: slice = slice(None)) -> Tensor:
        """Sinkhorn's update of the points in `span`, given what it would be for an exact marginal."""

    @abstractmethod
    def base_value(self, masses: Tensor) -> Tensor:
        """Of two sides: the optimum for C = 0 and η = 0, from their total masses (B, 2)."""

    @abstractmethod
    def best_shift(self, problem: "Problem", uv: Tensor) -> Tensor:
        """Of two sides: the λ, (B, 1), that gives the targets of u + λ and of v − λ the same mass."""

    @abstractmethod
    def log_largest_mass(self, problem: "Problem", reg: float) -> Tensor:
        """Of two sides that are not exact: the log of the most mass that a negative cost creates, (B,)."""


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


class KL(Penalty):
    """τ (p log(p/w) − p + w), whose target is w e^(−uv/τ). An infinite τ makes the marginal exact."""

    name, labels = "KL", ("tau",)

    @property
    def tau(self) -> Tensor:
        return self.tensors[0]

    scale = tau

    def packed(self, like: Tensor | None = None) -> Tensor:
        return self.tau if like is None else self.softness(like)

    def check(self, faults: Faults) -> None:
        faults.require_all("tau", self.tau, self.tau > 0, "> 0")

    def only_at(self, mask: Tensor) -> "KL":
        return KL(self.tau.where(mask, math.inf))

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

    def parameter_slopes(self, p: Tensor, w: Tensor) -> tuple[Tensor, ...]:
        both = (p > 0) & (w > 0)
        safe_p, safe_w = p.where(both, 1), w.where(both, 1)
        return (_kl(safe_p, _log_ratio(safe_p, safe_w), safe_w).where(both, w).where(self.tau < math.inf, 0),)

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

    def proximal(self, uv: Tensor, reg: Tensor | float, span: slice = slice(None)) -> Tensor:
        return uv / (1 + reg * self.softness(uv)[..., span])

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
            return load("problem.penalty_cpu").best_shift(uv, problem.log_weights, packed, scale, problem.n)
        logs = problem.log_target(uv)
        top = problem.ranks.max(torch.stack([logs[:, : problem.n].amax(1), logs[:, problem.n :].amax(1)], 1))
        log_mass = top + problem.side_sums((logs - problem.spread(top)).exp_()).log_()
        return self._shift_scale.to(uv.dtype) * (log_mass[:, :1] - log_mass[:, 1:])

    def log_largest_mass(self, problem: "Problem", reg: float) -> Tensor:
        """A pair on its own carries the mass exp((τ_a log a + τ_b log b − C)/(τ_a + τ_b + reg))."""
        pull = (problem.spread(self.tau) * problem.log_weights).to(problem.weights.dtype)
        surplus = (pull - problem.tightened(pull, COLS)).where(problem.live, -math.inf)
        return problem.ranks.max(surplus[:, problem.n :].amax(1)) / (self.tau.sum(1) + reg)


PENALTIES: dict[str, type[Penalty]] = {KL.name: KL}
