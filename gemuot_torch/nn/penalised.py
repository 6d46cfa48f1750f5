"""How a loss holds its penalties and its mass, so that their tensors are moved, learned and saved."""

from typing import Any

import numpy as np
from torch import Tensor, nn

from gemuot_torch.core.settings import require_range
from gemuot_torch.core.tensors import as_real_tensor
from gemuot_torch.problem.penalties.public import Choice, Penalties, penalty_sides, sides_of

# Of the state_dict, whose keys docs/training.md lists. The second adds those of `penalty` and `mass`.
TAU_VERSION, PENALTY_VERSION = 1, 2


def brief(value: Any) -> str:
    """A value as a module's `repr` shows it."""
    if isinstance(value, tuple):
        return f"({', '.join(map(brief, value))})"
    if isinstance(value, Choice):
        shown = ", ".join(f"{label}={brief(own)}" for label, own in vars(value).items())
        return f"{type(value).__name__}({shown})"
    if not isinstance(value, Tensor):
        return repr(value)
    return f"{value.item():g}" if value.numel() == 1 and not value.is_meta else f"tensor{tuple(value.shape)}"


def _differs(value: Any, default: Any) -> bool:
    return isinstance(value, Tensor) or value != default


def _as_held(name: str, value: Any) -> Any:
    """A number of Python's own, since the compiler would take NumPy's for a tensor; or a tensor."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, float | int) else as_real_tensor(name, value)


def _names(kinds: tuple[type[Choice], ...]) -> list[list[str]]:
    """Each side's attributes. They name the kind, so that one's τ is never loaded as another's."""
    ends = ("_a", "_b") if len(kinds) == 2 else ("",)
    return [
        [f"{kind._formulas.name.lower()}_{label}{ends[side]}" for label in kind._formulas.labels]
        for side, kind in enumerate(kinds)
    ]


class Penalised(nn.Module):
    """Each parameter of `penalty` is an attribute of the module, from which `penalty` is put together."""

    _kinds: tuple[type[Choice], ...] = ()  # One for both sides or one for each, if `penalty` was given.
    mass: Any

    def __init__(self, penalty: Penalties | None, mass: Any) -> None:
        super().__init__()
        self.penalty = penalty
        self._hold_checked("mass", mass, optional=True)

    def _hold(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    def _hold_checked(self, name: str, value: Any, optional: bool = False, **bounds: bool) -> None:
        """Only a number is checked here. A tensor may change, so each call checks it."""
        value = None if optional and value is None else _as_held(name, value)
        if isinstance(value, float | int):
            require_range(name, value, **bounds)
        self._hold(name, value)

    def _hold_tau(self, tau: Any) -> None:
        self.per_side = isinstance(tau, tuple)
        numbers = dict(zip(("tau_a", "tau_b"), sides_of(tau), strict=True)) if self.per_side else {"tau": tau}
        for name, number in numbers.items():
            self._hold_checked(name, number, optional=tau is None, positive=True, infinite=True)

    def _tau(self) -> Any:
        return (self.tau_a, self.tau_b) if self.per_side else self.tau

    def _changed(self, defaults: dict[str, Any]) -> list[str]:
        """For `repr`: the τ of `_hold_tau`, and the options that differ from their defaults."""
        taus = ["tau_a", "tau_b"] if self.per_side else [] if self.tau is None else ["tau"]
        changed = [name for name, own in defaults.items() if _differs(getattr(self, name, own), own)]
        shown = [name for name in (*taus, *changed) if name not in self._modules]
        return [f"{name}={brief(getattr(self, name))}" for name in shown]

    @property
    def penalty(self) -> Penalties | None:
        """The argument, with the present values of its parameters. It may be replaced between calls."""
        if not self._kinds:
            return None
        named = zip(self._kinds, _names(self._kinds), strict=True)
        sides = [kind(*[getattr(self, name) for name in names]) for kind, names in named]
        return (sides[0], sides[1]) if len(sides) == 2 else sides[0]

    @penalty.setter
    def penalty(self, penalty: Penalties | None) -> None:
        given = () if penalty is None else penalty_sides(penalty)[: 2 if isinstance(penalty, tuple) else 1]
        sides = [type(own)(*[_as_held(*field) for field in vars(own).items()]) for own in given]
        for own in sides:
            own._check_numbers()
        for names in _names(self._kinds):
            for name in names:
                delattr(self, name)
        self._kinds = tuple(map(type, sides))
        for own, names in zip(sides, _names(self._kinds), strict=True):
            for name, value in zip(names, vars(own).values(), strict=True):
                self._hold(name, value)

    @property
    def _version(self) -> int:  # type: ignore[override]
        """PyTorch records it in the state_dict. Earlier releases go on reading a state that needs no more."""
        return PENALTY_VERSION if self._kinds or self.mass is not None else TAU_VERSION

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        version = metadata.get("version", TAU_VERSION)  # Formats such as safetensors drop it.
        if version > PENALTY_VERSION:
            raise RuntimeError(
                f"the state_dict of {type(self).__name__} has version {version}, and this release reads up "
                f"to {PENALTY_VERSION}: upgrade gemuot_torch"
            )
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before these arguments has neither."""
        super().__setstate__(state if "_kinds" in state else {"_kinds": (), "mass": None, **state})
