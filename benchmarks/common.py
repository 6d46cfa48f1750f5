"""What every benchmark shares: flags, timing, peak memory, and tables."""

import argparse
import ctypes
import gc
import math
import os
import platform
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import torch

OUT = Path("out")
NO_COMPARISON = "no comparison"


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the shared flags `--device` and `--quick`."""
    flags = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    flags.add_argument("--device", type=_device, default="cpu", help="where the tensors live (default: cpu)")
    flags.add_argument("--quick", action="store_true", help="tiny sizes, only to check that it runs")
    return flags


def _device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise argparse.ArgumentTypeError(f"cannot use {name!r}: {str(error).splitlines()[0]}") from error


def output(name: str) -> Path:
    """The path of a result file under out/."""
    OUT.mkdir(exist_ok=True)
    return OUT / name


def machine(device: torch.device) -> str:
    """One line that says where the figures were measured."""
    where = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    return f"{where}, {os.cpu_count()} cores, {torch.get_num_threads()} threads, torch {torch.__version__}"


def synchronize(device: torch.device | str) -> None:
    if torch.device(device).type != "cpu":
        torch.accelerator.synchronize(device)


def clock(function: Callable[[], object], device: torch.device | str = "cpu") -> float:
    """The seconds that one call takes, the device's queued work included."""
    synchronize(device)
    start = time.perf_counter()
    function()
    synchronize(device)
    return time.perf_counter() - start


def timed(
    function: Callable[[], object],
    device: torch.device | str = "cpu",
    *,
    seconds: float = 0.5,
    least: int = 3,
) -> float:
    """The median seconds of a call, after one to warm up: at least `least` calls, and more for `seconds`."""
    return timed_together([function], device, seconds=seconds, least=least)[0]


def timed_together(
    functions: Sequence[Callable[[], object]],
    device: torch.device | str = "cpu",
    *,
    seconds: float = 0.5,
    least: int = 3,
) -> list[float]:
    """`timed` for several functions, taking turns so that a slow spell of the machine hits them all."""
    for function in functions:
        function()
    rounds, deadline = [], time.perf_counter() + seconds
    while len(rounds) < least or time.perf_counter() < deadline:
        rounds.append([clock(function, device) for function in functions])
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def repeatedly(function: Callable[[], object], calls: int) -> None:
    for _ in range(calls):
        function()


def resident_bytes(field: str = "VmRSS") -> int:
    """The process's resident memory now, or its peak with "VmHWM". Linux only."""
    lines = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(lines[field].split()[0])


def peak_memory(function: Callable[[], object], device: torch.device | str = "cpu") -> float:
    """The most extra bytes held during one call; NaN where that cannot be measured. Warm the call up first.

    On the CPU this is resident memory, so it counts Numba's and NumPy's arrays as well as tensors.
    """
    gc.collect()
    if torch.device(device).type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        function()
        return torch.cuda.max_memory_allocated(device) - before
    try:
        ctypes.CDLL(None).malloc_trim(0)  # freed pages that the allocator kept would hide the call's own
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    except (OSError, AttributeError, TypeError):
        return math.nan
    before = resident_bytes()
    function()
    return resident_bytes("VmHWM") - before


def show(cell: object) -> str:
    """A table's cell: floats to three digits."""
    if not isinstance(cell, float):
        return "" if cell is None else str(cell)
    return f"{cell:,.0f}" if 100 <= abs(cell) < 1e7 else f"{cell:.3g}"


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if not seconds < size:
            return f"{show(seconds / size)} {unit}"
    return f"{show(seconds * 1e6)} µs"


def speedup(theirs: float, ours: float, finished: bool) -> str:
    """A peer's seconds over ours, as a table's cell.

    If the peer was stopped unfinished, the ratio is a lower bound, marked ">". If it was stopped before our
    own time was up, either side may be the faster, and the cell is `NO_COMPARISON`.
    """
    if finished:
        return show(theirs / ours)
    return f"> {show(theirs / ours)}" if theirs > ours else NO_COMPARISON


class Table:
    """A Markdown table.

    >>> table = Table("Speed", "problem", "times faster")
    >>> table.add("clouds", 25.0)
    >>> table.markdown().splitlines()[-1]
    '| clouds  | 25           |'
    """

    def __init__(self, title: str, *columns: str, note: str = "") -> None:
        self.title, self.columns, self.note = title, columns, note
        self.rows: list[list[str]] = []

    def add(self, *cells: object) -> None:
        """Append a row. Cells that are left out at its end stay empty."""
        self.rows.append([show(cell) for cell in cells] + [""] * (len(self.columns) - len(cells)))

    def markdown(self) -> str:
        rows = [list(self.columns), *self.rows]
        widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows]
        return "\n\n".join(filter(None, [f"### {self.title}", self.note, "\n".join(lines)]))


class Report:
    """Prints tables as they come, and keeps them in out/NAME.md."""

    def __init__(self, name: str, device: torch.device, quick: bool = False) -> None:
        self.path = output(f"{name}-quick.md" if quick else f"{name}.md")
        self.path.write_text("")
        self.add(f"## {name}\n\n{machine(device)}" + ("; quick sizes, so the figures mean little" * quick))

    def add(self, part: Table | str) -> None:
        text = part.markdown() if isinstance(part, Table) else part
        print(text, end="\n\n", flush=True)
        with self.path.open("a", encoding="utf-8") as file:
            file.write(text + "\n\n")
