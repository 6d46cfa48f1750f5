"""Keeps a Numba function's machine code in `files`. It rests on private interfaces, so `jit` tries it first.

Numba's own cache misses edits to callees in other files, runs damaged code, fails a call when the disk is
full, and overlooks what was compiled before the install became read-only, as in a container image.
"""

import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from gemuot_torch.core.compiled import notice
from gemuot_torch.core.compiled.files import KernelFiles

_VERSIONS = (
    sys.implementation.cache_tag,
    getattr(sys, "abiflags", ""),
    numba.__version__,
    llvmlite.__version__,
)


class Cache(NullCache):
    """Whatever goes wrong in here, the kernel is compiled and the call goes on."""

    def __init__(self, function: Callable[..., Any], recipe: str, on_miss: Callable[[bool], None]) -> None:
        """`recipe` names how the code is compiled. `on_miss` hears whether the code can then be kept."""
        source = Path(function.__code__.co_filename)
        self._files = KernelFiles(source, function.__name__, numba.config.CACHE_DIR)
        self._recipe, self._on_miss = recipe, on_miss
        self.in_order = False  # Whether Numba has asked for code, and its own functions have not failed.

    def _key(self, signature: Any, codegen: Any) -> str:
        return repr((_VERSIONS, self._recipe, codegen.magic_tuple(), signature))

    def load_overload(self, signature: Any, context: Any) -> Any:
        self.in_order = True
        try:
            context.refresh()
            content = self._files.read(self._key(signature, context.codegen()))
            found = content and CompileResult._rebuild(context, *pickle.loads(content))
        except Exception:
            found, self.in_order = None, False
        if found is None:
            self._on_miss(self._files.folder is not None)
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            if result.library.has_dynamic_globals:
                raise ValueError("the code holds addresses, which mean nothing in another process")
            self._files.write(self._key(signature, result.codegen), dumps(result._reduce()))
        except Exception as error:
            self.in_order &= isinstance(error, OSError)
            notice.unsaved.add(self._files.name)
