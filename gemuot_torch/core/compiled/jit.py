"""How the CPU kernels are compiled: cached on disk, with the GIL released."""

import contextlib
import gc
import hashlib
import os
import re
import stat
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import caching, codegen, compiler

# Lets sums vectorise, but keeps the meaning of infinities and NaN, which the kernels rely on.
REORDER = {"reassoc", "contract", "nsz"}

_PACKAGE = Path(__file__).parents[2]
# So a kernel must reach its callees through unindented imports of this form, and not through an __init__.py.
_IMPORT = re.compile(r"^from gemuot_torch\.([\w.]+) import (\([^)]*|.*)", re.MULTILINE)
# These compiler passes serve closures, comprehensions and array expressions, which no subroutine has.
_NEEDLESS_PASSES = ("InlineClosureLikes", "NopythonRewrites")
Decorator = Callable[[Callable[..., Any]], Any]


@cache
def _imports(file: Path) -> list[Path]:
    """The package's modules that `file` imports from."""
    found = []
    for module, names in _IMPORT.findall(file.read_text("utf-8")):
        path = _PACKAGE.joinpath(*module.split("."))
        found += [path.with_suffix(".py"), *(path / f"{name}.py" for name in re.findall(r"\w+", names))]
    return [path for path in found if path.is_file()]


@cache
def _sources(file: Path) -> dict[Path, bytes]:
    """Every file whose code a kernel in `file` can contain, with its hash."""
    files = [file]
    for importer in files:
        files += [path for path in _imports(importer) if path not in files]
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in files}


class _TemporaryLocator(caching.UserWideCacheLocator):
    """For a read-only install with no home to write to."""

    def get_cache_path(self) -> str:
        folder = Path(tempfile.gettempdir(), f"gemuot-torch-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        # A cache holds code that will run, so nobody else may be able to write there.
        if found.st_uid != os.getuid() or not stat.S_ISDIR(found.st_mode) or found.st_mode & 0o022:
            raise PermissionError(f"{folder} is not private")
        return str(folder / self.get_suitable_cache_subpath(self._py_file))


class _ReadOnlyLocator(caching.InTreeCacheLocator):
    """With nowhere to write, what was compiled beside the sources can still be read."""

    def ensure_cache_path(self) -> None:
        """There is nothing to prepare."""


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes = (
        *caching.CompileResultCacheImpl._locator_classes,
        *([] if sys.platform == "win32" else [_TemporaryLocator]),
        _ReadOnlyLocator,
    )


class _Cache(caching.FunctionCache):
    """Numba's own cache misses edits to callees in other files, and fails a call when the disk is full.

    It also overlooks what was compiled before the install became read-only, as in a container image.
    """

    _impl_class = _CacheImpl

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        file = Path(function.__code__.co_filename)
        beside = [] if numba.config.CACHE_DIR else [str(file.parent / "__pycache__")]
        self._files = [
            caching.IndexDataCacheFile(folder, self._impl.filename_base, list(_sources(file).values()))
            for folder in (*beside, self.cache_path)
        ]
        self._cache_file = self._files[-1]

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Try each file in turn. If none has the kernel, the last stays selected: it is the writable one."""
        for file in self._files:
            self._cache_file = file
            with contextlib.suppress(OSError):
                try:
                    if (found := super().load_overload(signature, context)) is not None:
                        return found
                except (ImportError, AttributeError):  # An earlier release's, which names a class that moved.
                    file.flush()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, result)


def kernel(**options: Any) -> Decorator:
    """`numba.njit` with the project's settings; `options` add to them."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        compiled = numba.njit(
            nogil=True, error_model="numpy", no_cfunc_wrapper=True, pipeline_class=_Compiler, **options
        )(function)
        # The cache does not tell code with bounds checks from code without.
        if not numba.config.BOUNDSCHECK:
            with contextlib.suppress(RuntimeError, OSError):  # Without source files, each process compiles.
                compiled._cache = _Cache(function)
        return compiled

    return compile_lazily


class _DeferredLibrary(codegen.JITCodeLibrary):
    """Code that is optimised and made into machine code only as part of the kernel that calls it.

    Numba would do both for each function, and again at every level of its callers.
    """

    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Left to the caller."""

    def _finalize_final_module(self) -> None:
        """Keep the code for callers to link in. Only the global variable that Numba sets is compiled now."""
        for function in self.get_defined_functions():
            if function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        code = self._shared_module = self._final_module
        names = [found.name for found in code.global_variables if found.linkage == llvm.Linkage.common]
        self._final_module = llvm.parse_assembly(
            "".join(f'@"{name}" = common global i8* null\n' for name in names)
        )
        super()._finalize_final_module()


class _Compiler(compiler.Compiler):
    """Pauses the garbage collector, whose passes over PyTorch's many objects take a tenth of the time."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _DeferringCompiler(_Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _DeferredLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _NEEDLESS_PASSES]
        return pipelines


def subroutine(**options: Any) -> Decorator:
    """A kernel that only other kernels call, that allocates nothing, and that returns no array.

    It compiles sooner without a Python entry point, and runs faster without reference counts.
    """
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", pipeline_class=_DeferringCompiler, **bare, **options)
