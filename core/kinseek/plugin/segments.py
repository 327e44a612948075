"""What kernels compare: segments of codes for targets, and profiles for queries."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array
from kinseek.plugin.records import gather_ranges

MAX_LETTERS = 32
CODE_BITS = MAX_LETTERS - 1
"""`byte & CODE_BITS` is the index of a residue's letter in its track."""
MASK_BIT = 0x80
"""Set in a residue's byte where the track is of low complexity."""


class Origins(NamedTuple):
    """Where each segment lies in its record. Segments are in the order of their records."""

    record: Array
    start: Array
    """The 0-based place in the record at which the segment's first residue begins."""
    step: Array
    """How far the next residue is: 1, or 3 for codons; negative on the reverse strand."""


@dataclass(frozen=True, eq=False)
class Segments:
    """Encoded sequences. Segment s owns bytes `offsets[s]` to `offsets[s + 1]` of each track's codes."""

    codes: tuple[Array, ...]
    offsets: Array
    origins: Origins | None = None
    """None if the segments are the records themselves."""

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.offsets)

    @property
    def residue_count(self) -> int:
        return int(self.offsets[-1] - self.offsets[0])

    def take(self, chosen: Array) -> "Segments":
        indices, offsets = gather_ranges(self.offsets, chosen)
        origins = self.origins and Origins(*(column[chosen] for column in self.origins))
        return Segments(tuple(codes[indices] for codes in self.codes), offsets, origins)


@dataclass(frozen=True, eq=False)
class Profiles:
    """A batch of queries. A cell's score is the sum over tracks of `scores[position, track, code]`."""

    scores: Array
    """int8, of shape (all positions, tracks, MAX_LETTERS). Any sum over the tracks fits int8 too."""
    segments: Segments
    """The queries' own residues, whose offsets also divide `scores`."""

    def __len__(self) -> int:
        return len(self.segments)

    @property
    def offsets(self) -> Array:
        return self.segments.offsets

    @property
    def lengths(self) -> Array:
        return self.segments.lengths

    def take(self, chosen: Array) -> "Profiles":
        return Profiles(self.scores[gather_ranges(self.offsets, chosen)[0]], self.segments.take(chosen))
