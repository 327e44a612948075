"""Turn a kernel into a self-contained object file, with Numba as the front end."""

import contextlib
import functools
from collections.abc import Iterator
from itertools import count
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.compiler import Compiler
from numba.extending import intrinsic

from kinseek.base.cache import takes_shortcuts
from kinseek.base.errors import error_reason
from kinseek.base.report import log
from kinseek.jit import simd
from kinseek.jit.abi import ENTRY_SYMBOL, global_names
from kinseek.jit.machine import machine, target_machine
from kinseek.jit.spans import INT64, Span, make_span
from kinseek.jit.vectors import ShapeType, compiled_simd

_SETTINGS = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """People set NUMBA_DISABLE_JIT for their own code. Kernels cannot run uncompiled."""
    was_disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = was_disabled


@_jit_enabled()
def compile_kernel(function: FunctionType, signature: Any) -> bytes:
    """Return object code whose entry point takes the arguments as the block of words that `dispatch` lays out."""
    if not takes_shortcuts():
        return _compile(function, signature, Compiler, Compiler)
    try:
        from kinseek.jit import quick_numba

        with quick_numba.remembering_call_types():
            return _compile(function, signature, quick_numba.EntryCompiler, quick_numba.HelperCompiler)
    except Exception as error:  # Another version of Numba may differ inside.
        code = _compile(function, signature, Compiler, Compiler)  # A fault of the kernel itself is raised again here.
        _warn_of_slow_compiling(error_reason(error)[:200])
        return code


@functools.cache
def _warn_of_slow_compiling(cause: str) -> None:
    log.warning("compiling takes longer, as kinseek's shortcut fails with Numba %s: %s", numba.__version__, cause)


def _compile(function: FunctionType, signature: Any, entry_compiler: type, helper_compiler: type) -> bytes:
    body, argument_types = _compiled(function, helper_compiler), _numba_type(signature)

    @intrinsic
    def unpack(_: Any, block: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            words = (builder.load(builder.gep(args[0], [INT64(index)])) for index in count())
            return _read_argument(context, builder, argument_types, words)

        return argument_types(block), emit

    @intrinsic
    def as_integer(_: Any, result: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return INT64(0) if result == types.none else context.cast(builder, args[0], result, types.int64)

        return types.int64(result), emit

    def enter(block: Any) -> Any:
        return as_integer(body(*unpack(block)))

    entry = numba.njit(types.int64(types.CPointer(types.int64)), pipeline_class=entry_compiler, **_SETTINGS)(enter)
    (compiled,) = entry.overloads.values()
    module = llvm.parse_assembly(compiled.library.get_llvm_str())
    module.get_function(compiled.fndesc.llvm_func_name).name = ENTRY_SYMBOL
    return _emit(module)


def _emit(module: Any) -> bytes:
    """Drop all but the entry point, so that the object needs nothing of Numba's run time."""
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != ENTRY_SYMBOL and value.linkage != llvm.Linkage.common:
            value.linkage = llvm.Linkage.internal
    target = target_machine()
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
    for function in module.functions:
        if function.is_declaration and function.name.startswith(("numba", "NRT", "Py", "_numba")):
            raise TypeError(f"a kernel needs {function.name} from Numba's run time, which kernels run without")
    return target.emit_object(module)


@functools.cache
def _compiled(function: FunctionType, compiler: type) -> Any:
    """Return a Numba function in whose globals `simd` and plain functions are replaced by their compiled forms."""
    namespace = dict(function.__globals__)
    for name in global_names(function.__code__):
        value = namespace.get(name)
        value = getattr(value, "__wrapped__", value)
        if value is simd:
            namespace[name] = compiled_simd
        elif isinstance(value, FunctionType) and value is not function:
            namespace[name] = _compiled(value, compiler)
    twin = FunctionType(function.__code__, namespace, function.__name__, function.__defaults__)
    return numba.njit(forceinline=True, pipeline_class=compiler, **_SETTINGS)(twin)


def _numba_type(signature: Any) -> Any:
    if isinstance(signature, tuple):
        container, *items = signature
        return types.BaseTuple.from_types([_numba_type(item) for item in items], container)
    if isinstance(signature, np.dtype):
        return Span(types.uint8 if signature.kind == "b" else numba.from_dtype(signature))
    if isinstance(signature, simd.Shape):
        return ShapeType(signature.registers, signature.register_bytes or machine().vector_bytes)
    return {"int": types.int64, "float": types.float64}[signature]


def _read_argument(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_read_argument(context, builder, item, words) for item in kind])
    if isinstance(kind, Span):
        data = builder.inttoptr(next(words), context.get_value_type(types.CPointer(kind.element)))
        return make_span(context, builder, kind, data, next(words))
    if isinstance(kind, ShapeType):
        return context.get_dummy_value()
    return builder.bitcast(next(words), ir.DoubleType()) if kind == types.float64 else next(words)
