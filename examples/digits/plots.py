"""Pictures of the study's outcomes."""

import statistics

import torch
from matplotlib.figure import Figure

from examples import common
from examples.digits.study import METHODS, Outcome, Study
from examples.digits.tasks import SETTINGS
from examples.digits.training import predict

COLOURS = dict(
    zip(METHODS, (common.GREY, common.RED, common.ORANGE, common.BLUE, common.SKY, common.GREEN), strict=True)
)


def accuracies(outcomes: list[Outcome]) -> Figure:
    """A bar for each method's mean test accuracy, and a dot for each seed."""
    groups = _by_setting(outcomes)
    figure = common.new_figure(1.2 + 3.3 * len(groups), 2.8)
    for axes, group in zip(
        figure.subplots(1, len(groups), sharey=True, squeeze=False)[0], groups, strict=True
    ):
        for row, outcome in enumerate(group):
            mean = statistics.mean(outcome.test)
            axes.barh(row, mean, color=COLOURS[outcome.chosen.method])
            axes.plot(outcome.test, [row] * len(outcome.test), "k.", markersize=4)
            axes.text(2, row, f"{mean:.1f}", va="center", color="white", weight="bold")
        axes.set_yticks(range(len(group)), [METHODS[outcome.chosen.method] for outcome in group])
        axes.set(xlim=(0, 102), ylim=(len(group) - 0.5, -0.5), xlabel="test accuracy (%)")
        axes.set_title(SETTINGS[group[0].chosen.setting])
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def confusions(study: Study, outcomes: list[Outcome]) -> Figure:
    """Where each method's first seed sends each target digit."""
    groups = _by_setting(outcomes)
    figure = common.new_figure(0.6 + 2.1 * len(groups[0]), 0.4 + 2.2 * len(groups))
    grid = figure.subplots(len(groups), len(groups[0]), sharex=True, sharey=True, squeeze=False)
    for axes, outcome in zip(grid.flat, outcomes, strict=True):
        test = study.tasks[outcome.chosen.setting].test
        predicted = predict(study.network(outcome.chosen), test.x)
        counts = torch.bincount(10 * test.y + predicted, minlength=100).reshape(10, 10)
        # The square root makes rare mistakes visible.
        axes.imshow((counts / counts.sum(1, keepdim=True).clamp(min=1)).sqrt(), cmap="Blues", vmin=0, vmax=1)
        axes.set(xticks=range(10), yticks=range(10), xlabel="predicted", title=METHODS[outcome.chosen.method])
        axes.set_ylabel(f"{SETTINGS[outcome.chosen.setting]}\ntrue digit")
        axes.label_outer()
    return figure


def _by_setting(outcomes: list[Outcome]) -> list[list[Outcome]]:
    settings = dict.fromkeys(outcome.chosen.setting for outcome in outcomes)
    return [[outcome for outcome in outcomes if outcome.chosen.setting == name] for name in settings]
