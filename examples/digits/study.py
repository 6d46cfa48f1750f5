"""The comparison: every method gets the same warm-up, the same steps and three settings to choose from."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch

from examples.digits import untuned
from examples.digits.tasks import Domains, make_task
from examples.digits.training import Network, Recipe, Trainer, accuracy, clock
from gemuot_torch import DomainAdaptationLoss

METHODS = {
    "source": "source only",
    "balanced": "balanced OT",
    "entropic": "entropic UOT",
    "exact": "exact UOT",
    "quadratic": "UOT, η > 0",
    "partial": "partial OT",
}
# The one setting that is tuned: τ; for balanced OT, which has none, the weight of its loss; or the mass.
CANDIDATES = {"plain": (0.3, 1.0, 3.0), "partial": (0.03, 0.1, 0.3), "outliers": (0.1, 0.3, 1.0)}
MASSES = {"plain": (0.5, 0.7, 0.9), "partial": (0.3, 0.4, 0.5), "outliers": (0.3, 0.5, 0.7)}
COST_WEIGHTS = {"feature_weight": 0.2, "label_weight": 0.4}
# `reg` and η are set in proportion to τ. The ratio for `reg` is that of Fatras et al. on digits.
REG_PER_TAU = 0.1
ETA_PER_TAU_AND_POINT = 1.0


class Run(NamedTuple):
    setting: str
    method: str
    strength: float
    seed: int


class Outcome(NamedTuple):
    """One method on one setting: the chosen candidate, and its test accuracy for each seed."""

    chosen: Run
    validation: dict[float, float]
    test: list[float]


def transport_loss(
    method: str, strength: float, batch_size: int
) -> tuple[DomainAdaptationLoss | None, float]:
    """The loss of a method, and its weight beside the cross-entropy."""
    if method == "source":
        return None, 0.0
    if method == "balanced":
        return DomainAdaptationLoss(math.inf, **COST_WEIGHTS), strength
    if method == "partial":
        return DomainAdaptationLoss(mass=strength, **COST_WEIGHTS), 1.0
    options = {
        "entropic": {"method": "sinkhorn", "reg": REG_PER_TAU * strength, "reference": "ones"},
        "exact": {},
        "quadratic": {"eta": ETA_PER_TAU_AND_POINT * strength * batch_size},
    }
    return DomainAdaptationLoss(strength, **COST_WEIGHTS, **options[method]), 1.0


class Study:
    """Trains each network once and saves it in `folder`. With `resume`, saved ones are not trained again."""

    def __init__(self, domains: Domains, recipe: Recipe, folder: Path, resume: bool) -> None:
        self.recipe, self.folder, self.resume = recipe, folder, resume
        self.tasks = {setting: make_task(setting, domains) for setting in CANDIDATES}
        self._data = hashlib.sha256(domains.source.x.numpy().tobytes()).hexdigest()
        self._trained: set[Path] = set()

    def outcome(self, setting: str, method: str, candidates: tuple[float, ...], seeds: int) -> Outcome:
        """Choose on the validation images with seed 0, then score that choice alone on the test images."""
        task = self.tasks[setting]
        validation = {
            strength: accuracy(self.network(Run(setting, method, strength, 0)), task.validation)
            for strength in (candidates if method != "source" else (0.0,))
        }
        chosen = Run(setting, method, max(validation, key=validation.__getitem__), 0)
        test = [accuracy(self.network(chosen._replace(seed=seed)), task.test) for seed in range(seeds)]
        return Outcome(chosen, validation, test)

    def untuned_strength(self, method: str) -> float:
        """The method's one setting for every target."""
        others = {"source": 0.0, "balanced": untuned.WEIGHT, "partial": untuned.MASS}
        if method in others:
            return others[method]
        return untuned.believable_cost(self._warmed_up(0), self.tasks["plain"].source, **COST_WEIGHTS)

    def network(self, run: Run) -> Network:
        if run.method == "source":  # it never sees the target, so one run serves every setting
            run = run._replace(setting="plain")
        name = f"{run.setting}-{run.method}-{run.strength:g}-seed{run.seed}"

        def train() -> Network:
            trainer = self._trainer(self._warmed_up(run.seed), run)
            trainer.fit(self.recipe.steps, name)
            return trainer.network

        return self._saved(name, train)

    def step_time(self, run: Run, steps: int) -> tuple[float, float]:
        """Seconds for a further step of the trained network, and the transport loss's share of them."""
        trainer = self._trainer(self.network(run), run)
        trainer.optimiser.param_groups[0]["lr"] *= 0.1  # a full-size first step of Adam would undo training
        trainer.step()  # loads the kernels
        trainer.transport_seconds, start = 0.0, clock(self.recipe.device)
        for _ in range(steps):
            trainer.step()
        seconds = clock(self.recipe.device) - start
        return seconds / steps, trainer.transport_seconds / seconds

    def _trainer(self, network: Network, run: Run) -> Trainer:
        loss, weight = transport_loss(run.method, run.strength, self.recipe.batch_size)
        return Trainer(network, self.tasks[run.setting], self.recipe, 2 * run.seed + 1, loss, weight)

    def _warmed_up(self, seed: int) -> Network:
        def train() -> Network:
            torch.manual_seed(seed)
            trainer = Trainer(self._new_network(), self.tasks["plain"], self.recipe, 2 * seed)
            trainer.fit(self.recipe.warm_up_steps, "warm-up")
            return trainer.network

        return self._saved(f"warm-up-seed{seed}", train)

    def _new_network(self) -> Network:
        return Network(self.recipe.bfloat16).to(self.recipe.device)

    def _saved(self, name: str, train: Callable[[], Network]) -> Network:
        digest = hashlib.sha256(f"{self.recipe}{self._data}".encode()).hexdigest()[:8]
        path = self.folder / digest / f"{name}.pt"
        if path not in self._trained and not (self.resume and path.is_file()):
            path.parent.mkdir(parents=True, exist_ok=True)
            # Written under another name first, so that an interrupted run leaves no half file.
            torch.save(train().state_dict(), path.with_suffix(".part"))
            path.with_suffix(".part").replace(path)
            self._trained.add(path)
        network = self._new_network()
        network.load_state_dict(torch.load(path, self.recipe.device, weights_only=True))
        return network
