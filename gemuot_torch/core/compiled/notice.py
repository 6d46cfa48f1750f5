"""Tells the user why a call is slow: once in a process, and only if something is really compiled."""

import contextlib
import os
import sys

_announced = False
# The kernels that the next process will have to compile again.
unsaved: set[str] = set()


def announce(kept: bool) -> None:
    global _announced
    if _announced or os.environ.get("GEMUOT_QUIET", "0") not in ("", "0") or sys.stderr is None:
        return
    _announced = True
    fate = "later runs reuse them" if kept else "they cannot be kept for later runs"
    line = f"gemuot_torch: compiling CPU kernels, which takes a while; {fate}. GEMUOT_QUIET=1 hides this."
    with contextlib.suppress(OSError, ValueError):  # A closed stream is no reason to fail a solve.
        print(line, file=sys.stderr, flush=True)
