"""How the CPU kernels are compiled: cached on disk, with the GIL released.

The cache and the faster ways to compile use private interfaces of Numba. So a small kernel is run first, and
the real ones get the best recipe under which it gave the right answer.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import overload, register_jitable

from gemuot_torch.core.backend import load
from gemuot_torch.core.compiled import notice

# Lets sums vectorise, but keeps the meaning of infinities and NaN, which the kernels rely on.
REORDER = {"reassoc", "contract", "nsz"}
# The last Numba that `pipeline` is known to suit. It edits LLVM's modules, where a mistake ends the process
# and so cannot be found by trying.
NEWEST_FOR_PIPELINE = (0, 68)
# With `pipeline` and private options; with those options alone; and with Numba's public interface alone.
DEFERRED, BARE, PLAIN = "deferred", "bare", "plain"
_PUBLIC_OPTIONS = ("fastmath", "inline")
CHECK_BOUNDS = bool(getattr(numba.config, "BOUNDSCHECK", False))
Function = Callable[..., Any]


class Recipe(NamedTuple):
    style: str
    cached: bool

    def _options(self, options: dict[str, Any], compiler: str) -> dict[str, Any]:
        if self.style == PLAIN:
            options = {name: value for name, value in options.items() if name in _PUBLIC_OPTIONS}
        else:
            options = options | {"no_cfunc_wrapper": True}
        if self.style == DEFERRED:
            options["pipeline_class"] = getattr(load("core.compiled.pipeline"), compiler)
        return options | {"error_model": "numpy"}

    def kernel(self, function: Function, options: dict[str, Any], on_miss: Callable[[bool], None]) -> Any:
        compiled = numba.njit(nogil=True, **self._options(options, "KernelCompiler"))(function)
        if self.cached:
            compiled._cache = load("core.compiled.cache").Cache(function, self.style, on_miss)
        return compiled

    def subroutine(self, function: Function, options: dict[str, Any]) -> Any:
        # Neither way makes an entry point for Python, which could not pass a vector of `lanes`.
        decorator = register_jitable if self.style == PLAIN else numba.njit
        options = self._options(options | {"no_cpython_wrapper": True, "_nrt": False}, "SubroutineCompiler")
        compiled = decorator(**options)(function)
        compiled.definition = function, options
        return compiled


def _works(recipe: Recipe) -> bool:
    """The trial is cached like any kernel, so later processes only load it."""

    def double(values: np.ndarray, k: int) -> None:
        values[k] *= 2

    def trial(values: np.ndarray) -> float:
        step(values, 1)
        return values[0] + values[1]

    try:
        step = recipe.subroutine(double, {"forceinline": True})
        # The second copy loads what the first has kept.
        copies = [recipe.kernel(trial, {"_nrt": False}, lambda kept: None) for _ in range(1 + recipe.cached)]
        right = all(copy(np.array([1.0, 3.0])) == 7 for copy in copies)
        return right and (not recipe.cached or copies[1]._cache.in_order)
    except Exception:
        return False


def _best_recipe() -> Recipe:
    known = tuple(map(int, re.findall(r"\d+", numba.__version__)[:2])) <= NEWEST_FOR_PIPELINE
    styles = (DEFERRED, BARE, PLAIN) if known else (BARE, PLAIN)
    # The cache does not tell code with bounds checks from code without.
    caching = (False,) if CHECK_BOUNDS else (True, False)
    recipes = [Recipe(style, cached) for cached in caching for style in styles]
    return next(filter(_works, recipes[:-1]), recipes[-1])


RECIPE = _best_recipe()


def kernel(**options: Any) -> Callable[[Function], Any]:
    """`numba.njit` with the project's settings; `options` add to them."""

    def compile_lazily(function: Function) -> Any:
        if not RECIPE.cached:  # A file of kernels is imported only when one of them is about to run.
            notice.announce(kept=False)
            notice.unsaved.add(function.__name__)
        return RECIPE.kernel(function, options, notice.announce)

    return compile_lazily


def subroutine(**options: Any) -> Callable[[Function], Any]:
    """A kernel that only other kernels call, that allocates nothing, and that returns no array.

    It compiles sooner without a Python entry point, and runs faster without reference counts. Whatever it
    calls inherits `forceinline`, so keep that for subroutines with small callees.
    """
    return lambda function: RECIPE.subroutine(function, options)


def _is_bare(kind: Any) -> bool:
    kind = kind.dtype if isinstance(kind, numba.types.Array) else kind
    return isinstance(kind, numba.types.Float | numba.types.NoneType)


def by_type(bare: Any, structured: Any) -> Any:
    """One of two subroutines, chosen when the caller is compiled. The other then costs no time at all.

    `bare` serves where the first argument is a float, an array of floats or None, and `structured` where it
    is anything else, such as a record.
    """

    def chosen(*arguments: Any) -> Any:
        raise TypeError("only a kernel can call this")

    def register(function: Function, options: dict[str, Any], wanted: bool) -> None:
        @overload(chosen, jit_options=options, strict=False)
        def choose(*kinds: Any) -> Function | None:
            return function if _is_bare(kinds[0]) == wanted else None

    register(*bare.definition, wanted=True)  # type: ignore[misc]
    register(*structured.definition, wanted=False)  # type: ignore[misc]
    chosen.choices = bare, structured  # type: ignore[attr-defined]
    return chosen
