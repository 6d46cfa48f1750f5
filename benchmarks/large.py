"""Large point clouds: a certified solve in linear memory, against streaming Sinkhorn.

Every figure comes from a process of its own, after a small solve that compiles the kernels. We solve in
float64 to a certified relative gap of 1e-6. The peers run in float32 at their default entropic weight
and tolerance, with no debiasing and no gradients. A peer that has taken several times our time is stopped,
and its time is then a lower bound.
"""

import importlib.util
import math
import multiprocessing
import os
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import gemuot_torch as got
from benchmarks.common import Report, Table, clock, duration, parser, peak_memory, speedup

RTOL = 1e-6
# A peer is stopped after this many times our time, or after this many seconds if that is longer.
PATIENCE, LEAST_PATIENCE = 5, 30.0
# Points per side in the untimed solve that compiles the kernels: enough for the cost to be streamed.
WARM_UP = 4000
# The rows of the cost that OTT-JAX builds at once: the fastest of 64, 256 and 1,024 here.
OTT_ROWS = 256


class Case(NamedTuple):
    kind: str
    points: int

    def __str__(self) -> str:
        return f"{self.kind}, {self.points:,} points"


class Measurement(NamedTuple):
    seconds: float
    processor_seconds: float = math.nan
    memory: float = math.nan
    value: float = math.nan
    gap: float = math.nan
    finished: bool = True


def photographs(points: int, rng: np.random.Generator) -> list[np.ndarray]:
    from skimage import data

    pixels = (image.reshape(-1, 3) / 255 for image in (data.astronaut(), data.coffee()))
    return [rng.choice(colours, points, replace=False) for colours in pixels]


def gaussians(d: int, points: int, rng: np.random.Generator) -> list[np.ndarray]:
    """The second cloud is shifted by 0.5 along each axis, and the mean cost is 1."""
    return [rng.normal(shift, size=(points, d)) / math.sqrt(2.25 * d) for shift in (0, 0.5)]


KINDS = {
    "photographs": photographs,
    "3-D Gaussians": partial(gaussians, 3),
    "64-D Gaussians": partial(gaussians, 64),
}


def load(case: Case, device: torch.device) -> tuple[Tensor, Tensor, float]:
    """Both clouds, and τ: their mean cost."""
    x, y = KINDS[case.kind](case.points, np.random.default_rng(0))
    tau = x.var(0).sum() + y.var(0).sum() + np.square(x.mean(0) - y.mean(0)).sum()
    return torch.tensor(x, device=device), torch.tensor(y, device=device), float(tau)


def ours(
    x: Tensor, y: Tensor, tau: float, time_limit: float | None = None
) -> Callable[[], tuple[float, float]]:
    def run(points: int | None = None) -> tuple[float, float]:
        cloud = got.PointCloud(x[:points], y[:points])
        solution = got.solve(cloud, tau=tau, rtol=RTOL, time_limit=time_limit)
        return float(solution.value), float(solution.gap / solution.value)

    run(WARM_UP)
    return run


def geomloss(backend: str, x: Tensor, y: Tensor, tau: float) -> Callable[[], tuple[float, float]]:
    importlib.import_module("pykeops.torch")  # GeomLoss would hide why this fails.
    from geomloss import SamplesLoss

    loss = SamplesLoss(reach=math.sqrt(tau / 2), debias=False, backend=backend)
    x, y = x.float(), y.float()
    loss(x[:WARM_UP], y[:WARM_UP])
    return lambda: (2 * float(loss(x, y)), math.nan)  # Its cost is half of ours.


def ott(x: Tensor, y: Tensor, tau: float) -> Callable[[], tuple[float, float]]:
    import jax
    from jax.interpreters import batching
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers import linear

    # OTT-JAX streams through a function that recent versions of JAX no longer export.
    if not hasattr(batching, "is_vmappable"):
        batching.is_vmappable = importlib.import_module("jax._src.interpreters.batching").is_vmappable

    clouds = [jax.numpy.asarray(points.float().cpu().numpy()) for points in (x, y)]
    epsilon = float(PointCloud(*(points[:WARM_UP] for points in clouds)).epsilon)
    share = tau / (tau + epsilon)

    def run(x: jax.Array, y: jax.Array) -> jax.Array:
        geometry = PointCloud(x, y, epsilon=epsilon, batch_size=OTT_ROWS)
        return linear.solve(geometry, tau_a=share, tau_b=share, recenter_potentials=True).reg_ot_cost

    compiled = jax.jit(run).lower(*clouds).compile()
    return lambda: (float(compiled(*clouds)), math.nan)


