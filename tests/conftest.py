import gc
import os
from pathlib import Path

import pytest
import torch

from tests.warming import compile_unclaimed


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device that the tests put their tensors on")


def pytest_configure():
    os.environ.setdefault("GEMUOT_QUIET", "1")  # Any test may be the first to compile.
    if "PYTEST_XDIST_WORKER" in os.environ:  # The workers already fill the cores, as will their children.
        os.environ["OMP_NUM_THREADS"] = "1"
        torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    """A second worker starts halfway down the list: keep it busy there while the first compiles kernels."""
    apart = [item for item in items if item.get_closest_marker("standalone")]
    rest = [item for item in items if not item.get_closest_marker("standalone")]
    half = len(items) // 2
    items[:] = rest[:half] + apart + rest[half:]


def pytest_collection_finish():
    """PyTorch and Numba hold millions of objects, which the cycle collector would walk again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session", autouse=True)
def _compile_in_shares(request, tmp_path_factory):
    """Only in a run that tests `precompile`, and so needs every kernel anyway."""
    whole = any(item.path.name == "test_precompile.py" for item in request.session.items)
    if whole and "PYTEST_XDIST_WORKER" in os.environ:
        compile_unclaimed(tmp_path_factory.getbasetemp().parent)


@pytest.fixture(scope="session")
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("GEMUOT_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("GEMUOT_DATA does not name a data folder")
    return Path(folder)
