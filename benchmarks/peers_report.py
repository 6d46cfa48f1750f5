"""The tables and plots of `benchmarks.peers`."""

import math
from typing import Any, NamedTuple

from benchmarks import rivals
from benchmarks.common import NO_COMPARISON, Table, duration, output, speedup
from benchmarks.search import Findings, Point

ERRORS = (1e-2, 1e-4)
# The README's plot keeps to synthetic data and to Fashion-MNIST, whose licence allows it.
README_TITLES = {
    "clouds-2": "Points in 2-D",
    "clouds-64": "Points in 64-D",
    "fashion-points": "Fashion-MNIST images as points",
}
ERROR_RANGE = (2e-6, 1.0)
OURS = "#c1121f"
# One hue a library, from the Okabe-Ito palette for colour-blind readers; POT's solvers differ by marker.
HUES = {"POT": "#0072b2", "GeomLoss": "#009e73", "OTT-JAX": "#e69f00"}
MARKERS = "x+v^osD"


class Contest(NamedTuple):
    """One problem at one τ. `exact` and `emd` are seconds; `gem` lists (seconds, error)."""

    name: str
    label: str
    tau: float  # As a multiple of the mean cost.
    exact: float
    emd: float
    gem: list[tuple[float, float]] | None = None
    peers: Findings | None = None

    @staticmethod
    def load(fields: list[Any]) -> "Contest":
        """The inverse of saving as JSON."""
        *plain, peers = fields
        return Contest(*plain, peers and Findings([Point(*point) for point in peers[0]], *peers[1:]))


def _by_problem(contests: list[Contest]) -> list[list[Contest]]:
    names = dict.fromkeys(contest.name for contest in contests)
    return [[contest for contest in contests if contest.name == name] for name in names]


def against_emd(contests: list[Contest]) -> Table:
    rows = _by_problem(contests)
    note = (
        "How many times faster the exact solver is than POT's balanced `emd` on the same cost, with τ in "
        "units of the mean cost."
    )
    taus = [f"τ = {contest.tau:g}" for contest in rows[0]]
    table = Table("Exact, against `emd`", "problem", "`emd`", *taus, note=note)
    for row in rows:
        table.add(row[0].label, duration(row[0].emd), *(contest.emd / contest.exact for contest in row))
    return table


def _ratio(contest: Contest, error: float) -> str:
    return speedup(contest.peers.seconds(error), contest.exact, contest.peers.fastest(error) is not None)


def _compares(contest: Contest) -> bool:
    """Whether the search shows which side is faster, to at least one of the errors."""
    return any(_ratio(contest, error) != NO_COMPARISON for error in ERRORS)


def against_peers(contests: list[Contest]) -> Table:
    searched = [contest for contest in contests if contest.peers]
    note = (
        "A ratio is the best peer's time to that true error over the exact solver's time, so under 1 the "
        'peer is faster. ">" marks a lower bound: no peer reached the error in runs of that length, and the '
        "row names the best error that one did reach."
    )
    if skipped := dict.fromkeys(f"{p} on {c.name}" for c in searched for p in c.peers.unstarted):
        note += f" Not run, as set-up alone would overrun the budget: {', '.join(skipped)}."
    if short := [f"{c.name} at τ = {c.tau:g}" for c in searched if not _compares(c)]:
        note += f" Left out, as --budget gave the peers less time than our solve took: {', '.join(short)}."
    columns = "problem", "τ", "exact", "ratio at 1e-2", "best peer to 1e-4", "its setting", "ratio at 1e-4"
    table = Table("Exact, against the best peer", *columns, note=note)
    loose, tight = ERRORS
    for contest in filter(_compares, searched):
        found = contest.peers
        if best := found.fastest(tight):
            setting = best.setting()
        else:
            best = min(found.points, key=lambda point: point.error)
            setting = f"{best.peer} reached {best.error:.0e}"
        cells = _ratio(contest, loose), found.describe(tight), setting, _ratio(contest, tight)
        table.add(contest.label, f"{contest.tau:g}", duration(contest.exact), *cells)
    return table


def frontier(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """The (seconds, error) pairs with less error than every faster one, clipped to the plot's floor."""
    kept, least = [], math.inf
    for seconds, error in sorted(points):
        if (error := max(error, ERROR_RANGE[0])) < least:
            kept.append((seconds, least := error))
    return kept


def _panel(axes: Any, contest: Contest, title: str) -> None:
    for peer, marker in zip(rivals.ALL, MARKERS, strict=True):
        curve = frontier([(p.seconds, p.error) for p in contest.peers.points if p.peer == peer.name])
        style = {"color": HUES[peer.name.split()[0]], "marker": marker, "markersize": 3.5, "linewidth": 0.9}
        axes.plot([point[0] for point in curve], [point[1] for point in curve], label=peer.name, **style)
    gem = zip(*frontier(contest.gem), strict=True)
    axes.plot(*gem, "o--", color=OURS, markersize=4, label="ours: GEM-RUOT, certified")
    axes.axvline(contest.exact, color=OURS, linewidth=2.5, label="ours: exact")
    axes.set(xscale="log", yscale="log", ylim=ERROR_RANGE)
    axes.set_title(title, fontsize=10)
    axes.grid(alpha=0.25)


def _figure(rows: list[list[tuple[Contest, str]]], file: str, heading: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure((max(10, 3.7 * len(rows[0])), 2.7 * len(rows) + 1.3), layout="constrained")
    grid = figure.subplots(len(rows), len(rows[0]), sharey=True, squeeze=False)
    for row, panels in zip(rows, grid, strict=True):
        for (contest, title), axes in zip(row, panels, strict=True):
            _panel(axes, contest, title)
        panels[0].set_ylabel("true relative error")
    for axes in grid[-1]:
        axes.set_xlabel("seconds")
    figure.suptitle(heading)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(output(file), dpi=130)
    print(f"Drew {output(file)}")


def draw(contests: list[Contest], name: str) -> None:
    searched = [contest for contest in contests if contest.peers]
    rows = [[(c, f"{c.label}, τ = {c.tau:g} × mean cost") for c in row] for row in _by_problem(searched)]
    _figure(rows, f"{name}.png", "Time against true error, each peer at its best setting")
    if shown := [c for c in searched if c.name in README_TITLES and c.tau == 1]:
        size = shown[0].label.split(", ")[1]
        heading = f"Batches of {size}, τ = the mean cost, each peer at its best setting"
        _figure([[(c, README_TITLES[c.name]) for c in shown]], f"{name}-readme.png", heading)
