"""Everything about a solve that is not a tensor."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch

from gemuot_torch.core.ranks import Ranks

# Each method, and the module and the function that run it.
SOLVERS = {
    "gem-uot": ("solvers.gem.schedule", "solve_uot"),
    "gem-ruot": ("solvers.gem.schedule", "solve_ruot"),
    "simplex": ("solvers.simplex", "solve"),
    "gem-ot": ("solvers.gem.schedule", "solve_balanced"),
    "sinkhorn": ("solvers.sinkhorn", "solve"),
}
METHODS = ("auto", *SOLVERS)
# Those that `solve` and the losses offer. The other two solve another problem, and have their own function.
PUBLIC_METHODS = tuple(method for method in METHODS if method not in ("gem-ot", "sinkhorn"))
# No solve takes this many steps, and an operator's integers have 64 bits.
MOST_STEPS = 2**62
_FLAG = (bool, np.bool_)


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def require_range(name: str, value: Any, *, positive: bool = False, infinite: bool = False) -> None:
    """Raise unless a number is finite and ≥ 0. `positive` refuses 0 too, and `infinite` allows +inf."""
    if not (value > 0 if positive else value >= 0) or (value == math.inf and not infinite):
        kind = ("" if infinite else "finite and ") + ("> 0" if positive else ">= 0")
        raise ValueError(f"{name} must be {kind}, got {value}")


def _number(name: str, value: Any, **bounds: bool) -> float:
    if isinstance(value, bool) or not isinstance(value, float | int | Real):
        raise TypeError(f"{name} must be a number, got {type(value).__name__}")
    require_range(name, float(value), **bounds)
    return float(value)


def _count(name: str, value: Any) -> int:
    if not (isinstance(value, int | Integral) and int(value) >= 0):
        raise ValueError(f"{name} must be an integer >= 0, got {value!r}")
    return min(int(value), MOST_STEPS)


@dataclass(frozen=True)
class Settings:
    """The options of one call, checked. Stored losses hold these, so a new one needs a default."""

    method: str = "auto"
    schedule: str = "adaptive"
    rtol: float | None = None
    atol: float | None = None
    max_iter: int | None = None
    time_limit: float | None = None
    check: bool = True
    progress: bool = False
    reg: float | None = None
    reference: str = "product"
    accelerate: bool = True
    padding: bool = True
    inner: bool = False  # Whether this solve only serves another, which alone gives advice.
    group: Ranks | None = None  # Set by `distributed`, for one call.

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("schedule", self.schedule, ("adaptive", "paper"))
        require_choice("reference", self.reference, ("product", "ones"))
        self._convert("rtol", _number)
        self._convert("atol", _number)
        self._convert("time_limit", _number, infinite=True)
        self._convert("reg", _number, positive=True)
        self._convert("max_iter", _count)
        if not isinstance(self.padding, _FLAG):
            raise TypeError(f"padding must be True or False, got {self.padding!r}")
        for name in ("check", "progress", "accelerate", "padding"):
            if type(flag := getattr(self, name)) is not bool:
                object.__setattr__(self, name, bool(flag))
        if (self.method == "sinkhorn") != (self.reg is not None):
            raise ValueError(
                f"reg goes with method='sinkhorn', which needs it; got method={self.method!r}, reg={self.reg}"
            )

    def _convert(self, name: str, checked: Callable[..., Any], **bounds: bool) -> None:
        """Keep a number as Python's own: a narrow NumPy type would wrap or round in sums made with it."""
        if (value := getattr(self, name)) is not None:
            object.__setattr__(self, name, checked(name, value, **bounds))

    @property
    def entropic(self) -> bool:
        """Whether the plan is Sinkhorn's: dense, and given by its potentials."""
        return self.reg is not None

    @property
    def has_tolerance(self) -> bool:
        return self.rtol is not None or self.atol is not None

    @property
    def has_limits(self) -> bool:
        return self.max_iter is not None or self.time_limit is not None

    def tolerances(self, dtype: torch.dtype, method: str) -> tuple[float, float, float]:
        """`atol`, then `rtol` for items with η = 0 and for items with η > 0."""
        if self.has_tolerance:
            rtol = float(self.rtol or 0.0)
            return float(self.atol or 0.0), rtol, rtol
        if dtype == torch.float32:
            return 0.0, 1e-3, 1e-3
        return 0.0, 1e-8 if method == "sinkhorn" else 1e-4, 1e-8 if method == "gem-uot" else 1e-4


# The options that pass through an operator, with their types in its schema.
_TYPES: dict[Any, str] = {kind: kind.__name__ for kind in (str, bool, int, float)}
_TYPES |= {kind | None: f"{name}?" for kind, name in _TYPES.items()}
OPTIONS = {field.name: _TYPES[field.type] for field in fields(Settings) if field.name != "group"}
