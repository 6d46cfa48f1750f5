"""Kernels use PyTorch's OpenMP team where it is sure to be there, and Python's threads anywhere else."""

import ctypes
import json
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest
import torch

from gemuot_torch.core.compiled import forks, threads
from tests.project.test_docs import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="OpenMP is used only on Linux")

# Each process prints whether it is on the team, and the parts that it ran. One that hangs is ended.
PROGRAM = """
import json, os, signal, time, torch

def report(name):
    from gemuot_torch.core.compiled import forks, threads
    done = []
    for system, flags in (("linux", forks._flags), ("gvisor", lambda: 0)):
        forks._flags = flags
        threads._openmp.cache_clear()
        threads.each_thread(done.append, 2)
        print(json.dumps([name, system, threads._openmp(os.getpid()) is not None, sorted(done)]), flush=True)
        done.clear()

def forked(task):
    if child := os.fork():
        os.waitpid(child, 0)
        return
    signal.alarm(120)
    task()
    os._exit(0)

def orphan():
    parent = os.getpid()
    if os.fork() == 0:
        signal.alarm(120)
        while os.getppid() == parent:
            time.sleep(0.01)
        report("orphan")

torch.set_num_threads(2)
torch.ones(1 << 22).exp()  # Starts the team that a fork then lacks.
forked(lambda: report("before the import"))
forked(orphan)
report("ordinary")
forked(lambda: report("after the import"))
"""


@pytest.mark.standalone
def test_no_fork_waits_for_lost_threads_even_where_the_flags_read_0():
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=ROOT, capture_output=True, text=True)
    has_team = "parallel backend: OpenMP" in torch.__config__.parallel_info()
    assert sorted(map(json.loads, done.stdout.splitlines())) == [
        [name, system, has_team and name == "ordinary", [0, 1]]
        for name in ("after the import", "before the import", "ordinary", "orphan")
        for system in ("gvisor", "linux")
    ], done.stderr


def _refuse(*_):
    raise OSError


def _library(**entries):
    return lambda _: SimpleNamespace(**entries)


BREAKS = {
    "no /proc": (forks, "_flags", _refuse),
    "no library": (ctypes, "CDLL", _refuse),
    "no entry": (ctypes, "CDLL", _library()),
    "an entry that runs nothing": (ctypes, "CDLL", _library(GOMP_parallel=lambda *_: None)),
    "another backend": (torch.__config__, "parallel_info", lambda: "ATen parallel backend: native"),
    "no word of the backend": (torch.__config__, "parallel_info", None),
}


@pytest.mark.parametrize("change", BREAKS.values(), ids=BREAKS)
def test_without_a_working_team_the_parts_run_on_python_threads(change, monkeypatch):
    monkeypatch.setattr(threads, "_openmp", threads._openmp.__wrapped__)
    monkeypatch.setattr(*change)
    names = {}
    threads.each_thread(lambda part: names.update({part: threading.current_thread().name}), 3)
    assert [names[part].startswith("gemuot") for part in range(3)] == [False, True, True]
