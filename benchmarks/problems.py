"""The benchmarks' problems: seeded, float64 and on the CPU, each with a batch dimension.

Those made from real data raise `DataError` without it; `available` skips them with a message.
"""

import sys
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from examples import data
from examples.data import DataError

Built = TypeVar("Built")


class Case(NamedTuple):
    """A batch of problems: `cost` (B, n, m), `a` (B, n), `b` (B, m) and the usual τ.

    Where the cost is the squared distance between points, `x` (B, n, d) and `y` (B, m, d) hold them.
    """

    name: str
    cost: Tensor
    a: Tensor
    b: Tensor
    tau: float
    x: Tensor | None = None
    y: Tensor | None = None

    @property
    def label(self) -> str:
        """The name and the size, such as "clouds-2, 32 × 128²"."""
        items, n, m = self.cost.shape
        return f"{self.name}, {f'{items} × ' * (items > 1)}{f'{n}²' if n == m else f'{n} × {m}'}"

    @property
    def mean_cost(self) -> float:
        return self.cost.mean().item()

    def to(self, *args: object) -> "Case":
        """Move or cast the tensors, as `Tensor.to` does."""
        return self._map(lambda tensor: tensor.to(*args))

    def first(self, items: int) -> "Case":
        return self._map(lambda tensor: tensor[:items])

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Case":
        return Case(*(change(field) if isinstance(field, Tensor) else field for field in self))


def available(builders: Iterable[Callable[[], Built]]) -> Iterator[Built]:
    """The cases whose data is at hand."""
    for build in builders:
        try:
            yield build()
        except DataError as error:
            print(f"skipped a problem: {error}", file=sys.stderr)


def paper(n: int = 200, batch: int = 1, seed: int = 0) -> Case:
    """The paper's synthetic problem: C uniform in [0.1, 1], random weights of masses 4 and 5, τ = 55."""
    draw = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
    cost = 0.1 + 0.9 * torch.rand(batch, n, n, **draw)
    a, b = (_normalised(0.1 + 0.9 * torch.rand(batch, n, **draw)) for _ in range(2))
    return Case("paper", cost, 4 * a, 5 * b, 55.0)


def clouds(d: int, n: int = 128, batch: int = 32, seed: int = 0) -> Case:
    """Gaussian points in d dimensions, the second set shifted by 0.5 in each."""
    generator = torch.Generator().manual_seed(seed)
    x, y = torch.randn(2, batch, n, d, generator=generator, dtype=torch.float64)
    return _points(f"clouds-{d}", x, y + 0.5)


def fashion_points(n: int = 128, batch: int = 32, seed: int = 0) -> Case:
    """Minibatches of Fashion-MNIST images, each image a point in 784 dimensions."""
    images = data.fashion_mnist().x.flatten(1).double()
    drawn = images[_draws(len(images), 2 * n, batch, seed)]
    return _points("fashion-points", drawn[:, :n], drawn[:, n:])


def fashion_pairs(batch: int = 4, seed: int = 0, side: int = 28) -> Case:
    """Pairs of Fashion-MNIST images as weights on their pixels, many of them 0."""
    return _image_pairs("fashion-pairs", data.fashion_mnist().x, batch, seed, side)


def cifar_pairs(batch: int = 4, seed: int = 0, side: int = 32) -> Case:
    """Pairs of CIFAR-10 images, made grey, as weights on their pixels."""
    return _image_pairs("cifar-pairs", data.cifar10().x.mean(3), batch, seed, side)


def dotmark(size: int = 32, kinds: tuple[str, ...] = ("ClassicImages",)) -> Case:
    """The first two images of each DOTmark class, with the squared distance between pixels."""
    a, b = torch.stack([data.dotmark(kind, size)[:2].flatten(1) for kind in kinds], 1)
    pixels = _grid(size)[None]
    grid = _points(f"dotmark-{size}", pixels, pixels)
    cost, x = (tensor.expand(len(kinds), -1, -1) for tensor in (grid.cost, grid.x))
    return grid._replace(cost=cost, a=a, b=b, x=x, y=x)


def single_cell(course: str = "emt") -> Case:
    """The cells of a time course's first two time points: 577 and 885 in 10 dimensions for "emt"."""
    cells = data.single_cell(course)
    x, y = (cells.x[cells.y == time].double()[None] for time in (0, 1))
    return _points("single-cell", x, y)


def _points(name: str, x: Tensor, y: Tensor) -> Case:
    """Uniform weights and τ = 1, with the points scaled so that each item's mean cost is 1."""
    cost = torch.cdist(x, y).square_()
    mean = cost.mean((1, 2), keepdim=True)
    a, b = (_normalised(torch.ones_like(points[..., 0])) for points in (x, y))
    return Case(name, cost.div_(mean), a, b, 1.0, x / mean.sqrt(), y / mean.sqrt())


def _image_pairs(name: str, images: Tensor, batch: int, seed: int, side: int) -> Case:
    """Each image is shrunk to `side` and has mass 1, the cost is the l1 distance in pixels, and τ = 10."""
    drawn = images[_draws(len(images), 2, batch, seed).T].double()
    a, b = _normalised(torch.nn.functional.adaptive_avg_pool2d(drawn, side).flatten(2))
    pixels = _grid(side)
    return Case(name, torch.cdist(pixels, pixels, p=1).expand(batch, -1, -1), a, b, 10.0)


def _draws(population: int, count: int, batch: int, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.stack([torch.randperm(population, generator=generator)[:count] for _ in range(batch)])


def _grid(size: int) -> Tensor:
    steps = torch.arange(size, dtype=torch.float64)
    return torch.cartesian_prod(steps, steps)


def _normalised(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True)
