"""Load a kernel's object file into this process.

Importing LLVM takes as long as a small search, so the usual kind of file, for x86-64 Linux, is linked here.
"""

import contextlib
import ctypes
import functools
import mmap
import struct
from typing import Any, NamedTuple

from kinseek.base.cache import takes_shortcuts
from kinseek.jit.abi import ENTRY_SYMBOL
from kinseek.jit.machine import target_machine

# These are from the ELF specification, and its supplement for x86-64.
_SIGNATURE, _X86_64 = b"\x7fELF\x02\x01", 62
_SYMBOLS, _RELOCATIONS, _ZEROS = 2, 4, 8
_IS_WRITTEN, _IS_LOADED = 1, 2
_UNDEFINED, _ABSOLUTE_64 = 0, 1
_SECTION, _SYMBOL, _RELOCATION = map(struct.Struct, ("<IIQQQQIIQQ", "<IBBHQQ", "<QIIq"))


class Loaded(NamedTuple):
    address: int
    """The entry point is here."""
    owner: Any
    """The code stays in memory while this lives."""


class _Section(NamedTuple):
    name: int
    kind: int
    flags: int
    address: int
    offset: int
    size: int
    link: int
    info: int
    alignment: int
    entry_size: int


@functools.cache
def _process() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def load_object(code: bytes) -> Loaded:
    if takes_shortcuts():
        with contextlib.suppress(LookupError, AttributeError, OSError):
            return link_directly(code)
    return link_with_llvm(code)


def link_with_llvm(code: bytes) -> Loaded:
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return Loaded(engine.get_function_address(ENTRY_SYMBOL), engine)


def link_directly(code: bytes) -> Loaded:
    """Raise `LookupError` if the file needs more than constants and absolute addresses, as LLVM's large model has."""
    if not code.startswith(_SIGNATURE) or struct.unpack_from("<H", code, 18) != (_X86_64,):
        raise LookupError("another format")
    first, count, names = struct.unpack_from("<Q12xHH", code, 40)
    sections = [_Section(*_SECTION.unpack_from(code, first + number * _SECTION.size)) for number in range(count)]

    def text_at(section: int, offset: int) -> str:
        start = sections[section].offset + offset
        return code[start : code.index(0, start)].decode()

    def content(section: _Section) -> bytes:
        return bytes(section.size) if section.kind == _ZEROS else code[section.offset : section.offset + section.size]

    image, places = bytearray(), {}
    for number, section in enumerate(sections):
        # Nothing unwinds the stack through a kernel, and a reference to writable data is left to LLVM.
        if section.flags & (_IS_LOADED | _IS_WRITTEN) == _IS_LOADED and text_at(names, section.name) != ".eh_frame":
            image += bytes(-len(image) % max(1, section.alignment))
            places[number] = len(image)
            image += content(section)
    memory = mmap.mmap(-1, len(image), mmap.MAP_PRIVATE)
    base, table = ctypes.addressof(ctypes.c_char.from_buffer(memory)), next(s for s in sections if s.kind == _SYMBOLS)
    symbols = list(_SYMBOL.iter_unpack(content(table)))

    def address_of(symbol: tuple[int, ...]) -> int:
        name, _, _, section, value, _ = symbol
        if section == _UNDEFINED:
            return ctypes.cast(_process()[text_at(table.link, name)], ctypes.c_void_p).value or 0
        return base + places[section] + value

    for section in (each for each in sections if each.kind == _RELOCATIONS and each.info in places):
        for offset, kind, symbol, addend in _RELOCATION.iter_unpack(content(section)):
            if kind != _ABSOLUTE_64:
                raise LookupError("another kind of relocation")
            struct.pack_into("<Q", image, places[section.info] + offset, address_of(symbols[symbol]) + addend)
    memory[:] = image
    if _process().mprotect(ctypes.c_void_p(base), ctypes.c_size_t(len(image)), mmap.PROT_READ | mmap.PROT_EXEC):
        raise OSError("the memory cannot be made executable")
    return Loaded(address_of({text_at(table.link, each[0]): each for each in symbols}[ENTRY_SYMBOL]), memory)
