"""Call kernels: compile on first use, keep the machine code on disk, and run it without the GIL.

Numba is imported only to compile. Importing it and loading its own cache would take longer than a small search.
"""

import array
import ctypes
import functools
import logging
import os
import struct
import threading
from collections.abc import Callable, Iterator
from enum import Enum
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from kinseek.base.arrays import Array, DTypeLike
from kinseek.base.cache import cached, takes_shortcuts
from kinseek.base.digests import blake2b
from kinseek.jit.abi import global_names
from kinseek.jit.loading import load_object
from kinseek.jit.machine import machine
from kinseek.jit.simd import Shape

# Numba's calling convention: a status comes back, and the result and any exception go through pointers.
_ENTRY_TYPE = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_CACHE_LINE, _WORD_BYTES = 64, 8
_WORDS = ctypes.cast(_WORD_BYTES, ctypes.POINTER(ctypes.c_int64))
"""This is the memory from its second word on, as ctypes refuses a null pointer."""
_DATA_POINTER = object.__basicsize__
"""NumPy's C interface has an array's data pointer here. Asking the array for it takes several times as long."""
_INTEGERS = (int, np.integer, np.bool_)
_LIBRARIES = ("math", "numpy", "kinseek.jit.simd")
"""What kernels take from these modules is no part of their own description."""
_CODE_VARIABLES = ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "BOUNDSCHECK", "DEBUGINFO")
"""These variables of Numba change the machine code, mostly to a slower one."""
_loading = threading.RLock()
_log = logging.getLogger("kinseek")

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result", int, None)


def aligned_empty(size: int, dtype: DTypeLike) -> Array:
    """Return an array of `size` elements that starts on a cache line, as a load that straddles two costs double."""
    buffer = np.empty(size * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(size, dtype, buffer, -_address(buffer) % _CACHE_LINE)


def _read_address(values: Array) -> int:
    return _WORDS[(id(values) + _DATA_POINTER) // _WORD_BYTES - 1]


def _address_getter() -> Callable[[Array], int]:
    """Return `_read_address` if this NumPy keeps the pointer where that looks for it."""
    view = np.empty(2)[1:]
    if takes_shortcuts() and _read_address(view) == view.ctypes.data:
        return _read_address
    return lambda values: values.ctypes.data


_address = _address_getter()


def kernel(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Compile `function`, and the plain functions that it calls, for the types of each call's arguments.

    Arguments are positional: contiguous arrays (seen as flat), integers, floats, `simd.Shape`s, and tuples or named
    tuples of these. A kernel allocates nothing and returns an integer or nothing.
    """
    entries: dict[Any, Any] = {}

    @functools.wraps(function)
    def call(*args: Any) -> int:
        words = [0, 0]  # These take the result and any exception.
        types: list[Any] = []
        _flatten(args, words, types)
        key = tuple(types)
        entry = entries.get(key)
        if entry is None:
            with _loading:
                if key not in entries:
                    entries[key] = _load(cast(FunctionType, function), _signature(args))
            entry = entries[key]
        block = array.array("q", words)
        start = block.buffer_info()[0]
        if entry(start, start + _WORD_BYTES, start + 2 * _WORD_BYTES):
            raise IndexError(f"the kernel {function.__name__} failed a check")
        return block[0]

    return cast(Callable[Parameters, Result], call)


def _flatten(values: tuple[Any, ...], words: list[int], types: list[Any]) -> None:
    """Append the 64-bit words that carry the values, and their types. Every call of a kernel waits for this."""
    for value in values:
        if isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise TypeError("kernels take contiguous arrays only")
            words += (_address(value), value.size)
            types.append(value.dtype)
        elif isinstance(value, tuple):
            types += (type(value), len(value))
            _flatten(value, words, types)
        elif isinstance(value, _INTEGERS):
            words.append(int(value))
            types.append("int")
        elif isinstance(value, Shape):
            types.append(value)
        elif isinstance(value, (float, np.floating)):
            words += struct.unpack("q", struct.pack("d", value))
            types.append("float")
        else:
            raise TypeError(f"kernels take no argument of type {type(value).__name__}")


def _signature(value: Any) -> Any:
    """Return a value's type as the compiler takes it, in which a tuple has its class and then its items' types."""
    if isinstance(value, tuple):
        return (type(value), *map(_signature, value))
    types: list[Any] = []
    _flatten((value,), [], types)
    return types[0]


def _load(function: FunctionType, signature: Any) -> Any:
    def compile_now() -> bytes:
        _announce_compiling()
        from kinseek.jit.compiler import compile_kernel

        return compile_kernel(function, signature)

    identity = repr((toolchain(), _describe_type(signature), list(_describe_code(function))))
    code = cached(function.__name__, identity.encode(), compile_now)
    loaded = load_object(code)
    entry: Any = _ENTRY_TYPE(loaded.address)
    entry.owner = loaded.owner
    return entry


@functools.cache
def _announce_compiling() -> None:
    _log.info("compiling kernels for this processor; later runs reuse them")


@functools.cache
def toolchain() -> str:
    """Return a text that changes with LLVM, the processor and this package, so that no stale code is loaded."""
    import llvmlite

    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    variables = [os.environ.get(f"NUMBA_{name}") for name in _CODE_VARIABLES]
    return f"{llvmlite.__version__} {machine()} {variables} {blake2b(sources).hexdigest()}"


def _describe_type(signature: Any) -> Any:
    if isinstance(signature, tuple):
        return [getattr(signature[0], "_fields", None), *map(_describe_type, signature[1:])]
    return signature


def _describe_code(function: FunctionType) -> Iterator[Any]:
    """Yield all that shapes the compiled function: its bytecode, its constants and the functions that it calls."""
    names = list(global_names(function.__code__))
    yield from _describe_value(function.__code__, names)
    yield from _describe_value(function.__defaults__, names)
    for name in names:
        value = function.__globals__.get(name)
        if getattr(value, "__wrapped__", value) is not function:
            yield from _describe_value(value, names)


def _describe_value(value: Any, names: list[str]) -> Iterator[Any]:
    """Yield what the compiler copies of a value into a function that uses these names."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, FunctionType):
        yield from _describe_code(value)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        yield from _describe_value(value.co_consts, names)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, blake2b(value.tobytes()).digest()
    elif isinstance(value, tuple):
        yield getattr(value, "_fields", len(value))
        for item in value:
            yield from _describe_value(item, names)
    elif isinstance(value, (int, float, str, bytes, Enum, np.generic, np.dtype)):
        yield value
    elif isinstance(value, (type, ModuleType)):
        yield getattr(value, "_fields", value.__name__)
        is_library = isinstance(value, ModuleType) and value.__name__ in _LIBRARIES
        for name in () if is_library else filter(vars(value).__contains__, names):
            # Without its own name, as two modules may hold each other.
            yield from _describe_value(vars(value)[name], [other for other in names if other != name])
