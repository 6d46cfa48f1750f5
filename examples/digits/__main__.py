"""Adapt a digit classifier from USPS to MNIST without target labels, and compare six methods.

The target is plain MNIST, its digits 0 to 4 only, or MNIST with 30 % Fashion-MNIST outliers.
The whole study trains about 80 small networks. For a single one, try
    --settings outliers --methods exact --strengths 0.3 --seeds 1
"""

import argparse
import itertools
import statistics
from collections.abc import Sequence

from tqdm import tqdm

from examples import common
from examples.digits import plots
from examples.digits.study import CANDIDATES, MASSES, METHODS, Outcome, Study
from examples.digits.tasks import SETTINGS, load_domains, stand_in_domains
from examples.digits.training import Recipe

TIMED_STEPS = 20
QUICK = {"warm_up_steps": 30, "steps": 4, "batch_size": 30, "seeds": 1, "strengths": [0.3], "masses": [0.5]}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = common.make_parser("digits", __doc__)
    add, count = parser.add_argument, common.positive_int
    add("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS), help="targets to adapt to")
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS), help="methods to compare")
    add("--strengths", nargs="+", type=common.positive_float, help="τ to try (balanced OT: loss weights)")
    add("--masses", nargs="+", type=common.positive_float, help="masses to try in partial OT, up to 1")
    add("--untuned", action="store_true", help="one setting a method, chosen without the target")
    add("--seeds", type=count, default=3, help="runs of each chosen setting")
    add("--warm-up-steps", type=count, default=Recipe.warm_up_steps, help="steps on the source alone")
    add("--steps", type=count, default=Recipe.steps, help="steps of each method after the warm-up")
    add("--batch-size", type=count, default=Recipe.batch_size, help="images from each domain, 10 or more")
    add("--device", default=Recipe.device, help="where to train")
    add("--bfloat16", action="store_true", help="mixed precision: faster where the hardware has it")
    add("--download", action="store_true", help="let torchvision fetch missing data sets")
    add("--resume", action="store_true", help="reuse the networks that an earlier call saved")
    if parser.parse_args(argv).quick:
        parser.set_defaults(**QUICK)
    args = parser.parse_args(argv)
    if args.batch_size < 10:
        parser.error("--batch-size must be at least 10, one image for each digit")
    if max(args.masses or [1]) > 1:
        parser.error("--masses must be at most 1, the mass of a batch")
    if args.untuned and (args.strengths or args.masses) and not args.quick:
        parser.error("--untuned chooses its own settings: leave out --strengths and --masses")
    return args


def candidates(args: argparse.Namespace, study: Study, setting: str, method: str) -> tuple[float, ...]:
    if args.untuned:
        return (study.untuned_strength(method),)
    if method == "partial":
        return tuple(args.masses or MASSES[setting])
    return tuple(args.strengths or CANDIDATES[setting])


def describe(outcome: Outcome) -> list[str]:
    run = outcome.chosen
    spread = f" ± {statistics.stdev(outcome.test):.1f}" if len(outcome.test) > 1 else ""
    name = {"source": "", "balanced": "weight ", "partial": "mass "}.get(run.method, "τ ")
    return [
        SETTINGS[run.setting],
        METHODS[run.method],
        f"{statistics.mean(outcome.test):.1f}{spread}",
        name and f"{name}{run.strength:g}",
        " / ".join(f"{score:.1f}" for score in outcome.validation.values()),
    ]


def main(argv: Sequence[str] | None = None) -> list[Outcome]:
    args = parse(argv)
    if args.quick:
        print("Quick mode: a few steps on scikit-learn's digits, in place of USPS and MNIST.")
    domains = stand_in_domains() if args.quick else load_domains(args.data, args.download)
    recipe = Recipe(
        args.warm_up_steps, args.steps, args.batch_size, bfloat16=args.bfloat16, device=args.device
    )
    study = Study(domains, recipe, args.out / "digits_networks", args.resume)
    pairs = list(itertools.product(args.settings, args.methods))
    outcomes = [
        study.outcome(setting, method, candidates(args, study, setting, method), args.seeds)
        for setting, method in tqdm(pairs, "settings × methods", disable=None)
    ]

    rows, name = [], "digits_untuned" if args.untuned else "digits"
    for outcome in outcomes:
        seconds, share = study.step_time(outcome.chosen, min(args.steps, TIMED_STEPS))
        rows.append([*describe(outcome), f"{1000 * seconds:.0f} ms", f"{100 * share:.0f} %"])
    common.report(
        f"Accuracy (%) on held-out target digits: mean ± standard deviation, seeds: {args.seeds}",
        ["target", "method", "test", "chosen", "validation, by candidate", "step", "loss's share"],
        rows,
        args.out / f"{name}.md",
    )
    common.save_figure(plots.accuracies(outcomes), args.out / f"{name}.png")
    common.save_figure(plots.confusions(study, outcomes), args.out / f"{name}_confusion.png")
    return outcomes


if __name__ == "__main__":
    common.run(main)
