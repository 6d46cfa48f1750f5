"""What every example shares: flags, tables, and the look of the pictures."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from examples.data import DataError

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, SKY, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#999999"


def make_parser(name: str, description: str | None, *, data: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"python -m examples.{name}", description=description, formatter_class=_HelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a tiny run that needs no data files")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for pictures and tables")
    if data:
        parser.add_argument("--data", type=Path, help="data folder (default: GEMUOT_DATA, else ./data)")
    return parser


class _HelpFormatter(argparse.RawDescriptionHelpFormatter):
    def _get_help_string(self, action: argparse.Action) -> str:
        silent = action.default in (None, argparse.SUPPRESS) or action.default is False
        return (action.help or "") + ("" if silent else " (default: %(default)s)")


def positive_int(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)


def positive_float(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"must be positive and finite, got {text}")
    return float(text)


def run(main: Callable[[], object]) -> None:
    """Call `main`, and end with a message instead of a traceback when a file is at fault."""
    try:
        main()
    except (DataError, OSError) as error:
        sys.exit(f"error: {error}")


def report(
    title: str, header: Sequence[str], rows: Sequence[Sequence[str]], path: Path | None = None
) -> None:
    """Print a Markdown table, and write it to `path` if one is given."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [
        "| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |"
        for row in (header, ["-" * width for width in widths], *rows)
    ]
    text = "\n".join([title, "", *lines, ""])
    print(f"\n{text}")
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")


def new_figure(width: float, height: float) -> Figure:
    """A figure made without pyplot, so that it needs no display."""
    return Figure(figsize=(width, height), layout="constrained")


def bare(axes: Axes, title: str = "") -> None:
    """Strip the ticks and frame from a panel that shows images or points."""
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize=11)
    axes.spines[:].set_visible(False)


def save_figure(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110, bbox_inches="tight")
    print(f"wrote {path}")
