"""What a new process pays: the import, the first compilation, and loading the compiled kernels.

Each figure comes from a fresh Python on a copy of the package, so the checkout's own cache plays no part.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import gemuot_torch
from benchmarks.common import Report, Table, parser

PROGRAM = """
import json, sys, time
import torch
start = time.perf_counter()
import gemuot_torch
imported = time.perf_counter()
seconds = {"import": imported - start}
for dtype in ("float32", "float64"):
    start = time.perf_counter()
    x, y = torch.rand(2, 4, 64, 8, device=sys.argv[1], dtype=getattr(torch, dtype))
    if sys.argv[2] == "loss":
        gemuot_torch.UOTLoss(1.0)(x.requires_grad_(), y).backward()
    else:
        gemuot_torch.costs.dense.backend(x).at(x, torch.arange(4, device=x.device), *[y[:, 0].long()] * 2)
    seconds[dtype] = time.perf_counter() - start
print(json.dumps(seconds))
"""
PRECOMPILE = """
import time
import gemuot_torch
start = time.perf_counter()
gemuot_torch.precompile()
print('{"call": %f}' % (time.perf_counter() - start))
"""


class Install:
    """A copy of the package with no compiled kernels, and its own home and temporary folders."""

    def __init__(self, root: Path) -> None:
        self.root, self.package = root, root / "gemuot_torch"
        shutil.copytree(
            Path(gemuot_torch.__file__).parent, self.package, ignore=shutil.ignore_patterns("*.nbc")
        )
        (root / "tmp").mkdir()

    def run(self, program: str, *arguments: str, read_only: bool = False) -> dict:
        """Run a program that prints JSON. With `read_only`, neither the package nor the home takes writes."""
        places = {"PYTHONPATH": self.root, "XDG_CACHE_HOME": self.root / "home", "TMPDIR": self.root / "tmp"}
        environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        environment |= {name: str(place) for name, place in places.items()}
        command = [sys.executable, "-c", (self._refusal() if read_only else "") + program, *arguments]
        done = subprocess.run(command, cwd=self.root, env=environment, stdout=subprocess.PIPE, check=True)
        return json.loads(done.stdout.splitlines()[-1])

    def _refusal(self) -> str:
        """File permissions do not stop the superuser, so the process refuses these writes itself."""
        return f"""
import os, sys
def refuse(event, arguments):
    writes = event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR))
    if writes and str(arguments[0]).startswith({(str(self.package), str(self.root / "home"))!r}):
        raise PermissionError(13, "read-only", arguments[0])
sys.addaudithook(refuse)
"""


def main(arguments: list[str] | None = None) -> None:
    options = parser(__doc__).parse_args(arguments)
    task = (str(options.device), "one kernel" if options.quick else "loss")
    with tempfile.TemporaryDirectory() as folder:
        install = Install(Path(folder))
        first, later = install.run(PROGRAM, *task), install.run(PROGRAM, *task)
        read_only = install.run(PROGRAM, *task, read_only=True)
    call = "one small kernel" if options.quick else "the default loss, forward and backward"
    table = Table("Start-up", "", "seconds", note=f"The call is {call}.")
    table.add("`import gemuot_torch`, after `import torch`", later["import"])
    table.add("first call ever", first["float32"])
    table.add("then the first call in a second dtype", first["float64"])
    table.add("first call of a later process", later["float32"])
    table.add("the same, from a read-only install", read_only["float32"])
    if not options.quick:
        with tempfile.TemporaryDirectory() as folder:
            table.add("`precompile()`, with nothing compiled", Install(Path(folder)).run(PRECOMPILE)["call"])
    Report("startup", options.device, options.quick).add(table)


if __name__ == "__main__":
    main()
