"""The penalties as users write them. Each only holds its parameters, which `make_call` converts."""

from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from gemuot_torch.core.settings import require_range
from gemuot_torch.problem.penalties import between, kl, l2, tv
from gemuot_torch.problem.penalties.base import Penalty

Scalars = float | Tensor


class Choice:
    """Its fields are the `labels` of its `_formulas`."""

    _formulas: ClassVar[type[Penalty]]

    def _check_numbers(self) -> None:
        """Refuse a bad number ahead of any call, which checks tensors too."""
        for label, value in vars(self).items():
            if not isinstance(value, Tensor):
                require_range(label, value, positive=True, infinite=True)


@dataclass(frozen=True)
class KL(Choice):
    """τ (p log(p/w) − p + w) for a marginal p and a weight w: mass fades smoothly as its cost rises.

    `tau` is a positive number or a tensor over the batch, in the cost's units. `inf` makes the side exact.
    """

    tau: Scalars
    _formulas = kl.KL


@dataclass(frozen=True)
class TV(Choice):
    """τ |p − w|: each unit of mass that is dropped or created costs `tau`, which is given as for `KL`."""

    tau: Scalars
    _formulas = tv.TV


@dataclass(frozen=True)
class L2(Choice):
    """τ (p − w)²/2: a point's mass falls in proportion to its cost, to 0. `tau` is in cost over mass."""

    tau: Scalars
    _formulas = l2.L2


@dataclass(frozen=True)
class Between(Choice):
    """No price, but each marginal must lie between `low` and `high` times its weight. `high` may be `inf`."""

    low: Scalars
    high: Scalars
    _formulas = between.Between

    def _check_numbers(self) -> None:
        low = 0 if isinstance(self.low, Tensor) else self.low
        require_range("low", low)
        if not (isinstance(self.high, Tensor) or self.high >= low):
            raise ValueError(f"high must be >= low, but high is {self.high} and low {self.low}")


Penalties = Choice | tuple[Choice, Choice]
PARTIAL = Between(0.0, 1.0)  # What a mass alone means.
CHOICES: dict[str, Any] = {choice._formulas.name: choice for choice in (KL, TV, L2, Between)}
PENALTIES: dict[str, type[Penalty]] = {name: choice._formulas for name, choice in CHOICES.items()}


def _sides(name: str, given: Any) -> tuple[Any, Any]:
    if isinstance(given, tuple) and len(given) != 2:
        raise ValueError(f"{name} as a tuple means ({name}_a, {name}_b), but it has {len(given)} entries")
    return given if isinstance(given, tuple) else (given, given)


def sides_of(tau: Any) -> tuple[Any, Any]:
    """The sources' τ and the targets'."""
    return _sides("tau", tau)


def _advice(given: Any) -> str:
    """What was probably meant by something that is no penalty."""
    if isinstance(given, list):
        return ": only a tuple means one for each side"
    name = given.__name__ if isinstance(given, type) else given
    for known, kind in PENALTIES.items():
        if isinstance(name, str) and name.lower() == known.lower():
            return f": write {known}({', '.join(kind.labels)}), with its parameters"
    return ": tau=t is short for penalty=KL(t)" if isinstance(given, float | int | Tensor) else ""


def penalty_sides(penalty: Any) -> tuple[Choice, Choice]:
    """The sources' penalty and the targets'."""
    sides = _sides("penalty", penalty)
    for own in sides:
        if not isinstance(own, Choice):
            kinds = f"one of {', '.join(CHOICES)} from gemuot_torch.penalties, or a tuple of two"
            raise TypeError(f"penalty must be {kinds}, got {own!r}{_advice(own)}")
        for label in own._formulas.labels:
            if getattr(own, label) is None:
                raise TypeError(f"{label} of {own._formulas.name} cannot be None: math.inf means no limit")
            if isinstance(getattr(own, label), tuple):  # It would pass for a batch of two.
                raise TypeError(
                    f"{label} of {own._formulas.name} cannot be a tuple: give a tuple of two penalties for "
                    "the two sides, or a tensor for a batch"
                )
    return sides


def _short_for(tau: Any) -> tuple[Choice, Choice]:
    first, second = sides_of(tau)
    if isinstance(first, Choice) or isinstance(second, Choice):
        raise TypeError(f"tau must be a number or a tensor: pass {tau!r} as penalty=")
    left = KL(first)
    return left, KL(second) if isinstance(tau, tuple) else left


def chosen(tau: Any, penalty: Any, mass: Any) -> tuple[Choice, Choice]:
    """The sources' penalty and the targets', from the three arguments that can set them."""
    if tau is not None and penalty is not None:
        raise ValueError("give tau or penalty, not both: tau=t is short for penalty=KL(t)")
    if isinstance(mass, tuple):  # It would pass for a batch.
        raise TypeError("mass cannot be a tuple: both sides move the same mass, and a batch takes a tensor")
    if tau is not None:
        left, right = _short_for(tau)
    elif penalty is None and mass is None:
        raise TypeError("missing a required argument: tau must be given, or else penalty or mass")
    else:
        left, right = penalty_sides(PARTIAL if penalty is None else penalty)
    if mass is not None and not (type(left) is type(right) and left._formulas.takes_mass):
        kinds = " or ".join(name for name, kind in PENALTIES.items() if kind.takes_mass)
        found = f"{type(left).__name__} and {type(right).__name__}"
        raise ValueError(f"mass needs the same kind of penalty on both sides, {kinds}, but they are {found}")
    return left, right
