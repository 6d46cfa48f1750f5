"""The three adaptation tasks: labelled source digits, unlabelled target images, and two held-out sets."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from examples import data
from examples.data import Labelled

SIDE = 16  # USPS's own resolution
SETTINGS = {"plain": "all ten digits", "partial": "digits 0 to 4", "outliers": "30 % outliers"}
TARGET_SPLIT = (0.65, 0.15, 0.2)  # training, validation, test
OUTLIER_SHARE = 0.3


class Domains(NamedTuple):
    source: Labelled
    target: Labelled
    outliers: Tensor


class Task(NamedTuple):
    """Images are `(n, 1, 16, 16)`. Validation and test images are digits that training never sees."""

    source: Labelled
    target: Tensor
    validation: Labelled
    test: Labelled


def load_domains(folder: Path | None, download: bool) -> Domains:
    source, target, clothes = (
        load(folder, download=download) for load in (data.usps, data.mnist, data.fashion_mnist)
    )
    return Domains(_resized(source), _resized(target), _resized(clothes).x)


def stand_in_domains() -> Domains:
    """Scikit-learn's digits against smaller copies of other ones, with noise for outliers."""
    digits = data.small_digits()
    source, target = digits.take(slice(0, None, 2)), digits.take(slice(1, None, 2))
    target = Labelled(F.pad(target.x, (1, 1, 1, 1)), target.y)
    noise = torch.rand(200, 1, SIDE, SIDE, generator=torch.Generator().manual_seed(0))
    return Domains(_resized(source), _resized(target), noise)


def make_task(setting: str, domains: Domains) -> Task:
    """The split of the target is the same for every setting, method and seed."""
    count = len(domains.target.y)
    order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
    ends = [round(count * sum(TARGET_SPLIT[:k])) for k in (1, 2)]
    parts = [domains.target.take(index) for index in order.tensor_split(ends)]
    if setting == "partial":
        parts = [part.take(part.y < 5) for part in parts]
    target = parts[0].x
    if setting == "outliers":
        needed = round(len(target) * OUTLIER_SHARE / (1 - OUTLIER_SHARE))
        target = torch.cat([target, domains.outliers[torch.arange(needed) % len(domains.outliers)]])
    return Task(domains.source, target, parts[1], parts[2])


def _resized(images: Labelled) -> Labelled:
    return Labelled(F.interpolate(images.x[:, None], SIDE, mode="bilinear", antialias=True), images.y)
