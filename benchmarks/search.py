"""Finds each peer's best `reg` and iteration count on one problem, within a time allowance.

`reg` is the entropic weight. The search steps through it in *levels*: each level halves it. A *round* gives
one peer more iterations and then looks for its best level. Every figure is that of a real call from a cold
start. docs/benchmarks.md describes the search.
"""

import math
import time
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from benchmarks.common import clock, duration, timed_together
from benchmarks.problems import Case
from benchmarks.rivals import Peer, objective, without_empty_points

FIRST_ITERATIONS = 4
GROWTH = 2.5  # Each round multiplies the iteration count by this.
FIRST_REG = 0.25  # `reg` at level 0, as a share of the optimal value per unit of mass.
LEVELS = range(-4, 16)
# A peer has stalled if it still has this share of its error after this many rounds (15 times the iterations).
STALL_ROUNDS, STALL_SHARE = 3, 0.9
# A peer whose error is this many times another's, after the same time, gets this many times less time.
FAR_BEHIND = 10
# The last stage tries this share of the best iteration count, at these offsets from the best level.
POLISH_SHARE, POLISH_OFFSETS = 0.85, (0, -0.25, 0.25, -0.5, 0.5, -1)
# A call shorter than this many seconds is noisy, so it is run three times and the fastest counts.
NOISY = 0.005


class Point(NamedTuple):
    """One call of a peer. `seconds` is scaled to the whole batch, and `error` is relative."""

    peer: str
    seconds: float
    error: float
    level: float
    reg: float
    iterations: int

    def setting(self) -> str:
        steps = f"{self.iterations:,} step{'s' * (self.iterations != 1)}"
        return ", ".join([self.peer, *[f"reg = {self.reg:.2g}"] * (self.reg > 0), steps])


class Findings(NamedTuple):
    points: list[Point]
    horizon: float  # Seconds that each peer was run, unless stalled or far behind; inf if all stalled.
    unstarted: list[str]  # Peers whose set-up alone would not fit the allowance.

    def fastest(self, error: float) -> Point | None:
        return min((p for p in self.points if p.error <= error), key=lambda p: p.seconds, default=None)

    def seconds(self, error: float) -> float:
        """The least time to this error; if no call got there, the longest time known to be too short."""
        best = self.fastest(error)
        if best is None and math.isinf(self.horizon):
            return max(point.seconds for point in self.points)
        return self.horizon if best is None else best.seconds

    def describe(self, error: float) -> str:
        return ("" if self.fastest(error) else "> ") + duration(self.seconds(error))


