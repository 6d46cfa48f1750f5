"""Gromov-Wasserstein problems: point sets, graphs and real data. Each structure's largest entry is 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array
from numpy.random import Generator
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from examples import data


class Pair(NamedTuple):
    """Two structures, and perhaps a cost between their points. Weights are uniform unless they are given."""

    structure_a: Array
    structure_b: Array
    cost: Array | None = None
    a: Array | None = None
    b: Array | None = None


def _distances(points: Array, metric: str = "euclidean") -> Array:
    matrix = cdist(points, points, metric)
    return matrix / matrix.max()


def _cost(x: Array, y: Array, size: float = 0.02) -> Array:
    """Squared distances whose mean is about that of the structures' term, so that both count."""
    matrix = cdist(x, y, "sqeuclidean")
    return size * matrix / matrix.mean()


def _some(rng: Generator, rows: Array, count: int) -> Array:
    return np.asarray(rows, np.float64).reshape(len(rows), -1)[rng.permutation(len(rows))[:count]]


def spirals(rng: Generator, n: int, m: int) -> Pair:
    """A flat spiral, and one in space with a tenth of outliers."""
    s, t = np.sqrt(rng.random(n)) * 9, np.sqrt(rng.random(m)) * 9
    x = np.stack([s * np.cos(s), s * np.sin(s)], 1) + 0.3 * rng.normal(size=(n, 2))
    y = np.stack([t * np.sin(t), rng.random(m) * 3, t * np.cos(t)], 1) + 0.3 * rng.normal(size=(m, 3))
    y[: m // 10] = rng.uniform(-10, 10, (m // 10, 3))
    return Pair(_distances(x), _distances(y))


def groups(rng: Generator, n: int, m: int) -> Pair:
    """Six groups a side, of which five are shared, in 5 and in 20 dimensions."""
    centres = 3 * rng.normal(size=(7, 5))
    x, y = (
        centres[rng.integers(k, 6 + k, size)] + rng.normal(size=(size, 5)) for k, size in enumerate((n, m))
    )
    return Pair(_distances(x), _distances(y @ rng.normal(size=(5, 20))))


def blobs(rng: Generator, n: int, m: int) -> Pair:
    """Squared distances within two Gaussians, with uneven weights and unequal masses."""
    x, y = rng.normal(size=(n, 2)) * [2, 1], rng.normal(size=(m, 3))
    a, b = rng.random(n) + 0.1, rng.random(m) + 0.1
    return Pair(
        _distances(x, "sqeuclidean"), _distances(y, "sqeuclidean"), None, a / a.sum(), 1.5 * b / b.sum()
    )


def _blocks(rng: Generator, size: int, chances: Array) -> tuple[Array, Array]:
    member = rng.integers(0, len(chances), size)
    return (rng.random((size, size)) < chances[member][:, member]) * (1 - np.eye(size)), member


def communities(rng: Generator, n: int, m: int) -> Pair:
    """The adjacency matrices of two graphs with four communities."""
    chances = 0.03 + np.diag([0.2, 0.3, 0.4, 0.5])
    first, second = (np.triu(_blocks(rng, size, chances)[0]) for size in (n, m))
    return Pair(first + first.T, second + second.T)


def directed(rng: Generator, n: int, m: int) -> Pair:
    """Two directed graphs with five blocks, and noisy features that tell of a node's block."""
    chances = 0.5 * rng.random((5, 5)) ** 2
    (first, left), (second, right) = (_blocks(rng, size, chances) for size in (n, m))
    x, y = (np.eye(5)[member] + 0.5 * rng.normal(size=(len(member), 5)) for member in (left, right))
    return Pair(first, second, _cost(x, y))


def paths(rng: Generator, n: int, m: int) -> Pair:
    """The lengths of shortest paths in two graphs of near neighbours, on a half ring."""

    def hops(size: int) -> Array:
        angle, radius = np.pi * rng.random(size) ** 0.7, 1 + 0.5 * rng.random(size)
        apart = _distances(radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1))
        lengths = shortest_path(apart <= np.sort(apart, 1)[:, 12:13], directed=False, unweighted=True)
        return lengths / lengths.max()

    return Pair(hops(n), hops(m))


def cells(rng: Generator, n: int, m: int) -> Pair:
    """Cells of the EMT course, one set seen in five of its coordinates and the other in the other five."""
    both = _some(rng, data.single_cell("emt").x.numpy(), n + m)
    return Pair(_distances(both[:n, ::2]), _distances(both[n:, 1::2]))


def cells_fused(rng: Generator, n: int, m: int) -> Pair:
    """Haematopoietic cells at two times, with their distances as the cost."""
    points, times = (own.numpy() for own in data.single_cell("hematopoiesis"))
    x, y = _some(rng, points[times == 1], n), _some(rng, points[times == 2], m)
    return Pair(_distances(x), _distances(y), _cost(x, y))


def digits(rng: Generator, n: int, m: int) -> Pair:
    """USPS digits of 16 × 16 pixels, and MNIST digits of 28 × 28."""
    return Pair(
        _distances(_some(rng, data.usps().x.numpy(), n)), _distances(_some(rng, data.mnist().x.numpy(), m))
    )


def clothes(rng: Generator, n: int, m: int) -> Pair:
    """The upper halves of Fashion-MNIST images, and the lower halves of others."""
    both = _some(rng, data.fashion_mnist().x.numpy(), n + m)
    return Pair(_distances(both[:n, :392]), _distances(both[n:, 392:]))


def office(rng: Generator, n: int, m: int) -> Pair:
    """Caltech and Amazon images of Office-Caltech, with their features' distances as the cost."""
    x, y = (_some(rng, data.office_caltech(own).x.numpy(), k) for own, k in (("caltech", n), ("amazon", m)))
    x, y = (own / np.linalg.norm(own, axis=1, keepdims=True) for own in (x, y))
    return Pair(_distances(x, "cosine"), _distances(y, "cosine"), _cost(x, y))


def pictures(rng: Generator, n: int, m: int) -> Pair:
    """CIFAR-10 images in colour and in grey, with the difference in brightness as the cost."""
    images = data.cifar10().x.numpy()
    x, y = _some(rng, images, n), _some(rng, images.mean(-1), m)
    return Pair(_distances(x), _distances(y), _cost(x.mean(1, keepdims=True), y.mean(1, keepdims=True)))


class Case(NamedTuple):
    make: Callable[[Generator, int, int], Pair]
    n: int
    m: int
    tau: float


CASES = (
    Case(spirals, 250, 300, 0.1),
    Case(groups, 400, 400, 0.1),
    Case(groups, 250, 250, 10.0),
    Case(blobs, 500, 350, 0.03),
    Case(communities, 300, 300, 1.0),
    Case(communities, 250, 250, 0.02),
    Case(directed, 250, 300, 0.3),
    Case(paths, 600, 600, 1.0),
    Case(cells, 400, 400, 0.1),
    Case(cells, 1000, 1000, 1.0),
    Case(cells_fused, 500, 750, 0.1),
    Case(digits, 500, 500, 0.03),
    Case(clothes, 250, 250, 1.0),
    Case(office, 1000, 950, 0.1),
    Case(pictures, 350, 350, 0.01),
)
