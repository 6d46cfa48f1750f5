"""Two kinds of penalty as one, for a call whose sides differ."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from gemuot_torch.core.status import Faults
from gemuot_torch.problem.penalties.base import Penalty
from gemuot_torch.problem.penalties.curves import DEFAULTS


def _each(name: str) -> Any:
    """The method or property that asks both kinds, and keeps each one's answer at its own points."""

    def asked(self: "Mixed", *arguments: Any) -> Any:
        left, right = (getattr(own, name) for own in self.parts)
        return self.chosen(*((left(*arguments), right(*arguments)) if callable(left) else (left, right)))

    return property(asked) if isinstance(getattr(Penalty, name), property) else asked


class Mixed(Penalty):
    """The tensors are 1 at the first kind's points and else 0, then each kind's parameters at all points."""

    def __init__(self, kinds: tuple[Penalty, Penalty], *tensors: Tensor) -> None:
        super().__init__(*tensors)
        middle = 1 + len(kinds[0].labels)
        self.parts = kinds[0].over(tensors[1:middle]), kinds[1].over(tensors[middle:])
        self.proportional = all(part.proportional for part in self.parts)

    def over(self, tensors: Sequence[Tensor]) -> Self:
        return type(self)(self.parts, *tensors)

    def chosen(self, left: Any, right: Any) -> Any:
        if isinstance(left, tuple):
            return tuple(map(self.chosen, left, right))
        return torch.where(self.tensors[0] > 0, left, right)

    def side(self, side: int) -> Penalty:
        return self.parts[side].side(side)

    def check(self, faults: Faults) -> None:
        for part in self.parts:
            part.check(faults)

    def _rebuilt(self, change: Callable[[Penalty], Penalty]) -> Self:
        return self.over([self.tensors[0], *(own for part in self.parts for own in change(part).tensors)])

    def only_at(self, mask: Tensor) -> Self:
        return self._rebuilt(lambda part: part.only_at(mask))

    def pooled(self, counts: Tensor) -> Self:
        return self._rebuilt(lambda part: part.pooled(counts))

    def curve(self) -> dict[str, Tensor]:
        left, right = (DEFAULTS | part.curve() for part in self.parts)
        return {name: self.chosen(left[name], right[name]) for name in DEFAULTS}

    def _by_tensor(self, left: Sequence[Tensor], right: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """One slope for each of `tensors`, from the two kinds' slopes in their parameters."""
        masked = *(self.chosen(own, 0) for own in left), *(self.chosen(0, own) for own in right)
        return torch.zeros_like(masked[0]), *masked

    def parameter_slopes(self, p: Tensor, w: Tensor, uv: Tensor) -> tuple[Tensor, ...]:
        return self._by_tensor(*(part.parameter_slopes(p, w, uv) for part in self.parts))

    def proximal_slopes(self, p: Tensor, w: Tensor, x: Tensor, reg: float) -> tuple[Tensor, ...]:
        left, right = (part.proximal_slopes(p, w, x, reg) for part in self.parts)
        return *self.chosen(left[:2], right[:2]), *self._by_tensor(left[2:], right[2:])

    def tangent(self, w: Tensor, uv: Tensor, piece: Tensor) -> tuple[Tensor, ...]:
        # At the other kind's points, a potential could overflow, and so put NaN in a second derivative.
        own = self.chosen(uv, 0), self.chosen(0, uv)
        left, right = (part.tangent(w, at, piece) for part, at in zip(self.parts, own, strict=True))
        return *self.chosen(left[:2], right[:2]), *self._by_tensor(left[2:], right[2:])

    stairs = _each("stairs")
    scale, exact, lowest = map(_each, ("scale", "exact", "lowest"))
    limits, corners, targets = _each("limits"), _each("corners"), _each("targets")
    value_and_gap, abandoned = _each("value_and_gap"), _each("abandoned")
    potential_for = _each("potential_for")
    dual, weight_slope = _each("dual"), _each("weight_slope")
    highest, proximal_target, miss_price = map(_each, ("highest", "proximal_target", "miss_price"))

    proximal = _each("proximal")


def joined(left: Penalty, right: Penalty, join: Callable[[Tensor, Tensor], Tensor]) -> Penalty:
    """One penalty for both sides, whose parameters are the two sides' put together by `join`."""
    if type(left) is type(right):
        return left.over([join(*pair) for pair in zip(left.tensors, right.tensors, strict=True)])
    first = left.tensors[0].new_ones(())
    return Mixed(
        (left, right), join(first, first - 1), *(join(own, own) for own in left.tensors + right.tensors)
    )
