"""A kernel in the form in which other kernels call it: LLVM's intermediate code, and no more.

numba would wrap every function for Python, optimise it and make machine code of it, and then do the
last two again inside each caller, and each caller's caller. Here that happens once, in the kernel
that Python calls, which shortens the wait at first use by a third.
"""

from typing import Any

from llvmlite import binding
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary


class Library(JITCodeLibrary):
    """Code that is only ever linked into other code."""

    @property
    def codegen(self) -> Any:
        return _Codegen(self._codegen)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def serialize_using_object_code(self) -> Any:
        return self.serialize_using_bitcode()


class _Forwarding:
    def __init__(self, original: Any) -> None:
        self.original = original

    def __getattr__(self, name: str) -> Any:
        return getattr(self.original, name)


class _Codegen(_Forwarding):
    def set_env(self, name: str, environment: Any) -> None:
        """There is no machine code to tell where its Python constants are."""

    def unserialize_library(self, state: tuple[str, str, bytes]) -> Library:
        name, _, bitcode = state
        library = Library(self.original, name)
        library._final_module = binding.parse_bitcode(bitcode)
        library._finalize_final_module()
        return library


class _Context(_Forwarding):
    def codegen(self) -> Any:
        return _Codegen(self.original.codegen())


def rebuild(context: Any, *parts: Any) -> Any:
    """A callee from the parts that the cache holds."""
    return compiler.CompileResult._rebuild(_Context(context), *parts)._replace(
        target_context=context
    )


class Compiler(compiler.Compiler):
    """numba's usual passes, into a `Library`."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = Library(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


#: For `numba.njit`.
OPTIONS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": Compiler}
