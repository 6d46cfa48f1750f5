"""One training run: a small convolutional network, with or without a transport loss."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from tqdm import tqdm

from examples.data import Labelled
from examples.digits.tasks import Task
from gemuot_torch import DomainAdaptationLoss, StratifiedBatchSampler


@dataclass(frozen=True)
class Recipe:
    """What every method shares."""

    warm_up_steps: int = 200
    steps: int = 700
    batch_size: int = 100
    learning_rate: float = 4e-3
    jitter: float = 0.13
    bfloat16: bool = False
    device: str = "cpu"


class Network(nn.Module):
    """Three convolutions, 128 sigmoid features, and a linear classifier."""

    def __init__(self, bfloat16: bool = False) -> None:
        super().__init__()
        self.bfloat16 = bfloat16
        layers: list[nn.Module] = []
        for inputs, outputs, stride in ((4, 32, 1), (32, 32, 2), (32, 64, 1)):
            layers += [nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs)]
            layers += [nn.ReLU(inplace=True)]
        self.convolutions = nn.Sequential(*layers).to(memory_format=torch.channels_last)
        self.embedding = nn.Linear(4 * 4 * 64, 128)
        self.classifier = nn.Linear(128, 10)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """Features `(n, 128)` and logits `(n, 10)`."""
        # Folding 2 × 2 pixels into channels, and keeping channels last, makes the steps cheap on a CPU.
        folded = F.pixel_unshuffle(images, 2).contiguous(memory_format=torch.channels_last)
        with torch.autocast(images.device.type, torch.bfloat16, enabled=self.bfloat16):
            hidden = self.embedding(self.convolutions(folded).permute(0, 2, 3, 1).flatten(1))
        features = hidden.float().sigmoid()
        return features, self.classifier(features)


class Trainer:
    """Adam on the source's cross-entropy, plus `weight` times the `transport` loss if there is one."""

    def __init__(
        self,
        network: Network,
        task: Task,
        recipe: Recipe,
        seed: int,
        transport: DomainAdaptationLoss | None = None,
        weight: float = 1.0,
    ) -> None:
        self.network, self.task, self.recipe = network, task, recipe
        self.transport, self.weight = transport, weight
        self.transport_seconds = 0.0
        self.generator = torch.Generator().manual_seed(seed)
        self.source_batches = self._source_batches()
        self.optimiser = torch.optim.Adam(network.parameters(), recipe.learning_rate, fused=True)

    def fit(self, steps: int, description: str) -> None:
        """The learning rate rises over the first 5 % of the steps, and falls to 0 over the last 40 %."""
        schedule = torch.optim.lr_scheduler.LambdaLR(
            self.optimiser, lambda step: min(1, (step + 1) / (0.05 * steps), (steps - step) / (0.4 * steps))
        )
        for _ in tqdm(range(steps), description, leave=False, disable=None):
            self.step()
            schedule.step()

    def step(self) -> None:
        images, labels = next(self.source_batches)
        labels, n = labels.to(self.recipe.device), len(labels)
        if self.transport is not None:
            drawn = torch.randint(len(self.task.target), (n,), generator=self.generator)
            images = torch.cat([images, self.task.target[drawn]])
        features, logits = self.network.train()(self._jittered(images.to(self.recipe.device)))
        loss = F.cross_entropy(logits[:n], labels)
        if self.transport is not None:
            start = clock(self.recipe.device)
            loss = loss + self.weight * self.transport(features[:n], labels, features[n:], logits[n:])
            self.transport_seconds += clock(self.recipe.device) - start
        self.optimiser.zero_grad()
        loss.backward()
        self.optimiser.step()

    def _source_batches(self) -> Iterator[Labelled]:
        sampler = StratifiedBatchSampler(self.task.source.y, self.recipe.batch_size, generator=self.generator)
        while True:
            for batch in sampler:
                yield self.task.source.take(torch.tensor(batch))

    def _jittered(self, images: Tensor) -> Tensor:
        """Each image under its own random affine map, close to the identity."""
        noise = 2 * torch.rand(len(images), 2, 3, generator=self.generator) - 1
        maps = (torch.eye(2, 3) + self.recipe.jitter * noise).to(images.device)
        grid = F.affine_grid(maps, list(images.shape), align_corners=False)
        return F.grid_sample(images, grid, align_corners=False)


@torch.no_grad()
def predict(network: Network, images: Tensor) -> Tensor:
    """The digits that the network reads, on the CPU."""
    _, logits = network.eval()(images.to(network.classifier.weight.device))
    return logits.argmax(1).cpu()


def accuracy(network: Network, images: Labelled) -> float:
    """In per cent."""
    return 100 * (predict(network, images.x) == images.y).double().mean().item()


def clock(device: str) -> float:
    """Seconds, read after the device has finished its work."""
    if torch.device(device).type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()
