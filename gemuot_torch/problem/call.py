"""The one record of a call: the user's arguments, as tensors that agree in dtype, device and shape.

Nothing here reads a tensor's values, so it can be traced and differentiated.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.ragged import present
from gemuot_torch.core.settings import OPTIONS, Settings
from gemuot_torch.core.tensors import as_real_tensor, broadcast_batch, cast, widen
from gemuot_torch.core.transfer import HOST
from gemuot_torch.costs.sources import FORMS, as_source
from gemuot_torch.costs.sources.base import CostSource
from gemuot_torch.problem.penalties.base import Penalty
from gemuot_torch.problem.penalties.mixed import joined
from gemuot_torch.problem.penalties.public import PENALTIES, Choice, Scalars, chosen
from gemuot_torch.problem.weights import as_weights

_NONE: Any = None  # In place of a tensor that `over` will supply.
REAL = ("the real sources", "the real targets")  # The labels of `Call.real`.
Tau = Scalars | tuple[Scalars, Scalars]
# A call as the arguments of an operator: see `Call.arguments`.
# The defaults let an exported program load after an option has been added.
_OPTIONS = ", ".join(f"{kind} {name}={getattr(Settings, name)!r}" for name, kind in OPTIONS.items())
SCHEMA = f"Tensor[] tensors, str cost, str penalty_a, str penalty_b, float weight_eps, {_OPTIONS}"


class Call(NamedTuple):
    """The tensors' batch dimensions broadcast to `batch`, but are not expanded.

    They are all on one device, except that MPS leaves η and the penalties' parameters on the host.
    """

    cost: CostSource
    a: Tensor  # (..., n), of the cost's dtype
    b: Tensor  # (..., m)
    eta: Tensor  # (...), float64, as are the penalties' parameters
    penalty_a: Penalty
    penalty_b: Penalty
    settings: Settings
    weight_eps: float  # The machine epsilon of the coarser of the types that the weights came in.
    batch: tuple[int, ...] = ()
    uniform: tuple[bool, bool] = (False, False)  # Whether a, and b, were left to their default.
    unregularised: bool | None = None  # Whether η is 0 throughout, if that is known without reading it.
    support: Any = None  # The pairs to differentiate on, where they had to be found right after the solve.
    # With padding=False, masks (..., n) and (..., m) of the points that count whatever their weight: all but
    # the filling of ragged sets.
    real: tuple[Tensor, ...] = ()
    mass: Tensor | None = None  # (...), float64: the plan's total, if it is given

    def _masses(self) -> tuple[Tensor, ...]:
        return () if self.mass is None else (self.mass,)

    def tensors(self) -> tuple[Tensor, ...]:
        """All that can have a gradient, then the masks."""
        parameters = *self.penalty_a.tensors, *self.penalty_b.tensors, *self._masses()
        return *self.cost.tensors, self.a, self.b, self.eta, *parameters, *self.real

    def labels(self) -> tuple[str, ...]:
        """Their names, for errors."""
        second = [f"{label}[1]" for label in self.penalty_b.labels]
        parameters = *self.penalty_a.labels, *second, *["mass"] * len(self._masses())
        return *self.cost.labels, "a", "b", "eta", *parameters, *REAL[: len(self.real)]

    def tails(self) -> list[int]:
        """How many dimensions of each follow its batch shape."""
        parameters = len(self.penalty_a.labels) + len(self.penalty_b.labels) + len(self._masses())
        return [self.cost.tail] * len(self.cost.labels) + [1, 1, 0] + [0] * parameters + [1] * len(self.real)

    def over(self, tensors: Sequence[Any]) -> "Call":
        """The same call on other tensors, given in the order of `tensors`."""
        first, middle = len(self.cost.labels), len(self.penalty_a.labels)
        (a, b, eta, *rest), last = tensors[first:], middle + len(self.penalty_b.labels)
        left, right = self.penalty_a.over(rest[:middle]), self.penalty_b.over(rest[middle:last])
        mass = rest.pop(last) if (len(rest) - last) % 2 else None  # The masks come as a pair, or not at all.
        cost = self.cost.over(tensors[:first])
        return Call(cost, a, b, eta, left, right, *self[6:-2], tuple(rest[last:]), mass)

    @property
    def plain(self) -> bool:
        """See `Problem.plain`."""
        return self.penalty_a.exponential and self.penalty_b.exponential and self.mass is None

    def weightless(self) -> tuple[Tensor, Tensor]:
        """With padding=False, the real sources and the real targets whose weight is 0."""
        return self.real[0] & (self.a == 0), self.real[1] & (self.b == 0)

    def flat(self, *parts: Tensor) -> Tensor:
        """Vectors (..., k) side by side, with the batch as one dimension. The result is contiguous."""
        whole = torch.cat([part.expand(*self.batch, part.shape[-1]) for part in parts], -1)
        return whole.reshape(math.prod(self.batch), whole.shape[-1]).contiguous()

    def penalty(self, join: Callable[[Tensor, Tensor], Tensor]) -> Penalty:
        """One penalty for both sides, whose parameters are the two sides' put together by `join`."""
        return joined(self.penalty_a, self.penalty_b, join)

    def with_batch(self) -> "Call":
        """With `batch` set from the tensors. Raises if their shapes do not broadcast."""
        tensors = zip(self.labels(), self.tensors(), self.tails(), strict=True)
        shapes = {name: own.shape[: own.ndim - tail] for name, own, tail in tensors if own.ndim > tail}
        return self._replace(batch=broadcast_batch(shapes))

    def hollow(self) -> "Call":
        """Without tensors or sizes, for an autograd function to keep beside the tensors that it saves."""
        cost, left, right = self.cost.over(()), self.penalty_a.over(()), self.penalty_b.over(())
        known = self.unregularised, self.support
        return Call(cost, _NONE, _NONE, _NONE, left, right, *self[6:8], (), self.uniform, *known)

    def detached(self) -> "Call":
        return self.over([tensor.detach() if tensor.requires_grad else tensor for tensor in self.tensors()])

    def widened(self, batch: tuple[int, ...]) -> "Call":
        """Detached views that all have the whole batch shape, as an operator needs."""
        tensors = zip(self.tensors(), self.tails(), strict=True)
        return self.over([widen(own.detach(), batch, tail) for own, tail in tensors])._replace(batch=batch)

    def arguments(self) -> tuple[Any, ...]:
        """The values for SCHEMA."""
        names = self.cost.name, self.penalty_a.name, self.penalty_b.name
        options = [getattr(self.settings, name) for name in OPTIONS]
        return list(self.tensors()), *names, self.weight_eps, *options

    @staticmethod
    def from_arguments(tensors: Any, form: str, left: str, right: str, eps: float, *options: Any) -> "Call":
        # PyTorch leaves out the last options if they have their defaults.
        settings = Settings(**dict(zip(OPTIONS, options, strict=False)))
        cost, penalty_a, penalty_b = FORMS[form]((), form), PENALTIES[left](), PENALTIES[right]()
        return Call(cost, _NONE, _NONE, _NONE, penalty_a, penalty_b, settings, eps).over(tensors).with_batch()


