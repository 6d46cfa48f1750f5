"""Runs every benchmark, each in a process of its own, so that none inherits another's memory or threads."""

import subprocess
import sys
from pathlib import Path

from benchmarks.common import OUT, parser


def names() -> list[str]:
    """The modules of this package that can be run."""
    guard = 'if __name__ == "__main__":'
    paths = sorted(Path(__file__).parent.glob("[!_]*.py"))
    return [path.stem for path in paths if guard in path.read_text(encoding="utf-8")]


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("only", nargs="*", metavar="NAME", help=f"run only these, of: {', '.join(names())}")
    chosen = flags.parse_args()
    if unknown := set(chosen.only) - set(names()):
        flags.error(f"no benchmark is called {min(unknown)!r}; there are {', '.join(names())}")
    options = ["--device", str(chosen.device), *["--quick"] * chosen.quick]
    failed = [
        name
        for name in chosen.only or names()
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *options]).returncode
    ]
    print(f"The tables and plots are in {OUT}/.")
    if failed:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
