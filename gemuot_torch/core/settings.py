"""Everything about a solve that is not a tensor."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import torch

from gemuot_torch.core.ranks import Ranks

# Each method, and the module whose `solve` function runs it.
SOLVERS = {
    "gem-uot": "solvers.gem.uot",
    "gem-ruot": "solvers.gem.ruot",
    "simplex": "solvers.simplex",
    "gem-ot": "solvers.gem.ot",
    "sinkhorn": "solvers.sinkhorn",
}
METHODS = ("auto", *SOLVERS)
# Those that `solve` and the losses offer. The other two solve another problem, and have their own function.
PUBLIC_METHODS = tuple(method for method in METHODS if method not in ("gem-ot", "sinkhorn"))


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def _require_number(name: str, value: object, *, positive: bool = False, infinite: bool = False) -> None:
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, float | int | Real):
        raise TypeError(f"{name} must be a number, got {type(value).__name__}")
    number = float(value)
    if not (number > 0 if positive else number >= 0) or (number == math.inf and not infinite):
        kind = ("" if infinite else "finite and ") + ("> 0" if positive else ">= 0")
        raise ValueError(f"{name} must be {kind}, got {value}")


@dataclass(frozen=True)
class Settings:
    """The options of one call, checked. See `solve` for their meaning."""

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
    group: Ranks | None = None  # Set by `distributed`, for one call.

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("schedule", self.schedule, ("adaptive", "paper"))
        require_choice("reference", self.reference, ("product", "ones"))
        _require_number("rtol", self.rtol)
        _require_number("atol", self.atol)
        _require_number("time_limit", self.time_limit, infinite=True)
        _require_number("reg", self.reg, positive=True)
        if self.max_iter is not None and not (
            isinstance(self.max_iter, int | Integral) and self.max_iter >= 0
        ):
            raise ValueError(f"max_iter must be an integer >= 0, got {self.max_iter!r}")
        if (self.method == "sinkhorn") != (self.reg is not None):
            raise ValueError(
                f"reg goes with method='sinkhorn', which needs it; got method={self.method!r}, reg={self.reg}"
            )

    @property
    def entropic(self) -> bool:
        """Whether the plan is Sinkhorn's: dense, and given by its potentials."""
        return self.reg is not None

    def tolerances(self, dtype: torch.dtype, method: str) -> tuple[float, float, float]:
        """`atol`, then `rtol` for items with η = 0 and for items with η > 0."""
        if self.rtol is not None or self.atol is not None:
            rtol = float(self.rtol or 0.0)
            return float(self.atol or 0.0), rtol, rtol
        if dtype == torch.float32:
            return 0.0, 1e-3, 1e-3
        return 0.0, 1e-8 if method == "sinkhorn" else 1e-4, 1e-8 if method == "gem-uot" else 1e-4
