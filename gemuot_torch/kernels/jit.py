"""How the CPU kernels are compiled: cached on disk, with the GIL released."""

from collections.abc import Callable
from typing import Any

import numba

# Lets sums vectorise, but keeps the meaning of infinities and NaN, which the kernels rely on.
REORDER = {"reassoc", "contract", "nsz"}


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` with the project's settings; `options` add to them."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        return numba.njit(nogil=True, cache=True, error_model="numpy", **options)(function)

    return compile_lazily