def _scalars(name: str, value: Any, like: Tensor) -> Tensor:
    """In float64, so on the host where the device of `like` has none."""
    home = torch.device(HOST) if like.is_mps else like.device
    if isinstance(value, float | int):
        return like.new_full((), value, dtype=torch.float64, device=home)
    # As everywhere in PyTorch, a CPU scalar goes with any device.
    if isinstance(value, Tensor) and not (value.ndim == 0 and value.is_cpu):
        value = as_real_tensor(name, value, like.device)
    value = value.to(home) if isinstance(value, Tensor) else value
    return cast(as_real_tensor(name, value, home), torch.float64)


def _penalty(choice: Choice, like: Tensor) -> Penalty:
    kind = choice._formulas
    return kind(*[_scalars(label, getattr(choice, label), like) for label in kind.labels])


def make_call(
    cost: Any, a: Any, b: Any, tau: Any, eta: Any, settings: Settings, penalty: Any = None, mass: Any = None
) -> Call:
    """Convert the arguments of `solve`, and check all that can be checked without their values."""
    cost, uniform = as_source(cost), (a is None, b is None)
    like, (n, m) = cost.tensors[0], cost.shape
    if like.is_mps and settings.entropic:
        raise ValueError(
            "Sinkhorn cannot run on mps, which lacks the float64 that its plan needs: use solve or "
            "method='auto', or pass the tensors as .cpu(), through which their gradients flow back"
        )
    rows, cols = cost.sizes
    (a, a_eps), (b, b_eps) = as_weights("a", a, n, rows, like), as_weights("b", b, m, cols, like)
    real = () if settings.padding else (present(rows, n, like.device), present(cols, m, like.device))
    left, right = chosen(tau, penalty, mass)
    penalty_a = _penalty(left, like)
    penalty_b = penalty_a if right is left else _penalty(right, like)
    mass = None if mass is None else _scalars("mass", mass, like)
    eps = max(a_eps, b_eps, torch.finfo(like.dtype).eps)
    unregularised = bool(eta == 0) if not like.is_cpu and isinstance(eta, float | int) else None
    tensors = cost, a, b, _scalars("eta", eta, like), penalty_a, penalty_b
    return Call(*tensors, settings, eps, (), uniform, unregularised, real=real, mass=mass).with_batch()
