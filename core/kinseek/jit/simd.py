"""Vector operations for kernels. They exist in compiled code only; `vectors.py` holds their LLVM bodies.

A `Vector` is one or more registers of the element type of the array that it came from. Operations act on every
register, fully unrolled. `+`, `-`, `*`, `&` and `|` work lane by lane, and wrap on integers.
"""

from dataclasses import dataclass
from typing import Any, Protocol, SupportsFloat

from kinseek.jit.machine import machine


@dataclass(frozen=True)
class Shape:
    """The size of a vector. Pass it to a kernel as an argument: each value gets its own compiled code."""

    registers: int = 1
    register_bytes: int | None = None
    """The machine's own width by default. Fix it where the order of floating-point sums must not vary."""


class Vector(Protocol):
    def __add__(self, other: "Vector") -> "Vector": ...
    def __sub__(self, other: "Vector") -> "Vector": ...
    def __mul__(self, other: "Vector") -> "Vector": ...
    def __and__(self, other: "Vector") -> "Vector": ...
    def __or__(self, other: "Vector") -> "Vector": ...


def register_bytes() -> int:
    """The width of a vector register, for the Python code that lays out a kernel's arrays."""
    return machine().vector_bytes


def register_count() -> int:
    """How many full-width vectors the processor can hold without spilling."""
    host = machine()
    return 32 if host.has("avx512bw") or not host.triple.startswith("x86") else 16


def load(array: Any, offset: int, shape: Shape | Vector) -> Vector:
    """Consecutive elements from `offset` on, with the registers and width of `shape`."""


def load_widened(array: Any, offset: int, like: Vector) -> Vector:
    """As many narrower integers as `like` has lanes, each extended to its type."""


def store(array: Any, offset: int, value: Vector) -> None:
    """Write every lane, register after register."""


def store_narrowed(array: Any, offset: int, value: Vector) -> None:
    """Write the low bits of every lane to an array of narrower integers."""


def splat(like: Vector, value: SupportsFloat) -> Vector:
    """A vector of the type of `like` with `value` in every lane."""


def lanes(vector: Vector) -> int:
    """The number of elements in all registers together: a constant."""


def maximum(a: Vector, b: Vector) -> Vector:
    """The greater integer of each lane."""


def minimum(a: Vector, b: Vector) -> Vector:
    """The lesser integer of each lane."""


def shift_right(vector: Vector, bits: int) -> Vector:
    """Each lane shifted, with zeros coming in."""


def transpose(vector: Vector) -> Vector:
    """For 16 registers of bytes, within each 16 lanes: byte c of register r becomes byte r of register c."""


def add_saturated(a: Vector, b: Vector) -> Vector:
    """`a + b`, clamped to the element type."""


def subtract_saturated(a: Vector, b: Vector) -> Vector:
    """`a - b`, clamped to the element type."""


def subtract_to_zero(a: Vector, b: Vector) -> Vector:
    """`max(a - b, 0)` for lanes that are not negative."""


def shift_in(vector: Vector, source: Vector) -> Vector:
    """Move each element one place on in striped order, where lane l of register r is place `l * registers + r`.

    Place 0 takes the top lane of `source`, which is one register.
    """


def last_register(vector: Vector) -> Vector:
    """The last register alone."""


def fold_maximum(vector: Vector) -> Vector:
    """One register with the maximum of each lane over all registers."""


def fold_sum(vector: Vector) -> Vector:
    """One register with the sum of each lane over all registers."""


def reduce_maximum(vector: Vector) -> int:
    """The greatest element."""


def reduce_sum(vector: Vector) -> float:
    """The sum of all elements: `fold_sum`, then the upper half onto the lower until one lane is left."""


def greater_lanes(a: Vector, b: Vector) -> int:
    """A bit for each lane of one register, set where `a > b`."""


def running_maximum(vector: Vector, step: int) -> Vector:
    """Lane l becomes the maximum of `vector[k] - (l - k) * step` over k <= l, for lanes that are not negative."""


def lookup(tables: Any, offset: int, indices: Vector) -> Vector:
    """Bytes from 32-byte tables: register r reads the table at `offset + 32 * r`. Indices 32 to 63 give 0."""


def lookup_nibbles(tables: Any, offset: int, indices: Vector) -> Vector:
    """Bytes from the one 16-byte table at `offset`. Indices must be below 16."""


def prefetch(array: Any, offset: int) -> None:
    """Start fetching an element into the cache. Any offset is safe."""


def trailing_zeros(bits: int) -> int:
    """The place of the lowest set bit, or 64 for 0."""


def population_count(bits: int) -> int:
    """The number of set bits."""
