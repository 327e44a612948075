"""Kernels use these vector operations. They exist in compiled code only; `vectors.py` holds their LLVM bodies.

A `Vector` is one or more registers of the element type of the array that it came from. Operations act on every
register, fully unrolled. `+`, `-`, `*`, `&` and `|` work lane by lane, and wrap on integers. `/` is for floats.
"""

from dataclasses import dataclass
from typing import Any, Protocol, SupportsFloat

from kinseek.jit.machine import machine


@dataclass(frozen=True)
class Shape:
    """A shape gives the size of a vector. Pass it to a kernel as an argument: each value gets its own compiled code."""

    registers: int = 1
    register_bytes: int | None = None
    """By default this is the machine's own width. Fix it where the order of floating-point sums must not vary."""


class Vector(Protocol):
    def __add__(self, other: "Vector") -> "Vector": ...
    def __sub__(self, other: "Vector") -> "Vector": ...
    def __mul__(self, other: "Vector") -> "Vector": ...
    def __truediv__(self, other: "Vector") -> "Vector": ...
    def __and__(self, other: "Vector") -> "Vector": ...
    def __or__(self, other: "Vector") -> "Vector": ...


def register_bytes() -> int:
    """Return the width of a vector register in bytes, for the Python code that lays out a kernel's arrays."""
    return machine().vector_bytes


def register_count() -> int:
    """Return how many full-width vectors the processor can hold without spilling."""
    host = machine()
    return 32 if host.has("avx512bw") or not host.triple.startswith("x86") else 16


def load(array: Any, offset: int, shape: Shape | Vector) -> Vector:
    """Load consecutive elements from `offset` on, with the registers and the width of `shape`."""


def load_widened(array: Any, offset: int, like: Vector) -> Vector:
    """Load as many narrower integers as `like` has lanes, and extend each to its type."""


def store(array: Any, offset: int, value: Vector) -> None:
    """Write every lane, register after register."""


def store_narrowed(array: Any, offset: int, value: Vector) -> None:
    """Write the low bits of every lane to an array of narrower integers."""


def splat(like: Vector, value: SupportsFloat) -> Vector:
    """Return a vector of the type of `like` with `value` in every lane."""


def lanes(vector: Vector) -> int:
    """Return the number of elements in all registers together, which is a compile-time constant."""


def maximum(a: Vector, b: Vector) -> Vector:
    """Return the greater value of each lane. Where either is NaN, that is `b`."""


def minimum(a: Vector, b: Vector) -> Vector:
    """Return the lesser integer of each lane."""


def multiply_pairs(a: Vector, b: Vector) -> Vector:
    """Multiply int16 lanes, and add each two neighbouring products into an int32 lane."""


def load_pair(array: Any, offset: int, like: Vector) -> Vector:
    """Return a vector of the size of `like` in which two consecutive int16 elements alternate."""


def shift_right(vector: Vector, bits: int) -> Vector:
    """Shift each lane right, with zeros coming in."""


def transpose(vector: Vector) -> Vector:
    """Transpose 16 registers of bytes within each 16 lanes: byte c of register r becomes byte r of register c.

    Wider elements are transposed likewise within each 16 bytes, such as four registers of 32-bit ones.
    """


def add_saturated(a: Vector, b: Vector) -> Vector:
    """Return `a + b`, clamped to the element type."""


def subtract_saturated(a: Vector, b: Vector) -> Vector:
    """Return `a - b`, clamped to the element type."""


def subtract_to_zero(a: Vector, b: Vector) -> Vector:
    """Return `max(a - b, 0)`, for lanes that are not negative."""


def shift_in(vector: Vector, source: Vector) -> Vector:
    """Move each element one place on in striped order, where lane l of register r is place `l * registers + r`.

    Place 0 takes the top lane of `source`, which is one register.
    """


def shift_out(vector: Vector, source: Vector) -> Vector:
    """Move each element one place back in striped order. The last place takes lane 0 of `source`, one register."""


def shift_lanes(vector: Vector, earlier: Vector, count: int) -> Vector:
    """Move the lanes of one register up by a constant `count`. The top lanes of `earlier` come in below."""


def last_register(vector: Vector) -> Vector:
    """Return the last register alone."""


def fold_maximum(vector: Vector) -> Vector:
    """Return one register with the maximum of each lane over all registers."""


def fold_sum(vector: Vector) -> Vector:
    """Return one register with the sum of each lane over all registers."""


def reduce_maximum(vector: Vector) -> int:
    """Return the greatest element."""


def reduce_sum(vector: Vector) -> float:
    """Return the sum of all elements: after `fold_sum`, the upper half is added to the lower until one lane is left."""


def greater_lanes(a: Vector, b: Vector) -> int:
    """Return an integer with a bit for each lane of one register, set where `a > b`."""


def running_maximum(vector: Vector, step: int) -> Vector:
    """Lane l becomes the maximum of `vector[k] - (l - k) * step` over k <= l, with lanes read as unsigned.

    The elements of several registers count in striped order, as in `shift_in`.
    """


def lookup(tables: Any, offset: int, indices: Vector) -> Vector:
    """Look up bytes in 32-byte tables: register r reads the table at `offset + 32 * r`. Indices 32 to 63 give 0."""


def lookup_in_one(tables: Any, offset: int, indices: Vector) -> Vector:
    """Look up bytes as `lookup` does, but let every register read the one table at `offset`."""


def lookup_nibbles(tables: Any, offset: int, indices: Vector) -> Vector:
    """Look up bytes in the one 16-byte table at `offset`. Indices must be below 16."""


def prefetch(array: Any, offset: int) -> None:
    """Start fetching an element into the cache. Any offset is safe."""


def trailing_zeros(bits: int) -> int:
    """Return the index of the lowest set bit, or 64 for 0."""


def population_count(bits: int) -> int:
    """Return the number of set bits."""
