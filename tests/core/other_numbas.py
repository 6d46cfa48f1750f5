"""A program that runs a kernel under Numbas whose private interfaces are gone or behave differently.

Each change is made in a fork of its own, so that PyTorch and Numba are imported only once.
"""

import contextlib
import io
import json
import multiprocessing
import sys
from pathlib import Path

import numba
import numpy as np
from numba.core import caching, codegen, compiler, dispatcher

from gemuot_torch.core.backend import load


def unchanged():
    """The control."""


def newer_version():
    numba.__version__ = "1.0.0"


def library_class_gone():
    del codegen.JITCodeLibrary


def library_keeps_its_code_elsewhere():
    class Library(codegen.JITCodeLibrary):
        def _get_module_for_linking(self):
            self._shared_module = None
            return super()._get_module_for_linking()

    codegen.JITCodeLibrary = Library


def compiler_gives_wrong_code():
    class Compiler(compiler.Compiler):
        def compile_extra(self, function):
            return super().compile_extra((lambda *_: None) if function.__name__ == "double" else function)

    compiler.Compiler = Compiler


def private_options_refused():
    njit = numba.njit

    def strict(**options):
        if options.keys() & {"_nrt", "no_cpython_wrapper", "no_cfunc_wrapper", "pipeline_class"}:
            raise KeyError("Unrecognized options")
        return njit(**options)

    numba.njit = strict


def cache_class_gone():
    del caching.NullCache


def cache_never_asked():
    dispatcher.Dispatcher._cache = property(lambda self: caching.NullCache(), lambda self, cache: None)


def saving_changed():
    compiler.CompileResult._reduce = lambda self, new_argument: None


def loading_changed():
    compiler.CompileResult._rebuild = lambda new_argument: None


def _run(change, folder):
    numba.config.CACHE_DIR = str(folder / change)
    globals()[change]()
    with contextlib.redirect_stderr(io.StringIO()) as said:
        jit, row_level = load("core.compiled.jit"), load("solvers.simplex.pricing").row_level

        @jit.kernel(_nrt=False)
        def least(cost, pot, row):
            return row_level(cost, pot, row, 0, cost.shape[1])

        cost, pot = np.random.default_rng(0).random((2, 21), np.float32), np.linspace(0, 1, 23)
        right = least(load("core.compiled.words").as_words(cost), pot, 1) == (cost[1] + pot[2:]).min()
    return [*jit.RECIPE, bool(right), said.getvalue()]


if __name__ == "__main__":
    folder, *changes = sys.argv[1:]
    numba.njit(lambda: 0)()  # Numba's own start-up, once for all.
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        tasks = {change: pool.apply_async(_run, (change, Path(folder))) for change in changes}
        print(json.dumps({change: task.get(120) for change, task in tasks.items()}))
