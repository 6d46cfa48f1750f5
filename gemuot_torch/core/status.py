"""How a solve ended, and what to tell the user about an item that is bad or did not converge."""

import inspect
import warnings
from collections.abc import Callable
from enum import IntEnum

import torch
from torch import Tensor

from gemuot_torch.core.ranks import Ranks

ELSEWHERE = "another rank has one that is not"


class Status(IntEnum):
    """How one item's solve ended. `Solution.status` holds these as integers."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    TIME_LIMIT = 2
    STALLED = 3
    INFEASIBLE = 4
    INVALID = 5


def has_failed(status: Tensor) -> Tensor:
    """Which items have no solution, not even an unconverged one."""
    return status >= int(Status.INFEASIBLE)


class ConvergenceWarning(UserWarning):
    """Some items of a call did not reach their tolerance. Their gaps are still true."""


class Unsupported(ValueError):
    """A solver cannot take one of its items. The engine, which knows the caller's batch, words the error."""

    def __init__(self, item: int, fault: str, advice: str) -> None:
        self.item, self.fault, self.advice = item, fault, advice


def require_supported(good: Tensor, fault: str, advice: str) -> None:
    """Raise `Unsupported` for the first item where `good`, (B,), does not hold."""
    if not good.all():
        raise Unsupported(int((~good).nonzero()[0, 0]), fault, advice)


ADVICE = {
    Status.ITERATION_LIMIT: "raise max_iter, or loosen rtol or atol",
    Status.TIME_LIMIT: "raise time_limit, or loosen rtol or atol",
    Status.STALLED: "the gap stopped falling: try another method, a looser rtol or atol, or float64",
    Status.INFEASIBLE: "no plan meets its marginals, bounds or mass: loosen those, or use a finite tau",
    Status.INVALID: "call with check=True to learn which argument is bad",
}


def locate(item: int, batch: tuple[int, ...]) -> str:
    """Words for the place of a flat item number in the user's batch, or nothing without a batch."""
    index: list[int] = []
    for size in reversed(batch):
        item, position = divmod(item, size)
        index.insert(0, position)
    if not index:
        return ""
    return f" at batch index {index[0] if len(index) == 1 else tuple(index)}"


class Faults:
    """Raises at the first fault, or with check=False remembers the items that have one. `like` is (B,)."""

    def __init__(self, like: Tensor, batch: tuple[int, ...], check: bool, ranks: Ranks) -> None:
        self.batch, self.check, self.ranks = batch, check, ranks
        self.subject = ""  # Opens each message, where a name alone would not tell which argument is meant.
        self.invalid = torch.zeros_like(like, dtype=torch.bool)

    def require(self, good: Tensor, rule: str, detail: Callable[[int], str] | None = None) -> None:
        """`good` is (B,); `detail` describes a bad item."""
        own = ~good
        bad = self.ranks.max(own.to(torch.uint8)).bool()
        self.invalid |= bad
        if self.check and bad.any():
            item = int(bad.nonzero()[0])
            found = ELSEWHERE if not own[item] else detail(item) if detail else ""
            raise ValueError(
                f"{self.subject}{rule}{', but ' if found else ''}{found}{locate(item, self.batch)}"
            )

    def require_all(self, name: str, values: Tensor, good: Tensor, rule: str) -> None:
        """`values` and `good` are (B, ...), and the message quotes the first bad entry."""

        def detail(item: int) -> str:
            place = (~good[item]).nonzero()[0].tolist()
            return f"{name}{place or ''} is {values[(item, *place)].item():g}"

        self.require(good.unsqueeze(-1).flatten(1).all(1), f"{name} must be {rule}", detail)


def user_stacklevel() -> int:
    """The `stacklevel` at which the caller's warning names a line outside this package and torch."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_back is not None:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        generated = frame.f_code.co_filename.startswith("<eval_with_key>")  # By the compiler, for each graph.
        if package not in ("gemuot_torch", "torch") and not generated:
            break
        frame, level = frame.f_back, level + 1
    return level


def warn_by_status(codes: list[int], describe: Callable[[Status, list[int]], str]) -> None:
    """One warning for all unconverged items. `describe` follows a status's name, and is given its items."""
    parts = []
    for code in sorted(set(codes) - {Status.CONVERGED}):
        status, items = Status(code), [item for item, other in enumerate(codes) if other == code]
        parts.append(f"{len(items)} ended as {status.name}{describe(status, items)}")
    failed = len(codes) - codes.count(Status.CONVERGED)
    message = f"{failed} of {len(codes)} problems did not converge. " + "; ".join(parts) + "."
    warnings.warn(message, ConvergenceWarning, stacklevel=user_stacklevel())


def warn_unconverged(codes: list[int], gap: Tensor, tolerance: Tensor, batch: tuple[int, ...]) -> None:
    """Issue one warning that covers every unconverged item. `codes` are the statuses; all is flat, (B,)."""
    if not any(codes):
        return
    excess = (gap / tolerance).nan_to_num(0).tolist()

    def describe(status: Status, items: list[int]) -> str:
        worst = max(items, key=excess.__getitem__)
        figures = f"gap {gap[worst]:.3g} against a tolerance of {tolerance[worst]:.3g}"
        return f" ({figures}{locate(worst, batch)}): {ADVICE[status]}"

    warn_by_status(codes, describe)
