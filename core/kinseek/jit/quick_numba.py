"""Numba optimizes every function that a kernel calls, and makes machine code of it, which is never run here.

These classes leave that out, and remember how operators were typed, which together halves the time to compile. They
build on Numba's internals, so `compiler` goes on without them if this module fails.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from numba.core import codegen, compiler, types
from numba.core.compiler_lock import global_compiler_lock

_call_types: dict[Any, Any] = {}


class _WithoutEnvironments:
    """This is a code generator for libraries that have no machine code, and so no place for an environment."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def set_env(self, *_: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)


class _OptimizedLibrary(codegen.JITCodeLibrary):
    """This is optimized with all that it calls, but stays LLVM's code."""

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironments(self._codegen)

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _PlainLibrary(_OptimizedLibrary):
    """This is only ever inlined, and optimized then."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout  # noqa: SLF001

    def _optimize_final_module(self) -> None:
        pass


class EntryCompiler(compiler.Compiler):
    library_class: type = _OptimizedLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class HelperCompiler(EntryCompiler):
    library_class = _PlainLibrary


@contextlib.contextmanager
def remembering_call_types() -> Iterator[None]:
    """Numba tries dozens of rules for each + or <, in every pass over a function. Try them once for each type."""
    function_type: Any = types.BaseFunction
    resolve = function_type.get_call_type

    def remembered(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        if keywords:
            return resolve(function, context, arguments, keywords)
        if (key := (function, *arguments)) not in _call_types:
            _call_types[key] = resolve(function, context, arguments, keywords)
        return _call_types[key]

    with global_compiler_lock:  # Nobody else's code is compiled meanwhile.
        function_type.get_call_type = remembered
        try:
            yield
        finally:
            function_type.get_call_type = resolve
