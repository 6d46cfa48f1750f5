"""The problems of `broad`: kinds of weights crossed with kinds of cost and with shapes.

Each is seeded, in float64 NumPy arrays, with weights that sum to 1. `shrink` divides every size.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from examples import data

Array = np.ndarray
Random = np.random.Generator


class Recipe(NamedTuple):
    cost: str  # a key of COSTS
    weights: str  # a key of WEIGHTS
    n: int
    m: int

    @property
    def label(self) -> str:
        return f"{self.cost}; {self.weights}; {self.n} × {self.m}"

    def build(self, shrink: int = 1, seed: int = 0) -> tuple[Array, Array, Array]:
        """The cost and both weights. Real weights raise `DataError` without the data folder."""
        random = np.random.default_rng(seed)
        n, m = (max(size // shrink, min(size, 4)) for size in (self.n, self.m))
        a, b = (WEIGHTS[self.weights](random, size, side) for side, size in enumerate((n, m)))
        return np.ascontiguousarray(COSTS[self.cost](random, n, m), np.float64), a / a.sum(), b / b.sum()


def _line(count: int) -> Array:
    return np.linspace(0, 1, count)[:, None]


def _grid(count: int) -> Array:
    """The first pixels of a square, row by row."""
    return np.stack(np.divmod(np.arange(count), int(np.ceil(np.sqrt(count)))), 1).astype(float)


def _on(points: Callable[[int], Array], metric: str) -> Callable[[Random, int, int], Array]:
    return lambda _, n, m: cdist(points(n), points(m), metric)


def _cloud(d: int, metric: str = "sqeuclidean") -> Callable[[Random, int, int], Array]:
    return lambda random, n, m: cdist(random.normal(size=(n, d)), random.normal(0.5, size=(m, d)), metric)


def _labels(random: Random, n: int, m: int) -> Array:
    return random.integers(10, size=(n, 1)) != random.integers(10, size=m)


def _clusters(random: Random, n: int, m: int) -> Array:
    centres = 30 * random.normal(size=(8, 3))
    x, y = (centres[random.integers(8, size=count)] + random.normal(size=(count, 3)) for count in (n, m))
    return cdist(x, y, "sqeuclidean")


def _repeats(random: Random, n: int, m: int) -> Array:
    distinct = random.normal(size=(30, 2))
    return cdist(*(distinct[random.integers(30, size=count)] for count in (n, m)), "sqeuclidean")


def _outliers(random: Random, n: int, m: int) -> Array:
    return cdist(random.standard_cauchy((n, 2)), random.standard_cauchy((m, 2)), "sqeuclidean")


def _circle(random: Random, n: int, m: int) -> Array:
    turn = np.abs(random.random((n, 1)) - random.beta(2, 5, m))
    return np.minimum(turn, 1 - turn)


def _tree(random: Random, n: int, m: int) -> Array:
    """The height of the lowest common ancestor of two leaves of a binary tree."""
    return np.frexp(random.integers(256, size=(n, 1)) ^ random.integers(256, size=m))[1]


COSTS: dict[str, Callable[[Random, int, int], Array]] = {
    "random": lambda random, n, m: random.random((n, m)),
    "2-D cloud": _cloud(2),
    "2-D distance": _cloud(2, "euclidean"),
    "64-D cloud": _cloud(64),
    "constant": lambda _, n, m: np.ones((n, m)),
    "3 levels": lambda random, n, m: random.integers(1, 4, (n, m)),
    "100 levels": lambda random, n, m: random.integers(100, size=(n, m)),
    "labels": _labels,
    "labels + cloud": lambda random, n, m: 50 * _labels(random, n, m) + _cloud(2)(random, n, m),
    "grid ℓ1": _on(_grid, "cityblock"),
    "grid ℓ∞": _on(_grid, "chebyshev"),
    "grid ℓ2": _on(_grid, "euclidean"),
    "grid ℓ2²": _on(_grid, "sqeuclidean"),
    "line ℓ1": _on(_line, "cityblock"),
    "line ℓ2²": _on(_line, "sqeuclidean"),
    "rank 1": lambda random, n, m: random.random((n, 1)) * random.random(m),
    "rank 3": lambda random, n, m: random.random((n, 3)) @ random.random((3, m)),
    "row + column": lambda random, n, m: random.random((n, 1)) + random.random(m),
    "concave": lambda random, n, m: _cloud(2, "euclidean")(random, n, m) ** 0.5,
    "concave line": lambda random, n, m: _cloud(1, "euclidean")(random, n, m) ** 0.5,
    "truncated": lambda random, n, m: np.minimum(_cloud(2, "euclidean")(random, n, m), 0.2),
    "offset 1e6": lambda random, n, m: 1e6 + _cloud(2)(random, n, m),
    "clusters": _clusters,
    "repeated points": _repeats,
    "outliers": _outliers,
    "cosine": _cloud(16, "cosine"),
    "circle": _circle,
    "Hamming": lambda random, n, m: cdist(*(random.integers(2, size=(k, 12)) for k in (n, m)), "hamming"),
    "tree": _tree,
    "logarithm": lambda random, n, m: np.log1p(_cloud(3)(random, n, m)),
    "fourth power": lambda random, n, m: _cloud(2)(random, n, m) ** 2,
    "rounded": lambda random, n, m: _cloud(2, "euclidean")(random, n, m).round(),
    "mostly 1": lambda random, n, m: random.random((n, m)) > 0.002,
    "log-normal": lambda random, n, m: np.exp(3 * random.normal(size=(n, m))),
    "masked": lambda random, n, m: np.where(random.random((n, m)) < 0.7, 1e4, _cloud(2)(random, n, m)),
}


def _bell(count: int, side: int, width: float) -> Array:
    return np.exp(-0.5 * ((_line(count)[:, 0] - (0.375, 0.625)[side]) / (width * (1 + side))) ** 2)


def _blob(_: Random, count: int, side: int) -> Array:
    pixels = _grid(count) / np.sqrt(count)
    return np.exp(-((pixels - (0.3, 0.6)[side]) ** 2).sum(1) / (2 * 0.04**2))


def _picture(images: Callable[[], object]) -> Callable[[Random, int, int], Array]:
    def weights(_: Random, count: int, side: int) -> Array:
        image = np.asarray(images()[side], np.float64)
        return image.ravel()[np.linspace(0, image.size - 1, count).round().astype(int)]

    return weights


# Given the number of points, and 0 for the sources or 1 for the targets.
WEIGHTS: dict[str, Callable[[Random, int, int], Array]] = {
    "uniform": lambda _, count, side: np.ones(count),
    "random": lambda random, count, side: random.random(count),
    "peaked": lambda random, count, side: np.exp(4 * random.normal(size=count)),
    "to 1e-300": lambda random, count, side: 10 ** (-300 * random.permutation(_line(count)[:, 0])),
    "half zero": lambda random, count, side: random.random(count) * (random.permutation(count) % 2),
    "wide bells": lambda _, count, side: _bell(count, side, 0.05),
    "narrow bells": lambda _, count, side: _bell(count, side, 0.01),
    "blobs": _blob,
    "Zipf": lambda random, count, side: 1 / (1 + random.permutation(count)),
    "Dirichlet": lambda random, count, side: random.gamma(0.1, size=count),
    "counts": lambda random, count, side: 1.0 + random.poisson(2, count),
    "one heavy": lambda _, count, side: np.where(np.arange(count) == side, count, 1.0),
    "two scales": lambda random, count, side: np.where(random.permutation(count) % 2, 1e-9, 1),
    "photos": _picture(lambda: data.dotmark("ClassicImages", 32)),
    "microscopy": _picture(lambda: data.dotmark("MicroscopyImages", 32)),
    "clothes": _picture(lambda: data.fashion_mnist().x),
}

# The solver's constants were chosen on these.
TUNED = [
    Recipe(*fields)
    for fields in (
        ("random", "uniform", 1000, 1000),
        ("random", "peaked", 1000, 1000),
        ("random", "to 1e-300", 500, 500),
        ("2-D cloud", "uniform", 1000, 1000),
        ("2-D cloud", "random", 1000, 1000),
        ("2-D cloud", "peaked", 1000, 1000),
        ("2-D cloud", "to 1e-300", 500, 500),
        ("2-D cloud", "half zero", 1000, 1000),
        ("2-D distance", "random", 1000, 1000),
        ("64-D cloud", "random", 1000, 1000),
        ("constant", "uniform", 1000, 1000),
        ("constant", "random", 1000, 1000),
        ("3 levels", "uniform", 1000, 1000),
        ("3 levels", "peaked", 1000, 1000),
        ("100 levels", "random", 1000, 1000),
        ("labels", "uniform", 1000, 1000),
        ("labels", "random", 1000, 1000),
        ("labels + cloud", "uniform", 1000, 1000),
        ("grid ℓ1", "photos", 1024, 1024),
        ("grid ℓ1", "clothes", 784, 784),
        ("grid ℓ1", "blobs", 1024, 1024),
        ("grid ℓ∞", "photos", 1024, 1024),
        ("grid ℓ∞", "random", 1024, 1024),
        ("grid ℓ2", "photos", 1024, 1024),
        ("grid ℓ2²", "photos", 1024, 1024),
        ("grid ℓ2²", "microscopy", 1024, 1024),
        ("grid ℓ2²", "blobs", 1024, 1024),
        ("line ℓ1", "narrow bells", 400, 400),
        ("line ℓ1", "random", 1000, 1000),
        ("line ℓ2²", "wide bells", 100, 100),
        ("line ℓ2²", "wide bells", 1000, 1000),
        ("line ℓ2²", "narrow bells", 400, 400),
        ("rank 1", "random", 1000, 1000),
        ("rank 3", "uniform", 1000, 1000),
        ("row + column", "random", 1000, 1000),
        ("concave", "random", 1000, 1000),
        ("concave line", "uniform", 1000, 1000),
        ("truncated", "uniform", 1000, 1000),
        ("offset 1e6", "random", 1000, 1000),
        ("clusters", "uniform", 1000, 1000),
        ("repeated points", "uniform", 1000, 1000),
        ("outliers", "uniform", 1000, 1000),
        ("constant", "uniform", 8000, 8),
        ("3 levels", "random", 8000, 8),
        ("2-D cloud", "uniform", 8000, 8),
        ("labels", "uniform", 10, 8000),
        ("random", "random", 10, 8000),
        ("64-D cloud", "peaked", 100, 4000),
        ("2-D cloud", "random", 4000, 100),
        ("2-D cloud", "uniform", 16, 16),
        ("3 levels", "random", 30, 20),
        ("64-D cloud", "random", 64, 64),
    )
]

# Kinds of cost and of weights that were first solved after that.
UNSEEN = [
    Recipe(*fields)
    for fields in (
        ("cosine", "Zipf", 700, 1200),
        ("circle", "counts", 800, 800),
        ("Hamming", "counts", 1500, 600),
        ("tree", "Dirichlet", 1000, 1000),
        ("logarithm", "one heavy", 900, 900),
        ("fourth power", "two scales", 1000, 1000),
        ("rounded", "Zipf", 300, 3000),
        ("mostly 1", "uniform", 1000, 1000),
        ("log-normal", "Dirichlet", 200, 200),
        ("masked", "counts", 1000, 1000),
    )
]