class _Climber:
    """One peer's search: each round runs more iterations, and lowers `reg` for as long as that helps."""

    def __init__(self, peer: Peer, case: Case, item: int, optimum: float) -> None:
        self.peer, self.optimum, self.sample = peer, optimum, without_empty_points(case, item)
        self.unit = peer.smoothed * FIRST_REG * optimum / self.sample.a.sum().item()
        self.prepared = lru_cache(1)(lambda reg: peer.prepare(self.sample, reg))
        self.prepared(self.unit)  # Imports and compiles, before the allowance starts to run.
        self.scale = self._batch_factor(case)
        self.points: list[Point] = []
        self.rounds: list[Point] = []

    def _batch_factor(self, case: Case) -> float:
        """The whole batch's time over one item's. It is under the batch size for a peer that batches."""
        items = len(case.cost)
        if items == 1 or not self.peer.batched:
            return items
        runs = [self.peer.prepare(part, self.unit) for part in (case, self.sample)]
        whole, one = timed_together(
            [lambda run=run: run(40) for run in runs], case.cost.device, seconds=0, least=1
        )
        return min(items, max(1, whole / one))

    def call(self, level: float, iterations: int) -> Point:
        reg, plans = self.unit * 2.0**-level, []
        run, device = self.prepared(reg), self.sample.cost.device
        seconds = clock(lambda: plans.append(run(iterations)), device)
        if seconds < NOISY:
            seconds = min(seconds, *(clock(lambda: run(iterations), device) for _ in range(2)))
        error = float(objective(self.sample, plans[0])[0]) / self.optimum - 1
        self.points.append(Point(self.peer.name, self.scale * seconds, error, level, reg, iterations))
        return self.points[-1]

    def advance(self, growth: float, deadline: float) -> None:
        last = self.rounds[-1] if self.rounds else None
        best = (
            self.call(last.level, int(growth * last.iterations)) if last else self.call(0, FIRST_ITERATIONS)
        )
        start = best.level
        # More iterations favour a smaller `reg`, so a larger one is tried only at first or if the error rose.
        for step in (1,) if last and best.error <= last.error else (1, -1):
            while self.peer.smoothed and best.level + step in LEVELS and time.perf_counter() < deadline:
                other = self.call(best.level + step, best.iterations)
                if not other.error < best.error:
                    break
                best = other
            if best.level != start:
                break
        self.rounds.append(best)

    def polish(self, best: Point, error: float) -> None:
        """Look for fewer iterations that still reach the error, at finer steps of `reg`."""
        while best and (fewer := int(POLISH_SHARE * best.iterations)):
            offsets = POLISH_OFFSETS if self.peer.smoothed else (0,)
            calls = (self.call(level + offset, fewer) for level in [best.level] for offset in offsets)
            best = next((point for point in calls if point.error <= error), None)

    @property
    def seconds(self) -> float:
        return self.rounds[-1].seconds

    def error_within(self, seconds: float) -> float:
        return min((point.error for point in self.points if point.seconds <= seconds), default=math.inf)

    def stalled(self) -> bool:
        errors = [point.error for point in self.rounds]
        recent, earlier = errors[-STALL_ROUNDS:], errors[:-STALL_ROUNDS]
        return bool(earlier) and not min(recent) < STALL_SHARE * min(earlier)

    def behind(self, others: Sequence["_Climber"]) -> bool:
        lead = min(other.error_within(self.seconds) for other in others)
        return self.error_within(math.inf) > FAR_BEHIND * lead


def _race(climbers: list[_Climber], error: float, enough: float, deadline: float) -> float:
    """Give the next round to the peer whose runs are shortest, until done. Returns `Findings.horizon`."""
    while running := [climber for climber in climbers if not climber.stalled()]:
        points = [point for climber in climbers for point in climber.points]
        goal = min([enough, *(point.seconds for point in points if point.error <= error)])
        claims = {climber: climber.seconds * FAR_BEHIND ** climber.behind(running) for climber in running}
        chosen = min(running, key=claims.get)
        left = deadline - time.perf_counter()
        growth = min(GROWTH, left * chosen.scale / chosen.seconds / (1 + chosen.peer.smoothed))
        if claims[chosen] >= goal or growth < 1.3:
            return min(climber.seconds for climber in running if not climber.behind(running))
        chosen.advance(growth, deadline)
    return math.inf


def search(
    peers: Sequence[Peer],
    case: Case,
    optimum: float,
    errors: Sequence[float],
    allowance: float,
    *,
    item: int = 0,
    enough: float = math.inf,
) -> Findings:
    """Race the peers to the least of `errors` on one item of the case, whose exact value is `optimum`.

    The race takes about `allowance` seconds at most, and ends early once runs have lasted `enough`.
    Tuning the winners takes further time, without a limit: cutting it short would overstate their times.
    """
    entries = int((case.a[item] > 0).sum() * (case.b[item] > 0).sum())
    starters = [peer for peer in peers if peer.setup_seconds * entries < allowance / len(peers)]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # Settings that break down are part of the search.
        climbers = [_Climber(peer, case, item, optimum) for peer in starters]
        deadline = time.perf_counter() + allowance
        for climber in climbers:
            climber.advance(GROWTH, deadline)
        horizon = _race(climbers, min(errors), enough, deadline)
        for error in errors:
            firsts = {c: Findings(c.points, 0, []).fastest(error) for c in climbers}
            least = min((point.seconds for point in firsts.values() if point), default=0)
            for climber, point in firsts.items():
                if point and point.seconds < GROWTH * least:
                    climber.polish(point, error)
    points = [point for climber in climbers for point in climber.points]
    return Findings(points, horizon, [peer.name for peer in peers if peer not in starters])
