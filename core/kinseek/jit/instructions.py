"""These helpers build LLVM code. Only two of them need different code for each instruction set."""

import functools
from collections.abc import Iterable
from typing import Any

from llvmlite import ir

from kinseek.jit.machine import Machine

INT8, INT32 = ir.IntType(8), ir.IntType(32)
TABLE_BYTES = 32


def call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    function = builder.module.globals.get(name)
    if function is None:
        function = ir.Function(builder.module, ir.FunctionType(result, [arg.type for arg in args]), name)
    return builder.call(function, args)


def call_overloaded(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Call an integer intrinsic whose name ends in its vector type."""
    kind = args[0].type
    return call(builder, f"llvm.{name}.v{kind.count}i{kind.element.width}", result, *args)


def pick(builder: Any, low: Any, high: Any, lanes: Iterable[int]) -> Any:
    """Return the given lanes of the vector that `low` and `high` form when laid end to end."""
    chosen = list(lanes)
    return builder.shuffle_vector(low, high, ir.Constant(ir.VectorType(INT32, len(chosen)), chosen))


def constant(kind: Any, value: int) -> Any:
    return ir.Constant(kind, [value] * kind.count)


def broadcast(builder: Any, kind: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(kind, ir.Undefined), scalar, INT32(0))
    return pick(builder, first, first, [0] * kind.count)


def load_vector(builder: Any, pointer: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=1)


def lookup_bytes(builder: Any, machine: Machine, table: Any, indices: Any, size: int = TABLE_BYTES) -> Any:
    """Emit `table[index]` for each lane, for a table of 16 or 32 bytes. With 32, indices 32 to 63 give 0."""
    kind, width = indices.type, indices.type.count
    if width > machine.native_vector_bytes:
        halves = [pick(builder, indices, indices, range(start, start + width // 2)) for start in (0, width // 2)]
        low, high = (lookup_bytes(builder, machine, table, half, size) for half in halves)
        return pick(builder, low, high, range(width))
    if width == 64 and size == TABLE_BYTES and machine.has("avx512vbmi"):
        return call(builder, "llvm.x86.avx512.permvar.qi.512", kind, _zero_extended(builder, table), indices)
    halves = [
        load_vector(builder, builder.gep(table, [INT32(start)]), ir.VectorType(INT8, 16))
        for start in range(0, size, 16)
    ]
    if machine.triple.startswith(("aarch64", "arm64")):
        return call(builder, f"llvm.aarch64.neon.tbl{len(halves)}.v16i8", kind, *halves, indices)
    if machine.has("ssse3") or machine.native_vector_bytes > 16:
        name = {16: "ssse3.pshuf.b.128", 32: "avx2.pshuf.b", 64: "avx512.pshuf.b.512"}[width]
        found = []
        for start, half in zip(range(0, size, 16), halves, strict=True):
            # pshufb gives 0 where an index has its top bit set: set it for every index outside this half.
            inside = builder.add(builder.xor(indices, constant(kind, start)), constant(kind, 0x70))
            repeated = pick(builder, half, half, [*range(16)] * (width // 16))
            found.append(call(builder, f"llvm.x86.{name}", kind, repeated, inside if size > 16 else indices))
        return functools.reduce(builder.or_, found)
    result = constant(kind, 0)
    inside = builder.and_(indices, constant(kind, size - 1))
    for lane in map(INT32, range(width)):
        entry = builder.load(builder.gep(table, [builder.extract_element(inside, lane)]))
        result = builder.insert_element(result, entry, lane)
    return builder.select(builder.icmp_unsigned("==", indices, inside), result, constant(kind, 0))


def multiply_and_add_pairs(builder: Any, machine: Machine, a: Any, b: Any) -> Any:
    """Emit `a[2k] * b[2k] + a[2k + 1] * b[2k + 1]` in 32 bits, for vectors of int16."""
    width = a.type.count
    if machine.triple.startswith("x86") and 2 * width <= machine.native_vector_bytes:
        name = {8: "sse2.pmadd.wd", 16: "avx2.pmadd.wd", 32: "avx512.pmaddw.d.512"}[width]
        return call(builder, f"llvm.x86.{name}", ir.VectorType(INT32, width // 2), a, b)
    products = builder.mul(*(builder.sext(each, ir.VectorType(INT32, width)) for each in (a, b)))
    return builder.add(*(pick(builder, products, products, range(first, width, 2)) for first in (0, 1)))


def _zero_extended(builder: Any, table: Any) -> Any:
    entries = load_vector(builder, table, ir.VectorType(INT8, TABLE_BYTES))
    return pick(builder, entries, constant(entries.type, 0), range(2 * TABLE_BYTES))
