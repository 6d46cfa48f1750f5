"""The price of a marginal that differs from its weights: what solvers may ask of it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from gemuot_torch.core.status import Faults

if TYPE_CHECKING:
    from gemuot_torch.problem.problem import Problem


class Penalty(ABC):
    """A convex function of one point's marginal p and weight w, with float64 parameters in `tensors`.

    The formulas work entry by entry, and the parameters broadcast against their arguments. So one class
    serves one side of a call, the two sides of a batch (B, 2), and all of its points (B, n + m). `uv` is a
    finite potential, and its *target* is the marginal that it asks for. At a *kink* it asks for a range.
    """

    name: str  # Under which `PENALTIES` finds the class again inside an operator.
    labels: tuple[str, ...]  # The parameters' names.
    exponential = False  # Whether the target is w e^(−uv/scale), which has closed forms: see `Problem.plain`.
    takes_mass = False  # Whether it has a `multiplier`.
    receives = False  # Whether a point of weight 0 can get mass, unless the marginal is exact.
    proportional = True  # Whether its value doubles when p and w do, so that copies of a point can merge.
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

    def side(self, side: int) -> "Penalty":
        """Of two sides, (B, 2): one of them, (B, 1)."""
        return self.map(lambda tensor: tensor[:, side : side + 1])

    def pooled(self, counts: Tensor) -> Self:
        """The penalty of a point that stands for `counts` like points, and has their weight and mass."""
        return self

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
    def lowest(self) -> Tensor:
        """The least potential at which the dual term is finite."""
        return torch.full_like(self.tensors[0], -math.inf)

    def highest(self, w: Tensor) -> Tensor:
        """The potential above which the target is 0, so that the dual term stops rising; or +inf."""
        return torch.full_like(self.tensors[0], math.inf)

    def limits(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest marginal that are allowed at all."""
        return w.where(self.exact, 0), w.where(self.exact, math.inf)

    def corners(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The marginals below and above which the value rises at once, so that rounding has a price."""
        return self.limits(w)

    @property
    @abstractmethod
    def scale(self) -> Tensor:
        """How far a potential must move to change its target much, or +inf if it has no such measure."""

    @abstractmethod
    def curve(self) -> dict[str, Tensor]:
        """The penalty for compiled kernels: those fields of `curves.CURVE` that differ from the default."""

    @abstractmethod
    def check(self, faults: Faults) -> None:
        """Report bad parameters, which are (B,) here."""

    @abstractmethod
    def only_at(self, mask: Tensor) -> Self:
        """This penalty where the mask holds, and an exact marginal elsewhere."""

    @abstractmethod
    def value_and_gap(self, p: Tensor, w: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
        """The value within the `limits`; and value + p · uv − dual term, without cancellation."""

    @abstractmethod
    def abandoned(self, w: Tensor) -> Tensor:
        """The value at p = 0, which is +inf outside the `limits`."""

    @abstractmethod
    def dual(self, w: Tensor, uv: Tensor) -> Tensor:
        """The dual term: the least value + p · uv over all p."""

    @abstractmethod
    def weight_slope(self, w: Tensor, uv: Tensor) -> Tensor:
        """The dual term's derivative in w. Here uv may be +inf, at a point with no partner."""

    @abstractmethod
    def parameter_slopes(self, p: Tensor, w: Tensor, uv: Tensor) -> tuple[Tensor, ...]:
        """The optimal value's derivative in each parameter. Here too uv may be +inf."""

    def stairs(self, w: Tensor) -> tuple[Tensor, ...]:
        """The target falls through five *pieces*, some of them empty. This is what stays fixed on each.

        On the even ones it is a *level* of the marginal, or NaN if that is smooth. On the odd ones, the
        kinks, it is the potential.
        """
        return tuple(torch.full_like(w, own) for own in (math.inf, -math.inf, math.nan, math.inf, 0.0))

    @abstractmethod
    def tangent(self, w: Tensor, uv: Tensor, piece: Tensor) -> tuple[Tensor, ...]:
        """On a piece of `stairs`: the target's curvature, and its derivatives in w and in each parameter.

        At a kink the curvature is +inf, and the derivatives are the potential's.
        """

    @abstractmethod
    def targets(self, w: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest p at which the dual term is reached: both +inf below `lowest`."""

    def proximal_target(self, w: Tensor, uv: Tensor, marginal: Tensor, step: Tensor) -> Tensor:
        """The p that is a target of uv + step · (p − marginal), the dual term's proximal step.

        An `exponential` penalty has no closed form for it, and gives 0: solvers follow its gradient instead.
        """
        return torch.zeros_like(marginal)

    @abstractmethod
    def potential_for(self, w: Tensor, p: Tensor) -> Tensor:
        """The least potential that asks for no more than p: +inf if none does, and −inf if all do."""

    def miss_price(self, miss: Tensor, target: Tensor) -> Tensor:
        """About what each unit adds to the gap when the marginal is `miss` above its target."""
        return self.scale.to(miss.dtype)

    @abstractmethod
    def proximal(self, w: Tensor, uv: Tensor, reg: Tensor | float) -> Tensor:
        """Sinkhorn's update: the x that asks for the marginal w e^((x − uv)/reg). It may be in float64."""

    @abstractmethod
    def proximal_slopes(self, p: Tensor, w: Tensor, x: Tensor, reg: float) -> tuple[Tensor, ...]:
        """The derivatives of x = `proximal`, whose marginal is p: in uv, in log w, and in each parameter.

        That in log w is for a fixed plan, so uv moves with it.
        """

    # Only a penalty that `takes_mass` has these three.

    def multiplier(self, w: Tensor, uv: Tensor, mass: Tensor) -> Tensor:
        """Of one side: the λ, (..., 1), at which uv − λ asks for `mass`, (..., 1), in all."""
        raise NotImplementedError

    def proximal_multiplier(
        self, w: Tensor, uv: Tensor, marginal: Tensor, step: Tensor, mass: Tensor
    ) -> Tensor:
        """Of one side: the λ, (..., 1), at which the `proximal_target`s of uv − λ add up to `mass`."""
        raise NotImplementedError

    def entropic_multiplier(self, w: Tensor, uv: Tensor, reg: Tensor, mass: Tensor) -> Tensor:
        """Like `multiplier`: the λ at which the marginals after the update of uv − λ sum to `mass`."""
        raise NotImplementedError

    # Only an `exponential` one has the rest, which are its closed forms.

    def packed(self, like: Tensor | None = None) -> Tensor:
        """What `kl_cpu` takes: for its float64 formulas, or for its steps on vectors such as `like`."""
        raise NotImplementedError

    def target(self, w: Tensor, uv: Tensor, origin: Tensor | None = None) -> Tensor:
        """The p at which the dual term is reached, for the potential uv − origin."""
        raise NotImplementedError

    def log_target(self, log_w: Tensor, uv: Tensor) -> Tensor:
        """Its logarithm, which survives where the target would overflow or vanish."""
        raise NotImplementedError

    def pull_log_target(self, uv: Tensor, gradient: Tensor) -> tuple[Tensor, ...]:
        """From a gradient in `log_target`, those in the parameters."""
        raise NotImplementedError

    def curvature(self, target: Tensor) -> Tensor:
        """How fast the target falls as the potential rises."""
        raise NotImplementedError

    def base_value(self, masses: Tensor) -> Tensor:
        """Of two sides: the optimum for C = 0 and η = 0, from their total masses (B, 2)."""
        raise NotImplementedError

    def best_shift(self, problem: "Problem", uv: Tensor) -> Tensor:
        """Of two sides: the λ, (B, 1), that gives the targets of u + λ and of v − λ the same mass."""
        raise NotImplementedError


class Priced(Penalty):
    """A penalty with one parameter, its price τ. An infinite τ makes the marginal exact."""

    labels = ("tau",)

    @property
    def tau(self) -> Tensor:
        return self.tensors[0]

    scale = tau

    def check(self, faults: Faults) -> None:
        faults.require_all("tau", self.tau, self.tau > 0, "> 0")

    def only_at(self, mask: Tensor) -> Self:
        return self.over([self.tau.where(mask, math.inf)])

    def _unless_exact(self, potential: Tensor, w: Tensor, p: Tensor) -> Tensor:
        """`potential_for`, given what it is where τ is finite."""
        return potential.where(~self.exact, torch.where(p < w, math.inf, -math.inf))

    def _finite(self) -> Tensor:
        """τ, with 1 where the marginal is exact, so that the unused branch adds no NaN to a gradient."""
        return self.tau.where(~self.exact, 1)