PEERS = {
    "GeomLoss, KeOps multiscale": ("pykeops", partial(geomloss, "multiscale")),
    "GeomLoss, KeOps online": ("pykeops", partial(geomloss, "online")),
    "OTT-JAX, streamed": ("ott", ott),
}


def _child(prepare: Callable, case: Case, device: torch.device, pipe: Connection) -> None:
    os.environ["KEOPS_VERBOSE"] = os.environ["PYKEOPS_VERBOSE"] = "0"
    run, results, seconds = prepare(*load(case, device)), [], []
    pipe.send("ready")
    start = time.process_time()
    memory = peak_memory(lambda: seconds.append(clock(lambda: results.extend(run()), device)), device)
    pipe.send(Measurement(seconds[0], time.process_time() - start, memory, *results))


def measure(prepare: Callable, case: Case, device: torch.device, limit: float | None = None) -> Measurement:
    """Time one solver in a new process. The time is NaN if that process fails; it prints its own error."""
    context = multiprocessing.get_context("spawn")
    pipe, childs_end = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(prepare, case, device, childs_end))
    process.start()
    childs_end.close()
    try:
        pipe.recv()
        if not pipe.poll(limit):
            return Measurement(limit, finished=False)
        result = pipe.recv()
        process.join(60)  # KeOps writes its cache on exit, and cannot import from half of one.
        return result
    except EOFError:
        return Measurement(math.nan)
    finally:
        process.kill()
        process.join()


def our_table(title: str, results: dict[Case, Measurement]) -> Table:
    table = Table(title, "problem", "time", "value", "certified relative gap", "peak extra memory, MB")
    for case, result in results.items():
        table.add(case, duration(result.seconds), f"{result.value:.7g}", result.gap, result.memory / 1e6)
    return table


def against_peers(results: dict[Case, Measurement], device: torch.device, least_patience: float) -> Table:
    note = '">" marks a peer that was stopped before it finished.'
    table = Table("Against streaming Sinkhorn", "problem", "peer", "its time", "times faster", note=note)
    for case, result in results.items():
        for name, (package, prepare) in PEERS.items():
            if "multiscale" in name and case.kind == "64-D Gaussians":
                continue  # That backend supports at most three dimensions.
            if importlib.util.find_spec(package) is None:
                table.add(case, name, f"{package} is not installed")
                continue
            peer = measure(prepare, case, device, max(PATIENCE * result.seconds, least_patience))
            if math.isnan(peer.seconds):
                table.add(case, name, "failed")
                continue
            taken = ("" if peer.finished else "> ") + duration(peer.seconds)
            table.add(case, name, taken, speedup(peer.seconds, result.seconds, peer.finished))
    return table


def growth(results: dict[Case, Measurement], small: int, large: int) -> Table:
    title = f"Growth from {small:,} to {large:,} points"
    table = Table(title, "problem", "times the memory", "times the time")
    for kind in KINDS:
        before, after = results[Case(kind, small)], results[Case(kind, large)]
        table.add(kind, after.memory / max(before.memory, 1), after.seconds / before.seconds)
    return table


def a_million(device: torch.device, time_limit: float, quick: bool) -> Table:
    case = Case("3-D Gaussians", 10_000 if quick else 1_000_000)
    result = measure(partial(ours, time_limit=time_limit), case, device)
    columns = "problem", "time", "processor time", "peak extra memory, MB", "certified relative gap"
    table = Table(f"A million points, with a time limit of {time_limit:g} s", *columns)
    times = map(duration, (result.seconds, result.processor_seconds))
    table.add(case, *times, result.memory / 1e6, result.gap)
    return table


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument(
        "--million",
        type=float,
        metavar="SECONDS",
        help="solve a million points a side instead, with this time limit",
    )
    options = flags.parse_args()
    device = options.device
    if options.million is not None:
        Report("large-million", device, options.quick).add(a_million(device, options.million, options.quick))
        return
    report = Report("large", device, options.quick)
    small, middle, large = (3200, 4000, 5000) if options.quick else (5000, 20_000, 50_000)
    contests = [Case("photographs", large), Case("64-D Gaussians", middle)]
    cases = sorted({*contests, *(Case(kind, points) for kind in KINDS for points in (small, large))})
    results = {case: measure(ours, case, device) for case in cases}
    report.add(our_table("Certified solves, with τ at the mean cost", results))
    report.add(growth(results, small, large))
    report.add(
        against_peers(
            {case: results[case] for case in contests}, device, 0 if options.quick else LEAST_PATIENCE
        )
    )


if __name__ == "__main__":
    main()
