"""The package as a user gets it: from a wheel or a git URL, outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest

import gemuot_torch
from tests.project.test_docs import PAGES, ROOT, samples


def _run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def _files(site):
    package = site / "gemuot_torch"
    files = [path for path in package.rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    return {path.relative_to(package): path.read_bytes() for path in files}


def test_no_dependency_has_an_upper_bound_and_make_oldest_tests_the_lower_ones():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    bounds = dict(re.fullmatch(r"(\w+)>=([\d.]+)", need).groups() for need in needs)
    pins = dict(re.findall(r"(\w+)==([\d.]+)\.\*", (ROOT / "Makefile").read_text("utf-8")))
    assert pins == bounds
    assert (bounds["torch"], bounds["numba"]) == ("2.6", "0.60")


@pytest.mark.skipif(shutil.which("git") is None, reason="needs git")
def test_a_wheel_and_a_git_url_install_the_whole_package_and_run_the_first_sample(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "out", "data", "build"))
    git = "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
        _run(*git, *arguments)
    pip, offline = (sys.executable, "-m", "pip"), ("--no-deps", "--no-index", "--no-build-isolation")
    _run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, source)
    assert next(tmp_path.glob("*.whl")).name.split("-")[1] == gemuot_torch.__version__
    for name, origin in {"wheel": next(tmp_path.glob("*.whl")), "git": f"git+{source.as_uri()}"}.items():
        _run(*pip, "install", *offline, "--no-compile", "--target", tmp_path / name, origin)
        assert _files(tmp_path / name) == _files(ROOT)

    # The two installs are the same files, so one run speaks for both. It may use what is compiled already.
    for compiled in (ROOT / "gemuot_torch").rglob("*.nbc"):
        target = tmp_path / "wheel" / compiled.relative_to(ROOT)
        target.parent.mkdir(exist_ok=True)
        shutil.copy(compiled, target)
    program = samples(PAGES[0])[0] + "\nimport gemuot_torch\nprint(gemuot_torch.__file__)"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "wheel")}
    printed = _run(sys.executable, "-c", program, cwd=tmp_path, env=environment)
    assert printed.splitlines()[-1] == str(tmp_path / "wheel/gemuot_torch/__init__.py")
