"""Reports bad values in a batch: as an error that names the item, or item by item under check=False."""

from collections.abc import Callable

import torch
from torch import Tensor

from gemuot_torch.core.ranks import Ranks
from gemuot_torch.core.status import locate

ELSEWHERE = "another rank has one that is not"


class Faults:
    """Raises at the first fault, or with check=False remembers the items that have one. `like` is (B,)."""

    def __init__(self, like: Tensor, batch: tuple[int, ...], check: bool, ranks: Ranks) -> None:
        self.batch, self.check, self.ranks = batch, check, ranks
        self.invalid = torch.zeros_like(like, dtype=torch.bool)

    def require(self, good: Tensor, rule: str, detail: Callable[[int], str] | None = None) -> None:
        """`good` is (B,); `detail` describes a bad item."""
        own = ~good
        bad = self.ranks.max(own.to(torch.uint8)).bool()
        self.invalid |= bad
        if self.check and bad.any():
            item = int(bad.nonzero()[0])
            found = ELSEWHERE if not own[item] else detail(item) if detail else ""
            raise ValueError(f"{rule}{', but ' if found else ''}{found}{locate(item, self.batch)}")

    def require_all(self, name: str, values: Tensor, good: Tensor, rule: str) -> None:
        """`values` and `good` are (B, ...), and the message quotes the first bad entry."""

        def detail(item: int) -> str:
            place = (~good[item]).nonzero()[0].tolist()
            return f"{name}{place or ''} is {values[(item, *place)].item():g}"

        self.require(good.unsqueeze(-1).flatten(1).all(1), f"{name} must be {rule}", detail)
