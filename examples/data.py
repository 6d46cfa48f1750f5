"""The data sets of the examples and benchmarks.

Each loader looks in the data folder: its `folder` argument, else the setting GEMUOT_DATA, else `./data`.
docs/examples.md lists the files. A loader raises `DataError` when its data is missing or unreadable,
and never uses the network unless it is given `download=True`.
"""

import os
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

OFFICE_DOMAINS = ("amazon", "caltech", "dslr", "webcam")
PHOTOS = ("astronaut.png", "chelsea.png", "coffee.png", "rocket.jpg")
TIME_COURSES = ("hematopoiesis", "emt")


class DataError(Exception):
    """An input file is missing or unreadable. The message says what to do."""


class Labelled(NamedTuple):
    """Samples `x`, float32 `(n, ...)`, and their labels `y`, int64 `(n,)`."""

    x: Tensor
    y: Tensor

    def take(self, index: Tensor | slice) -> "Labelled":
        return Labelled(self.x[index], self.y[index])


def data_folder(folder: Path | None = None) -> Path:
    return Path(folder or os.environ.get("GEMUOT_DATA") or "data").expanduser()


def read_arrays(name: str, *keys: str, folder: Path | None = None) -> list[np.ndarray]:
    """The arrays called `keys` in the data folder's `name.npz`."""
    path = data_folder(folder) / f"{name}.npz"
    if not path.is_file():
        raise DataError(f"{path} not found: set GEMUOT_DATA to the folder that holds it (docs/examples.md)")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return [arrays[key] for key in keys]
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise DataError(f"{path} is not an .npz file with the arrays {', '.join(keys)}") from error


def usps(folder: Path | None = None, *, download: bool = False) -> Labelled:
    """The USPS training set: `(7291, 16, 16)` in [0, 1]."""
    return _images("usps", "USPS", folder, download, train=True)


def mnist(folder: Path | None = None, *, download: bool = False) -> Labelled:
    """The MNIST test set: `(10000, 28, 28)` in [0, 1]."""
    return _images("mnist", "MNIST", folder, download)


def fashion_mnist(folder: Path | None = None, *, download: bool = False) -> Labelled:
    """The first 2,000 Fashion-MNIST test images: `(2000, 28, 28)` in [0, 1]."""
    return _images("fashion_mnist", "FashionMNIST", folder, download).take(slice(2000))


def cifar10(folder: Path | None = None, *, download: bool = False) -> Labelled:
    """The first 1,000 CIFAR-10 test images: `(1000, 32, 32, 3)` in [0, 1]."""
    return _images("cifar10", "CIFAR10", folder, download).take(slice(1000))


def small_digits() -> Labelled:
    """The digits that scikit-learn ships: `(1797, 8, 8)` in [0, 1]. Needs no data folder."""
    from sklearn.datasets import load_digits

    digits = load_digits()
    return _labelled(digits.images / 16, digits.target)


def office_caltech(domain: str, folder: Path | None = None) -> Labelled:
    """One domain's SURF word counts, `(n, 800)`, from the .npz or from the authors' MATLAB file."""
    original = data_folder(folder) / f"{'Caltech10' if domain == 'caltech' else domain}_SURF_L10.mat"
    if original.is_file():
        from scipy.io import loadmat

        arrays = loadmat(original)
        return _labelled(arrays["fts"], arrays["labels"].ravel() - 1)
    keys = f"{domain}_features", f"{domain}_labels"
    return _labelled(*read_arrays("office_caltech_surf", *keys, folder=folder))


def single_cell(course: str, folder: Path | None = None) -> Labelled:
    """One of `TIME_COURSES`: the cells' embeddings `(n, d)`, labelled by the index of their time point."""
    return _labelled(
        *read_arrays("single_cell", f"{course}_embedding", f"{course}_time_index", folder=folder)
    )


def dotmark(kind: str, size: int, folder: Path | None = None) -> Tensor:
    """The ten images of a DOTmark class such as "Shapes": float64 `(10, size, size)`, each of mass 1."""
    return torch.from_numpy(read_arrays("dotmark", f"{kind}_{size}", folder=folder)[0])


def photo_path(name: str, folder: Path | None = None) -> Path:
    """The file of one of `PHOTOS`: in the data folder's `photos/`, else the copy that scikit-image ships."""
    path = data_folder(folder) / "photos" / name
    if path.is_file():
        return path
    import skimage

    return Path(skimage.__file__).parent / "data" / name


def _images(name: str, dataset: str, folder: Path | None, download: bool, train: bool = False) -> Labelled:
    """Images from `name.npz`, or else from the class `dataset` of torchvision."""
    root = data_folder(folder)
    if (root / f"{name}.npz").is_file():
        prefix = "train_" if train else ""
        images, labels = read_arrays(name, f"{prefix}images", f"{prefix}labels", folder=root)
    else:
        import torchvision.datasets

        try:
            loaded = getattr(torchvision.datasets, dataset)(root, train=train, download=download)
        except (RuntimeError, OSError) as error:
            advice = f"the download failed: {error}" if download else "pass --download, or set GEMUOT_DATA"
            raise DataError(f"{root} has neither {name}.npz nor torchvision's {dataset}; {advice}") from error
        images, labels = loaded.data, loaded.targets
    images = np.asarray(images)
    return _labelled(images / np.float32(255) if images.dtype == np.uint8 else images, labels)


def _labelled(x: np.ndarray, y: np.ndarray) -> Labelled:
    return Labelled(torch.from_numpy(np.asarray(x, np.float32)), torch.from_numpy(np.asarray(y, np.int64)))
