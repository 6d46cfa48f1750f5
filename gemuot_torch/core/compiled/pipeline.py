"""Changes to Numba's compiler that shorten compiling. They rest on private interfaces: see `jit`."""

import gc
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler

# These compiler passes serve closures, comprehensions and array expressions, which no subroutine has.
_NEEDLESS_PASSES = ("InlineClosureLikes", "NopythonRewrites")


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


class KernelCompiler(compiler.Compiler):
    """Pauses the garbage collector, whose passes over PyTorch's many objects take a tenth of the time."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class SubroutineCompiler(KernelCompiler):
    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _DeferredLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _NEEDLESS_PASSES]
        return pipelines
