"""Office-Caltech: carry labelled photographs from one domain to another by a `TransportMap`.

For each of the 12 ordered pairs of domains, the source's SURF features are moved onto the target, and each
target photograph takes the label of its nearest moved source. The second table leaves only half of the
classes in the target. Settings are chosen on one half of each target, and scored on the other.
"""

import itertools
import math
import statistics
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional as F
from tqdm import tqdm

from examples import common, data
from examples.data import Labelled
from gemuot_torch import TransportMap, sinkhorn

SETTINGS = {"full": "all ten classes", "partial": "five classes in the target"}
METHODS = {
    "source only": common.GREY,
    "balanced OT": common.RED,
    "entropic UOT": common.ORANGE,
    "exact UOT": common.BLUE,
    "UOT, η > 0": common.SKY,
    "smoothed UOT": common.GREEN,
}
TAUS = (0.03, 0.1, 0.3, 1.0)  # the squared distance between unit vectors is about 2
REG = 0.03
ETA_PER_POINT = 0.3
# A source point that kept less than this share of the mean mass has no counterpart, so it labels nothing.
KEPT_SHARE = 0.5


def normalised(counts: Labelled) -> Labelled:
    """Word frequencies, standardised within their domain, as unit vectors."""
    frequencies = F.normalize(counts.x, p=1)
    return Labelled(F.normalize((frequencies - frequencies.mean(0)) / (frequencies.std(0) + 1e-8)), counts.y)


def stand_in_domains() -> dict[str, Labelled]:
    """Word counts drawn from ten topics, which each of two domains distorts in its own way."""
    generator = torch.Generator().manual_seed(0)
    topics, labels = torch.randn(10, 50, generator=generator), torch.arange(80) % 10
    rates = {name: topics + 0.7 * torch.randn(10, 50, generator=generator) for name in ("first", "second")}
    return {name: Labelled(torch.poisson(r.exp()[labels], generator), labels) for name, r in rates.items()}


def carried(method: str, tau: float, source: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Where each source goes, and the share of its weight that moves."""
    if method == "entropic UOT":
        solution = sinkhorn(torch.cdist(source, target).square(), tau=tau, reg=REG)
        return solution.barycentric_map(target), solution.marginal_a * len(source)
    eta = ETA_PER_POINT * max(len(source), len(target)) if method == "UOT, η > 0" else 0.0
    transport = TransportMap(tau, eta=eta, smoothing=None if "smoothed" in method else 0).fit(source, target)
    return transport(source), transport.kept(source)


def classify(method: str, tau: float, source: Labelled, target: Tensor) -> Tensor:
    """The label of each target point's nearest source point, after the source has been moved."""
    if method != "source only":
        moved, kept = carried(method, tau, source.x, target)
        # An average of unit vectors is shorter, which would make it a near neighbour of everything.
        source = Labelled(F.normalize(moved), source.y).take(kept > KEPT_SHARE * kept.mean())
    return source.y[torch.cdist(target, source.x).argmin(1)]


def evaluate(method: str, pairs: list[tuple[Labelled, Labelled]]) -> tuple[float, list[float]]:
    """The one τ that is best on the even rows of all targets, and each pair's accuracy on the odd rows."""
    correct = {
        tau: [(classify(method, tau, source, target.x) == target.y).double() for source, target in pairs]
        for tau in (TAUS if "UOT" in method else (math.inf,))
    }
    best = max(correct, key=lambda tau: sum(hits[0::2].mean().item() for hits in correct[tau]))
    return best, [100 * hits[1::2].mean().item() for hits in correct[best]]


def compare(setting: str, domains: dict[str, Labelled], out: Path) -> dict[str, list[float]]:
    names = list(itertools.permutations(domains, 2))
    classes = 5 if setting == "partial" else 10
    pairs = [(normalised(domains[s]), normalised(domains[t].take(domains[t].y < classes))) for s, t in names]
    taus, scores = {}, {}
    for method in tqdm(METHODS, SETTINGS[setting], leave=False, disable=None):
        taus[method], scores[method] = evaluate(method, pairs)
    rows = [[f"{s} → {t}", *(f"{scores[m][k]:.1f}" for m in METHODS)] for k, (s, t) in enumerate(names)]
    rows.append(["mean", *(f"{statistics.mean(scores[m]):.1f}" for m in METHODS)])
    rows.append(["chosen τ", *(f"{taus[m]:g}" if "UOT" in m else "" for m in METHODS)])
    title = f"Accuracy (%), {SETTINGS[setting]}"
    common.report(title, ["pair", *METHODS], rows, out / f"office_caltech_{setting}.md")
    return scores


def draw(results: dict[str, dict[str, list[float]]], names: list[str]) -> Figure:
    labels = [f"{s[0].upper()}→{t[0].upper()}" for s, t in itertools.permutations(names, 2)] + ["mean"]
    figure = common.new_figure(10, 5.4)
    for axes, (setting, scores) in zip(figure.subplots(2, sharey=True), results.items(), strict=True):
        for k, (method, colour) in enumerate(METHODS.items()):
            heights = [*scores[method], statistics.mean(scores[method])]
            axes.bar(torch.arange(len(labels)) + 0.14 * (k - 2.5), heights, 0.14, color=colour, label=method)
        axes.set_xticks(range(len(labels)), labels)
        axes.set(title=SETTINGS[setting], ylabel="accuracy (%)")
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(METHODS), frameon=False
    )
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, dict[str, list[float]]]:
    parser = common.make_parser("office_caltech", __doc__)
    parser.add_argument(
        "--domains", nargs="+", choices=data.OFFICE_DOMAINS, help="two or more (default: all)"
    )
    args = parser.parse_args(argv)
    if args.domains and len(set(args.domains)) < 2:
        parser.error("--domains needs at least two domains")
    if args.quick:
        print("Quick mode: simulated word counts, in place of Office-Caltech.")
        domains = stand_in_domains()
    else:
        domains = {name: data.office_caltech(name, args.data) for name in args.domains or data.OFFICE_DOMAINS}
    results = {setting: compare(setting, domains, args.out) for setting in SETTINGS}
    common.save_figure(draw(results, list(domains)), args.out / "office_caltech.png")
    return results


if __name__ == "__main__":
    common.run(main)
